"""Estimators and their standard errors against the truth of a simulated economy."""

import numpy as np
import pytest

from tests.support.economy import (
    ALL_MODELS,
    MODELS,
    PROXY_MODELS,
    SHIFTED_MODELS,
    TRUTH,
    frame_for,
    panel_of,
    simulate,
)


@pytest.mark.costly_cases("op", "lp")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name in SHIFTED_MODELS else [])
        for name in PROXY_MODELS
    ],
)
def test_recovers_the_truth_where_ols_is_biased_with_errors_that_match_the_bootstrap(name):
    panel = panel_of(frame_for(name, firms=4000))
    naive = ALL_MODELS["ols-shifted" if name in SHIFTED_MODELS else "ols"].fit(panel)
    assert naive.params["l"] - TRUTH["l"] > 0.2

    fit = ALL_MODELS[name].fit(panel)
    assert (fit.std_errors < 0.02).all()
    assert (np.abs(fit.params - TRUTH[fit.params.index]) < 3 * fit.std_errors).all()
    # 2,000 draws measure a standard deviation to 1.6%.
    np.testing.assert_allclose(fit.bootstrap(2000).std_errors, fit.std_errors, rtol=0.06)


def test_ols_recovers_the_truth_when_inputs_ignore_productivity(frame):
    frame["y"] -= frame["omega"]
    fit = MODELS["ols"].fit(panel_of(frame))
    assert (np.abs(fit.params - [0.6, 0.3, 1]) < 3 * fit.std_errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROXY_MODELS)
def test_analytic_intervals_have_their_nominal_coverage(name):
    covered = []
    for seed in range(1000):
        limits = ALL_MODELS[name].fit(panel_of(frame_for(name, firms=1000, seed=seed))).conf_int()
        truth = TRUTH[limits.index]
        covered.append((limits["lower"] < truth) & (truth < limits["upper"]))
    # Three Monte Carlo errors either side.
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.021)


@pytest.mark.slow
def test_bootstrap_intervals_have_their_nominal_coverage():
    covered = {"percentile": [], "basic": [], "normal": [], "bca": []}
    for seed in range(1200):
        boot = MODELS["acf"].fit(panel_of(simulate(1000, seed))).bootstrap(1000, seed=seed)
        for method, hits in covered.items():
            limits = boot.conf_int(method=method)
            hits.append((limits["lower"] < TRUTH[:2]) & (TRUTH[:2] < limits["upper"]))
    for method, hits in covered.items():  # to three Monte Carlo errors
        np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.019, err_msg=method)
