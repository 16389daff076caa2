"""Direct and reverse regressions on one time series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM, IVLIML

import jaxprod as jp
from tests.support.reference import reference_file

slow = pytest.mark.slow
DESIGN, PRICES = jp.dgp.NoisyGrowth(periods=60), ["z1", "z2", "z3", "z4"]
LIML = jp.ReturnsToScale(output="y", input="x", instruments=PRICES, estimator="liml")
KERNEL = {"kernel": "bartlett", "bandwidth": 3}


@pytest.fixture(scope="module")
def series():
    return DESIGN.sample()


def theirs(frame, model):
    """linearmodels' fit of the regression as it is run, turned into our two parameters."""
    left, right = ("x", "y") if model.reverse else ("y", "x")
    data = frame[left], frame[[]].assign(const=1.0), frame[right], frame[PRICES]
    if model.method == "gmm":
        estimator = IVGMM(*data, weight_type="kernel", **KERNEL)
    elif model.method == "ols":
        estimator = IV2SLS(data[0], data[1].join(data[2]), None, None)
    else:
        options = {"2sls": {"kappa": 1}, "liml": {}, "fuller": {"fuller": 1}}
        estimator = IVLIML(*data, **options[model.method])
    fit = estimator.fit(cov_type="kernel", **KERNEL)
    (slope, const), cov = fit.params.iloc[::-1], fit.cov.iloc[::-1, ::-1].to_numpy()
    if not model.reverse:
        return [slope, const], cov
    jacobian = np.array([[-1, 0], [const, -slope]]) / slope**2
    return [1 / slope, -const / slope], jacobian @ cov @ jacobian.T


@pytest.mark.costly
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reverse": True},
        *(
            pytest.param({"estimator": name, "reverse": reverse}, marks=slow)
            for name in ("2sls", "fuller", "gmm")
            for reverse in (False, True)
        ),
        pytest.param({"estimator": None, "instruments": []}, marks=slow),
        pytest.param({"estimator": None, "instruments": [], "reverse": True}, marks=slow),
    ],
    ids=str,
)
def test_matches_linearmodels_with_newey_west_errors(series, options):
    fit = replace(LIML, **options).fit(series)
    params, cov = theirs(series.frame, fit.model)
    assert fit.params.index.tolist() == ["returns_to_scale", "technical_progress"]
    np.testing.assert_allclose(fit.params, params, rtol=1e-9)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-8)
    assert (fit.nobs, fit.nfirms, fit.statistics["hac_lags"]) == (60, 1, 3)


@pytest.mark.costly
def test_direct_and_reverse_liml_agree(series):
    direct, reverse = LIML.fit(series), replace(LIML, reverse=True).fit(series)
    np.testing.assert_allclose(direct.params, reverse.params, rtol=1e-10)
    pd.testing.assert_frame_equal(direct.anderson_rubin(), reverse.anderson_rubin())
    assert "one time series" in direct.summary()


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore:With returns_to_scale = ")
def test_with_weak_instruments_the_set_can_be_two_rays(series):
    frame = series.frame
    noise = 0.5 * np.random.default_rng(0).normal(size=60)
    # The instruments explain output growth, but hardly input growth.
    fit = LIML.fit(jp.Panel(frame.assign(x=frame["x"] + noise), firm="firm", time="time"))
    (left, low), (high, right) = fit.anderson_rubin().to_numpy()
    assert (left, right) == (-np.inf, np.inf)
    pvalues = [fit.anderson_rubin_test({"returns_to_scale": b})["pvalue"] for b in (low, high, 0)]
    assert pvalues[:2] == pytest.approx([0.05, 0.05])
    assert pvalues[2] < 0.05


@pytest.mark.costly
@pytest.mark.parametrize("reverse", [False, pytest.param(True, marks=slow)])
def test_a_known_variance_ratio_is_total_least_squares(series, reverse):
    def rescaled(weights):
        values = series.frame[["x", "y"]].to_numpy() / [1, np.sqrt(2.5)]
        mean = weights @ values / weights.sum()
        along = np.linalg.svd((values - mean) * np.sqrt(weights)[:, None])[2][0]
        slope = along[1] / along[0]
        return np.sqrt(2.5) * np.array([slope, mean[1] - slope * mean[0]])

    options = {"variance_ratio": 2.5, "reverse": reverse, "covariance": "robust"}
    fit = jp.ReturnsToScale(output="y", input="x", **options).fit(series)
    influence = np.array([rescaled(1 + e) - rescaled(1 - e) for e in 1e-5 * np.eye(60)]) / 2e-5
    np.testing.assert_allclose(fit.params, rescaled(np.ones(60)), rtol=1e-10)
    np.testing.assert_allclose(fit.cov, influence.T @ influence, rtol=1e-6)


@pytest.mark.slow
def test_a_series_is_resampled_in_moving_blocks(series, ols_fit):
    fit = replace(LIML, recentre=False).fit(series)
    boot = fit.bootstrap(3, block_length=30)
    assert "60 periods in moving blocks of 30" in boot.summary()
    assert "blocks of 4" in repr(fit.bootstrap(3))
    # With two blocks there are few enough samples to try them all.
    frame = series.frame
    x, y = frame["x"].to_numpy(), frame["y"].to_numpy()
    z = frame[PRICES].assign(const=1.0).to_numpy()
    possible = []
    for first in range(31):
        for second in range(first + 1):
            rows = np.r_[first : first + 30, second : second + 30]
            both = np.column_stack([y, x])[rows]
            left = both - z[rows] @ np.linalg.lstsq(z[rows], both)[0]
            values, vectors = np.linalg.eig(np.linalg.solve(left.T @ left, np.cov(both.T)))
            possible.append(-vectors[1, values.argmin()] / vectors[0, values.argmin()])
    gaps = np.abs(boot.draws["returns_to_scale"].to_numpy()[:, None] - possible)
    assert gaps.min(axis=1).max() < 1e-10
    assert len(set(gaps.argmin(axis=1))) == 3

    for request, message in [
        (lambda: fit.bootstrap(weights="bayesian"), "blocks of periods"),
        (lambda: fit.bootstrap(block_length=31), "from 1 to 30"),
        (lambda: ols_fit.bootstrap(block_length=2), "A panel draws whole firms"),
        (lambda: replace(LIML, time_effects=True).fit(series), "neither time effects"),
    ]:
        with pytest.raises(jp.OptionError, match=message):
            request()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": []}, "liml estimator needs instruments"),
        ({"variance_ratio": 1}, "identifies the slope by itself"),
        ({"variance_ratio": 0, "instruments": [], "estimator": None}, "at least"),
        ({"input": "y"}, "listed in output and again in input"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(jp.OptionError, match=message):
        replace(LIML, **options)


@slow
@pytest.mark.filterwarnings("ignore:With returns_to_scale = ")  # its instruments are weak
def test_one_us_industry_from_quantities_and_costs():
    inputs = ["capital", "labor", "energy", "materials", "services"]
    frame = pd.read_csv(reference_file("klems.csv")).query("naics == '325'")
    panel = jp.Panel(frame, firm="naics", time="year")
    growth = jp.tornqvist(panel, inputs, [f"{name}_cost" for name in inputs])["growth"]
    panel = jp.Panel(frame.assign(x=growth), firm="naics", time="year")
    prices = [f"D.log({name}_price)" for name in inputs]
    model = replace(LIML, output="D.log(output)", instruments=prices)
    direct, reverse = model.fit(panel), replace(model, reverse=True).fit(panel)
    np.testing.assert_allclose(direct.params, reverse.params, rtol=1e-9)
    assert direct.nobs == 31
    assert (direct.bootstrap(500).status == "converged").all()
