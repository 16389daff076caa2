"""Imposed returns to scale."""

from dataclasses import replace

import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import LOW, MODELS, PRICES, ROLES, TRUTH, panel_of, simulate

pytestmark = pytest.mark.filterwarnings("ignore:. solutions pass every screen")

REGRESSIONS = {
    "ols": jp.OLS(**ROLES, controls="c"),
    "fe": jp.FixedEffects(**ROLES, time_effects=True),
    "re": jp.RandomEffects(**ROLES),
    "fd": jp.FirstDifference(**ROLES),
    "ols-ar1": jp.OLS(**ROLES, controls="c", ar1=True),
    "bc": jp.BiasCorrectedWithin(**ROLES),
}
BY_MOMENTS = {
    "iv": jp.IV(**ROLES, instruments="w"),
    "bb": jp.BlundellBond(**ROLES, ar1=True, lags=[3, 4], collapse=True, centre=True),
    "lp": jp.LevinsohnPetrin(**ROLES, **LOW, proxy="m"),
    "op": jp.OlleyPakes(output="y", free="l", state=["r", "k"], controls="c", proxy="i", **LOW),
    "acf": jp.ACF(**ROLES, **LOW, proxy="m"),
    "translog": jp.ACF(**ROLES, proxy="m", technology="translog", degree=2, markov_degree=1),
    "wooldridge": jp.Wooldridge(**ROLES, proxy="m", degree=2),
    "one-equation": jp.Wooldridge(**ROLES, proxy="m", degree=2, system=False),
}


def each_of(names, quick=()):
    marked = [
        pytest.param(name, marks=[pytest.mark.slow] if name not in quick else []) for name in names
    ]
    return pytest.mark.parametrize("name", marked)


@pytest.mark.costly
@each_of(REGRESSIONS, quick=["ols"])
def test_a_regression_is_that_of_output_and_inputs_relative_to_the_last(name, frame):
    model, panel = REGRESSIONS[name], panel_of(frame)
    fit = replace(model, returns_to_scale=0.9).fit(panel)
    by_hand = replace(model, output="y-0.9*k", free="l-k", state=()).fit(panel)
    np.testing.assert_allclose(fit.tidy().drop("k"), by_hand.tidy(), atol=1e-9)
    np.testing.assert_allclose(fit.params["k"], 0.9 - fit.params["l"])
    np.testing.assert_allclose(fit.std_errors["k"], fit.std_errors["l"])
    np.testing.assert_allclose(fit.productivity(), by_hand.productivity(), atol=1e-9)
    draws = fit.bootstrap(5).draws
    np.testing.assert_allclose(draws.drop(columns="k"), by_hand.bootstrap(5).draws, atol=1e-9)
    assert "constant_returns" not in fit.tests.index
    if model.ar1:
        np.testing.assert_allclose(fit.long_run().loc[["l", "k"], "estimate"].sum(), 0.9)


@pytest.mark.slow
@each_of(["iv", "lp", "op", "acf", "one-equation"], quick=["iv", "lp"])
def test_imposing_what_was_estimated_changes_no_estimate(name, frame):
    model, panel = BY_MOMENTS[name], panel_of(frame)
    free = model.fit(panel)
    returns = free.params[list(model.input_names())].sum()
    fit = replace(model, returns_to_scale=returns).fit(panel)
    np.testing.assert_allclose(fit.params, free.params, atol=1e-7)
    np.testing.assert_allclose(fit.productivity(), free.productivity(), atol=1e-6)
    np.testing.assert_allclose(fit.elasticities(), free.elasticities(), atol=1e-7)


@pytest.mark.slow
def test_iv_keeps_the_last_state_input_as_an_instrument(frame):
    fit = replace(BY_MOMENTS["iv"], returns_to_scale=0.9).fit(panel_of(frame))
    by_hand = jp.IV(output="y-0.9*k", free="l-k", instruments=["w", "k"]).fit(panel_of(frame))
    np.testing.assert_allclose(fit.tidy().drop("k"), by_hand.tidy(), atol=1e-9)
    np.testing.assert_allclose(fit.tests, by_hand.tests.drop("constant_returns"))


# Capital follows productivity here, so it is no instrument for IV.
@each_of(name for name in BY_MOMENTS if name not in ("op", "iv"))
def test_true_returns_give_the_truth_with_errors_that_match_the_bootstrap(name):
    panel = panel_of(simulate(3000))
    fit = replace(BY_MOMENTS[name], returns_to_scale=0.9).fit(panel)
    inputs, boot = ["l", "k"], fit.bootstrap(300)
    assert (abs(fit.params - TRUTH)[inputs] < 3 * fit.std_errors[inputs]).all()
    assert MODELS["ols"].fit(panel).params["l"] > 0.65
    np.testing.assert_allclose(boot.std_errors, fit.std_errors, rtol=0.2)
    np.testing.assert_allclose(boot.draws[inputs].sum(axis=1), 0.9)
    np.testing.assert_allclose(fit.elasticities().dropna().sum(axis=1), 0.9)
    assert jp.dispersion(fit.bootstrap(5)).status.eq("converged").all()


@pytest.mark.slow
def test_a_homogeneous_translog_reports_every_term(frame):
    fit = replace(BY_MOMENTS["translog"], returns_to_scale=0.9).fit(panel_of(frame))
    p, labour, capital = fit.params, frame["l"], frame["k"]
    slope = 2 * p["l^2"] * labour + p["l*k"] * capital
    np.testing.assert_allclose(fit.elasticities()["l"], p["l"] + slope - slope.mean())
    np.testing.assert_allclose([p["k^2"], -p["l*k"] / 2], p["l^2"])


@pytest.mark.slow
def test_returns_that_the_moments_reject_are_warned_of():
    model = replace(BY_MOMENTS["acf"], returns_to_scale=1.3)
    with pytest.warns(jp.JaxprodWarning) as caught:
        fit = model.fit(panel_of(simulate(3000)))
    assert fit.tests.loc["hansen", "pvalue"] < 0.001
    assert any("pass Hansen's test" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: jp.OLS(output="y", free="l", returns_to_scale=1), "one input"),
        (lambda: jp.OLS(**ROLES, returns_to_scale="constant"), "returns_to_scale must"),
        (
            lambda: jp.IV(output="y", free=["l", "k"], instruments=PRICES, returns_to_scale=1),
            "state",
        ),
        (lambda: jp.OlleyPakes(**ROLES, proxy="i", instruments="w", returns_to_scale=1), "no use"),
    ],
)
def test_refusals(build, reason):
    with pytest.raises(jp.OptionError, match=reason):
        build()
