"""`IV` against linearmodels and statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from scipy.linalg import eigvals

import jaxprod as jp
from tests.support.economy import PANEL_MODELS, PRICES, panel_of, simulate

slow = pytest.mark.slow
TWO = jp.IV(output="y", free=["l", "k"], controls="c", instruments=PRICES)


@pytest.fixture
def frame():
    return simulate(shifters=True)


def arrays(frame, model):
    exogenous = frame[[*model.state, *model.controls]].assign(const=1.0)
    if model.time_effects:
        years = pd.get_dummies(frame["year"], prefix="in", drop_first=True, dtype=float)
        exogenous = exogenous.join(years - years.mean())
    return frame["y"], exogenous, frame[list(model.free)], frame[list(model.instruments)]


def errors(frame, model):
    return {
        None: {"cov_type": "clustered", "clusters": frame["firm"]},
        "robust": {"cov_type": "robust"},
        "conventional": {"cov_type": "unadjusted"},
    }[model.covariance]


def assert_same(fit, theirs):
    names = fit.params.index
    np.testing.assert_allclose(fit.params, theirs.params[names], rtol=1e-8)
    np.testing.assert_allclose(fit.cov, theirs.cov.loc[names, names], rtol=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        PANEL_MODELS["iv"],
        pytest.param(TWO, marks=slow),
        pytest.param(replace(TWO, estimator="liml", covariance="conventional"), marks=slow),
        pytest.param(replace(TWO, estimator="fuller", fuller=4, covariance="robust"), marks=slow),
        pytest.param(replace(TWO, estimator="b2sls", instruments=[*PRICES, "i"]), marks=slow),
        pytest.param(replace(TWO, covariance="conventional"), marks=slow),
    ],
    ids=lambda model: f"{model.method}-{model.covariance}",
)
def test_k_class_estimators_and_their_tests(frame, model):
    fit, data = model.fit(panel_of(frame)), arrays(frame, model)
    spare = len(model.instruments) - len(model.free)
    options = {
        "2sls": {"kappa": 1},
        "liml": {},
        "fuller": {"fuller": model.fuller},
        "b2sls": {"kappa": 1 / (1 - (spare - 1) / len(frame))},
    }[model.method]
    theirs = IVLIML(*data, **options).fit(**errors(frame, model))
    assert_same(fit, theirs)
    assert fit.statistics["kappa"] == pytest.approx(theirs.kappa, rel=1e-12)

    weighting = {key.replace("cov_", "weight_"): v for key, v in errors(frame, model).items()}
    hansen = IVGMM(*data, **weighting).fit().j_stat
    np.testing.assert_allclose(
        fit.tests.loc["hansen"], [hansen.stat, spare, hansen.pval], rtol=1e-7
    )
    control = IV2SLS(*data).fit(**errors(frame, model)).wooldridge_regression
    expected = [control.stat, control.df]
    np.testing.assert_allclose(fit.tests.loc["durbin_wu_hausman"][:2], expected, rtol=1e-7)


def test_two_step_gmm(frame):
    model = PANEL_MODELS["iv-gmm"]
    clusters = {"clusters": frame["firm"]}
    theirs = IVGMM(*arrays(frame, model), weight_type="clustered", **clusters)
    assert_same(model.fit(panel_of(frame)), theirs.fit(cov_type="clustered", **clusters))


@slow
def test_any_k_and_k_of_zero_is_least_squares(frame):
    half = replace(TWO, kappa=0.5).fit(panel_of(frame))
    theirs = IVLIML(*arrays(frame, TWO), kappa=0.5).fit()
    np.testing.assert_allclose(half.params, theirs.params[half.params.index], rtol=1e-9)
    least_squares = IV2SLS(frame["y"], frame[["l", "k", "c"]].assign(const=1.0), None, None)
    assert_same(replace(TWO, kappa=0).fit(panel_of(frame)), least_squares.fit(**errors(frame, TWO)))


@pytest.mark.slow
def test_newey_west_errors_stay_within_a_firm_and_respect_gaps(frame):
    fit = replace(TWO, hac_lags=2).fit(panel_of(frame))
    y, exogenous, endogenous, excluded = arrays(frame, TWO)
    x, z = endogenous.join(exogenous).to_numpy(), exogenous.join(excluded).to_numpy()
    fitted = z @ np.linalg.lstsq(z, x)[0]
    scores = np.linalg.solve(fitted.T @ x, fitted.T * (y - x @ fit.params).to_numpy())
    firm, year = frame["firm"].to_numpy(), frame["year"].to_numpy()
    kernel = (firm[:, None] == firm) * np.maximum(1 - np.abs(year[:, None] - year) / 3, 0)
    np.testing.assert_allclose(fit.cov, scores @ kernel @ scores.T, rtol=1e-8)
    assert "Analytic HAC standard errors" in fit.summary()


def excluded_f(outcome, frame, model):
    _, exogenous, _, excluded = arrays(frame, model)
    regression = sm.OLS(outcome, exogenous.join(excluded)).fit(
        cov_type="cluster", cov_kwds={"groups": frame["firm"]}, use_t=True
    )
    test = regression.f_test([f"{name} = 0" for name in excluded])
    return [test.fvalue, test.df_num, test.pvalue]


def test_strength_of_the_instruments(frame):
    model = PANEL_MODELS["iv-gmm"]
    fit = model.fit(panel_of(frame))
    for name in model.free:
        expected = excluded_f(frame[name], frame, model)
        np.testing.assert_allclose(fit.tests.loc[f"first_stage: {name}"], expected, rtol=1e-7)

    _, exogenous, x, excluded = arrays(frame, model)
    before, after = (
        x.T @ (x - z.to_numpy() @ np.linalg.lstsq(z, x)[0])
        for z in (exogenous, exogenous.join(excluded))
    )
    least = eigvals(before - after, after).real.min() * (len(frame) - 5) / 3
    assert fit.statistics["cragg_donald"] == pytest.approx(least, rel=1e-9)


def test_anderson_rubin_sets_are_what_the_test_accepts(frame):
    model = PANEL_MODELS["iv-gmm"]
    fit = model.fit(panel_of(frame))
    ((low, high),) = fit.anderson_rubin(0.9, given={"k": 0.3}).to_numpy()
    assert low < 0.6 < high
    for value in (low, high):
        expected = excluded_f(frame["y"] - value * frame["l"] - 0.3 * frame["k"], frame, model)
        np.testing.assert_allclose(fit.anderson_rubin_test({"l": value, "k": 0.3}), expected)
        assert expected[2] == pytest.approx(0.1)
    with pytest.raises(jp.OptionError, match="all but one of the instrumented"):
        fit.anderson_rubin()


def test_weak_instruments_are_noted_and_invalid_ones_leave_the_set_empty(frame):
    model, rng = PANEL_MODELS["iv"], np.random.default_rng(1)
    strong = model.fit(panel_of(frame))
    assert strong.stock_yogo.to_dict() == {
        "size 10%": 6.46, "size 15%": 4.36, "size 20%": 3.69, "size 25%": 3.32
    }  # fmt: skip
    assert not strong.notes

    noise = dict(zip(PRICES, rng.normal(size=(3, len(frame))), strict=True))
    weak = model.fit(panel_of(frame.assign(**noise)))
    assert "below 6.46, Stock and Yogo's value for size 10%" in " ".join(weak.notes)
    assert weak.anderson_rubin().to_numpy().tolist() == [[-np.inf, np.inf]]
    with pytest.warns(jp.IdentificationWarning, match="far outside 0 to 1"):
        assert model.fit(panel_of(frame.assign(w=frame["omega"]))).anderson_rubin().empty


def test_a_redundant_instrument_counts_for_nothing(frame):
    model = PANEL_MODELS["iv"]
    fit = model.fit(panel_of(frame.assign(r=2 * frame["w"] - frame["k"])))
    fewer = IVLIML(*arrays(frame, replace(model, instruments=["w", "v"])))
    assert_same(fit, fewer.fit(**errors(frame, model)))
    tests = fit.tests["df"][["first_stage: l", "hansen"]]
    assert [*tests, fit.anderson_rubin_test({"l": 0.6})["df"]] == [2, 1, 2]
    with pytest.raises(jp.IdentificationError, match="coefficient of 'l'"):
        model.fit(panel_of(frame.assign(w=frame["k"], r=frame["c"], v=1.0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": "w"}, "at least as many variables as free, which has 2"),
        ({"free": [], "state": "k"}, "there are none"),
        ({"instruments": ["w", "c"]}, "'c' is listed in controls and again in instruments"),
        ({"estimator": "tsls"}, "estimator must be one of"),
        ({"estimator": "liml", "kappa": 1}, "Give one of them"),
        ({"kappa": np.nan}, "kappa must be a finite number"),
        ({"fuller": 4}, 'estimator="fuller"'),
        ({"covariance": "robust", "hac_lags": 2}, "hac_lags is for"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(jp.OptionError, match=message):
        replace(TWO, **options)
