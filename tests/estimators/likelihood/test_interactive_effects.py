"""The concentrated likelihood against the whole one, maximised by SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize

import jaxprod as jp
from tests.support.economy import OTHER_MODELS, ROLES, frame_for, panel_of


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


def test_one_factor_on_the_firms_seen_throughout():
    fit = OTHER_MODELS["interactive"].fit(panel_of(frame_for("interactive")))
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
        OTHER_MODELS["interactive"].fit(panel_of(frame_for("interactive").query(query)))


def test_an_input_that_all_firms_share_is_named():
    with pytest.raises(jp.IdentificationError, match="coefficient of 'k'"):
        OTHER_MODELS["interactive"].fit(panel_of(frame_for("interactive").eval("k = year**2")))
