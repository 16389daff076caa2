"""Which rows are a firm's last, for a probit of survival."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample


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
