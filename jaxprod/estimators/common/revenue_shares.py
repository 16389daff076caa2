"""A flexible input's elasticity from its revenue shares."""

import jax.numpy as jnp
from jax import Array

from jaxprod.parts.equations.language import Data

EXPECTED_NOISE = "divide mean shares by the mean of exp(noise), which firms expect, as GNR does"


def mean_shares(d: Data, expected_noise: bool) -> Array:
    """The geometric mean, in which noise in log revenue averages out.

    If that noise is real output, firms plan for its mean in levels, and the geometric mean is too
    high by that factor. With `expected_noise` it is divided out, which leaves the harmonic mean.
    """
    if not d.log_share.size:
        return jnp.zeros(0)
    return d.mean(jnp.exp(d.log_share), power=-1 if expected_noise else 0)
