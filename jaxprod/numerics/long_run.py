"""The variance of a sum of scores that may be correlated within firms."""

import jax
import jax.numpy as jnp
from jax import Array


def default_lags(periods: int) -> int:
    """Newey and West's rule."""
    return int(4 * (periods / 100) ** (2 / 9))


def newey_west(scores: Array, series: Array, time: Array, weights: Array, lags: int) -> Array:
    """Bartlett's kernel over the rows of each series, which are in order of `time`.

    There is one weight per row, and distance is in time, so a gap is not closed up.
    """
    scaled = scores * jnp.sqrt(weights)[:, None]

    def add(shift: Array, total: Array) -> Array:
        distance = time - jnp.roll(time, shift)
        near = (series == jnp.roll(series, shift)) & (jnp.arange(len(time)) >= shift)
        kernel = near * jnp.maximum(1 - distance.astype(float) / (lags + 1), 0)
        return total + kernel[:, None] * jnp.roll(scaled, shift, axis=0)

    half = scaled.T @ jax.lax.fori_loop(1, min(lags, len(time) - 1) + 1, add, scaled / 2)
    return half + half.T
