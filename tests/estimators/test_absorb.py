"""Absorbed fixed effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import (
    ALIKE,
    LOW,
    MODELS,
    PRICES,
    ROLES,
    TRUTH,
    duplicate_firms,
    panel_of,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("ignore:. solutions pass every screen")

LINEAR = {
    "ols": MODELS["ols"],
    "fe": jp.FixedEffects(**ROLES),
    "fd": jp.FirstDifference(**ROLES),
    "iv": jp.IV(**ROLES, instruments=PRICES, estimator="fuller"),
}
ABSORBING = LINEAR | {
    "lp": jp.LevinsohnPetrin(**ROLES, **LOW, proxy="m"),
    "acf": jp.ACF(**ROLES, **LOW, proxy="m"),
    "op-survival": jp.OlleyPakes(**ROLES, **LOW, proxy="i", survival=True, shifters="w"),
    "acf-instruments": jp.ACF(**ROLES, **LOW, proxy="m", instruments="L.k"),
    "acf-local": jp.ACF(**ROLES, **LOW, proxy="m", law_of_motion="local"),
    "translog": jp.ACF(**ROLES, proxy="m", technology="translog", degree=2, markov_degree=1),
    "wooldridge": jp.Wooldridge(**ROLES, proxy="m", degree=2),
    "one-equation": jp.Wooldridge(**ROLES, proxy="m", degree=2, system=False),
    "ols-ar1": jp.OLS(**ROLES, ar1=True),
}


def each_of(names, quick=("ols", "fe", "lp")):
    marked = [
        pytest.param(name, marks=[pytest.mark.slow] if name not in quick else []) for name in names
    ]
    return pytest.mark.parametrize("name", marked)


@pytest.fixture
def frame():
    """One firm in seven changes its sector."""
    frame = simulate()
    moved = (frame["firm"] % 7 == 0) & (frame["year"] > 2002)
    return frame.assign(sector=np.array([*"abcde"])[(frame["firm"] + moved) % 5])


def fit_of(name, frame, absorb="sector#year", **options):
    return replace(ABSORBING[name], absorb=absorb, **options).fit(panel_of(frame))


def slopes(fit):
    return fit.tidy().drop("const", errors="ignore")[["estimate", "std_error"]]


@pytest.mark.slow
@each_of(ABSORBING)
@pytest.mark.further_cases(*ALIKE)
def test_shifting_output_by_level_changes_only_productivity(name, frame):
    level = frame.groupby(["sector", "year"]).ngroup()
    shift = np.random.default_rng(0).normal(0, 3, 30)[level]
    fit, shifted = fit_of(name, frame), fit_of(name, frame.assign(y=frame["y"] + shift))
    np.testing.assert_allclose(slopes(shifted), slopes(fit), atol=1e-8)
    draws = [each.bootstrap(8).draws[["l", "k"]] for each in (fit, shifted)]
    np.testing.assert_allclose(*draws, atol=1e-7)
    gap = shifted.productivity(rows="all") - fit.productivity(rows="all")
    np.testing.assert_allclose(gap, shift, atol=1e-7)
    assert any("absorbed, and part of productivity" in note for note in fit.notes)


# With spare moments a draw recentres them, which a refit does not.
@pytest.mark.slow
@each_of(name for name in ABSORBING if name not in ("acf-instruments", "wooldridge"))
def test_a_draw_estimates_the_effects_again(name, frame):
    counts = np.random.default_rng(0).multinomial(200, np.full(200, 1 / 200))
    drawn = fit_of(name, frame).bootstrap(weights=[counts]).draws.iloc[0]
    np.testing.assert_allclose(
        drawn, fit_of(name, duplicate_firms(frame, counts)).params, atol=1e-7
    )


@pytest.mark.costly
@each_of(ABSORBING, quick=("ols",))
@pytest.mark.further_cases(*ALIKE)
def test_absorbing_the_period_is_time_effects(name, frame):
    expected = fit_of(name, frame, None, time_effects=True)
    for fit in (fit_of(name, frame, "year"), fit_of(name, frame, "i.year", time_effects=True)):
        np.testing.assert_allclose(fit.params, expected.params, atol=1e-7)
        np.testing.assert_allclose(fit.std_errors, expected.std_errors, rtol=0.01)


@pytest.mark.slow_cases("iv", "fd")
@each_of(LINEAR, quick=LINEAR)
def test_against_least_squares_on_dummies(name, frame):
    columns = frame[["y", "l", "k", *PRICES]].join(
        pd.get_dummies(frame["sector"] + frame["year"].astype(str), dtype=float)
    )
    if name == "fe":
        columns -= columns.groupby(frame["firm"]).transform("mean")
    elif name == "fd":
        columns = columns.diff()[(frame["firm"].diff() == 0) & (frame["year"].diff() == 1)]
    x = columns.drop(columns=["y", *PRICES]).to_numpy()
    if name == "iv":
        z = columns.drop(columns=["y", "l"]).to_numpy()
        x = z @ np.linalg.lstsq(z, x)[0]
    fit = fit_of(name, frame, **{"estimator": "2sls"} if name == "iv" else {})
    np.testing.assert_allclose(fit.params[:2], np.linalg.lstsq(x, columns["y"])[0][:2], atol=1e-9)
    if name in ("ols", "iv"):
        # As in Stata, IV counts listed dummies only under `small`.
        dummies = fit_of(name, frame, None, controls="i.sector#i.year", small=True)
        absorbed = fit_of(name, frame, small=True)
        np.testing.assert_allclose(slopes(absorbed), slopes(dummies)[:2], atol=1e-9)


@pytest.mark.slow
def test_effects_beside_time_effects_on_sums_and_on_rows(frame):
    quick = fit_of("acf", frame, "sector", time_effects=True)
    plain = fit_of("acf", frame, "sector", time_effects=True, solver="jaxopt")
    np.testing.assert_allclose(quick.bootstrap(4).draws, plain.bootstrap(4).draws, atol=1e-6)
    shift = frame["sector"].map(ord) % 3 + frame["year"] % 2
    shifted = fit_of("acf", frame.assign(y=frame["y"] + shift), "sector", time_effects=True)
    np.testing.assert_allclose(slopes(shifted), slopes(quick), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lp", "acf", "wooldridge"])
def test_thousands_of_levels_recover_the_truth_that_pooling_misses(name):
    """Output has a shock for each market and year, which labour follows."""
    frame = simulate(10_000)
    frame["market"] = frame["firm"] // 20
    shock = np.random.default_rng(0).normal(0, 0.5, 3000)[
        frame.groupby(["market", "year"]).ngroup()
    ]
    frame["l"] += shock
    frame["y"] += (1 + TRUTH["l"]) * shock
    fit = fit_of(name, frame, "market#year")
    np.testing.assert_allclose(fit.params, TRUTH[["l", "k"]], atol=0.02)
    np.testing.assert_allclose(fit.bootstrap(100).std_errors, fit.std_errors, rtol=0.25)
    with pytest.warns(jp.IdentificationWarning):
        assert MODELS["lp"].fit(panel_of(frame)).params["l"] > 1


@pytest.mark.costly
def test_what_the_effects_span_is_left_out_or_named(frame):
    frame["region"] = frame["sector"].map({"a": "north", "b": "north"}).fillna("south")
    frame["kind"] = frame["firm"] % 3
    fit = fit_of("ols", frame, controls=["i.region", "i.kind"])
    assert list(fit.params.index) == ["l", "k", "kind==1", "kind==2", "const"]
    frame["tariff"] = np.sin(frame["year"] * frame["sector"].map(ord))
    with pytest.raises(jp.IdentificationError, match="'tariff'"):
        fit_of("ols", frame, controls="tariff")


@each_of(["fe", "fd", "iv", "lp", "acf", "wooldridge"], quick=())
def test_a_control_that_is_constant_within_levels_is_not_identified(name, frame):
    frame["tariff"] = np.sin(frame["year"] * frame["sector"].map(ord))
    with pytest.raises(jp.IdentificationError, match="'tariff'"):
        fit_of(name, frame, controls="tariff")


@pytest.mark.costly
def test_rows_without_a_level_are_counted_and_a_saved_fit_keeps_the_levels(frame, tmp_path):
    frame.loc[:2, "sector"] = None
    fit = fit_of("ols", frame)
    assert fit.sample.loc["missing sector", "lost"] == 3
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        jp.load(tmp_path / "fit").bootstrap(3).draws, fit.bootstrap(3).draws
    )


@pytest.mark.slow
def test_an_effect_for_each_firm_is_warned_of_in_a_law_of_motion(frame):
    np.testing.assert_allclose(
        slopes(fit_of("ols", frame, "firm")), slopes(fit_of("fe", frame, None))
    )
    with pytest.warns(jp.IdentificationWarning) as caught:
        fit_of("lp", frame, "firm")
    assert any("belong to one firm each" in str(each.message) for each in caught)


def test_what_cannot_be_absorbed(frame):
    with pytest.raises(jp.OptionError, match="absorb takes effects"):
        jp.OLS(**ROLES, absorb=["sector", 3])
    with pytest.raises(jp.OptionError, match="kernel"):
        jp.ACF(**ROLES, proxy="m", first_stage="kernel", absorb="year")
    with pytest.raises(jp.DataError, match="only categories"):
        fit_of("ols", frame, "sector#c.k")
    with pytest.raises(jp.DataError, match=r"no column 'sectr' \(in 'sectr#year'\)"):
        fit_of("ols", frame, "sectr#year")
