"""Hsieh and Klenow's (2009) industry, in which wedges keep firms from their efficient sizes."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last, stationary_ar1

RENTAL_RATE = 0.1


@dataclass(frozen=True, kw_only=True)
class Distortions(Simulator):
    """Monopolistic competitors with constant returns, taxed on their output and on their capital.

    A firm keeps exp(`output_wedge`) of its value added, and pays exp(`capital_wedge`) times the
    rental rate of 0.1. Both wedges and productivity are normal and independent. The wage is 1.
    `value_added`, `capital` and `wage_bill` are levels, and the noise is an error in the first.
    The truth has the `gain` from equal marginal products, with infinitely many firms and no noise.
    """

    capital: float = positive(1 / 3, high=1)
    sigma: float = parameter(3, low=1.1)
    output_wedge_sd: float = parameter(0.2, low=0)
    capital_wedge_sd: float = parameter(0.4, low=0)
    productivity_sd: float = positive(0.25)
    noise_sd: float = parameter(0, low=0)

    @property
    def truth(self) -> dict[str, float]:
        share = self.capital
        of_capital = self.capital_wedge_sd**2
        of_tfpr = self.output_wedge_sd**2 + share**2 * of_capital
        gain = math.expm1((self.sigma * of_tfpr + share * (1 - share) * of_capital) / 2)
        return {"l": 1 - share, "k": share, "gain": gain, "sd_tfpr": math.sqrt(of_tfpr)}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 4)
        shape = (self.periods, self.firms)
        share = self.capital
        omega = stationary_ar1(keys[0], shape, 0.8, self.productivity_sd)
        kept = stationary_ar1(keys[1], shape, 0.7, self.output_wedge_sd)
        wedge = stationary_ar1(keys[2], shape, 0.7, self.capital_wedge_sd)
        noise = self.noise_sd * standard_normal(keys[3], shape)
        rental = wedge + jnp.log(RENTAL_RATE)
        markup = jnp.log(self.sigma / (self.sigma - 1))
        cost = share * (rental - jnp.log(share)) - (1 - share) * jnp.log(1 - share) - omega
        price = markup + cost - kept
        value_added = (1 - self.sigma) * price
        outlay = value_added + kept - markup
        labour = outlay + jnp.log(1 - share)
        capital = outlay + jnp.log(share) - rental
        return keep_last(
            self.periods,
            y=value_added - price + noise,
            l=labour,
            k=capital,
            omega=omega,
            value_added=jnp.exp(value_added + noise),
            capital=jnp.exp(capital),
            wage_bill=jnp.exp(labour),
            output_wedge=kept,
            capital_wedge=wedge,
        )
