"""Taking fixed effects with many levels out of columns, with no dummy for any of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxprod.numerics import backend
from jaxprod.numerics.linear import reciprocal

# Effects that leave less than this share of a column's sum of squares explain it all.
_ALL_EXPLAINED = 1e-16
_SOLVED, _MOST_STEPS = 1e-12, 10_000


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

    def weighted_totals(self, weights: Array, columns: Array) -> Array:
        """Levels x k, of rows x k columns. It is quick in a batch, but has no reverse mode."""

        def one(weights: Array, columns: Array, level: Array) -> Array:
            return jax.ops.segment_sum(weights[:, None] * columns, level, self.count)

        return backend.in_turn(one)(weights, columns, self.level)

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
        # In these units every level's effect counts alike, and so the solver is quick.
        units = jnp.sqrt(reciprocal(self.totals(weights)))

        def fitted(effects: Array) -> Array:
            return transform((effects * units)[None, self.level])[0]

        def totals(rows: Array) -> Array:
            return jax.linear_transpose(fitted, units)(rows * weights)[0]

        def left_of(column: Array) -> Array:
            enough = _SOLVED * jnp.sqrt(column**2 @ weights)
            effects, _ = cg(
                lambda each: totals(fitted(each)),
                totals(column),
                tol=0,
                atol=enough,
                maxiter=_MOST_STEPS,
            )
            left = column - fitted(effects)
            # The solver does not say whether it ended well, and its own residual drifts a little.
            return jnp.where(jnp.linalg.norm(totals(left)) > 100 * enough, jnp.nan, left)

        return _without_rounding(jax.vmap(left_of)(values), values, weights)


def _without_rounding(left: Array, values: Array, weights: Array) -> Array:
    varies = left**2 @ weights > _ALL_EXPLAINED * (values**2 @ weights)
    return left * varies[..., None]
