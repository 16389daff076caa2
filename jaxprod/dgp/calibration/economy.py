"""A calibrated economy as a pure function of a random key.

Its series are, in order: productivity and the variables that move with it (see `Dynamics`); the
followers, such as proxies, which respond to those and move nothing; log shares; and output. Each
is its `expected` part, which holds means, time effects and controls, plus a random part.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import autoregress

WAGE_PERSISTENCE, CAPITAL_ERROR_PERSISTENCE = 0.95, 0.7
# Everything starts from its long-run distribution but sluggish labour, which needs a past.
_BURN_IN = 8
_LEAST_ELASTICITY = 1e-3


class Departures(NamedTuple):
    """The size of each departure from the fit's assumptions. `Calibrated` describes them."""

    proxy_noise: ArrayLike
    firm_effects: ArrayLike
    sluggish_labour: ArrayLike
    persistent_wage: ArrayLike
    capital_error: ArrayLike


class Movers(NamedTuple):
    """The n series of the `Dynamics`, of which l are free inputs."""

    transition: Floats  # n x n
    shocks: Floats  # n x n
    long_run: Floats  # n x n: a root of their covariance
    effects: Floats  # n x 2
    own_labour: Floats  # l x n: the part of labour that productivity and capital do not explain
    own_labour_root: Floats  # l x l


class Followers(NamedTuple):
    """f series, each a linear function of the movers plus an AR(1) of its own."""

    slopes: Floats  # f x n
    on_labour_change: Floats  # f x l: the response to what a departure adds to labour
    signal: Floats  # f x n: the part of a proxy that reveals productivity
    signal_sd: Floats  # f
    own_sd: Floats  # f
    own_persistence: Floats  # f


class Production(NamedTuple):
    """A translog around the inputs' means, and the revenue shares of s inputs."""

    means: Floats  # k
    elasticities: Floats  # k
    curvature: Floats  # k x k
    noise_sd: Floats  # scalar
    share_on_noise: Floats  # s
    share_own_sd: Floats  # s


@dataclass(frozen=True)
class Places:
    """Which of the series are which."""

    inputs: tuple[int, ...]
    labour: tuple[int, ...]
    capital: tuple[int, ...]  # none or one
    paid: tuple[int, ...]  # for each log share, its place among the inputs


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Economy:
    """Every parameter of a calibrated economy that was fitted to the data."""

    movers: Movers
    followers: Followers
    production: Production
    capital_sd: Floats  # scalar: given the other inputs
    expected: Floats  # series x periods x firms
    observed: Flags  # likewise
    places: Places = field(metadata={"static": True})

    def simulate(self, key: Array, departures: Departures) -> tuple[Array, Array]:
        """Series x periods x firms, NaN where the data have none; and the noise in output."""
        keys = jax.random.split(key, 4)
        shape = self.expected.shape[1:]
        movers, labour_change = self._movers(keys[0], departures)
        followers = self._followers(keys[1], movers, labour_change, departures.proxy_noise)
        movers = movers.at[np.array(self.places.labour, int)].add(labour_change)
        series = jnp.vstack([movers, followers])
        shares_and_output, noise = self._production(keys[2], series + self.expected[: len(series)])
        series = jnp.vstack([series, shares_and_output]) + self.expected

        error = _ar1(keys[3], (len(self.places.capital), *shape), CAPITAL_ERROR_PERSISTENCE)
        error *= self.capital_sd * jnp.sqrt(departures.capital_error)
        series = series.at[np.array(self.places.capital, int)].add(error)
        return jnp.where(self.observed, series, jnp.nan), noise

    def _movers(self, key: Array, departures: Departures) -> tuple[Array, Array]:
        """The series, and what a wage or sluggishness adds to labour."""
        movers = self.movers
        _, periods, firms = self.expected.shape
        keys = jax.random.split(key, 3)
        count = len(movers.transition)
        normal = standard_normal(keys[0], (2 + _BURN_IN + periods, count, firms))
        _, path = jax.lax.scan(
            lambda before, shock: (movers.transition @ before + movers.shocks @ shock,) * 2,
            movers.long_run @ normal[0],
            normal[2:],
        )
        path = path.swapaxes(0, 1)

        labour = path[np.array(self.places.labour, int)]
        share = departures.persistent_wage
        wage = _combine(movers.own_labour_root, _ar1(keys[1], labour.shape, WAGE_PERSISTENCE))
        wanted = labour + (jnp.sqrt(1 - share) - 1) * _combine(movers.own_labour, path)
        wanted = (wanted - jnp.sqrt(share) * wage).swapaxes(0, 1)
        kept = departures.sluggish_labour
        hired = autoregress(wanted[0], (1 - kept) * wanted, kept).swapaxes(0, 1)

        permanent = jnp.sqrt(departures.firm_effects) * movers.long_run @ normal[1]
        permanent += movers.effects @ standard_normal(keys[2], (2, firms))
        passing = jnp.sqrt(1 - departures.firm_effects)
        change = passing * (hired - labour)[:, _BURN_IN:]
        return passing * path[:, _BURN_IN:] + permanent[:, None], change

    def _followers(
        self, key: Array, movers: Array, labour_change: Array, noise_share: ArrayLike
    ) -> Array:
        followers = self.followers
        keys = jax.random.split(key)
        shape = len(followers.slopes), *movers.shape[1:]
        slopes = followers.slopes + (jnp.sqrt(1 - noise_share) - 1) * followers.signal
        noise_sd = jnp.sqrt(noise_share) * followers.signal_sd
        return (
            _combine(slopes, movers)
            + _combine(followers.on_labour_change, labour_change)
            + noise_sd[:, None, None] * standard_normal(keys[0], shape)
            + followers.own_sd[:, None, None]
            * _ar1(keys[1], shape, followers.own_persistence[:, None])
        )

    def _production(self, key: Array, series: Array) -> tuple[Array, Array]:
        """The log shares and output, before their expected parts; and the noise."""
        production = self.production
        paid = np.array(self.places.paid, int)
        normal = standard_normal(key, (1 + len(paid), *series.shape[1:]))
        noise = production.noise_sd * normal[0]
        inputs = series[np.array(self.places.inputs)] - production.means[:, None, None]
        at_mean = production.elasticities[:, None, None]
        bend = _combine(production.curvature, inputs)
        output = ((at_mean + bend / 2) * inputs).sum(axis=0) + series[0] + noise
        shares = (
            jnp.log(jnp.maximum((at_mean + bend)[paid], _LEAST_ELASTICITY))
            - production.share_on_noise[:, None, None] * noise
            + production.share_own_sd[:, None, None] * normal[1:]
        )
        return jnp.vstack([shares, output[None]]), noise


def _combine(weights: ArrayLike, series: Array) -> Array:
    return jnp.tensordot(weights, series, 1)


def _ar1(key: Array, shape: tuple[int, ...], rho: ArrayLike) -> Array:
    """Series x periods x firms, each with a variance of 1."""
    count, periods, firms = shape
    if not count:
        return jnp.zeros(shape)
    normal = standard_normal(key, (periods + 1, count, firms))
    return autoregress(normal[0], jnp.sqrt(1 - rho**2) * normal[1:], rho).swapaxes(0, 1)
