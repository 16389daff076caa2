"""Entrants' export revenue against that of established exporters who were alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.linear import partial_out


class Exporters(NamedTuple):
    """The rows with exports whose firm is known, a period earlier, to have had some or none."""

    now: Array  # pairs
    before: Array  # pairs
    mask: Array  # pairs
    firm: Array  # pairs
    entrant: Array  # pairs
    log_exports: Array  # pairs
    covariates: Array  # pairs x c, a period earlier
    intercepts: Array  # pairs x g

    @staticmethod
    def build(sample: Sample, time_effects: bool) -> "Exporters":
        """Only the earlier row needs the variables of the production function."""
        now = sample.linked
        exports = sample["exports"][:, 0]
        before = sample.lag[now]
        covariates = sample["covariates"][before]
        known = ~jnp.isnan(exports[before]) & ~jnp.isnan(covariates).any(axis=1)
        mask = sample.mask[before] & known & (exports[now] > 0)
        return Exporters(
            now,
            before,
            mask,
            sample.firm[now],
            mask & (exports[before] == 0),
            jnp.log(jnp.where(mask, exports[now], 1)),
            jnp.where(mask[:, None], covariates, 0),
            sample.period_dummies()[now] if time_effects else jnp.ones((len(now), 1)),
        )

    def traits(self, productivities: Array, weights: Array) -> Array:
        """Pairs x (2 + c): both productivities and the covariates, less their weighted means."""
        values = jnp.hstack([productivities[self.before], self.covariates])
        each = self.of(weights)
        # Measured from one row's first, a constant becomes 0 rather than rounding error.
        values -= values[jnp.argmax(self.mask)]
        return (values - each @ values / each.sum()) * self.mask[:, None]

    def of(self, weights: Array) -> Array:
        """A weight for each pair, from one for each firm."""
        return weights[self.firm] * self.mask

    def regress(self, traits: Array, weights: Array) -> Array:
        """The entry cost and its slopes in the traits, then those of exports; NaN if collinear."""
        count = traits.shape[1]
        entrant = self.entrant[:, None]
        each = self.of(weights)
        revenue = self.log_exports - each @ self.log_exports / each.sum()
        shortfall = -1.0 * entrant * jnp.column_stack([jnp.ones(len(traits)), traits])
        columns = jnp.column_stack([self.intercepts, traits, shortfall, revenue])
        slopes, kept, _ = partial_out((columns.T * each) @ columns, columns.shape[1] - 1)
        return jnp.roll(jnp.where(kept, slopes[:, 0], jnp.nan)[-2 * count - 1 :], -count)
