"""The compiled functions behind every fit and bootstrap. Call them within `jax.enable_x64`.

The model is static and the data are arguments, so equal models share them across panels of
one shape.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.data.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.numerics.estimate import Estimate, Solutions, is_usable
from jaxprod.numerics.inference import Inference
from jaxprod.results.model import Model

Quantity: TypeAlias = Literal["productivity", "anticipated", "elasticities"]
_per_model = partial(jax.jit, static_argnums=0)


@_per_model
def prepare(model: Model, sample: Sample) -> Any:
    """The model's data."""
    return model.prepare(sample)


@_per_model
def search(model: Model, data: Any, weights: Array) -> Solutions | None:
    """The model's solutions."""
    return model.search(data, weights)


def pick(found: Solutions, number: ArrayLike) -> Array:
    """The parameters of that distinct solution. Number 0 is the first, even if all failed."""
    position = jnp.argmax(jnp.cumsum(found.distinct) > number)
    return found.solution[jnp.where(number == 0, 0, position)]


@_per_model
def infer(model: Model, sample: Sample, data: Any, solution: Array) -> Inference:
    """The estimate at a solution, and all that goes with it."""
    inference = model.infer(sample, data, solution)
    count = len(model.parameter_names())
    if inference.estimate.params.shape != (count,):
        raise OptionError(
            f"{type(model).__name__} names {count} parameters, but its estimate has "
            f"shape {inference.estimate.params.shape}. Make parameter_names and estimate agree."
        )
    return inference._replace(estimate=inference.estimate.settled())


@_per_model
def infer_found(
    model: Model, sample: Sample, data: Any, found: Solutions | None, number: ArrayLike
) -> Inference:
    """`infer` at one of the distinct solutions of a search, if there was one."""
    solution = jnp.zeros(len(model.parameter_names())) if found is None else pick(found, number)
    return infer(model, sample, data, solution)


@_per_model
def prepare_draws(model: Model, data: Any, solution: Array) -> Any:
    """The model's data for a bootstrap around a solution."""
    return model.centre_draws(model.prepare_draws(data), solution)


@_per_model
def draw(
    model: Model, anchor: tuple[Any, Array], weights: Array, max_steps: Array
) -> tuple[Array, Array]:
    """The parameters, NaN if it failed, and the status of a draw for each row of `weights`.

    `anchor` is the model's data and the solution to follow.
    """
    return _drawn(model, anchor, weights, max_steps, lambda result: result.params)


def draw_solution(
    model: Model, anchor: tuple[Any, Array], weights: Array, max_steps: Array
) -> tuple[Array, Array]:
    """`draw`, with each one's `Estimate.solution` in place of its parameters."""
    return _drawn(model, anchor, weights, max_steps, lambda result: result.solution)


def _drawn(
    model: Model,
    anchor: tuple[Any, Array],
    weights: Array,
    max_steps: Array,
    wanted: Callable[[Estimate], Array],
) -> tuple[Array, Array]:
    data, solution = anchor

    def one(weights: Array) -> tuple[Array, Array]:
        result = model.draw(data, weights, solution, max_steps).settled()
        status = jnp.array(result.status)
        return jnp.where(is_usable(status), wanted(result), jnp.nan), status

    return jax.vmap(one)(weights)


@partial(jax.jit, static_argnums=(0, 1))
def by_row(model: Model, quantity: Quantity, sample: Sample, solution: Array) -> Array:
    """Each row's log productivity, the same less the first stage's residual, or elasticities."""
    if quantity == "elasticities":
        return model.elasticities(sample, solution)
    return model.productivity(sample, solution, quantity == "productivity")


@partial(jax.jit, static_argnums=(0, 1))
def by_row_of_draws(
    model: Model, quantity: Quantity, sample: Sample, weights: Array, solutions: Array
) -> Array:
    """`by_row` for each of some draws."""

    def one(weights: Array, solution: Array) -> Array:
        return by_row(model, quantity, replace(sample, weights=weights), solution)

    return jax.vmap(one)(weights, solutions)


@_per_model
def surface(model: Model, data: Any, solution: Array, points: Array) -> Array:
    """The model's criterion at each row of `points`."""
    return jax.lax.map(model.criterion(data, solution), points, batch_size=32)
