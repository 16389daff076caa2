"""The test of the proxy, and the warning where its failure changes the answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jaxprod as jp
from jaxprod.estimators.proxy.first_stage_rows import FirstStageRows
from jaxprod.estimators.proxy.noise_robust import credible_solutions
from tests.support.doubtful import ACF, LP, ROLES, frame_of, panel_of, quietly, with_noise

ECONOMY = jp.dgp.LabourFrictions(firms=500, periods=8, rho=0.7, wage_rho=0.3)


def plain_test(frame, seen, linear=(), effects=None, cluster="firm", weights=None):
    """Least squares on a cubic and the lags, with Stata's clustered errors."""
    lagged = [*linear, *seen]
    earlier = frame.assign(year=frame["year"] + 1)[["firm", "year", *lagged]]
    rows = frame.merge(earlier, on=["firm", "year"], suffixes=("", "_1"))
    values = (rows[seen] - rows[seen].mean()).to_numpy()
    powers = [p for p in np.ndindex(*[4] * len(seen)) if 0 < sum(p) <= 3]
    intercepts = pd.get_dummies(rows[effects] if effects else 0 * rows["year"]).to_numpy(float)
    x = np.column_stack(
        [
            rows[[f"{n}_1" for n in lagged]],
            *((values**p).prod(1) for p in powers),
            rows[list(linear)],
            intercepts,
        ]
    )
    w = np.ones(len(x)) if weights is None else rows[weights].to_numpy()
    inverse = np.linalg.inv(x.T * w @ x)
    slopes = inverse @ (x.T * w) @ rows["y"]
    scores = pd.DataFrame(x * (w * (rows["y"] - x @ slopes)).to_numpy()[:, None])
    sums = scores.groupby(rows[cluster]).sum().to_numpy() @ inverse
    cov = sums.T @ sums * len(sums) / (len(sums) - 1) * (len(x) - 1) / (len(x) - x.shape[1])
    own = slice(len(lagged))
    return slopes[own] @ np.linalg.solve(cov[own, own], slopes[own]), len(lagged)


@pytest.fixture(scope="module")
def frame():
    frame = with_noise(frame_of(ECONOMY, 3), 0.02).sample(frac=0.9, random_state=0)
    return frame.assign(region=frame["firm"] % 90, weight=1.0 + frame["firm"] % 3)


def test_the_statistic_is_that_of_a_plain_regression_on_a_panel_with_gaps(frame):
    fit = quietly(ACF.fit, panel_of(frame))
    statistic, df = plain_test(frame, ["l", "k", "m"])
    expected = [statistic, df, chi2.sf(statistic, df)]
    np.testing.assert_allclose(fit.tests.loc["proxy"], expected, rtol=1e-5)
    assert "\nproxy " in fit.summary()


@pytest.mark.slow
def test_it_allows_for_time_effects_weights_and_clusters(frame):
    model = replace(LP, time_effects=True)
    fit = quietly(model.fit, panel_of(frame), cluster="region", sampling_weights="weight")
    expected = plain_test(frame, ["k", "m"], ["l"], "year", "region", "weight")
    np.testing.assert_allclose(fit.tests.loc["proxy"][:2], expected, rtol=2e-3)


@pytest.mark.costly
def test_a_noisy_proxy_is_never_far_off_in_silence_and_an_exact_one_is_not_blamed():
    far = 0
    for seed in range(6):
        for wage_rho in (0.3, 0.9):
            exact = frame_of(replace(ECONOMY, wage_rho=wage_rho), seed)
            assert "the proxy fails" not in quietly(ACF.fit, panel_of(exact)).doubts
            fit = quietly(ACF.fit, panel_of(with_noise(exact, 0.3, seed)))
            assert fit.tests["pvalue"]["proxy"] < 0.01
            if abs(fit.params["l"] - 0.6) > 0.25:
                far += 1
                assert fit.doubts, (seed, wage_rho, fit.params)
    assert far >= 3


@pytest.mark.slow
def test_the_warning_names_the_estimator_and_the_answer_that_allows_for_noise():
    panel = panel_of(with_noise(frame_of(replace(ECONOMY, firms=2000), 0), 0.5))
    with pytest.warns(jp.JaxprodWarning) as seen:
        fit = ACF.fit(panel)
    (message,) = [str(w.message) for w in seen if "Do not use this estimate" in str(w.message)]
    assert "QuasiDifferencedGMM" in message
    assert "the proxy fails" in fit.doubts
    stage = FirstStageRows(fit.model, fit._selection)
    (other,) = credible_solutions(fit.model, stage, fit.params)
    assert other == pytest.approx({"l": 0.6, "k": 0.35}, abs=0.07)
    restricted = replace(fit.model, returns_to_scale=0.95)
    (other,) = credible_solutions(restricted, stage, fit.params)
    assert sum(other.values()) == pytest.approx(0.95)
    assert other["l"] == pytest.approx(0.6, abs=0.07)


@pytest.mark.slow
def test_the_estimator_that_is_named_recovers_the_truth_there():
    panel = panel_of(with_noise(frame_of(replace(ECONOMY, firms=4000), 0), 0.5))
    fit = jp.QuasiDifferencedGMM(**ROLES).fit(panel)
    np.testing.assert_allclose(fit.params[["l", "k"]], [0.6, 0.35], atol=0.08)


@pytest.mark.costly
def test_a_rejection_that_changes_nothing_is_a_note(snmesp):
    fit = jp.ACF(output="y", free="n", state="k", proxy="i").fit(snmesp)
    assert fit.tests["pvalue"]["proxy"] < 1e-5
    assert fit.doubts == []
    assert any("no other credible answer" in note for note in fit.notes)
