"""The concentrated likelihood against the whole one, maximised by SciPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxprod as jp
from tests.support.economy import OTHER_MODELS, ROLES, frame_for, panel_of
from tests.support.plain_parts import minimise

UNBALANCED = OTHER_MODELS["interactive"]
COMPLETE = replace(UNBALANCED, complete_only=True)


def whole_likelihood(frame, count, ar1):
    """The maximum over every parameter but the intercepts: slopes, any rho, and the factors."""
    wide = frame.pivot(index="firm", columns="year", values=["y", "l", "k"]).dropna()
    y, labour, capital = ((wide[x] - wide[x].mean()).to_numpy() for x in "ylk")
    given, periods = np.hstack([labour, capital, y[:, : int(ar1)]]), y.shape[1] - ar1
    sizes = [2, ar1, periods, count * (periods - count), count**2, count * given.shape[1]]

    def unpack(x):
        b, rho, log_sd, factors, root, projection = np.split(x, np.cumsum(sizes)[:-1])
        factors = np.vstack([np.eye(count), factors.reshape(-1, count)])
        left = y - b[0] * labour - b[1] * capital
        left = left[:, 1:] - rho * left[:, :-1] if ar1 else left
        loaded = factors @ root.reshape(count, count)
        left = left - given @ projection.reshape(-1, count) @ factors.T
        return left, loaded @ loaded.T + np.diag(np.exp(2 * log_sd)), factors

    def minus(x):
        left, cov, _ = unpack(x)
        return (
            np.log(np.linalg.det(2 * np.pi * cov))
            + np.trace(np.linalg.solve(cov, left.T @ left)) / len(y)
        ) / 2

    def slope(x):
        return np.array([1e20 * minus(x + e).imag for e in 1e-20j * np.eye(len(x))])

    starts = [0.5, 0.3, -1.5, 0.5, 0.2, 0.0]
    start = np.repeat(starts, sizes) + np.random.default_rng(0).normal(0, 0.05, sum(sizes))
    best = minimize(minus, start, jac=slope, method="BFGS", options={"gtol": 1e-9})
    return best.x[: 2 + ar1], unpack(best.x)[2], -len(y) * best.fun


def assert_same_maximum(fit):
    model = fit.model
    params, factors, likelihood = whole_likelihood(fit.panel.frame, model.factors, model.ar1)
    np.testing.assert_allclose(fit.params, params, atol=1e-6)
    assert fit.statistics["log_likelihood"] == pytest.approx(likelihood, rel=1e-9)
    ours = fit.factors().to_numpy()
    np.testing.assert_allclose(ours @ np.linalg.inv(ours[: model.factors]), factors, atol=1e-4)


@pytest.mark.costly
def test_one_factor_on_the_firms_seen_throughout():
    fit = COMPLETE.fit(panel_of(frame_for("interactive")))
    assert (fit.nfirms, fit.nobs, fit.factors().index.tolist()) == (50, 300, [0, 1, 2, 3, 4, 5])
    assert fit.sample.loc["the firm lacks a usable row in some period", "lost"] == 700
    assert_same_maximum(fit)


@pytest.mark.slow
def test_two_factors_with_persistent_shocks_and_their_number():
    frame = jp.dgp.CommonFactors(factors=2, rho=0.5, periods=8).sample().frame
    panel = panel_of(frame.rename(columns={"time": "year"}))
    one, two = (jp.InteractiveEffects(**ROLES, factors=n, ar1=True).fit(panel) for n in (1, 2))
    assert_same_maximum(two)
    assert two.statistics["bic"] < one.statistics["bic"]
    assert two.factors().index.tolist() == list(range(1, 8))


@pytest.mark.parametrize(
    ("query", "message"),
    [("year < 2", "need 3 periods"), ("firm < 60", "15 firms have a usable row in each of the 6")],
)
def test_too_few_periods_or_firms_are_refused(query, message):
    with pytest.raises(jp.DataError, match=message):
        COMPLETE.fit(panel_of(frame_for("interactive").query(query)))


@pytest.mark.costly
def test_an_input_that_all_firms_share_is_named():
    with pytest.raises(jp.IdentificationError, match="coefficient of 'k'"):
        COMPLETE.fit(panel_of(frame_for("interactive").eval("k = year**2")))


def rotating(design, seed=0):
    """No firm is seen throughout, and the productive stay longer."""
    frame = design.sample(seed).frame.rename(columns={"time": "year"})
    first = np.random.default_rng(seed).integers(-2, 5, design.firms)[frame["firm"]]
    stay = 4 + 2 * (frame.groupby("firm")["omega"].transform("mean") > 0)
    return frame[(frame["year"] >= first) & (frame["year"] < first + stay)]


def without_loadings(frame, start):
    """Least squares with each firm's loading, and variances that match what it leaves."""
    wide = frame.pivot(index="firm", columns="year", values=["y", "l", "k"])
    seen = wide["y"].notna().to_numpy()
    y, labour, capital = (wide[x].fillna(0).to_numpy() for x in "ylk")
    sd = np.ones(seen.shape[1])

    def left(x):
        b, intercepts, factor = x[:2], np.append(0, x[2:9]), np.append(1, x[9:]) / sd * seen
        errors = (y - b[0] * labour - b[1] * capital - intercepts) / sd * seen
        direction = factor / np.linalg.norm(factor, axis=1, keepdims=True)
        return errors - direction * (direction * errors).sum(axis=1, keepdims=True), direction

    x = np.r_[start, np.zeros(7), np.ones(7)]
    for _ in range(60):
        x = minimise(lambda x: left(x)[0].ravel(), x)
        errors, direction = left(x)
        sd = sd * np.sqrt((errors**2).sum(axis=0) / (seen - direction**2).sum(axis=0))
    return x[:2], np.append(1, x[9:])


@pytest.mark.slow
def test_without_complete_firms_it_is_weighted_least_squares_on_the_rows_that_are_seen():
    frame = rotating(jp.dgp.CommonFactors(firms=400, periods=8))
    fit = UNBALANCED.fit(panel_of(frame))
    assert (fit.nfirms, fit.nobs) == (400, len(frame))
    slopes, factor = without_loadings(frame, [0.6, 0.3])
    np.testing.assert_allclose(fit.params, slopes, atol=1e-6)
    np.testing.assert_allclose(fit.factors()[0] / fit.factors()[0][0], factor, atol=1e-5)
    assert np.isnan(fit.statistics["bic"])
    np.testing.assert_allclose(fit.bootstrap(300).std_errors, fit.std_errors, rtol=0.15)
    with pytest.raises(jp.IdentificationError, match="coefficient of 'k'"):
        UNBALANCED.fit(panel_of(frame.eval("k = year**2")))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"rho": 0.5}, {"factors": 2}])
@pytest.mark.further_cases("options2")
def test_unbalanced_panels_give_the_truth(options):
    design = jp.dgp.CommonFactors(firms=2000, periods=8, **options)
    model = replace(UNBALANCED, factors=design.factors, ar1="rho" in options)
    whole = design.sample().frame.rename(columns={"time": "year"})
    for frame in (rotating(design), whole.sample(frac=0.8, random_state=0)):
        noise = np.random.default_rng(0).normal(size=len(frame)) * (frame["year"] % 3 == 0)
        panel = panel_of(frame.assign(y=frame["y"] + 0.2 * noise * (not model.ar1)))
        fit = model.fit(panel)
        errors = (fit.params - pd.Series(design.truth)).dropna()
        assert (errors / fit.std_errors).abs().max() < 3
        assert fit.std_errors.max() < 0.04
        assert fit.nfirms > 1750
    assert jp.FixedEffects(**ROLES, time_effects=True).fit(panel).params["l"] > 0.65


def test_a_period_with_too_few_firms_is_named():
    with pytest.raises(jp.DataError, match="counting from 1, 3 have fewer than 7 firms"):
        UNBALANCED.fit(panel_of(frame_for("interactive").query("year != 2 or firm < 4")))
