"""Least squares and IV with several sets of absorbed effects, for many weightings at once.

Rows come in tiles, and each tile belongs to one of some groups, which have a regression each.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics import backend
from jaxprod.numerics.linear import reciprocal

# The slopes' error is of the order of this squared.
_SOLVED, _MOST_STEPS = 1e-10, 10_000
# Of a standardised column's variance, the least that effects and other columns must leave.
_DEPENDENT = 1e-10
# A cluster's intercept is never taken to be weaker than this, or rounding would be magnified.
_WEAKEST = 1e-5
_FEW_COLUMNS = 4

_State: TypeAlias = tuple[Array, Array, Array, Array, Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """One set: for each level an intercept, a slope in some variable, or both."""

    level: Array  # rows
    trend: Array | None  # rows
    count: int = field(metadata={"static": True})
    has_intercepts: bool = field(metadata={"static": True})

    def totals(self, values: Array) -> Array:
        """The sum in each level."""
        return jax.ops.segment_sum(values, self.level, self.count)

    def fitter(self, weights: Array) -> Callable[[Array], Array]:
        """From a column to what these effects explain of it."""

        def along(basis: Array | float, least: Array | float) -> Callable[[Array], Array]:
            squares = self.totals(weights * basis**2)
            inverse = jnp.where(squares > least, reciprocal(squares), 0)
            return lambda column: (
                basis * (self.totals(weights * basis * column) * inverse)[self.level]
            )

        means = along(1.0, 0.0)
        if (trend := self.trend) is None:
            return means
        if not self.has_intercepts:
            return along(trend, 0.0)
        # What rounding leaves of the trend of a level with one row is no slope.
        slopes = along(trend - means(trend), 1e-20 * self.totals(weights * trend**2))
        return lambda column: means(column) + slopes(column)


class Clusters(NamedTuple):
    """Unions of the second set's levels that few rows link, as industries are by firms that move.

    Their intercepts are nearly those of the first set, and conjugate gradients would crawl along
    them. So each gets a step of its own, as long as the little that the first set leaves of it.
    """

    own: Effects
    within_first: Effects  # their crossing with the first set

    def fitter(self, weights: Array, first: Effects) -> Callable[[Array], Array]:
        """From a column to those steps."""
        inside, whole = (each.totals(weights)[each.level] for each in (self.within_first, first))
        left = self.own.totals(weights * (1 + _WEAKEST - inside * reciprocal(whole)))
        return lambda column: (self.own.totals(weights * column) * reciprocal(left))[self.own.level]


class Shape(NamedTuple):
    """The columns are the outcome, the regressors, and then any further instruments."""

    endogenous: tuple[bool, ...]  # for each regressor
    varies: tuple[bool, ...]  # for each column, whether it differs between draws
    groups: int
    pools_groups: bool  # whether a last regression has all the rows
    keeps_rows: bool = False


class Problem(NamedTuple):
    """What all draws share."""

    effects: Sequence[Effects]  # the one with most levels first
    clusters: Clusters | None
    fixed: Array  # the columns that do not vary x rows
    group: Array  # tiles
    # Those that vary x 1: what standardises them.
    centre: Array
    scale: Array


def regressions(
    shape: Shape, problem: Problem, weights: Array, varying: Array
) -> tuple[Array, Array | None]:
    """Draws x groups x slopes, NaN where one is not identified; and perhaps the absorbed columns.

    `weights` are draws x rows, and `varying` is draws x columns x rows. A row has no weight in a
    draw that leaves one of its columns NaN.
    """

    def products(draw: tuple[Array, Array]) -> tuple[Array, Array | None]:
        weights, varying = draw
        unknown = jnp.isnan(varying).any(axis=0)
        weights = jnp.where(unknown, 0, weights)
        own = iter(jnp.where(unknown, 0, (varying - problem.centre) / problem.scale))
        fixed = iter(problem.fixed)
        columns = jnp.stack([next(own if varies else fixed) for varies in shape.varies])
        left = backend.for_each(absorber(problem.effects, problem.clusters, weights), columns)
        tiled = left.reshape(len(left), len(problem.group), -1)
        shares = weights.reshape(tiled.shape[1:])
        by_tile = _products(tiled, shares)
        gram = jax.ops.segment_sum(by_tile, problem.group, shape.groups)
        total = jax.ops.segment_sum(shares.sum(axis=1), problem.group, shape.groups)
        if shape.pools_groups:
            gram = jnp.vstack([gram, gram.sum(axis=0, keepdims=True)])
            total = jnp.append(total, total.sum())
        return gram * reciprocal(total)[:, None, None], left if shape.keeps_rows else None

    gram, left = backend.for_each(products, (weights, varying))
    return _slopes(shape.endogenous, gram), left


def _products(tiled: Array, weights: Array) -> Array:
    """Tiles x columns x columns. For so few columns, a CPU's matrix products are slow."""
    if len(tiled) > _FEW_COLUMNS or not backend.on_cpu():
        return jnp.einsum("ptr,qtr->tpq", tiled * weights, tiled)
    weighted, numbers = tiled * weights, range(len(tiled))
    sums = [
        [(weighted[min(p, q)] * tiled[max(p, q)]).sum(axis=1) for q in numbers] for p in numbers
    ]
    return jnp.array(sums).T


def absorber(
    effects: Sequence[Effects], clusters: Clusters | None, weights: Array
) -> Callable[[Array], Array]:
    """From a column to what least squares on all the effects leaves; NaN if that is not found."""
    first, *others = (each.fitter(weights) for each in effects)
    if clusters is not None:
        others.append(clusters.fitter(weights, effects[0]))

    def explained(column: Array) -> Array:
        fitted = reduce(jnp.add, (each(column) for each in others))
        return fitted - first(fitted)

    def by_conjugate_gradients(column: Array) -> Array:
        enough = _SOLVED**2 * (weights * column) @ column

        def step(state: _State) -> _State:
            left, gap, direction, size, count = state
            moved = explained(direction)
            length = size * reciprocal((weights * direction) @ moved)
            gap -= length * moved
            smaller = (weights * gap) @ gap
            turned = gap + smaller * reciprocal(size) * direction
            return left - length * direction, gap, turned, smaller, count + 1

        gap = explained(left := column - first(column))
        left, _, _, size, _ = jax.lax.while_loop(
            lambda state: (state[3] > enough) & (state[4] < _MOST_STEPS),
            step,
            (left, gap, gap, (weights * gap) @ gap, jnp.array(0)),
        )
        return jnp.where(size > enough, jnp.nan, left)

    return by_conjugate_gradients if others else lambda column: column - first(column)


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
