"""The variance of many moments of equations that share their rows and instruments, and a test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.estimators.research.instruments import FIRMS_PER_MOMENT
from jaxprod.numerics.linear import partial_out, solve_gram
from jaxprod.numerics.sampling import Sampling
from jaxprod.parts.last_stage.residuals import Residuals, Weighting
from jaxprod.parts.last_stage.stage import Point
from jaxprod.parts.last_stage.system import Condition, System


class StackedEquations(NamedTuple):
    """That of output, and perhaps that of labour demand. They share a law and the instruments."""

    system: System
    firms_per_moment: int = FIRMS_PER_MOMENT

    @property
    def each(self) -> tuple[Condition, ...]:
        """Output's comes first."""
        return self.system.conditions

    def on_rows(self) -> Residuals:
        """One equation's pairs after the other's."""
        return self.system.on_rows()

    def scores(self, x: Array, linear: Array) -> Array:
        """Moments x firms: what one copy of each firm adds to the moments."""
        first = self.each[0]
        products = self._residuals(x, linear)[:, None] * (self._instruments * first.pairs.mask)
        by_pair = products.reshape(-1, products.shape[-1]).T
        by_firm = jax.ops.segment_sum(by_pair, first.pairs.firm, len(self.system.weights)).T
        return by_firm / (len(self.each) * self.system.weights @ first.pairs.per_firm)

    def variance(self, sampling: Sampling, x: Array, linear: Array) -> Array:
        """That of the moments. Clustered, unless the clusters are too few to estimate it.

        It then has the shape that independent errors give, and the size of the clustered one, as in
        Rao and Scott's correction. The size moves no estimate, but Hansen's test needs it.
        """
        residuals = self._residuals(x, linear)
        alike = jnp.kron((residuals * self._shares) @ residuals.T, self._instrument_covariance)
        clustered = sampling.spread(self.scores(x, linear), self.system.weights)
        shape, true = jax.lax.stop_gradient((alike, clustered))
        ratios, kept = solve_gram(shape, true, jnp.diagonal(shape))
        alike *= jnp.trace(ratios) / kept.sum()
        return jnp.where(self.has_enough_clusters(sampling), clustered, alike)

    def moment_count(self) -> Array:
        """How many of the moments are not redundant."""
        return len(self.each) * Weighting.of_instruments(self._instrument_covariance).kept.sum()

    def has_enough_clusters(self, sampling: Sampling) -> Array:
        """Whether there are enough clusters for GMM weights that allow for clustering."""
        clusters = sampling.clusters_among(self.each[0].pairs.per_firm > 0)
        return clusters >= self.firms_per_moment * self.moment_count()

    def gaps(self, point: Point, inputs: Array) -> Array:
        """By how much output's elasticities would exceed labour demand's, if they were let differ.

        It is one step of two-stage least squares from the point. `inputs` are inputs x pairs.
        """
        only_output = jnp.pad(inputs, ((0, 0), (0, (len(self.each) - 1) * inputs.shape[1])))
        residual = self._residuals(point.x, point.linear).reshape(1, -1)
        columns = jnp.vstack([*self._regressors(point), only_output, residual])
        step = partial_out(_projected(self.on_rows(), columns), len(columns) - 1)
        return step.slopes[-len(inputs) :, 0]

    def expected_criterion(self, sampling: Sampling, point: Point) -> Array:
        """The mean of the first step's minimum if the model is true."""
        rows = self.on_rows()
        weights = self.system.weights
        weighting = rows.plain_weighting()
        assert weighting is not None
        assert rows.instruments is not None
        slopes = (rows.instruments * rows.shares) @ jnp.vstack(self._regressors(point)).T
        weighted = weighting.matrix @ slopes
        form = slopes.T @ weighted
        absorbed = weighted @ solve_gram(form, weighted.T, jnp.diagonal(form))[0]
        variance = sampling.variance(self.scores(point.x, point.linear), weights)
        return jnp.sum((weighting.matrix - absorbed) * variance)

    @property
    def _shares(self) -> Array:
        return self.each[0].pairs.shares(self.system.weights)

    @property
    def _instruments(self) -> Array:
        return self.each[0].centred(self._shares)

    @property
    def _instrument_covariance(self) -> Array:
        return (self._instruments * self._shares) @ self._instruments.T

    def _within(self, stacked: Array) -> Array:
        """What each equation's own intercepts leave."""
        apart = stacked.reshape(-1, len(self._shares))
        return self.each[0].pairs.intercepts.within(apart, self._shares).reshape(stacked.shape)

    def _residuals(self, x: Array, linear: Array) -> Array:
        """The residuals within each equation's intercepts, as equations x pairs."""
        stacked = jnp.append(1, -linear) @ self.on_rows().columns(x)
        return self._within(stacked).reshape(len(self.each), -1)

    def _regressors(self, point: Point) -> tuple[Array, Array]:
        """The law's terms, and the residual's derivatives in x."""
        columns = self.on_rows().columns
        loadings = jnp.append(1, -point.linear)
        return columns(point.x)[1:], jax.jacfwd(lambda x: loadings @ columns(x))(point.x).T


def _projected(rows: Residuals, columns: Array) -> Array:
    """The mean products of the columns' projections on the instruments."""
    weighting = rows.plain_weighting()
    assert weighting is not None
    assert rows.instruments is not None
    products = (rows.instruments * rows.shares) @ columns.T
    return products.T @ weighting.matrix @ products
