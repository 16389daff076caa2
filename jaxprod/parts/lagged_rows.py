"""The rows of a last stage: those whose earlier periods are usable too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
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

    @property
    def rows(self) -> Array:
        """(1 + lags) x pairs: now, then each lag."""
        return jnp.vstack([self.now, self.before])

    def needing(self, values: Array) -> "LaggedRows":
        """Only the pairs for which none of variables x pairs `values` is missing."""
        return self.only(~jnp.isnan(values).any(axis=0)) if len(values) else self

    def only(self, kept: Array) -> "LaggedRows":
        """Only the pairs where `kept` holds."""
        mask = self.mask & kept
        return self._replace(mask=mask, per_firm=(0 * self.per_firm).at[self.firm].add(mask))

    def centred(self, values: Array) -> Array:
        """... x pairs `values`, less their means over the pairs; else 0."""
        return jnp.where(self.mask, values - self._mean(values), 0)

    def standardised(self, values: Array) -> Array:
        """Variables x pairs `values`, with mean 0 and variance 1 over the pairs; else 0."""
        if not values.size:
            return values
        centred = self.centred(values)
        return centred / self.spread(centred)

    def spread(self, values: Array) -> Array:
        """The standard deviation of each variable, as a column; 1 for a constant."""
        mean = self._mean(values)
        spread = jnp.sqrt(self._mean((values - mean) ** 2))
        return jnp.where(spread > 1e-12 * (1 + jnp.abs(mean)), spread, 1)

    def on_rows(self, values: Array, rows: int) -> Array:
        """Variables x pairs `values` as rows x variables, NaN in a row that is no pair's."""
        empty = jnp.full((rows, len(values)), jnp.nan)
        return empty.at[self.now].set(jnp.where(self.mask, values, jnp.nan).T)

    def firm_shares(self, weights: Array) -> Array:
        """For each firm, the weight of one of its pairs. Over the pairs they sum to one."""
        return weights / (weights @ self.per_firm)

    def shares(self, weights: Array) -> Array:
        """Weights for the pairs that sum to one."""
        return self.firm_shares(weights)[self.firm] * self.mask

    def _mean(self, values: Array) -> Array:
        return jnp.where(self.mask, values, 0).sum(axis=-1, keepdims=True) / self.mask.sum()
