"""The variances of the two costs' multipliers, their intervals, and Chen's Proposition 4.5."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from benchmarks import variances
from tests.estimators.cost.test_translog_cost import Plain
from tests.support.economy import frame_for, panel_of
from tests.support.plain_parts import minimise, regress

pytestmark = pytest.mark.slow

MODEL = variances.MODEL


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(panel_of(frame_for("cost-ii")))


def test_two_rounds_of_weighted_least_squares_in_numpy(fit):
    plain = Plain(frame_for("cost-ii"), MODEL)
    b, costs = plain.b, plain.costs.sum(axis=1)

    def regression(b):
        variable, fixed = (level for level, _ in plain.parts(b, plain.points))
        columns = np.c_[variable**2, 2 * variable * fixed, fixed**2, np.ones(len(fixed))]
        return columns, costs - variable - fixed, (variable + fixed) ** 2

    variance = regression(b)[2]
    for _ in range(2):
        columns, residuals, sizes = regression(b)
        fitted = columns @ regress(columns, residuals**2, variance**-2)
        variance = np.maximum(fitted, np.mean(residuals**2 / sizes) * sizes / 4)
        b = minimise(lambda b, variance=variance: regression(b)[1] / np.sqrt(variance), b)
    columns, residuals, _ = regression(b)
    slopes = np.array([regression(b + step)[1].imag * 1e20 for step in 1e-20j * np.eye(len(b))])
    leverage = (np.linalg.qr((slopes / np.sqrt(variance)).T)[0] ** 2).sum(axis=1)
    expected = regress(columns, residuals**2 / (1 - leverage.clip(0, 0.75)), variance**-2)
    np.testing.assert_allclose(fit.heterogeneity()["estimate"], expected, rtol=1e-4, atol=1e-7)
    smallest = np.linalg.eigvalsh(expected[[[0, 1], [1, 2]]])[0]
    np.testing.assert_allclose(
        fit.allocation_tests()["estimate"], [expected[1], smallest], rtol=1e-3
    )


def test_the_fit_gives_no_interval_that_fails_and_says_where_to_look(fit):
    assert fit.std_errors.isna().tolist() == [False] * (len(fit.params) - 4) + [True] * 4
    assert "fit.heterogeneity()" in " ".join(fit.notes)
    assert "fit.heterogeneity()" in " ".join(fit.bootstrap(3).notes)
    published = replace(MODEL, relative=False).fit(fit.panel)
    pd.testing.assert_frame_equal(published.heterogeneity(), fit.heterogeneity(), rtol=1e-5)


def test_a_vague_fixed_cost_leaves_no_intervals_and_no_tests():
    fit = MODEL.fit(jp.dgp.FixedCosts(firms=100, output_sd=0.5).sample())
    with pytest.warns(jp.IdentificationWarning, match="there are none"):
        assert fit.heterogeneity()[["lower", "upper"]].isna().all(axis=None)
    with pytest.warns(jp.IdentificationWarning, match="there are none"):
        assert fit.allocation_tests()["pvalue"].isna().all()


def test_without_a_fixed_cost_there_is_nothing_to_test(fit):
    simple = replace(MODEL, fixed_cost=False).fit(fit.panel)
    assert simple.heterogeneity().index.tolist() == ["variance: variable", "variance: noise"]
    with pytest.raises(jp.OptionError, match="fixed_cost=True"):
        simple.allocation_tests()


def test_intervals_cover_and_the_tests_have_their_size_and_power():
    names = ("no covariance", "singular", "positive covariance")
    table = pd.DataFrame({name: variances.outcomes(*variances.CASES[name], 80) for name in names})
    assert (table.iloc[:5].mean(axis=1) >= 90).all(), table
    assert table.loc["covariance_not_positive", "no covariance"] < 12
    assert table.loc["covariance_not_positive", "positive covariance"] > 80
    assert table.loc["singular_variance", "singular"] < 12
    assert table.loc["singular_variance", "no covariance"] > 80
