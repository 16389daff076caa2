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
)


@pytest.mark.slow_cases("op", "lp")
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
