"""The chance that a firm is still there next period, given what it saw in this one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.single_index import fit_binary, probit_loss
from jaxprod.numerics.special import normal_cdf
from jaxprod.parts.first_stage import sieve


def exits(sample: Sample) -> tuple[Array, Array]:
    """For each row: whether it is the firm's last, and whether that is known."""
    observed = ~jnp.isnan(sample["observed"]).all(axis=1)
    period = jnp.where(observed, sample.period, -1)
    closing = sample.period == period.max()
    if not sample["exit"].size:
        last = jax.ops.segment_max(period, sample.firm, sample.nfirms)
        leaves = (period == last[sample.firm]) & ~closing
        if sample.lives_unseen is not None:
            leaves &= ~sample.lives_unseen[sample.firm, 1]
        return leaves, sample.mask & ~closing
    leaves = sample["exit"][:, 0] == 1
    # With no exit in the last period, a 0 there most likely means that nobody knows.
    known = ~jnp.isnan(sample["exit"][:, 0]) & (~closing | (leaves & closing).any())
    return leaves, sample.mask & known


class Survival(NamedTuple):
    """A probit on a polynomial, and on any columns that enter linearly."""

    columns: Array  # rows x p: a constant, then orthonormal terms
    stays: Array  # rows
    known: Array  # rows
    firm: Array  # rows
    extent: Array  # the rows before any padding
    start: Array  # p

    @staticmethod
    def build(sample: Sample, variables: Array, degree: int, linear: Array) -> "Survival":
        """Fit it once, so that draws start near their solution."""
        leaves, known = exits(sample)
        terms = jnp.hstack([sieve(variables, sample.mask, degree), linear])
        columns = jnp.column_stack([jnp.ones(len(terms)), orthonormal_basis(terms, known)(terms)])
        columns *= sample.mask[:, None]
        start = jnp.zeros(columns.shape[1])
        unfitted = Survival(columns, 1.0 - leaves, known, sample.firm, sample._extent()[0], start)
        return unfitted._replace(start=unfitted._fit(jnp.ones(sample.nfirms))[0])

    def probability(self, weights: Array) -> tuple[Array, Array]:
        """Each row's, under one weight per firm; and the probit's status."""
        coefficients, status = self._fit(weights)
        return normal_cdf(coefficients @ self.columns.T), status

    def _fit(self, weights: Array) -> tuple[Array, Array]:
        each = weights[self.firm] * self.known
        found = fit_binary(probit_loss, self.columns, self.stays, each, self.start, self.extent)
        return found.x, found.status
