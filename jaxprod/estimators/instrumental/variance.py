"""The rows of an IV regression, and the four ways to estimate the variance of its moments."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.long_run import newey_west
from jaxprod.numerics.products import Products
from jaxprod.numerics.sampling import Sampling

Covariance: TypeAlias = Literal["clustered", "hac", "robust", "conventional"]
COVARIANCES = ("clustered", "hac", "robust", "conventional")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InstrumentedRows:
    """A constant, dummies, exogenous regressors, instruments, endogenous regressors, outcome."""

    products: Products  # all but the constant are centred
    centre: Array  # what was taken from each
    series: Array  # rows: the firm
    time: Array  # rows
    kind: Covariance = field(metadata={"static": True})
    lags: int = field(metadata={"static": True})
    sampling: Sampling
    absorbed: Absorbed | None

    def under(self, weights: Array) -> "InstrumentedRows":
        """These rows less any absorbed effects, as estimated under those weights."""
        return replace(self, products=self.products.net_of(self.absorbed, weights))

    def effects(self, weights: Array) -> Array | int:
        """How many absorbed effects there are, beside the constant."""
        if self.absorbed is None:
            return 0
        return self.absorbed.present(weights[self.products.group] * self.products.rows[:, 0]) - 1


class Variance(NamedTuple):
    """Variances of the data's `kind`, under one weight per firm."""

    data: InstrumentedRows
    weights: Array

    @property
    def for_errors(self) -> "Variance":
        """Those for standard errors and tests: see `Sampling`."""
        return Variance(replace(self.data, sampling=self.data.sampling.for_errors), self.weights)

    def of(self, residuals: Array, loading: Array) -> Array:
        """Of the sums of each residual times each of `columns @ loading`.

        `residuals` is width x r combinations of the columns, and varies slowest in the result.
        """
        products = self.data.products
        if self.data.kind == "conventional":
            gram = products.gram(self.weights)
            return jnp.kron(residuals.T @ gram @ residuals / gram[0, 0], loading.T @ gram @ loading)
        scores = (products.rows @ residuals)[:, :, None] * (products.rows @ loading)[:, None]
        scores = scores.reshape(len(scores), -1)
        if self.data.kind == "clustered":
            by_firm = jax.ops.segment_sum(scores, products.group, products.groups).T
            return self.data.sampling.spread(by_firm, self.weights)
        row_weights = self.weights[products.group]
        return newey_west(scores, self.data.series, self.data.time, row_weights, self.data.lags)

    def like_regress(self, coefficients: Array) -> tuple[Array, Array]:
        """The small-sample factor and the degrees of freedom that Stata's `regress` would use."""
        products = self.data.products
        rows = products.rows[:, 0].sum()
        coefficients += self.data.effects(self.weights)
        if self.data.kind != "clustered":
            return rows / (rows - coefficients), rows - coefficients
        firms = jnp.zeros(products.groups, bool).at[products.group].max(products.rows[:, 0] > 0)
        clusters = self.data.sampling.clusters_among(firms)
        return clusters / (clusters - 1) * (rows - 1) / (rows - coefficients), clusters - 1
