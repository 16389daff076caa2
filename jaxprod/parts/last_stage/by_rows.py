"""Evaluating an `Innovation` from the rows, at a cost that grows slowly with its coefficients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.parts.last_stage.criterion import AroundPoint, TermSums
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.partners import Partners, Tile, partner_products, sum_over_pairs


class ByRows(NamedTuple):
    """An `Evaluation`. Derivatives are products with the lag's slopes, which all draws share."""

    innovation: Innovation
    partners: Partners

    @staticmethod
    def build(innovation: Innovation) -> "ByRows":
        """Sum what does not depend on the point."""
        products = partner_products(innovation, *sum_over_pairs(innovation, Tile.partner_sums))
        return ByRows(innovation, Partners.build(innovation, *products))

    def around(self, x: Array) -> AroundPoint:
        """One pass over the pairs, and another for the curvature."""
        count = len(self.innovation.law.terms)
        standardise = self.partners.standardise

        def sums(tile: Tile) -> tuple[Array, Array, Array, Array]:
            terms, slopes, _ = self._terms(tile, x)
            weighted = terms * tile.shares
            falls = -slopes * tile.shares
            moving = jnp.vstack([terms, *tile.moving])
            fixed = tile.shared
            # A large table goes on the left of its product, where XLA does not transpose it.
            by_slope = fixed[:, None] * tile.lag_slopes
            return (
                weighted @ moving.T,
                weighted @ fixed.T,
                (falls[:, None] * moving) @ tile.lag_slopes.T,
                jnp.inner(by_slope, falls),
            )

        def curvature(pull: TermSums) -> Array:
            # The pull on the sums with the raw partners.
            (raw,) = jax.linear_transpose(standardise, pull.with_partners)(pull.with_partners)
            on_terms = pull.with_terms + pull.with_terms.T

            def bend(tile: Tile) -> Array:
                terms, slopes, bends = self._terms(tile, x)
                fixed = tile.shared
                through = raw[:, : len(fixed)] @ fixed + on_terms @ terms
                through += raw[:, len(fixed) :] @ jnp.stack(tile.moving)
                each = sum(bends * through + slopes * (on_terms @ slopes)) * tile.shares
                return jnp.inner(tile.lag_slopes[:, None] * tile.lag_slopes, each)

            return sum_over_pairs(self.innovation, bend)

        moving, fixed, moving_slopes, fixed_slopes = sum_over_pairs(self.innovation, sums)
        moving_slopes = jnp.moveaxis(moving_slopes, 2, 0)
        fixed_slopes = jnp.moveaxis(fixed_slopes, 0, 2)
        one_sided = moving_slopes[..., :count]
        crossed_slopes = jnp.concatenate([fixed_slopes, moving_slopes[..., count:]], axis=2)
        return AroundPoint(
            TermSums(moving[:, :count], standardise(jnp.hstack([fixed, moving[:, count:]]))),
            TermSums(one_sided + one_sided.swapaxes(1, 2), standardise(crossed_slopes)),
            curvature,
        )

    def _terms(self, tile: Tile, x: Array) -> tuple[Array, Array, Array]:
        """The law's terms x pairs, and their two derivatives in the lag."""
        return self.innovation.law.with_derivatives(tile.lag - x @ tile.lag_slopes, tile.shifters)
