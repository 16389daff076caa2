"""Firms that set prices, of which only an industry's index is observed."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import accumulate, keep_last, stationary_ar1

_BURN_IN = 50


@dataclass(frozen=True, kw_only=True)
class DifferentiatedProducts(Simulator):
    """`y` is revenue over the market's price index, and `q` the log output of the firm's market.

    Markets of 20 firms alternate between two segments, marked `a` and `b`; the markup in `b` is
    higher by `markup_gap`. Labour is hired at a log wage `w` that is new each period.
    The proxy `m` rises with planned revenue at the mean wage. `log_share` is labour's.
    """

    labour: float = positive(0.6, high=1)
    capital: float = positive(0.4)
    markup: float = parameter(1.25, low=1.01)
    markup_gap: float = parameter(0.0, low=0)
    rho: float = parameter(0.7, low=0, high=1)
    productivity_sd: float = positive(0.2)
    demand_sd: float = positive(0.4)
    wage_sd: float = parameter(0.15, low=0)
    noise_sd: float = parameter(0.1, low=0)

    @property
    def truth(self) -> dict[str, float]:
        markups = {": a": self.markup, ": b": self.markup + self.markup_gap}
        markups |= {} if self.markup_gap else {"": self.markup}
        demand = {f"demand_elasticity{key}": mu / (1 - mu) for key, mu in markups.items()}
        scale = 1 + self.markup_gap / self.markup / 2
        inputs = {"l": self.labour * scale, "k": self.capital * scale}
        return inputs | demand | {f"markup{key}": mu for key, mu in markups.items()}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 4)
        shape = (_BURN_IN + self.periods, self.firms)
        market = jnp.arange(self.firms) // 20
        second = (market % 2 == 1) + jnp.zeros(shape)
        omega = stationary_ar1(keys[0], shape, self.rho, self.productivity_sd)
        demand = stationary_ar1(keys[1], shape, 0.5, self.demand_sd)[:, market]
        capital = accumulate(keys[2], omega, 0.85, 0.4)
        wage, noise = standard_normal(keys[3], (2, *shape))
        wage = self.wage_sd * wage
        noise = self.noise_sd * noise

        # Revenue elasticities are common, so a higher markup means higher output elasticities.
        to_labour = self.labour / self.markup
        shift = (1 - 1 / (self.markup + self.markup_gap * second)) * demand
        rest = (self.capital * capital + omega) / self.markup + shift
        labour = (jnp.log(to_labour) + self.noise_sd**2 / 2 + rest - wage) / (1 - to_labour)
        revenue = to_labour * labour + rest + noise
        return keep_last(
            self.periods,
            y=revenue,
            l=labour,
            k=capital,
            m=rest / (1 - to_labour),
            q=demand,
            w=wage,
            log_share=wage + labour - revenue,
            a=1 - second,
            b=second,
            omega=omega,
        )
