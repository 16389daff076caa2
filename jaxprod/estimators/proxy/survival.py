"""The chance that a firm is still there next period, given what it saw in this one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import DataError
from jaxprod.estimators.proxy.control_function import sieve
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.single_index import fit_binary, probit_loss


def exits(sample: Sample) -> tuple[Array, Array]:
    """For each row: whether it is the firm's last, and whether that is known."""
    observed = ~jnp.isnan(sample["observed"]).all(axis=1)
    period = jnp.where(observed, sample.period, -1)
    closing = sample.period == period.max()
    if not sample["exit"].size:
        last = jax.ops.segment_max(period, sample.firm, sample.nfirms)
        return (period == last[sample.firm]) & ~closing, sample.mask & ~closing
    leaves = sample["exit"][:, 0] == 1
    # With no exit in the last period, a 0 there most likely means that nobody knows.
    known = ~jnp.isnan(sample["exit"][:, 0]) & (~closing | (leaves & closing).any())
    return leaves, sample.mask & known


def check_exits(selection: Selection, column: str | None) -> None:
    """Refuse an exit column that is no such thing, and a panel without exit."""
    sample = selection.sample
    with jax.enable_x64(True):
        leaves, known = jax.device_get(jax.jit(exits)(sample))
    if column:
        values, firm = np.asarray(sample["exit"][:, 0]), np.asarray(sample.firm)
        usable = np.flatnonzero(sample.mask)
        last = np.zeros(sample.nfirms, int)
        last[firm[usable]] = usable
        for flagged, problem in [
            (~np.isin(values, (0, 1)) & ~np.isnan(values), "is neither 0 nor 1"),
            (leaves & (np.arange(len(firm)) < last[firm]), "is 1 before the firm's last period"),
        ]:
            if flagged.any():
                raise DataError(
                    f"The exit column {column!r} {problem} in rows {selection.cite(flagged)}. It "
                    "must be 1 in the last period before a firm leaves, and else 0."
                )
    if leaves[known].all() or not leaves[known].any():
        raise DataError(
            f"{'Every' if leaves[known].any() else 'No'} usable row before the last period is a "
            "firm's exit, so there is nothing to correct for. Set survival=False, and "
            "leave out exit."
        )


class Survival(NamedTuple):
    """A probit on a polynomial."""

    columns: Array  # rows x p: a constant, then orthonormal terms
    stays: Array  # rows
    known: Array  # rows
    firm: Array  # rows
    start: Array  # p

    @staticmethod
    def build(sample: Sample, variables: Array, degree: int) -> "Survival":
        """Fit it once, so that draws start near their solution."""
        (leaves, known), terms = exits(sample), sieve(variables, sample.mask, degree)
        columns = jnp.column_stack([jnp.ones(len(terms)), orthonormal_basis(terms, known)(terms)])
        columns *= sample.mask[:, None]
        unfitted = Survival(columns, 1.0 - leaves, known, sample.firm, jnp.zeros(columns.shape[1]))
        return unfitted._replace(start=unfitted._fit(jnp.ones(sample.nfirms))[0])

    def probability(self, weights: Array) -> tuple[Array, Array]:
        """Each row's, under one weight per firm; and the probit's status."""
        coefficients, status = self._fit(weights)
        return jax.scipy.special.ndtr(coefficients @ self.columns.T), status

    def _fit(self, weights: Array) -> tuple[Array, Array]:
        each = weights[self.firm] * self.known
        found = fit_binary(probit_loss, self.columns, self.stays, each, self.start)
        return found.x, found.status
