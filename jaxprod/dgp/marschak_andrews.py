"""Marschak and Andrews (1944)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal


@dataclass(frozen=True, kw_only=True)
class MarschakAndrews(Simulator):
    """A static firm hires labour `l` at the log wage `w` after it sees its productivity.

    The bias of OLS is (1 - labour) / (1 + wage_sd**2 / productivity_sd**2).
    """

    periods: int = 1
    labour: float = positive(0.6, high=1)
    productivity_sd: float = parameter(0.3, low=0)
    wage_sd: float = parameter(0.3, low=0)
    noise_sd: float = parameter(0.1, low=0)

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "const": 0.0}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        normal = standard_normal(key, (3, self.firms, self.periods))
        omega = self.productivity_sd * normal[0]
        wage = self.wage_sd * normal[1]
        labour = (jnp.log(self.labour) + omega - wage) / (1 - self.labour)
        output = self.labour * labour + omega + self.noise_sd * normal[2]
        return {"y": output, "l": labour, "w": wage, "omega": omega}
