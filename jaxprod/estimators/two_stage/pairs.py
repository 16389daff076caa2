"""The rows of a last stage: those whose earlier periods are usable too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.linear import reciprocal
from jaxprod.numerics.solver import Chart


class Pairs(NamedTuple):
    """Rows of the sample, and their lags. Values on them are laid out as variables x pairs."""

    now: Array  # pairs
    before: Array  # lags x pairs
    mask: Array  # pairs
    firm: Array  # pairs
    intercepts: Array  # pairs x g indicators: one column, or one a period

    @staticmethod
    def build(sample: Sample, lags: int, time_effects: bool) -> "Pairs":
        """Follow each row back `lags` periods."""
        rows, mask = [sample.linked], sample.mask[sample.linked]
        for _ in range(lags):
            rows.append(sample.lag[rows[-1]])
            mask &= (rows[-1] >= 0) & sample.mask[rows[-1]]
        now = rows[0]
        intercepts = sample.period_dummies()[now] if time_effects else jnp.ones((len(now), 1))
        return Pairs(now, jnp.stack(rows[1:]), mask, sample.firm[now], intercepts)

    def needing(self, values: Array) -> "Pairs":
        """Only the pairs for which none of variables x pairs `values` is missing."""
        return self._replace(mask=self.mask & ~jnp.isnan(values).any(axis=0))

    def standardised(self, values: Array) -> Array:
        """Variables x pairs `values`, with mean 0 and variance 1 over the pairs; else 0."""
        values = jnp.where(self.mask, values - self.mean(values), 0)
        return values / self.spread(values)

    def mean(self, values: Array) -> Array:
        """Of each variable, as a column."""
        return jnp.where(self.mask, values, 0).sum(axis=-1, keepdims=True) / self.mask.sum()

    def spread(self, values: Array) -> Array:
        """The standard deviation of each variable, as a column; 1 for a constant."""
        mean = self.mean(values)
        spread = jnp.sqrt(self.mean((values - mean) ** 2))
        return jnp.where(spread > 1e-12 * (1 + jnp.abs(mean)), spread, 1)

    def on_rows(self, values: Array, rows: int) -> Array:
        """Variables x pairs `values` as rows x variables, NaN in a row that is no pair's."""
        empty = jnp.full((rows, len(values)), jnp.nan)
        return empty.at[self.now].set(jnp.where(self.mask, values, jnp.nan).T)

    def shares(self, weights: Array) -> Array:
        """Weights for the pairs that sum to one."""
        each = weights[self.firm] * self.mask
        return each / each.sum()


def within(values: Array, shares: Array, intercepts: Array) -> Array:
    """... x pairs `values`, less their weighted mean in each intercept's group."""
    if intercepts.shape[1] == 1:
        return values - (values @ shares)[..., None]
    means = (values * shares) @ intercepts * reciprocal(shares @ intercepts)
    return values - means @ intercepts.T


def correlation(both: Array, shares: Array, intercepts: Array) -> Array:
    """Of 2 x pairs values, within the intercepts' groups."""
    both = within(both, shares, intercepts)
    moments = (both * shares) @ both.T
    return moments[0, 1] / jnp.sqrt(moments[0, 0] * moments[1, 1])


class Frame(NamedTuple):
    """The units in which a last stage is solved."""

    chart: Chart  # centred on least squares, and scaled so that productivity has variance 1 + x @ x
    unit: Array  # the spread of productivity at the centre
    identified: Array  # d: the column takes part in no linear relation
    adds: Array  # for each of the other columns: it adds something to all before it

    @staticmethod
    def build(features: Array, others: Array, target: Array, mask: Array) -> "Frame":
        """For productivity `target` - `features` @ coefficients, beside `others`, say dummies."""
        count, share = features.shape[1], mask / mask.sum()
        wider = orthonormal_basis(jnp.hstack([features, others]), mask)
        basis = wider.leading(count)
        white, target = basis(features), target - share @ target
        projection = (share * target) @ white
        unit = jnp.sqrt(share @ (target - white @ projection) ** 2)
        inverse = (white.T * share) @ (features - basis.mean) / unit
        chart = Chart(basis.transform @ projection, basis.transform * unit, inverse)
        return Frame(chart, unit, basis.identified, wider.independent[count:])
