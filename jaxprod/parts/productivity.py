"""The productivity that some coefficients imply, now and in earlier periods."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.polynomial import monomials


class Combination(NamedTuple):
    """A value for each pair. Where the columns are fixed, a draw holds only their loadings."""

    loadings: Array  # c
    columns: Array  # c x pairs

    @staticmethod
    def of(values: Array) -> "Combination":
        """Values that are no combination of fixed columns."""
        return Combination(jnp.ones(1), values[None])

    @property
    def values(self) -> Array:
        """The combination's value for each pair."""
        if len(self.loadings) == 1:
            return self.loadings * self.columns[0]
        # With the loadings on the left, `vmap` puts the draws first and nothing is transposed.
        return self.loadings @ self.columns


class Quadratic(NamedTuple):
    """Slopes that are quadratics in a few variables, as a translog's are in its inputs."""

    variables: Array  # k x pairs, uncorrelated
    loadings: Array  # d x their monomials up to degree 2

    @staticmethod
    def fitted(slopes: Array, variables: Array, mask: Array) -> "Quadratic":
        """The fit is exact on the pairs where `mask` holds."""
        white = orthonormal_basis(variables.T, mask)(variables.T) * mask[:, None]
        terms = monomials(white, 2) * mask[:, None]
        loadings, _ = solve_gram(terms.T @ terms, (slopes @ terms).T, mask.sum())
        return Quadratic(white.T, loadings.T)


class LinearProductivity(NamedTuple):
    """At a point x it is `centre - x @ slopes`: for now, then for each lag. Its mean is near 0."""

    centre: tuple[Combination, ...]
    slopes: tuple[Array, ...]  # d x pairs
    lag_quadratic: Quadratic | None = None  # the same as the first lag's slopes

    def at(self, x: Array) -> Array:
        """Productivity at the point `x`, now and then at each lag, as (1 + lags) x pairs."""
        periods = zip(self.centre, self.slopes, strict=True)
        return jnp.stack([centre.values - x @ slopes for centre, slopes in periods])


class CurvedProductivity(NamedTuple):
    """Any other function of the point."""

    at: Partial  # as `LinearProductivity.at`
