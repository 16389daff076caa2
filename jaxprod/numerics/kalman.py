"""The Kalman filter, for many series that share one model and are seen as the sum of its states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class StateSpace(NamedTuple):
    """Independent AR(1) states, and noise."""

    persistence: Array  # s
    shock_variance: Array  # s
    first_mean: Array  # s
    first_variance: Array  # s
    noise_variance: Array


def forecast(model: StateSpace, observed: Array) -> tuple[Array, Array]:
    """The mean of each of steps x series values given the earlier ones; each step's variance."""

    def step(
        belief: tuple[Array, Array], values: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        means, cov = belief
        rho = model.persistence
        expected = means.sum(axis=0)
        variance = cov.sum() + model.noise_variance
        gain = cov.sum(axis=1) / variance
        means = rho[:, None] * (means + gain[:, None] * (values - expected))
        cov = (cov - variance * jnp.outer(gain, gain)) * jnp.outer(rho, rho)
        return (means, cov + jnp.diag(model.shock_variance)), (expected, variance)

    first = jnp.tile(model.first_mean[:, None], observed.shape[1]), jnp.diag(model.first_variance)
    return jax.lax.scan(step, first, observed)[1]


def log_likelihood(model: StateSpace, observed: Array, seen: Array) -> Array:
    """Of each series, which is `seen` from the first step until it ends."""
    expected, variance = forecast(model, observed)
    each = jnp.log(2 * jnp.pi * variance)[:, None] + (observed - expected) ** 2 / variance[:, None]
    return -(each * seen).sum(axis=0) / 2
