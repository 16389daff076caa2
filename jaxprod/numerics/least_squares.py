"""Nonlinear least squares in many unknowns, by the method of Levenberg and Marquardt.

Gauss-Newton's matrix is safe far from a minimum, but crawls near one with large residuals. So each
step takes the exact Hessian instead, if the damping makes that positive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics import newton

# A gain this small, relative to the criterion, is lost in rounding.
_UNMEASURABLE = 1e-13


class Squares(NamedTuple):
    """Half a sum of squares around a point."""

    local: newton.Local
    gram: Array  # of the residuals' derivatives


class _Descent(NamedTuple):
    best: Squares
    move: Array
    gain: Array  # that the move promises
    damping: Array
    steps: Array


def descend(
    expand: Callable[[Array], Squares], start: Array, max_steps: ArrayLike
) -> newton.Minimum:
    """Go downhill from `start`. The unknowns should be of order one."""

    def moving(state: _Descent) -> Array:
        length = jnp.linalg.norm(state.move) / newton.size_of(state.best.local.x)
        return (state.steps == 0) | (length > newton.FINAL_STEP)

    def step(state: _Descent) -> _Descent:
        last = state.best.local
        here = expand(state.best.local.x + state.move)
        trusted = (state.gain < _UNMEASURABLE * last.value) & jnp.isfinite(here.local.value)
        achieved = jnp.where(trusted, 1, (last.value - here.local.value) / state.gain)
        accept = (achieved > 0) | (state.steps == 0)
        best = jax.tree.map(lambda new, old: jnp.where(accept, new, old), here, state.best)
        factor = jnp.select([achieved > 0.75, achieved > 0.25, achieved > 0], [0.2, 1.0, 2.0], 4.0)
        damping = jnp.where(state.steps == 0, best.local.value, state.damping * factor)
        return _Descent(best, *_propose(best, damping), damping, state.steps + 1)

    # The start is the first trial, so that the criterion is compiled once.
    square = jnp.zeros((len(start),) * 2)
    zero = jnp.array(0.0)
    unknown = Squares(newton.Local(start, zero, 0 * start, square), square)
    first = _Descent(unknown, 0 * start, zero, zero, jnp.array(0))
    last = jax.lax.while_loop(lambda state: moving(state) & (state.steps < max_steps), step, first)
    return newton.verdict(last.best.local, moving(last))


def _propose(here: Squares, damping: Array) -> tuple[Array, Array]:
    """A step, and the fall in the criterion that it promises."""
    matrices = jnp.stack([here.local.hessian, here.gram])
    moves, kept = jax.vmap(
        lambda matrix: newton.newton_step(here.local._replace(hessian=matrix), damping)
    )(matrices)
    move = jnp.where(kept[0].all(), moves[0], moves[1])
    return move, (damping * move - here.local.gradient) @ move / 2
