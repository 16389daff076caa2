"""Least squares and IV with several sets of absorbed effects, for many weightings at once.

Arrays are rows x draws x columns. Rows come in tiles, and each tile belongs to one of some groups,
which have a regression each.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.linear import reciprocal

TILE = 32
# The slopes' error is of the order of this squared.
_SOLVED, _MOST_STEPS = 1e-10, 10_000
# Of a standardised column's variance, the least that effects and other columns must leave.
_DEPENDENT = 1e-10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """One set: for each level an intercept, a slope in some variable, or both."""

    level: Array  # rows
    trend: Array | None  # rows
    count: int = field(metadata={"static": True})
    has_intercepts: bool = field(metadata={"static": True})

    def fitter(self, weights: Array) -> Callable[[Array], Array]:
        """From columns to what these effects explain of them."""

        def along(basis: Array | float, least: Array | float) -> Callable[[Array], Array]:
            squares = jax.ops.segment_sum(weights * basis**2, self.level, self.count)
            inverse = jnp.where(squares > least, reciprocal(squares), 0)
            return lambda columns: (
                basis
                * (
                    jax.ops.segment_sum(weights * basis * columns, self.level, self.count) * inverse
                )[self.level]
            )

        means = along(1.0, 0.0)
        if self.trend is None:
            return means
        trend = self.trend[:, None, None]
        if not self.has_intercepts:
            return along(trend, 0.0)
        # What rounding leaves of the trend of a level with one row is no slope.
        size = jax.ops.segment_sum(weights * trend**2, self.level, self.count)
        slopes = along(trend - means(trend), 1e-20 * size)
        return lambda columns: means(columns) + slopes(columns)


class Shape(NamedTuple):
    """The columns are the outcome, the regressors, and then any further instruments."""

    endogenous: tuple[bool, ...]  # for each regressor
    varies: tuple[bool, ...]  # for each column, whether it differs between draws
    groups: int
    keeps_rows: bool = False


class Problem(NamedTuple):
    """What all draws share."""

    effects: Sequence[Effects]  # the one with most levels first
    fixed: Array  # rows x the columns that do not vary
    group: Array  # tiles


def regressions(
    shape: Shape, problem: Problem, weights: Array, varying: Array
) -> tuple[Array, Array | None]:
    """Draws x groups x slopes, NaN where one is not identified; and perhaps the absorbed columns.

    `weights` are draws x rows, and `varying` is draws x columns x rows.
    """
    own, fixed = iter(varying.transpose(1, 2, 0)), iter(problem.fixed.T[..., None])
    columns = [next(own if varies else fixed) for varies in shape.varies]
    weights = weights.T[..., None]
    left = absorbed(problem.effects, weights, jnp.stack(jnp.broadcast_arrays(*columns), axis=-1))
    tiled, shares = (each.reshape(-1, TILE, *each.shape[1:]) for each in (left, weights))
    by_tile = jnp.einsum("trdp,trdq->tdpq", tiled * shares, tiled)
    gram = jax.ops.segment_sum(by_tile, problem.group, shape.groups)
    total = jax.ops.segment_sum(shares.sum(axis=1), problem.group, shape.groups)
    slopes = _slopes(shape.endogenous, gram * reciprocal(total)[..., None])
    return slopes.swapaxes(0, 1), left if shape.keeps_rows else None


def absorbed(effects: Sequence[Effects], weights: Array, columns: Array) -> Array:
    """What least squares on all the effects leaves, by conjugate gradients; NaN if not found."""
    first, *others = (each.fitter(weights) for each in effects)
    left = columns - first(columns)
    if not others:
        return left

    def explained(values: Array) -> Array:
        fitted = sum(each(values) for each in others)
        return fitted - first(fitted)  # type: ignore[arg-type]

    def product(one: Array, other: Array) -> Array:
        return (weights * one * other).sum(axis=0)

    enough = _SOLVED**2 * product(columns, columns)
    State = tuple[Array, Array, Array, Array, Array]

    def step(state: State) -> State:
        left, gap, direction, size, count = state
        moved = explained(direction)
        length = jnp.where(size > enough, size * reciprocal(product(direction, moved)), 0)
        gap -= length * moved
        smaller = product(gap, gap)
        turned = gap + smaller * reciprocal(size) * direction
        return left - length * direction, gap, turned, smaller, count + 1

    gap = explained(left)
    left, _, _, size, _ = jax.lax.while_loop(
        lambda state: (state[3] > enough).any() & (state[4] < _MOST_STEPS),
        step,
        (left, gap, gap, product(gap, gap), jnp.array(0)),
    )
    return jnp.where(size > enough, jnp.nan, left)


def _slopes(endogenous: tuple[bool, ...], gram: Array) -> Array:
    count = len(endogenous)
    products = gram[..., : 1 + count, : 1 + count]
    if any(endogenous):
        own = [1 + place for place, is_so in enumerate(endogenous) if not is_so]
        instruments = jnp.array([*own, *range(1 + count, gram.shape[-1])])
        cross = gram[..., instruments, : 1 + count]
        products = cross.mT @ _inverse(gram[..., instruments[:, None], instruments])[0] @ cross
    inverse, known = _inverse(products[..., 1:, 1:])
    return jnp.where(known, (inverse @ products[..., 1:, :1])[..., 0], jnp.nan)


def _inverse(gram: Array) -> tuple[Array, Array]:
    """A generalised inverse; and for each column, whether it has no part in any relation."""
    is_known = jnp.isfinite(gram).all(axis=(-2, -1), keepdims=True)
    variances, directions = jnp.linalg.eigh(jnp.where(is_known, gram, 0))
    kept = (variances > _DEPENDENT)[..., None, :]
    inverse = jnp.where(kept, directions / variances[..., None, :], 0) @ directions.mT
    return inverse, jnp.where(kept, 0, directions**2).sum(axis=-1) < 1e-8
