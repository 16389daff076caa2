import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxprod as jp
from tests.support.economy import ALL_MODELS, TWO_INPUTS, frame_for, panel_of

PRICES = {"l": "w", "k": "r"}


@pytest.fixture
def fit():
    return jp.OLS(output="y", free="l", state="k", controls="c").fit(panel_of(frame_for("fe")))


def test_costs_are_the_least_that_make_the_output(fit):
    costs, (labour, capital, *_), row = (
        jp.CostFunction(fit, PRICES),
        fit.params,
        fit.panel.frame.loc[7],
    )

    def outlay(k):
        needed = row["l"] + capital * (row["k"] - k) / labour
        return np.exp(row["w"] + needed) + np.exp(row["r"] + k)

    assert costs.cost()[7] == pytest.approx(np.log(minimize_scalar(outlay).fun))
    np.testing.assert_allclose(costs.variable_cost(), fit.panel.frame.eval("w + l"))
    both = jp.CostFunction(fit, PRICES, variable=["l", "k"])
    np.testing.assert_allclose(both.variable_cost(), costs.cost())
    np.testing.assert_allclose(
        costs.cost({"price: l": 3, "price: k": 3}), jp.CostFunction(fit).cost() + 3
    )


def test_marginal_cost_is_the_derivative_of_variable_cost(fit):
    costs = jp.CostFunction(fit, PRICES)
    output = costs.arguments["output"]
    up, down = (np.exp(costs.variable_cost({"output": output + e})) for e in (1e-6, -1e-6))
    np.testing.assert_allclose(
        np.exp(costs.marginal_cost() + output), (up - down) / 2e-6, rtol=1e-7
    )


def test_the_variance_that_each_argument_removes(fit):
    costs, year = jp.CostFunction(fit, PRICES), fit.panel.frame["year"] == 2003
    table = costs.variance_decomposition(2003)
    assert list(table.index) == ["output", "productivity", "price: l", "k", "c"]
    for name, removed in table["removed"].items():
        left = costs.marginal_cost({name: 1.0})[year].var() / costs.marginal_cost()[year].var()
        assert removed == pytest.approx(1 - left)
    assert table["covariance"].sum() == pytest.approx(1)
    with pytest.raises(jp.DataError, match="in period 1990"):
        costs.variance_decomposition(1990)


def test_noise_moves_marginal_cost_but_not_variable_cost(acf_fit):
    noisy, planned = (jp.CostFunction(acf_fit, residual=each) for each in (True, False))
    noise = acf_fit.productivity() - acf_fit.productivity(residual=False)
    np.testing.assert_allclose(planned.variable_cost(), noisy.variable_cost())
    np.testing.assert_allclose(planned.marginal_cost() - noisy.marginal_cost(), noise, atol=1e-12)


@pytest.mark.costly
def test_what_implies_no_cost_function_is_refused(fit):
    with pytest.warns(jp.IdentificationWarning, match="far outside 0 to 1"):
        falling = fit.model.fit(panel_of(frame_for("fe").eval("y = y - k")))
    for make, message in [
        (lambda: jp.CostFunction(fit, {"labour": "w"}), "'labour' is no input"),
        (lambda: jp.CostFunction(fit).cost({"outptu": 1}), "Did you mean 'output'"),
        (lambda: jp.CostFunction(falling).cost(), "'k' is not positive"),
        (lambda: jp.CostFunction(jp.Kmenta(**TWO_INPUTS).fit(fit.panel)), "differ between rows"),
        (lambda: jp.CostFunction(ALL_MODELS["kg"].fit(panel_of(frame_for("kg")))), "is revenue"),
    ]:
        with pytest.raises(jp.OptionError, match=message):
            make()
