"""A model's moments at any coefficients, with their variance clustered by firm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Conditions(NamedTuple):
    """At one point. The m moments are the model's `own`, then any `spare` ones, then any `signs`.

    Spare moments should be zero too, but the estimator does not use them. A sign is the covariance
    of a free input with productivity's innovation, which should not be negative.
    """

    point: Array  # u: the unknowns, in units of order one
    own: Array
    spare: Array
    signs: Array
    params: Array  # p
    spare_df: Array  # how many more of the own moments there are than unknowns
    # For screening it is m x m. For a robust test it is of the own moments, then the parameters.
    cov: Array
    slopes: Array | None  # (m + p) x u, for screening
    # The largest standard deviation of an elasticity over the rows, where a translog has one.
    spread: Array | None = None


def at_each(
    conditions: Callable[[Array, Array], Conditions], solutions: Array, moves: Array, wanted: Array
) -> Conditions:
    """At each of the `wanted` solutions, moved; zeros for the others, which cost nothing."""
    one = jax.jit(conditions)
    order = jnp.argsort(~wanted, stable=True)
    shapes = jax.eval_shape(one, solutions[0], moves[0])
    nothing = jax.tree.map(lambda each: jnp.zeros((len(wanted), *each.shape), each.dtype), shapes)

    def add(number: Array, done: Conditions) -> Conditions:
        row = order[number]
        found = one(solutions[row], jnp.asarray(moves)[row])
        return jax.tree.map(lambda table, values: table.at[row].set(values), done, found)

    return jax.lax.fori_loop(0, wanted.sum(), add, nothing)
