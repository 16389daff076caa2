"""Firms that set prices above marginal cost, with quantities and prices both observed."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import accumulate, keep_last, stationary_ar1

_BURN_IN = 30


@dataclass(frozen=True, kw_only=True)
class MarketPower(Simulator):
    """`y` is a quantity, and materials `m` are proportional to its planned level.

    Labour follows productivity and a persistent shock to demand. The price is `markup` times the
    marginal cost of planned output, which with the wage gives `revenue` and `wage_bill` in levels.
    The log markup is normal, with a mean that is `exporter_premium` higher for an `exporter`.
    """

    labour: float = positive(0.6)
    capital: float = positive(0.3)
    mean_markup: float = positive(1.3)
    markup_sd: float = parameter(0.1, low=0)
    exporter_premium: float = parameter(0.1)
    rho: float = parameter(0.8, low=0, high=1)
    productivity_sd: float = positive(0.3)
    noise_sd: float = parameter(0.2, low=0)

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "k": self.capital, "markup": self.mean_markup}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 6)
        shape = (_BURN_IN + self.periods, self.firms)
        omega = stationary_ar1(keys[0], shape, self.rho, self.productivity_sd)
        capital = accumulate(keys[1], omega, 0.5, 0.6)
        labour = 0.8 * omega + stationary_ar1(keys[2], shape, 0.3, 0.5)
        planned = self.labour * labour + self.capital * capital + omega
        noise = self.noise_sd * standard_normal(keys[3], shape)

        exporter = jnp.broadcast_to(jax.random.bernoulli(keys[4], 0.5, (self.firms,)), shape)
        spread = self.markup_sd * (standard_normal(keys[5], shape) - self.markup_sd / 2)
        markup = jnp.exp(spread + self.exporter_premium * exporter)
        markup *= 2 * self.mean_markup / (1 + jnp.exp(self.exporter_premium))
        wage_bill = jnp.exp(labour)
        return keep_last(
            self.periods,
            y=planned + noise,
            l=labour,
            k=capital,
            m=planned,
            omega=omega,
            wage_bill=wage_bill,
            revenue=markup * wage_bill / self.labour * jnp.exp(noise),
            markup=markup,
            exporter=1.0 * exporter,
        )
