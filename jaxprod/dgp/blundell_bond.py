"""The model of Blundell and Bond (2000)."""

from dataclasses import dataclass

import jax
from jax import Array

from jaxprod.dgp.base import Simulator, parameter
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import autoregress, keep_last, stationary_ar1

_BURN_IN = 100


@dataclass(frozen=True, kw_only=True)
class BlundellBond(Simulator):
    """Fixed effects, AR(1) productivity and measurement error, with persistent inputs.

    Each input is the firm's effect plus an AR(1) with coefficient `persistence`. Its shocks are
    `response` times productivity plus noise of its own; labour sees this period's productivity,
    capital the last. The effect's part never changes, so the level moments of system GMM hold.

    An input's own noise is AR(1) with `shock_persistence`. At 0, last period's output and inputs
    say all there is to know about labour, and the dynamic regression is not identified.
    """

    labour: float = parameter(0.6)
    capital: float = parameter(0.4)
    rho: float = parameter(0.5, low=0, high=1)
    persistence: float = parameter(0.8, low=0, high=1)
    effect_sd: float = parameter(0.3, low=0)
    productivity_sd: float = parameter(0.2, low=0)
    input_shock_sd: float = parameter(0.2, low=0)
    noise_sd: float = parameter(0.1, low=0)
    input_noise_sd: float = parameter(0.0, low=0)
    shock_persistence: float = parameter(0.6, low=0, high=1)
    response: float = parameter(0.5)

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "k": self.capital, "rho": self.rho}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 4)
        length = _BURN_IN + self.periods
        effect = self.effect_sd * standard_normal(keys[0], (self.firms,))
        omega = stationary_ar1(keys[1], (length + 1, self.firms), self.rho, self.productivity_sd)
        innovations = self.input_shock_sd * standard_normal(keys[2], (2, length, self.firms))
        own = [autoregress(0 * effect, each, self.shock_persistence) for each in innovations]
        labour, capital = (
            effect
            + autoregress(0 * effect, self.response * seen + shocks, self.persistence)[_BURN_IN:]
            for seen, shocks in zip((omega[1:], omega[:-1]), own, strict=True)
        )
        omega = omega[-self.periods :]
        errors = standard_normal(keys[3], (3, self.periods, self.firms))
        output = self.labour * labour + self.capital * capital + effect + omega
        return keep_last(
            self.periods,
            y=output + self.noise_sd * errors[0],
            l=labour + self.input_noise_sd * errors[1],
            k=capital + self.input_noise_sd * errors[2],
            omega=omega,
            effect=effect + 0 * omega,
        )
