"""From revenue elasticities to those of output, under demand of constant elasticity.

If a firm's revenue is deflated by its industry's price, log revenue is (1 - a) times log output
plus a times log industry output, where a is 1 over the elasticity of demand in absolute value.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample


@dataclass(frozen=True)
class Demand:
    """Each segment of the market has an elasticity of its own."""

    segments: int  # at least 1

    def indicators(self, sample: Sample) -> Array:
        """A dummy for each segment, as rows x segments."""
        return sample["segments"] if self.segments > 1 else jnp.ones_like(sample["industry_output"])

    def columns(self, sample: Sample) -> Array:
        """Rows x: any product count, all segments but the first, then industry output in each."""
        segments = self.indicators(sample)
        by_segment = segments * sample["industry_output"]
        return jnp.hstack([sample["products"], segments[:, 1:], by_segment])

    def markups(self, coefficients: Array) -> Array:
        """For each segment, from coefficients that end in industry output's."""
        return 1 / (1 - coefficients[-self.segments :])

    def row_markups(self, sample: Sample, coefficients: Array) -> Array:
        """The markup of each row's segment."""
        return self.indicators(sample) @ self.markups(coefficients)

    def productivity(self, sample: Sample, left: Array, coefficients: Array) -> Array:
        """From what the inputs and demand have `left` of revenue in each row.

        Its mean depends on the currency, so that part takes one markup for all segments.
        """
        markups = self.row_markups(sample, coefficients)
        if self.segments == 1:
            return markups * left
        weights = sample.row_weights(sample.firm_weights())
        level = jnp.average(jnp.where(sample.mask, left, 0), weights=weights)
        return markups * (left - level) + jnp.average(markups, weights=weights) * level

    def corrected(self, coefficients: Array, inputs: int, segment_shares: Array) -> Array:
        """Mean elasticities of output; those of demand; markups; then the coefficients."""
        markups = self.markups(coefficients)
        elasticities = coefficients[:inputs] * (markups @ segment_shares)
        return jnp.hstack([elasticities, markups / (1 - markups), markups, coefficients])

    def corrected_flags(self, flags: Array, inputs: int) -> Array:
        """Which results of `corrected` are identified, from which coefficients are."""
        return jnp.pad(flags, (inputs + 2 * self.segments, 0), constant_values=True)
