"""A model's moments at any coefficients, with their variance clustered by firm."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Result = TypeVar("Result")
Last = TypeVar("Last")


class Root(NamedTuple):
    """The estimate at a point, if the moments are zero there and none is spare."""

    confirmed: Array
    params: Array
    state: Array | None
    influence: Array  # p x firms
    pairs: Array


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
    # The largest standard deviation of an elasticity over the rows, where one varies.
    spread: Array | None = None
    root: Root | None = None
    state: Array | None = None

    @property
    def solutions(self) -> Array:
        """Each point's `Estimate.solution`."""
        return self.params if self.state is None else self.state


def for_wanted(function: Callable[..., Result], wanted: Array, *arguments: object) -> Result:
    """For the arguments' `wanted` rows in turn; zeros for the others, which cost nothing."""
    return with_last(lambda *each: (function(*each), None), wanted, *arguments)[0]


def with_last(
    function: Callable[..., tuple[Result, Last]], wanted: Array, *arguments: object
) -> tuple[Result, Last]:
    """`for_wanted` of the first result. The second may be large, and only the last is kept."""
    one = jax.jit(function)

    def at(row: Array | int) -> tuple[Result, Last]:
        return one(*jax.tree.map(lambda each: jnp.asarray(each)[row], arguments))

    shapes, last = jax.eval_shape(at, 0)
    nothing = jax.tree.map(lambda each: jnp.zeros((len(wanted), *each.shape), each.dtype), shapes)
    ranks = jnp.cumsum(wanted)

    def add(number: Array, done: tuple[Result, Last]) -> tuple[Result, Last]:
        found, last = at(row := (ranks <= number).sum())
        return jax.tree.map(lambda table, values: table.at[row].set(values), done[0], found), last

    return jax.lax.fori_loop(0, ranks[-1], add, (nothing, jax.tree.map(jnp.zeros_like, last)))


def at_each(
    conditions: Callable[[Array, Array], Conditions], solutions: Array, moves: Array, wanted: Array
) -> tuple[Conditions, Root | None]:
    """At each of the `wanted` solutions, moved; and the last one's `root`."""

    def apart(solution: Array, move: Array) -> tuple[Conditions, Root | None]:
        found = conditions(solution, move)
        return found._replace(root=None), found.root

    return with_last(apart, wanted, solutions, moves)
