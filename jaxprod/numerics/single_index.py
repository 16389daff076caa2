"""Minimising a weighted loss that depends on each row through one linear index."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics import newton
from jaxprod.numerics.solver import MAX_STEPS

# From each row's index and outcome to its loss.
Loss = Callable[[Array, Array], Array]
# Where some outcomes are certain, the likelihood alone has no maximum.
_BINARY_RIDGE = 1e-9


def fit_index(
    loss: Loss, columns: Array, outcome: Array, shares: Array, ridge: Array, start: Array
) -> newton.Minimum:
    """The coefficients of well-scaled rows x p `columns`, differentiable in the rows' `shares`.

    `ridge` penalises each coefficient's square. A row with no share counts for nothing, even
    where its loss is undefined.
    """
    fixed = partial(_criterion, loss, *jax.lax.stop_gradient((columns, outcome, shares, ridge)))
    x = newton.descend(fixed, jax.lax.stop_gradient(start), MAX_STEPS).x
    criterion = partial(_criterion, loss, columns, outcome, shares, ridge)
    return newton.polish(criterion, x, jnp.zeros(len(x), bool), 1e-5)


def fit_binary(
    loss: Loss, columns: Array, outcome: Array, weights: Array, start: Array
) -> newton.Minimum:
    """`fit_index` for an outcome of 0 or 1, under one weight per row."""
    ridge = jnp.full(len(start), _BINARY_RIDGE)
    return fit_index(loss, columns, outcome, weights / weights.sum(), ridge, start)


def logit_loss(index: Array, outcome: Array) -> Array:
    """Minus the log likelihood of an outcome of 0 or 1."""
    return jax.nn.softplus((1 - 2 * outcome) * index)


def probit_loss(index: Array, outcome: Array) -> Array:
    """Minus the log likelihood of an outcome of 0 or 1."""
    return -jax.scipy.special.log_ndtr((2 * outcome - 1) * index)


def _criterion(
    loss: Loss, columns: Array, outcome: Array, shares: Array, ridge: Array, x: Array
) -> Array:
    """The loss to second order around `x`, so that its Hessian is one matrix product."""
    at = jax.lax.stop_gradient(x)
    index = jnp.where(shares > 0, at @ columns.T, 1)
    ones = jnp.ones_like(index)

    def with_slope(index: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda each: loss(each, outcome), (index,), (ones,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (index,), (ones,))
    hessian, move = (columns.T * (shares * bend)) @ columns, x - at
    return (
        shares @ value
        + (shares * slope) @ columns @ move
        + move @ hessian @ move / 2
        + ridge @ x**2
    )
