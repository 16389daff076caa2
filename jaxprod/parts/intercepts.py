"""The intercepts of an equation: one, one for each period, or absorbed fixed effects too."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.linear import reciprocal, solve_gram


class Intercepts(NamedTuple):
    """In its methods `values` are ... x rows, and `shares` are weights that sum to one."""

    indicators: Array  # g x rows: one line, or one a period
    absorbed: Absorbed | None = None

    @property
    def constant(self) -> "Intercepts":
        """One for all rows."""
        return Intercepts(self.indicators[:1])

    def within(self, values: Array, shares: Array, keeps_level: bool = False) -> Array:
        """What least squares on the intercepts leaves of the values; or that plus their mean."""
        indicators = self.indicators
        if keeps_level:
            is_plain = self.absorbed is None and len(indicators) == 1
            return values if is_plain else self.within(values, shares) + values @ shares
        if self.absorbed is not None:
            values = self.absorbed.within(values, shares)
            if len(indicators) == 1:
                return values
            left = self.absorbed.within(indicators, shares)
            gram = (left * shares) @ left.T
            sides = (left * shares) @ values.T
            return values - solve_gram(gram, sides, indicators @ shares)[0].T @ left
        if len(indicators) == 1:
            return values - (values @ shares)[..., None]
        means = (values * shares) @ indicators.T * reciprocal(indicators @ shares)
        return values - means @ indicators

    def coordinates(self, parts: Sequence[tuple[Array, Array]], shares: Array) -> Array:
        """With absorbed effects: mean products with an orthonormal basis of all the intercepts.

        Each part is a factor for each row, and the k x rows values that it multiplies. The first of
        all those products must be 1.
        """
        assert self.absorbed is not None
        sums = [self.absorbed.weighted_totals(shares * factor, each.T) for factor, each in parts]
        by_level = jnp.hstack(sums).T * reciprocal(jnp.sqrt(sums[0][:, 0]))
        if len(self.indicators) == 1:
            return by_level
        left = self.absorbed.removed(self.indicators, shares).T
        values = jnp.vstack([shares * factor * each for factor, each in parts])
        return jnp.hstack([by_level, values @ orthonormal_basis(left, shares)(left)])

    def correlation(self, both: Array, shares: Array) -> Array:
        """Of what they leave of 2 x rows values."""
        both = self.within(both, shares)
        moments = (both * shares) @ both.T
        return moments[0, 1] / jnp.sqrt(moments[0, 0] * moments[1, 1])
