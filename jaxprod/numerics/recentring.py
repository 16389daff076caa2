"""Where a criterion's gradient is not zero on average at the truth, but its mean is known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics import newton
from jaxprod.numerics.status import Status

_MOST_STEPS, _LONGEST_STEP = 30, 0.5


class _Root(NamedTuple):
    here: newton.Local  # its gradient is less the expected one, and its Hessian the criterion's
    jacobian: Array
    move: Array
    steps: Array


def recentred_minimum(
    criterion: Callable[[Array], newton.Criterion],
    expected: Callable[[Array, Array], Array],
    weights: Array,
    start: Array,
) -> newton.Minimum:
    """The point near a minimum at which the gradient equals `expected(weights, x)`.

    As with `newton.polish`, the last step carries the derivatives in the weights.
    """
    fixed = jax.lax.stop_gradient(weights)
    own = criterion(fixed)

    def unfinished(root: _Root) -> Array:
        is_long = jnp.linalg.norm(root.move) > newton.FINAL_STEP * newton.size_of(root.here.x)
        return (root.steps == 0) | (is_long & (root.steps < _MOST_STEPS))

    def step(root: _Root) -> _Root:
        here = newton.expand(own, root.here.x + root.move)
        gap = here.gradient - expected(fixed, here.x)
        jacobian = here.hessian - jax.jacfwd(expected, 1)(fixed, here.x)
        move = -jnp.linalg.solve(jacobian, gap)
        move *= jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(move))
        # Along a flat direction there is nowhere to go, and `conclude` will say so.
        move = jnp.where(newton.newton_step(here, 0.0)[1].all(), move, 0)
        return _Root(here._replace(gradient=gap), jacobian, move, root.steps + 1)

    square = jnp.outer(start, start)
    first = _Root(newton.Local(start, start[0], start, square), square, 0 * start, jnp.array(0))
    root = jax.lax.while_loop(unfinished, step, first)
    minimum = newton.conclude(root.here, newton.TRUSTED_STEP)
    x = root.here.x
    converged = minimum.status == Status.CONVERGED
    gap = jax.grad(criterion(weights))(x) - expected(weights, x)
    move = jnp.linalg.solve(jnp.where(converged, root.jacobian, jnp.eye(len(x))), gap)
    return minimum._replace(x=x - jnp.where(converged, move, 0))
