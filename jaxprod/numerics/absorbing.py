"""Taking fixed effects with many levels out of columns, with no dummy for any of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.linear import reciprocal

# Effects that leave less than this share of a column's sum of squares explain it all.
_ALL_EXPLAINED = 1e-16
_SOLVED, _MOST_STEPS = 1e-24, 10_000


class _Descent(NamedTuple):
    """The state of the conjugate gradient method, for each column."""

    left: Array  # k x rows
    direction: Array  # k x levels
    gradient_size: Array  # k x 1
    steps: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Absorbed:
    """Each row has one level. `values` are ... x rows, and `weights` one for each row."""

    level: Array  # rows
    count: int = field(metadata={"static": True})

    def at(self, rows: Array) -> "Absorbed":
        """The same effects, for some of the rows."""
        return replace(self, level=self.level[rows])

    def totals(self, values: Array) -> Array:
        """Sum ... x rows values within each level, to give ... x levels."""
        sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), self.level, self.count)
        return jnp.moveaxis(sums, 0, -1)

    def present(self, weights: Array) -> Array:
        """How many levels have a row with some weight."""
        return (self.totals(1.0 * weights) > 0).sum()

    def within(self, values: Array, weights: Array) -> Array:
        """Each value less its level's weighted mean."""
        means = self.totals(values * weights) * reciprocal(self.totals(weights))
        return values - means[..., self.level]

    def removed(self, values: Array, weights: Array) -> Array:
        """`within`, with exact zeros for a column that is constant within every level."""
        return _without_rounding(self.within(values, weights), values, weights)

    def removed_after(
        self, transform: Callable[[Array], Array], values: Array, weights: Array
    ) -> Array:
        """`removed` for k x rows `values` that went through a linear map, such as differencing.

        The dummies go through it too, and then overlap, so conjugate gradients find their effects.
        NaN says that they did not. Cross-products of the result have the right derivative in the
        weights without the result's own, as those of any residuals do.
        """
        values, weights = jax.lax.stop_gradient((values, weights))
        scale = reciprocal(self.totals(weights))
        enough = _SOLVED * (values**2 * weights).sum(axis=1, keepdims=True)

        def fitted(effects: Array) -> Array:
            return transform(effects[:, self.level])

        def gradient_of(left: Array) -> tuple[Array, Array]:
            shape = jnp.zeros((len(values), self.count))
            (gradient,) = jax.linear_transpose(fitted, shape)(left * weights)
            return gradient * scale, (gradient**2 * scale).sum(axis=1, keepdims=True)

        def unfinished(state: _Descent) -> Array:
            return (state.gradient_size > enough).any() & (state.steps < _MOST_STEPS)

        def step(state: _Descent) -> _Descent:
            move = fitted(state.direction)
            size = state.gradient_size
            length = size * reciprocal((move**2 * weights).sum(axis=1, keepdims=True))
            left = state.left - jnp.where(size > enough, length, 0) * move
            gradient, new_size = gradient_of(left)
            direction = gradient + new_size * reciprocal(size) * state.direction
            return _Descent(left, direction, new_size, state.steps + 1)

        first = _Descent(values, *gradient_of(values), jnp.array(0))
        last = jax.lax.while_loop(unfinished, step, first)
        left = _without_rounding(last.left, values, weights)
        return jnp.where(last.gradient_size > enough, jnp.nan, left)


def _without_rounding(left: Array, values: Array, weights: Array) -> Array:
    varies = left**2 @ weights > _ALL_EXPLAINED * (values**2 @ weights)
    return left * varies[..., None]
