"""The compiled functions behind every fit and bootstrap. Call them within `jax.enable_x64`.

The model is static and the data are arguments, so equal models share them across panels of
one shape.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.numerics.estimate import Estimate, Solutions, is_usable
from jaxprod.results.model import Model

_per_model = partial(jax.jit, static_argnums=0)


@_per_model
def prepare(model: Model, sample: Sample) -> Any:
    """The model's data."""
    return model.prepare(sample)


@_per_model
def search(model: Model, data: Any, weights: Array) -> Solutions | None:
    """The model's solutions."""
    return model.search(data, weights)


@_per_model
def estimate(model: Model, data: Any, weights: Array, solution: Array) -> tuple[Estimate, Array]:
    """The estimate at a solution, and each firm's influence on it (firms x parameters)."""

    def params(weights: Array) -> tuple[Array, Estimate]:
        result = model.refine(data, weights, solution).settled()
        if result.params.shape != solution.shape:
            raise OptionError(
                f"{type(model).__name__} names {len(solution)} parameters, but its estimate has "
                f"shape {result.params.shape}. Make parameter_names and estimate agree."
            )
        return result.params, result

    derivative, result = jax.jacrev(params, has_aux=True)(weights)
    return result, derivative.T


@_per_model
def small_sample_factor(model: Model, sample: Sample) -> Array:
    """The multiplier of the covariance."""
    return jnp.asarray(model.small_sample_factor(sample))


@_per_model
def prepare_draws(model: Model, data: Any) -> Any:
    """The model's data for a bootstrap."""
    return model.prepare_draws(data)


@_per_model
def draw(
    model: Model, anchor: tuple[Any, Array], weights: Array, max_steps: Array
) -> tuple[Array, Array]:
    """The parameters, NaN if it failed, and the status of a draw for each row of `weights`.

    `anchor` is the model's data and the solution to follow.
    """
    data, solution = anchor

    def one(weights: Array) -> tuple[Array, Array]:
        result = model.draw(data, weights, solution, max_steps).settled()
        return jnp.where(is_usable(result.status), result.params, jnp.nan), jnp.array(result.status)

    return jax.vmap(one)(weights)


@partial(jax.jit, static_argnums=(0, 3))
def productivity(model: Model, sample: Sample, params: Array, residual: bool) -> Array:
    """Each row's log productivity."""
    return model.productivity(sample, params, residual)


@_per_model
def elasticities(model: Model, sample: Sample, params: Array) -> Array:
    """Each row's output elasticities."""
    return model.elasticities(sample, params)
