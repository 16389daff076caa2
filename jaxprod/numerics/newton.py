"""Newton's method for smooth criteria in a few well-scaled unknowns.

The criterion should be dimensionless and the unknowns of order one: every tolerance here is
relative to that. Exact Hessians keep convergence quadratic at a minimum that is no root, where
Gauss-Newton crawls.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.status import Status

Criterion = Callable[[Array], Array]

# Lengths are relative to `size_of`. Short steps keep the descent in the basin where it began.
_LONGEST_STEP = 0.25
# The last step is still taken, which squares the error that remains.
FINAL_STEP = 1e-7
# A Newton step this short changes the criterion by too little to judge it by.
TRUSTED_STEP = 1e-5
_ZERO_GRADIENT = 1e-6


class Minimum(NamedTuple):
    """Where a minimisation ended."""

    x: Array  # d
    value: Array  # scalar
    status: Array  # scalar
    curved: Array  # d: False where the criterion is flat at a stationary point
    hessian: Array


class Local(NamedTuple):
    """A criterion around a point, to second order."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array


class _Descent(NamedTuple):
    best: Local
    trial: Array
    length: Array  # of the step from `best` to `trial`
    trusted: Array
    radius: Array
    steps: Array


def descend(criterion: Criterion, start: Array, max_steps: ArrayLike) -> Minimum:
    """Go downhill from `start` to the nearest minimum, within a trust region."""
    return verdict(*walk(partial(expand, criterion), start, max_steps))


def walk(
    expand: Callable[[Array], Local], start: Array, max_steps: ArrayLike
) -> tuple[Local, Array]:
    """The steps of `descend`: the best point that they reach, and whether they were cut short."""

    def unfinished(state: _Descent) -> Array:
        return (state.length > FINAL_STEP) & (state.steps < max_steps)

    def step(state: _Descent) -> _Descent:
        here = expand(state.trial)
        accept = (here.value < state.best.value) | (state.trusted & jnp.isfinite(here.value))
        best = jax.tree.map(lambda new, old: jnp.where(accept, new, old), here, state.best)
        radius = jnp.where(accept, jnp.minimum(2 * state.radius, _LONGEST_STEP), state.length / 4)
        move, is_newton = _propose(best, radius * size_of(best.x))
        length = jnp.linalg.norm(move) / size_of(best.x)
        trusted = is_newton & (length < TRUSTED_STEP)
        return _Descent(best, best.x + move, length, trusted, radius, state.steps + 1)

    # The start is the first trial, so that the criterion is compiled once.
    unknown = Local(start, jnp.array(jnp.inf), start * jnp.nan, jnp.outer(start, start) * jnp.nan)
    radius = jnp.array(_LONGEST_STEP)
    first = _Descent(unknown, start, radius, jnp.array(False), radius, jnp.array(0))
    last = jax.lax.while_loop(unfinished, step, first)
    return last.best, last.length > FINAL_STEP


def verdict(best: Local, cut_short: Array) -> Minimum:
    """How a descent ended. It must not depend on a budget that happened to cut it short."""
    minimum = conclude(best, TRUSTED_STEP)
    return minimum._replace(
        status=jnp.where(cut_short, Status.NOT_CONVERGED, minimum.status),
        curved=minimum.curved | cut_short,
    )


def polish(
    criterion: Criterion, x: Array, held: Array, tolerance: float, hessian: Array | None = None
) -> Minimum:
    """Confirm that `x` is a minimum by one Newton step, keeping the `held` unknowns fixed.

    With the point and the Hessian constant, the derivative of that step with respect to whatever
    the criterion closes over is the one that the implicit function theorem gives.
    """
    x = jax.lax.stop_gradient(x)
    if hessian is None:
        here = expand(criterion, x)
    else:
        here = Local(x, *jax.value_and_grad(criterion)(x), hessian)
    hessian = jnp.where(held | held[:, None], jnp.eye(len(x)), jax.lax.stop_gradient(here.hessian))
    gradient = jnp.where(held, 0, here.gradient)
    return conclude(here._replace(gradient=gradient, hessian=hessian), tolerance)


def size_of(x: Array) -> Array:
    """What the length of a step from `x` is measured against."""
    return jnp.sqrt(1 + x @ x)


def expand(criterion: Criterion, x: Array) -> Local:
    """The criterion around `x`."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(criterion)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return Local(x, value, slope, hessian)


def newton_step(here: Local, damping: ArrayLike) -> tuple[Array, Array]:
    """The step, and along which unknowns the damped Hessian is positive."""
    return solve_gram(here.hessian + damping * jnp.eye(len(here.x)), -here.gradient, jnp.array(1.0))


def _propose(here: Local, radius: Array) -> tuple[Array, Array]:
    """Newton's step if it is safe, else a damped one, else the steepest descent."""
    slope = jnp.linalg.norm(here.gradient)
    dampings = jnp.stack([0.0, slope / radius])
    (newton, damped), kept = jax.vmap(newton_step, (None, 0))(here, dampings)
    is_newton = kept[0].all() & (jnp.linalg.norm(newton) <= radius)
    fallback = jnp.where(kept[1].all(), damped, -here.gradient * radius / slope)
    fallback *= jnp.minimum(1, radius / jnp.linalg.norm(fallback))
    return jnp.where(is_newton, newton, fallback), is_newton


def conclude(here: Local, tolerance: float) -> Minimum:
    """Take a last Newton step if it is within `tolerance`, and else say what is wrong."""
    move, kept = newton_step(here, 0.0)
    converged = kept.all() & (jnp.linalg.norm(move) <= tolerance * size_of(here.x))
    flat = ~kept.all() & (jnp.linalg.norm(here.gradient) < _ZERO_GRADIENT)
    status = jnp.where(flat, Status.NOT_IDENTIFIED, Status.NOT_CONVERGED)
    status = jnp.where(converged, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(here.value), status, Status.NOT_FINITE)
    move = jnp.where(converged, move, 0)
    value = here.value + here.gradient @ move / 2
    return Minimum(here.x + move, value, status, kept | ~flat, here.hessian)
