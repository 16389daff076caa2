import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxprod as jp
from tests.support.economy import panel_of


def test_delta_method_matches_the_formula_for_any_kind_of_function(ols_fit):
    labour, capital, _ = ols_fit.params
    slopes = np.array([[1 / capital, -labour / capital**2, 0], [0, 1 / capital, 0], [1, 1, 1]])
    table = ols_fit.delta_method(
        lambda p: {"ratio": p["l"] / p.k, "log": jnp.log(p["k"]), "total": p.sum()}
    )
    assert table.index.tolist() == ["ratio", "log", "total"]
    expected = [labour / capital, np.log(capital), ols_fit.params.sum()]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-14)
    variances = np.diag(slopes @ ols_fit.cov.to_numpy() @ slopes.T)
    np.testing.assert_allclose(table["std_error"], np.sqrt(variances), rtol=1e-9)


def test_wald_test_counts_restrictions_by_rank(acf_fit):
    gap = (acf_fit.params - [0.6, 0.3]).to_numpy()
    statistic = gap @ np.linalg.solve(acf_fit.cov, gap)
    expected = [statistic, 2, stats.chi2.sf(statistic, 2)]
    np.testing.assert_allclose(acf_fit.wald_test(lambda p: p - [0.6, 0.3]), expected, rtol=1e-8)
    redundant = acf_fit.wald_test(lambda p: [p["l"] - 0.6, p["k"] - 0.3, p.sum() - 0.9])
    np.testing.assert_allclose(redundant, expected, rtol=1e-8)
    returns = acf_fit.wald_test(lambda p: p.sum() - 1)
    np.testing.assert_allclose(acf_fit.tests.loc["constant_returns"], returns, rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: p["labour"], "asked for 'labour'. The parameters are 'l', 'k', 'const'"),
        (lambda p: "text", "must return numbers"),
        (lambda p: np.nan, "finite numbers"),
        (lambda p: 1.0, "cannot be tested"),
        (lambda p: [p["l"], p["l"] - 1], "contradict"),
    ],
)
def test_a_function_that_cannot_be_tested_is_refused(ols_fit, function, message):
    with pytest.raises(jp.OptionError, match=message):
        ols_fit.wald_test(function)


def test_lost_rows_are_counted_shown_and_left_undefined(frame):
    frame["K"] = np.exp(frame["k"])
    frame.loc[[0, 1], "K"] = [0, -0.5]
    frame.loc[[1, 2, 3], "y"] = np.nan
    frame.index = frame.index[::-1] // 2  # labels out of order, and repeated
    fit = jp.OLS(output="y", free="l", state="log(K)").fit(panel_of(frame))

    assert fit.sample["lost"].to_dict() == {
        "rows in the panel": 0,
        "missing y": 3,
        "non-positive K in a logarithm": 1,
    }
    assert fit.sample["remaining"].iloc[-1] == fit.nobs == len(frame) - 4
    assert "non-positive K in a logarithm" in fit.summary()
    elasticities = fit.elasticities()
    assert elasticities.index.equals(frame.index)
    assert elasticities.iloc[-1].to_dict() == fit.params[["l", "log(K)"]].to_dict()
    for values in (elasticities["l"], fit.productivity()):
        assert np.flatnonzero(values.isna()).tolist() == [0, 1, 2, 3]


def test_what_a_fit_cannot_give_is_refused(ols_fit):
    with pytest.raises(jp.OptionError, match="OLS has no first stage"):
        ols_fit.productivity(residual=False)
    with pytest.raises(jp.OptionError, match=r"such as 0\.95"):
        ols_fit.conf_int(95)
    assert ols_fit.solutions["selected"].tolist() == [True]
    with pytest.raises(jp.OptionError, match="from 0 to 0"):
        ols_fit.select(1)


def test_editing_a_result_does_not_change_the_fit(ols_fit):
    before = ols_fit.summary()
    params = ols_fit.params
    params["l"] = 9
    ols_fit.bootstrap(10, seed=3)
    assert ols_fit.summary() == before
    assert repr(before) == str(before)


def test_a_fit_sent_to_another_process_keeps_its_precision(ols_fit):
    copy = pickle.loads(pickle.dumps(ols_fit))
    np.testing.assert_array_equal(copy.bootstrap(5).draws, ols_fit.bootstrap(5).draws)
