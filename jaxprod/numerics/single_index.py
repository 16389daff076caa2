"""Minimising a weighted loss that depends on each row through one linear index."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics import newton
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.products import weighted_gram
from jaxprod.numerics.solver import MAX_STEPS
from jaxprod.numerics.special import log_normal_cdf
from jaxprod.numerics.status import Status
from jaxprod.numerics.tiles import sum_over_tiles

# From each row's index and outcome to its loss.
Loss = Callable[[Array, Array], Array]
# Where some outcomes are certain, the likelihood alone has no maximum.
BINARY_RIDGE = 1e-9


class IndexFit(NamedTuple):
    """Where the loss is least."""

    x: Array
    status: Array
    inverse: Array  # of the Hessian


def fit_index(
    loss: Loss,
    columns: Array,
    outcome: Array,
    shares: Array,
    ridge: Array,
    start: Array,
    rows: ArrayLike | None = None,
) -> IndexFit:
    """The coefficients of well-scaled rows x p `columns`, differentiable in the rows' `shares`.

    `ridge` penalises each coefficient's square. A row with no share counts for nothing, even
    where its loss is undefined. Only the first `rows` may have one.
    """
    fixed = jax.lax.stop_gradient((columns.T, outcome, shares))

    def expand(x: Array) -> newton.Local:
        def sums(tile: tuple[Array, Array, Array], counted: Array) -> tuple[Array, Array, Array]:
            columns, outcome, shares = tile
            value, slope, bend = _losses(loss, x @ columns, outcome, shares * counted)
            return value.sum(), slope @ columns.T, weighted_gram(columns, bend)

        value, slope, bend = sum_over_tiles(sums, fixed, len(outcome) if rows is None else rows)
        return newton.Local(
            x, value + ridge @ x**2, slope + 2 * ridge * x, bend + 2 * jnp.diag(ridge)
        )

    last, _ = newton.walk(expand, jax.lax.stop_gradient(start), MAX_STEPS)
    found = newton.conclude(last, newton.TRUSTED_STEP)
    inverse = solve_gram(last.hessian, jnp.eye(len(start)), jnp.array(1.0))[0]
    inverse *= found.status == Status.CONVERGED
    return with_derivative(loss, columns, outcome, shares, IndexFit(found.x, found.status, inverse))


def with_derivative(
    loss: Loss, columns: Array, outcome: Array, shares: Array, found: IndexFit
) -> IndexFit:
    """The minimum under these very shares, with the implicit function theorem's derivative."""
    x, status, inverse = jax.lax.stop_gradient(found)
    slope = _losses(loss, x @ columns.T, outcome, shares)[1] @ columns
    return IndexFit(x - _only_derivative(inverse @ slope), status, inverse)


@jax.custom_jvp
def _only_derivative(values: Array) -> Array:
    """Zeros that change as the values do. Where no derivative is taken, those are not computed."""
    return jnp.zeros_like(values)


_only_derivative.defjvps(lambda change, *_: change)


def fit_binary(
    loss: Loss,
    columns: Array,
    outcome: Array,
    weights: Array,
    start: Array,
    rows: ArrayLike | None = None,
) -> IndexFit:
    """`fit_index` for an outcome of 0 or 1, under one weight per row."""
    ridge = jnp.full(len(start), BINARY_RIDGE)
    return fit_index(loss, columns, outcome, weights / weights.sum(), ridge, start, rows)


def logit_loss(index: Array, outcome: Array) -> Array:
    """Minus the log likelihood of an outcome of 0 or 1."""
    return jax.nn.softplus((1 - 2 * outcome) * index)


def probit_loss(index: Array, outcome: Array) -> Array:
    """Minus the log likelihood of an outcome of 0 or 1."""
    return -log_normal_cdf((2 * outcome - 1) * index)


def _losses(loss: Loss, index: Array, outcome: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Each row's weighted loss, and its two derivatives in the index."""
    index, ones = jnp.where(shares > 0, index, 1), jnp.ones_like(index)

    def with_slope(index: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda each: loss(each, outcome), (index,), (ones,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (index,), (ones,))
    return shares * value, shares * slope, shares * bend
