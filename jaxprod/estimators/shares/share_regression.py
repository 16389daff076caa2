"""GNR's first stage: a flexible input's elasticity from its revenue share, and its integral."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.numerics.basis import Basis, orthonormal_basis
from jaxprod.numerics.polynomial import exponents, monomials
from jaxprod.numerics.single_index import fit_index
from jaxprod.numerics.special import log


class ShareFit(NamedTuple):
    """A solved share regression: the flexible input's elasticity, and the noise."""

    coefficients: Array  # of the elasticity's polynomial in the standardised inputs
    noise: Array  # rows
    status: Array


class ShareRegression(NamedTuple):
    """Log share = log of a polynomial in the inputs - noise. The flexible input comes last."""

    basis: Basis  # of the polynomial's terms but the constant
    columns: Array  # rows x terms: a constant, then orthonormal terms
    log_share: Array  # rows, less `level`
    level: Array
    extent: Array  # the rows before any padding
    start: Array

    @staticmethod
    def build(sample: Sample, standard: Array, degree: int) -> "ShareRegression":
        """Fit it once, from a constant elasticity, so that draws start near their solution."""
        # A constant elasticity has no terms; one that is always zero keeps the shapes plain.
        terms = jnp.pad(monomials(standard, degree)[:, 1:], ((0, 0), (0, int(degree == 0))))
        basis = orthonormal_basis(terms, sample.mask)
        log_share = sample["log_share"][:, 0]
        columns = jnp.column_stack([jnp.ones(len(terms)), basis(terms)]) * sample.mask[:, None]
        level = jnp.mean(log_share, where=sample.mask)
        start = jnp.zeros(columns.shape[1]).at[0].set(1)
        unfitted = ShareRegression(
            basis, columns, log_share - level, level, sample._extent()[0], start
        )
        return unfitted._replace(start=unfitted._fit(sample.mask / sample.mask.sum())[0])

    def solve(self, shares: Array, terms: int) -> ShareFit:
        """Under weights for the rows that sum to one."""
        found, status = self._fit(shares)
        # A firm that a draw leaves out may lie where the polynomial is not positive.
        noise = log(jnp.where(shares > 0, found @ self.columns.T, 1)) - self.log_share
        slopes = self.basis.transform @ found[1:]
        raw = jnp.append(found[0] - self.basis.mean @ slopes, slopes)[:terms]
        # Firms expect the noise's mean in levels, which is in the share but not in the elasticity.
        return ShareFit(raw * jnp.exp(self.level) / (shares @ jnp.exp(noise)), noise, status)

    def _fit(self, shares: Array) -> tuple[Array, Array]:
        idle = jnp.append(0.0, ~self.basis.independent)
        found = fit_index(
            _squared_error, self.columns, self.log_share, shares, idle, self.start, self.extent
        )
        return found.x, found.status


def integrals(standard: Array, degree: int) -> Array:
    """Rows x terms: each term's integral in the last standardised input."""
    powers = exponents(standard.shape[1], degree)[:, -1]
    return monomials(standard, degree) * standard[:, -1:] / (powers + 1)


def _squared_error(index: Array, log_share: Array) -> Array:
    return (log(index) - log_share) ** 2
