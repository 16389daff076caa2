"""What must hold for each of the newer methods."""

import json
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from benchmarks import refits
from benchmarks.coverage.cases import NEWER
from benchmarks.methods import REFITS
from jaxprod.cli.main import main
from tests.support.newer import FIRMS, MODELS, each_of, economy, fitted, panel_of

# What each refit gives. Where it weighs moments as if earlier stages were known, it is only near.
EXACT = {
    "GriecoLiZhang": ["markup", "substitution"],
    "DoraszelskiLi, special": ["v"],
    "ACF, input prices": ["l", "k", "input price: p"],
    **{name: ["l", "k"] for name in ("MeanGroup", "CommonCorrelatedEffects")},
    **{name: ["markup"] for name in ("HallMarkup", "RoegerMarkup")},
}
NEAR = {
    "LabourAugmenting, lags alone": [None, "returns_to_scale"],
    "DoraszelskiLi": ["v", "k"],
    "ACF, treatment": ["l", "k", *(f"treatment effect: {each}" for each in range(4))],
    "ACF, firm effects": ["l", "k", "rho"],
}


@each_of(REFITS, quick=("MeanGroup", "CommonCorrelatedEffects", "HallMarkup", "RoegerMarkup"))
def test_it_is_the_plain_implementation(name):
    fit = fitted(name)
    plain = np.atleast_1d(REFITS[name](refits.columns_of(fit.panel)))
    for own, theirs in zip((EXACT | NEAR)[name], plain, strict=False):
        if own is not None:
            gap = 1e-6 if name in EXACT else 0.3 * fit.std_errors[own]
            assert fit.params[own] == pytest.approx(theirs, abs=gap), own


@each_of(MODELS)
def test_it_finds_the_truth_without_a_warning_and_its_draws_agree_with_its_errors(name):
    fit, own = fitted(name), list(NEWER[name].parameters)
    errors = (fit.params - pd.Series(economy(name).truth)) / fit.std_errors
    assert (errors[own].abs() < 3).all(), errors
    boot = fit.bootstrap(
        weights=np.random.default_rng(0).multinomial(FIRMS, [1 / FIRMS] * FIRMS, 96)
    )
    spread = (boot.draws.quantile(0.841) - boot.draws.quantile(0.159)) / 2 / fit.std_errors
    # From lags alone, returns to scale are weakly identified here: see docs/coverage.md.
    own = ["substitution"] if "lags alone" in name else own
    assert spread[own].between(0.65, 1.5).all(), spread
    assert type(fit.model).__name__ in fit.summary()
    same = fit.bootstrap(weights=np.ones((96, FIRMS))).draws.iloc[0]
    np.testing.assert_allclose(same, fit.params, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Lagged levels are weak")
@each_of(MODELS)
def test_order_labels_units_and_years_change_nothing_in_a_panel_with_gaps(name):
    rng = np.random.default_rng(0)
    frame = economy(name).sample().frame.sample(frac=0.96, random_state=0)
    logs = {"y": 3.0, "l": -2.0, "v": 1.0, "k": 5.0, "m": 4.0, "w": 9.0, "pm": 3.0, "p": -1.0}
    amounts = frame.columns.intersection(["revenue", "wage_bill", "materials_cost", "capital_cost"])
    other = frame.assign(
        firm=np.array([f"plant {n}" for n in rng.permutation(FIRMS)])[frame["firm"]],
        time=frame["time"] + 1990,
        **{column: frame[column] + logs[column] for column in frame.columns.intersection(logs)},
        **{column: 1e3 * frame[column] for column in amounts},
    ).sort_index()
    one, two = (MODELS[name].fit(panel_of(each)) for each in (frame, other))
    np.testing.assert_allclose(one.params, two.params, atol=1e-6)
    np.testing.assert_allclose(one.std_errors, two.std_errors, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The firms. residuals move together")  # as copies do
# Draws recentre spare moments, which a refit does not.
@each_of([name for name in EXACT if name != "HallMarkup"] + ["CommonCorrelatedEffects, pooled"])
def test_a_draw_is_a_refit_on_the_drawn_firms(name):
    fit, drawn = fitted(name), np.random.default_rng(1).integers(FIRMS, size=FIRMS)
    frame = fit.panel.frame.set_index("firm").loc[drawn].reset_index()
    refit = MODELS[name].fit(panel_of(frame.assign(firm=frame.index // (len(frame) // FIRMS))))
    draws = fit.bootstrap(weights=np.tile(np.bincount(drawn, minlength=FIRMS), (96, 1))).draws
    np.testing.assert_allclose(draws.iloc[0], refit.params, atol=1e-7)


@each_of(MODELS, quick=["RoegerMarkup"])
@pytest.mark.further_cases("LabourAugmenting, lags alone", "LabourAugmenting, constant returns")
def test_the_command_line_fits_it_by_industry_and_the_fit_can_be_saved(name, tmp_path, capsys):
    fit, model = fitted(name), MODELS[name]
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jp.load(tmp_path / "fit").cov, fit.cov)

    flags = ["--method", type(model).__name__, "--firm", "firm", "--time", "time"]
    for each in fields(model):
        if (value := getattr(model, each.name)) != each.default:
            words = [] if isinstance(value, bool) else np.atleast_1d(value).astype(str).tolist()
            flags += ["--" + "no-" * (value is False) + each.name.replace("_", "-"), *words]
    frame = fit.panel.frame
    both = pd.concat(
        [frame.assign(industry=1), frame.assign(industry=2, firm=frame["firm"] + FIRMS)]
    )
    both.to_csv(tmp_path / "data.csv", index=False)
    flags += ["--by", "industry", "--format", "json"]
    assert main(["estimate", str(tmp_path / "data.csv"), *flags]) == 0
    for cell in json.loads(capsys.readouterr().out)["cells"]:
        assert cell["params"] == pytest.approx(fit.params.to_dict(), abs=1e-6)
