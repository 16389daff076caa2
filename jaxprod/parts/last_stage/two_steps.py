"""The search of two-step GMM. Its steps take turns in one loop, so each is compiled once."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.conditions import for_wanted
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.search import rank_solutions
from jaxprod.parts.last_stage.residuals import Weighting

# This many of the first step's minima, the lowest, go on to a second step.
_SECOND_STEPS = 4


class End(NamedTuple):
    """Where one descent ended. Its estimate is of the d coefficients."""

    estimate: Estimate
    criterion: Array
    hessian: Array
    linear: Array

    @property
    def solution(self) -> Array:
        """Those, then the q linear ones."""
        return jnp.concatenate([self.estimate.params, self.linear], axis=-1)


class FirstStep(NamedTuple):
    """What the second step at a solution rests on. A search keeps it for the errors."""

    solution: Array
    weighting: Weighting
    # Of the second step: its Hessian, and its criterion under the moments' true variance.
    hessian: Array
    tested_criterion: Array


# For each start, where it is and whether it goes on; and the weights of those that may.
_Turn: TypeAlias = tuple[Array, Array, Weighting]


def search_in_two_steps(
    descend: Callable[[Array, Array, Callable[[Array], Weighting]], End],
    weigh: Callable[[Array], list[Weighting]],
    judge: Callable[[End], tuple[Array, Array]],
    starts: Array,
    plain: Weighting,
    has_own_test: bool,
) -> tuple[End, FirstStep, Array]:
    """The second steps from the lowest minima of the first; and the criteria of those.

    Args:
        descend: From starts, which of them are wanted, and the weights of each by its number.
        weigh: From a first step's solution to the efficient weights, then those of any own test.
        judge: Each end's point in the chart, and its status.
        starts: Starts x d.
        plain: The weights of the first step.
        has_own_test: Whether Hansen's test needs other weights than the estimate.
    """
    count = min(len(starts), _SECOND_STEPS)
    few, lanes = np.arange(count), np.minimum(np.arange(len(starts)), count - 1)
    plain = jax.tree.map(lambda each: jnp.stack([each] * count), plain)

    def turn(carry: _Turn, number: Array) -> tuple[_Turn, tuple[End, Weighting]]:
        points, wanted, weightings = carry

        def weighting(start: Array) -> Weighting:
            return jax.tree.map(itemgetter(jnp.minimum(start, count - 1)), weightings)

        ends = descend(points, wanted, weighting)
        lowest, distinct = _lowest(ends.criterion, *judge(ends), count)
        wanted = jnp.where(number == 0, jnp.pad(distinct, (0, len(points) - count)), wanted)
        # Entries that are no solution of their own repeat the best, and so drop out later.
        own = jnp.where(wanted[:count], few, 0)
        ends = jax.tree.map(itemgetter(jnp.where(number == 0, lowest[own], own)), ends)
        is_first = number % 2 == 0
        points = jnp.where(is_first & (number > 0), points, ends.estimate.params[lanes])
        found = for_wanted(weigh, wanted[:count] & is_first, ends.solution)

        def coming(efficient: Array, tested: Array, first: Array) -> Array:
            return jnp.where(is_first, jnp.where(number < 6, efficient, tested), first)

        weightings = jax.tree.map(coming, found[0], found[-1], plain)
        return (points, wanted, weightings), (ends, jax.tree.map(itemgetter(own), found[0]))

    # Going again from a second step's end gives what a fit or a draw will reach from there. The
    # third time is for the errors, and any fourth for the test.
    turns = jnp.arange(6 + 2 * has_own_test)
    ends, weightings = jax.lax.scan(turn, (starts, jnp.ones(len(starts), bool), plain), turns)[1]
    weighting = jax.tree.map(itemgetter(4), weightings)
    tested = ends.criterion[7 if has_own_test else 3]
    first = FirstStep(ends.solution[4], weighting, ends.hessian[5], tested)
    return jax.tree.map(itemgetter(3), ends), first, ends.criterion[0]


def _lowest(criterion: Array, points: Array, status: Array, count: int) -> tuple[Array, Array]:
    """The places of the lowest minima, and whether each is distinct. The first always counts."""
    places = jnp.arange(len(points))
    ranked = rank_solutions(
        params=places,
        points=points,
        status=status,
        criterion=criterion,
        admissible=places < 0,
        persistence=criterion,
        wants_root=False,
    )
    lowest = jnp.argsort(~ranked.distinct.at[0].set(True), stable=True)[:count]
    return ranked.params[lowest], ranked.distinct[lowest].at[0].set(True)
