"""A flexible input's elasticity from its revenue shares."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

EXPECTED_NOISE = "divide mean shares by the mean of exp(noise), which firms expect, as GNR does"


@dataclass(frozen=True)
class MeanShare:
    """The geometric mean, in which noise in log revenue averages out.

    If that noise is real output, firms plan for its mean in levels, and the geometric mean is too
    high by that factor. With `expected_noise` it is divided out, which leaves the harmonic mean.
    """

    expected_noise: bool = False

    def terms(self, log_shares: Array) -> Array:
        """The function of the log shares that is averaged over the rows."""
        return jnp.exp(-log_shares) if self.expected_noise else log_shares

    def elasticities(self, mean_terms: Array) -> Array:
        """The inputs' elasticities, from the means of the `terms`."""
        return 1 / mean_terms if self.expected_noise else jnp.exp(mean_terms)
