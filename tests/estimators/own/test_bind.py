"""Models as pure functions in a user's own program, and the check of the contract."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxprod as jp
from jaxprod.estimators.common.moment_estimator import MomentEstimator
from tests.support.economy import (
    ALIKE,
    ALL_MODELS,
    MODELS,
    PRICES,
    ROLES,
    frame_for,
    panel_of,
    simulate,
)
from tests.support.equations import acf, model_of

PANEL = panel_of(simulate())
COUNTS = np.random.default_rng(0).integers(0, 3, (2, 200))


@pytest.mark.costly
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("double", [True, False])
def test_the_estimate_its_draws_and_its_errors(double):
    fit, bound = MODELS["ols"].fit(PANEL), MODELS["ols"].bind(PANEL)
    wanted = fit.bootstrap(weights=COUNTS).draws
    with jax.enable_x64(double):
        draws = jax.jit(jax.vmap(bound.estimate))(1.0 * COUNTS)
        slopes = np.asarray(jax.jacrev(bound.estimate)(jnp.ones(200)))
    np.testing.assert_allclose(draws, wanted, rtol=1e-10 if double else 1e-6)
    factor = 200 / 199 * 999 / 997
    np.testing.assert_allclose(factor * slopes @ slopes.T, fit.cov, rtol=1e-10 if double else 1e-5)
    with pytest.raises(jp.OptionError, match="each of the panel's 200 firms"):
        bound.estimate(COUNTS)
    with pytest.raises(jp.OptionError, match="Use estimate"):
        bound.moments([0.5, 0.5])


@pytest.mark.costly
def test_the_moments_are_zero_and_the_criterion_is_least_at_the_estimate(acf_fit, x64):
    bound = MODELS["acf"].bind(PANEL)
    np.testing.assert_allclose(bound.moments(acf_fit.params), 0, atol=1e-10)
    found = optimize.minimize(
        jax.jit(jax.value_and_grad(bound.criterion)), acf_fit.params + 0.02, jac=True, tol=1e-10
    )
    np.testing.assert_allclose(found.x, acf_fit.params, atol=1e-6)
    draw = acf_fit.bootstrap(weights=COUNTS).draws.iloc[0]
    np.testing.assert_allclose(bound.moments(dict(draw), COUNTS[0]), 0, atol=1e-7)


@pytest.mark.slow
def test_with_spare_moments_the_criterion_is_hansens_and_optax_can_minimise_it():
    import optax

    model = jp.ACF(**ROLES, proxy="m", degree=2, markov_degree=1, instruments="L.k")
    fit, bound = model.fit(PANEL), model.bind(PANEL)
    start = jnp.asarray(fit.params + 0.01, jnp.float32)
    solver = optax.lbfgs()

    @jax.jit
    def step(at, state):
        value, slope = jax.value_and_grad(bound.criterion)(at)
        move, state = solver.update(
            slope, state, at, value=value, grad=slope, value_fn=bound.criterion
        )
        return at + move, state

    at, state = start, solver.init(start)
    for _ in range(15):
        at, state = step(at, state)
    np.testing.assert_allclose(at, fit.params, atol=1e-3)
    assert bound.criterion(at) == pytest.approx(fit.tests.loc["hansen", "statistic"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize("name", [*ALL_MODELS, "own"])
@pytest.mark.further_cases(*ALIKE)
def test_every_estimator_binds(name, x64):
    model = model_of(acf) if name == "own" else ALL_MODELS[name]
    panel = PANEL if name == "own" else panel_of(frame_for(name))
    fit, bound = model.fit(panel), model.bind(panel)
    np.testing.assert_allclose(bound.estimate(), fit.params, rtol=1e-6, atol=1e-8)
    if bound.coefficients and isinstance(model, MomentEstimator):
        solution = np.asarray(fit._inference.estimate.solution)
        at = solution[: len(bound.coefficients)]
        at = at if fit._inference.estimate.state is not None else solution[-len(at) :]
        np.testing.assert_allclose(jax.grad(bound.criterion)(at), 0, atol=1e-2)


LINEAR = {
    "iv": jp.IV(**ROLES, instruments=PRICES, estimator="gmm", time_effects=True),
    "2sls": jp.IV(**ROLES, controls="c", instruments=PRICES, returns_to_scale=0.9),
    "system": jp.BlundellBond(**ROLES, time_effects=True),
    "one step": jp.ArellanoBond(**ROLES, steps=1),
    "quasi": ALL_MODELS["quasi"],
}


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "iv" else pytest.mark.slow) for n in LINEAR]
)
def test_linear_gmm_has_its_criterion_least_at_the_estimate(name, x64):
    fit, bound = LINEAR[name].fit(PANEL), LINEAR[name].bind(PANEL)
    at = fit.params[list(bound.coefficients)].to_numpy()
    slope, bend = (jax.jit(each(bound.criterion))(at) for each in (jax.grad, jax.hessian))
    np.testing.assert_allclose(np.linalg.solve(bend, slope), 0, atol=1e-7)
    if name not in ("2sls", "one step"):
        assert bound.criterion(at) == pytest.approx(fit.tests.loc["hansen", "statistic"], 1e-5)


@pytest.mark.costly
def test_the_moments_of_instrumental_variables_are_covariances(x64):
    frame = PANEL.frame
    residual = frame["y"] - 0.5 * frame["l"] - 0.4 * frame["k"]
    found = jp.IV(**ROLES, instruments="w").bind(PANEL).moments({"l": 0.5, "k": 0.4})
    np.testing.assert_allclose(found, [residual.cov(frame[z], ddof=0) for z in "kw"])


@dataclass(frozen=True, kw_only=True)
class Ratio(jp.ProductionEstimator):
    """The ratio of mean output to mean labour, with a fault or none."""

    fault: str = jp.option("", "which promise it breaks")

    def estimate(self, sample, weights):
        each = sample.row_weights(weights)
        output, labour = sample["output"][:, 0], sample["free"][:, 0] + (self.fault == "masked")
        if self.fault == "masked":
            each = weights[sample.firm]
        elif self.fault == "copies":
            each = each**2
        elif self.fault == "order":
            labour = labour * jnp.roll(labour, 1)
        held = jax.lax.stop_gradient(each) if self.fault == "derivative" else each
        return jp.Estimate(jnp.array([each @ output / (held @ labour)]))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["", "copies", "order", "derivative", "masked"])
def test_the_check_names_the_promise_that_is_broken(fault):
    model = Ratio(output="y", free="l", fault=fault)
    if not fault:
        assert jp.check_estimator(model, PANEL).max() < 1e-4
        return
    with pytest.raises(jp.JaxprodError, match=f"- [^:]*{fault}[^:]*: it is off by") as caught:
        jp.check_estimator(model, PANEL)
    assert "weights of 1" not in str(caught.value)
