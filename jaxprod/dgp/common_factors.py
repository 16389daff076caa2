"""Common factors that drive both productivity and inputs."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last, stationary_ar1
from jaxprod.options import check_integer


@dataclass(frozen=True, kw_only=True)
class CommonFactors(Simulator):
    """Productivity `omega` is each firm's loadings times the factors, and inputs respond to it.

    The first factor rises from 0.5 to 1.5, and the others are waves. So neither firm effects nor
    time effects remove them. The noise is AR(1) with coefficient `rho`.
    """

    periods: int = 6
    factors: int = 1
    labour: float = positive(0.6)
    capital: float = positive(0.3)
    loading_sd: float = positive(0.4)
    rho: float = parameter(0.0, low=0, high=1)
    noise_sd: float = positive(0.15)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("factors", check_integer("factors", self.factors, 1, 5))

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "k": self.capital, "rho": self.rho}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 4)
        shape = (self.periods, self.firms)
        phase = jnp.linspace(0, 1, self.periods)[:, None]
        factors = jnp.hstack(
            [0.5 + phase, jnp.cos(jnp.pi * phase * jnp.arange(2, self.factors + 1))]
        )
        omega = factors @ (self.loading_sd * standard_normal(keys[0], (self.factors, self.firms)))
        labour = omega + stationary_ar1(keys[1], shape, 0.5, 0.25)
        capital = 0.5 * omega + stationary_ar1(keys[2], shape, 0.8, 0.4)
        noise = stationary_ar1(keys[3], shape, self.rho, self.noise_sd)
        output = self.labour * labour + self.capital * capital + omega + noise
        return keep_last(self.periods, y=output, l=labour, k=capital, omega=omega)
