"""The rows of a last stage: those whose earlier periods are usable too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.basis import mean_and_spread
from jaxprod.parts.intercepts import Intercepts


class LaggedRows(NamedTuple):
    """Rows of the sample, paired with their lags. Values on them are variables x pairs."""

    now: Array  # pairs
    before: Array  # lags x pairs
    mask: Array  # pairs
    firm: Array  # pairs
    intercepts: Intercepts
    extent: Array  # the pairs before any padding
    per_firm: Array  # firms: each one's usable pairs

    @staticmethod
    def build(sample: Sample, lags: int, time_effects: bool) -> "LaggedRows":
        """Follow each row back `lags` periods."""
        rows = [sample.linked]
        mask = sample.mask[sample.linked]
        for _ in range(lags):
            rows.append(sample.lag[rows[-1]])
            mask &= (rows[-1] >= 0) & sample.mask[rows[-1]]
        now, firm = rows[0], sample.firm[rows[0]]
        indicators = jnp.ones((1, len(now)))
        if time_effects:
            # No pair is in the first period.
            indicators = 1.0 * (sample.period[now] == jnp.arange(1, sample.nperiods)[:, None])
        absorbed = sample.absorbed()
        intercepts = Intercepts(indicators, absorbed and absorbed.at(now))
        per_firm = jnp.zeros(sample.nfirms).at[firm].add(mask)
        extent = sample._extent()[1]
        return LaggedRows(now, jnp.stack(rows[1:]), mask, firm, intercepts, extent, per_firm)

    @staticmethod
    def every(sample: Sample, intercepts: Intercepts) -> "LaggedRows":
        """All rows, for an equation that has no lag."""
        now, counts = jnp.arange(len(sample.firm)), jnp.zeros(sample.nfirms)
        extent = sample._extent()[0]
        return LaggedRows(
            now, sample.lag[None], sample.mask, sample.firm, intercepts, extent, counts
        )

    def only(self, kept: Array) -> "LaggedRows":
        """Only the pairs where `kept` holds."""
        mask = self.mask & kept
        return self._replace(mask=mask, per_firm=(0 * self.per_firm).at[self.firm].add(mask))

    def standardised(self, values: Array) -> Array:
        """Variables x pairs `values`, with mean 0 and variance 1 over the pairs; else 0."""
        mean, spread = mean_and_spread(values, self.mask)
        return (values - mean[:, None]) / spread[:, None] * self.mask

    def firm_shares(self, weights: Array) -> Array:
        """For each firm, the weight of one of its pairs. Over the pairs they sum to one."""
        return weights / (weights @ self.per_firm)

    def shares(self, weights: Array) -> Array:
        """Weights for the pairs that sum to one."""
        return self.firm_shares(weights)[self.firm] * self.mask
