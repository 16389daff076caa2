from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import MODELS, ROLES, panel_of

TWO = {"OLS": MODELS["ols"], "ACF": MODELS["acf"]}
LINEAR = {"OLS": MODELS["ols"], "FD": jp.FirstDifference(**ROLES)}


@dataclass(frozen=True, kw_only=True)
class Broken(jp.ProductionEstimator):
    def estimate(self, data, weights):
        return data["nonsense"]


@pytest.mark.costly
def test_differences_come_from_shared_draws(frame):
    result = jp.compare(TWO, panel_of(frame), draws=200, seed=3)
    draws = {
        name: model.fit(result.panel).bootstrap(200, seed=3).draws for name, model in TWO.items()
    }
    gap, table = (draws["ACF"] - draws["OLS"])[["l", "k"]], result.differences().loc["ACF - OLS"]
    np.testing.assert_allclose(table["std_error"], [*gap.std(), gap.sum(axis=1).std()])
    assert table.loc["l", "pvalue"] < 0.05
    assert table.loc["l", "upper"] < 0
    np.testing.assert_allclose(result.differences("ACF")["estimate"], -table["estimate"])

    both = pd.DataFrame({name: fit.productivity() for name, fit in result.fits.items()})
    pd.testing.assert_frame_equal(result.correlations(), both.corr())
    within = both - both.groupby(frame["firm"]).transform("mean")
    pd.testing.assert_frame_equal(result.correlations("firm"), within.corr())
    slopes = jp.regress_productivity(result.boots["ACF"], "k").tidy()
    np.testing.assert_allclose(result.regress("k").loc["ACF"], slopes)


@pytest.mark.costly
def test_tables_of_regressions_count_the_rows_that_each_leaves_out(frame):
    frame["some"] = frame["y"].where(frame["firm"] % 10 > 0)
    models = {"all": MODELS["ols"], "some": replace(MODELS["ols"], output="some")}
    result = jp.compare(models, panel_of(frame), draws=0)
    lost = frame.groupby("firm")["year"].diff() != 1
    counts = {"all": lost.sum(), "some": (lost & frame["some"].notna()).sum()}
    figure = partial(jp.regress_productivity, traits="L.c")
    for table in (result.regress("L.c"), result.robustness(figure)):
        said = [line.partition(" rows are left out")[0] for line in table.attrs["losses"]]
        assert said == [f"{name}: {count}" for name, count in counts.items()]
    assert "losses" not in result.regress("c").attrs


def test_models_on_different_firms_still_share_their_draws(frame):
    frame["some"] = frame["y"].where(frame["firm"] % 10 > 0)
    models = {"all": MODELS["ols"], "some": replace(MODELS["ols"], output="some")}
    boots = jp.compare(models, panel_of(frame), draws=100).boots
    assert boots["all"].draws["l"].corr(boots["some"].draws["l"]) > 0.85


@pytest.mark.costly
def test_groups_are_separate_fits_and_need_no_compiling_for_their_size(frame, caplog):
    panel = panel_of(frame.assign(g=np.digitize(frame["firm"], [30, 90])))
    result = jp.compare({"OLS": MODELS["ols"]}, panel, by="g", draws=30)
    alone = MODELS["ols"].fit(panel_of(frame.query("30 <= firm < 90")))
    pd.testing.assert_frame_equal(result.fits[1, "OLS"].tidy(), alone.tidy())
    pd.testing.assert_frame_equal(result.boots[1, "OLS"].draws, alone.bootstrap(30).draws)
    pd.testing.assert_series_equal(result.fits[1, "OLS"].productivity(), alone.productivity())
    assert result.tidy().index.names == ["g", "estimator", "parameter"]
    assert list(result.groups[2].fits) == ["OLS"]
    assert len(result.regress("c")) == len(result.correlations()) == 3

    finer = panel_of(frame.assign(g=np.digitize(frame["firm"], [12, 28, 50, 71, 90])))
    with jax.log_compiles():
        assert len(jp.compare({"OLS": MODELS["ols"]}, finer, by="g", draws=30).boots) == 6
    assert not caplog.records


def test_rolling_windows(frame):
    result = jp.compare({"OLS": MODELS["ols"]}, panel_of(frame), window=4, draws=0)
    assert list(result.groups) == ["2000-2003", "2001-2004", "2002-2005"]
    rows = frame.query("2001 <= year <= 2004")
    expected = np.linalg.lstsq(rows[["l", "k"]].assign(const=1), rows["y"])[0]
    np.testing.assert_allclose(result.fits["2001-2004", "OLS"].params, expected)
    with pytest.raises(jp.OptionError, match="need a bootstrap"):
        result.differences()


def test_a_failure_is_reported_and_the_rest_go_on(frame):
    models = {
        "typo": replace(MODELS["ols"], state="kk"),
        "bug": Broken(**ROLES),
        "OLS": MODELS["ols"],
    }
    with pytest.warns(jp.JaxprodWarning, match="typo, bug failed"):
        result = jp.compare(models, panel_of(frame), draws=10)
    assert list(result.fits) == list(result.boots) == ["OLS"]
    assert "There is no column 'kk'" in result.failures["typo"]
    assert "bug failed. KeyError: 'nonsense'" in result.summary()


@pytest.mark.slow
def test_residual_draws_centre_on_the_estimator_that_made_them(frame):
    frame["y"] += 0.3 * frame.groupby("firm")["k"].transform("mean")
    panel = panel_of(frame.assign(sales=np.exp(frame["y"])))
    models = {name: replace(model, output="log(sales)") for name, model in LINEAR.items()}
    own = jp.compare(models, panel, draws=60, resample="residuals")
    shared = jp.compare(models, panel, draws=60, resample="residuals", residuals_of="OLS")
    ols, fd = own.fits["OLS"], own.fits["FD"]
    assert abs(fd.params["k"] - ols.params["k"]) > 0.05
    assert own.boots["FD"].draws["k"].mean() == pytest.approx(fd.params["k"], abs=0.02)
    assert shared.boots["FD"].draws["k"].mean() == pytest.approx(ols.params["k"], abs=0.02)
    design = frame[["l", "k"]].assign(const=1).to_numpy()
    classical = ols.productivity().std() * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(own.boots["OLS"].std_errors, classical, rtol=0.25)
    assert shared.differences().loc[("FD - OLS", "k"), "pvalue"] < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "industry", "window": 2}, "not both"),
        ({"window": 9}, "from 1 to 6"),
        ({"residuals_of": "OLS"}, 'for resample="residuals"'),
        ({"draws": 1}, "from 2 to"),
    ],
)
def test_options_that_do_not_fit_are_refused(frame, options, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.compare(LINEAR, panel_of(frame), **options)


def test_rows_whose_labels_repeat_keep_their_order(frame):
    frame = frame.sample(frac=1, random_state=0).assign(g=lambda f: f["firm"] % 2, bill=1.0)
    panel = panel_of(frame.set_axis(np.arange(len(frame)) % 7))
    fit = MODELS["ols"].fit(panel_of(frame.query("g == 1")))
    values = jp.compare({"OLS": fit.model}, panel, by="g", draws=0).productivity()[1, "OLS"]
    np.testing.assert_allclose(values, fit.productivity().reindex(frame.index), atol=1e-10)

    repeated, unique = (MODELS["ols"].fit(each) for each in (panel, panel_of(frame)))
    for statistic in (
        lambda f: jp.markups(f, input="l", expenditure="bill", revenue="bill", quantity=True),
        lambda f: jp.CostFunction(f, {"l": "w"}).marginal_cost(),
        lambda f: jp.CostFunction(f, {"l": "w"}).variance_decomposition(2003),
        lambda f: jp.trim(f.panel, "l").variable("y"),
    ):
        np.testing.assert_allclose(statistic(repeated), statistic(unique))
