"""The first stage of Collard-Wexler and De Loecker (2016), for capital that is mismeasured.

It is linear, so the error in capital joins the noise, and two-stage least squares removes its bias.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import clustered
from jaxprod.numerics.k_class import Design
from jaxprod.numerics.linear import wald
from jaxprod.numerics.products import Products, centred
from jaxprod.parts.first_stage import FirstStageFit
from jaxprod.parts.productivity import Combination


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Counts:
    linear: int
    instruments: int


class InstrumentedRegression(NamedTuple):
    """The columns: a constant, other variables, linear ones, instruments, capital and output."""

    products: Products
    absorbed: Absorbed | None
    counts: _Counts

    @staticmethod
    def build(
        sample: Sample,
        outcome: Array,
        variables: Array,
        linear: Array,
        capital: Array,
        instruments: Array,
    ) -> "InstrumentedRegression":
        """`capital` is whichever variable is mismeasured."""
        columns = jnp.column_stack([variables, linear, instruments, capital, outcome])
        products = Products(centred(columns, sample.mask)[0], sample.firm, sample.nfirms)
        counts = _Counts(linear.shape[1], instruments.shape[1])
        return InstrumentedRegression(products, sample.absorbed(), counts)

    def with_blocks(self) -> "InstrumentedRegression":
        """The same, with each firm's cross-products stored so that draws are faster."""
        return self if self.absorbed else self._replace(products=self.products.with_blocks())

    def solve(self, weights: Array) -> FirstStageFit:
        """Solve the first stage under one weight per firm."""
        products = self.products.net_of(self.absorbed, weights)
        design = self._design(products, weights)
        found = design.k_class(1.0, near_one=True)
        linear = slice(design.exogenous - self.counts.linear, design.exogenous)
        explained = self.products.rows[:, np.asarray(design.regressors)] @ found.coefficients
        noise = Combination(found.residual, products.rows.T)
        return FirstStageFit(found.coefficients[linear], found.identified[linear], noise, explained)

    def strength(self, sample: Sample) -> Array:
        """The clustered F statistic of the instruments in the regression of capital."""

        def slopes(weights: Array) -> Estimate:
            design = self._design(self.products.net_of(self.absorbed, weights), weights)
            return Estimate(design.first_stage[design.exogenous :, 0])

        found = clustered(slopes, sample.firm_weights(), 1.0, sample.sampling)
        statistic, rank = wald(found.estimate.params, found.cov)
        return statistic / jnp.maximum(rank, 1)

    def _design(self, products: Products, weights: Array) -> Design:
        exogenous = products.rows.shape[1] - self.counts.instruments - 2
        return Design.build(products.gram(weights), exogenous, 1)
