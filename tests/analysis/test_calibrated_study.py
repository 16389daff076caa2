"""`compare(..., simulate=N)`."""

from dataclasses import replace

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.analysis.comparisons import simulating
from jaxprod.cli.main import main
from tests.support.economy import MODELS, ROLES, panel_of

ACF, OLS = MODELS["acf"], jp.OLS(**ROLES)
KNOWN = jp.dgp.LabourFrictions(firms=400, periods=8, rho=0.7, wage_rho=0.3)


@pytest.fixture(scope="module")
def result():
    models = {"<OLS>": replace(OLS, small=True), "ACF": ACF, "short": jp.OLS(output="y", free="l")}
    return jp.compare(models, KNOWN.sample(), draws=0, simulate=10)


@pytest.mark.slow
def test_the_figures_are_those_of_fits_to_the_simulated_panels(result):
    study = result.simulation
    assert (study.truth_from, list(study.left_out)) == ("ACF", ["short"])
    sluggish = replace(study.design, sluggish_labour=0.5)
    errors = np.array([OLS.fit(sluggish.sample(0, n)).params["l"] for n in range(10)])
    errors -= result.fits["ACF"].params["l"]
    row = study.tidy().loc[("sluggish labour", "<OLS>", "l")]
    assert [row["bias"], row["rmse"]] == pytest.approx([errors.mean(), np.mean(errors**2) ** 0.5])
    assert (row["coverage"], np.isnan(row["false_roots"])) == (0, True)
    ranking = study.ranking()
    assert ranking.shape == (2, 6)
    assert ranking.loc["ACF", "as calibrated"] < 0.05 < ranking.loc["<OLS>", "as calibrated"]


@pytest.mark.slow
def test_the_sentences_say_what_follows_and_what_does_not(result):
    words = " ".join(result.simulation.notes)
    assert "As calibrated, ACF has the smallest error" in words
    assert "interval of <OLS> holds the truth in fewer than 80%" in words
    assert "does not show that ACF is right" in words
    assert "short is left out" in words
    assert "false_roots" in result.simulation.summary()


@pytest.mark.slow
def test_the_report_has_it_with_names_as_text(result, tmp_path):
    jp.write_report(tmp_path / "out.html", result)
    page = (tmp_path / "out.html").read_text()
    assert "Which estimator to trust" in page
    assert "mismeasured capital" in page
    assert "<OLS>" not in page


def test_what_cannot_be_simulated_is_refused_before_any_fit(frame):
    panel, shifted = panel_of(frame), replace(ACF, shifters="k")
    for models, options, message in [
        ({"OLS": OLS}, {"simulate": 5}, "No economy can be calibrated to OLS"),
        ({"ACF": shifted}, {"simulate": 5}, "it has shifters"),
        ({"OLS": OLS, "ACF": ACF}, {"simulate": 5, "truth_from": "OLS"}, "calibrated to OLS"),
        ({"ACF": ACF}, {"simulate": 5, "truth_from": "acf"}, "Did you mean 'ACF'"),
        ({"ACF": ACF}, {"truth_from": "ACF"}, "is for a simulation"),
    ]:
        with pytest.raises(jp.OptionError, match=message):
            jp.compare(models, panel, **options)
    with pytest.raises(jp.OptionError, match="Compare again with simulate"):
        jp.compare({"OLS": OLS}, panel, draws=0).simulation  # noqa: B018


def test_a_simulation_that_fails_costs_no_fit(monkeypatch):
    def refuse(*_):
        raise jp.DataError("Too few rows.")

    monkeypatch.setattr(simulating, "calibrate", refuse)
    with pytest.warns(jp.JaxprodWarning, match="A simulation failed"):
        result = jp.compare({"ACF": ACF}, KNOWN.sample(), draws=0, simulate=5)
    assert result.fits["ACF"].converged
    assert result.notes[-1] == "The simulation failed. Too few rows."


@pytest.mark.slow
def test_the_command_simulates_each_group(tmp_path, capsys):
    frame = KNOWN.sample().frame
    frame.assign(sector=frame["firm"] % 2).to_csv(tmp_path / "firms.csv", index=False)
    flags = "--firm firm --time time --output y --free l --state k --proxy m --methods ols acf"
    flags += f" --draws 0 --simulate 4 --by sector --report {tmp_path / 'out.html'}"
    assert main(["compare", str(tmp_path / "firms.csv"), *flags.split()]) == 0
    assert capsys.readouterr().out.count("with the estimates of acf as the truth") == 2
    assert (tmp_path / "out.html").read_text().count("Which estimator to trust") == 2


@pytest.mark.slow
@pytest.mark.parametrize("economy", [KNOWN, jp.dgp.ACF2015(firms=400, design=2)], ids=["1", "2"])
@pytest.mark.further_cases("2")
def test_it_ranks_estimators_as_the_known_economy_does(economy):
    models = {"OLS": OLS, "within": jp.FixedEffects(**ROLES), "LP": MODELS["lp"], "ACF": ACF}
    design = jp.dgp.calibrate(ACF.fit(economy.sample()), models)

    def errors(each):
        rmse = jp.monte_carlo(each, models, 60).summary()["rmse"].unstack()[["l", "k"]]
        return np.sqrt((rmse**2).mean(axis=1))

    true, calibrated = errors(economy), errors(design)
    # Estimators whose errors are within a quarter of each other are tied.
    pairs = [(a, b) for a in models for b in models if true[a] < 0.75 * true[b]]
    assert len(pairs) >= 3
    assert [(a, b) for a, b in pairs if calibrated[a] >= calibrated[b]] == []
    np.testing.assert_allclose(calibrated, true, atol=0.05)


class Misled(jp.ACF):
    """It takes the most persistent root."""

    def search(self, data, weights):
        return self._solutions(data, weights)


@pytest.mark.slow
def test_false_roots_are_counted_where_the_search_also_found_the_true_one():
    economy = jp.dgp.LabourFrictions(firms=400, periods=8, rho=0.3, wage_rho=0.7)
    study = jp.monte_carlo(economy, {"screens": ACF, "misled": Misled(**vars(ACF))}, 40)
    labour = study.draws.query("parameter == 'l'")
    assert (labour["false_root"] == 1).equals((labour["estimate"] - 0.6).abs() > 0.25)
    shares = study.summary()["false_roots"].xs("l", level="parameter")
    assert shares["screens"] < 0.1 < 0.3 < shares["misled"]
