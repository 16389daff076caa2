"""Firms whose capital is measured with a persistent error, and whose investment is not."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last, stationary_ar1

_BURN_IN = 30


@dataclass(frozen=True, kw_only=True)
class NoisyCapital(Simulator):
    """`k` is `true_k` plus an AR(1) error, as a wrong first stock or depreciation rate would give.

    Log investment `i` follows productivity and a persistent shock of its own, and adds to next
    period's capital. Materials `m` are linear in true capital and productivity.
    """

    labour: float = positive(0.6)
    capital: float = positive(0.4)
    rho: float = parameter(0.7, low=0, high=1)
    error_sd: float = parameter(0.4, low=0)
    error_persistence: float = parameter(0.5, low=0, high=1)
    investment_sd: float = parameter(0.8, low=0)
    depreciation: float = positive(0.2, high=1)
    productivity_sd: float = positive(0.3)
    noise_sd: float = parameter(0.1, low=0)

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "k": self.capital}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 5)
        shape = (_BURN_IN + self.periods, self.firms)
        omega = stationary_ar1(keys[0], shape, self.rho, self.productivity_sd)
        investment = omega + stationary_ar1(keys[1], shape, 0.9, self.investment_sd)

        def invest(stock: Array, added: Array) -> tuple[Array, Array]:
            return (1 - self.depreciation) * stock + jnp.exp(added), jnp.log(stock)

        capital = jax.lax.scan(invest, jnp.exp(investment[0]) / self.depreciation, investment)[1]
        labour = 0.3 * capital + 0.8 * omega + stationary_ar1(keys[2], shape, 0.3, 0.4)
        planned = self.labour * labour + self.capital * capital + omega
        return keep_last(
            self.periods,
            y=planned + self.noise_sd * standard_normal(keys[3], shape),
            l=labour,
            k=capital + stationary_ar1(keys[4], shape, self.error_persistence, self.error_sd),
            m=0.6 * capital + 1.2 * omega,
            i=investment,
            omega=omega,
            true_k=capital,
        )
