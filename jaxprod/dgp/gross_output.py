"""Gross output, with materials that price-taking firms choose freely."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import accumulate, keep_last, stationary_ar1
from jaxprod.options import check_choice

_BURN_IN = 50


@dataclass(frozen=True, kw_only=True)
class GrossOutput(Simulator):
    """Labour and capital are set a period ahead, and materials `m` once productivity is seen.

    `log_share` is materials' log share of revenue, and `p` their log price, which differs between
    firms if `price_sd` is positive. With `interaction`, output has that multiple of k times m, so
    elasticities differ too; the truth is then that at the mean of both, where they are near 0.
    Firms allow for the noise's mean in levels, unless it is mere `measurement_error`.
    """

    labour: float = positive(0.25)
    capital: float = positive(0.15)
    materials: float = positive(0.55, high=0.9)
    interaction: float = parameter(0.0, low=-0.05, high=0.05)
    rho: float = parameter(0.8, low=0, high=1)
    productivity_sd: float = positive(0.2)
    noise_sd: float = parameter(0.1, low=0)
    price_sd: float = parameter(0.0, low=0)
    price_persistence: float = parameter(0.5, low=0, high=1)
    measurement_error: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("measurement_error", self.measurement_error, (False, True))

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "k": self.capital, "m": self.materials}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 5)
        shape = (_BURN_IN + self.periods, self.firms)
        omega = stationary_ar1(keys[0], shape, self.rho, self.productivity_sd)
        price = stationary_ar1(keys[1], shape, self.price_persistence, self.price_sd)
        labour = accumulate(keys[2], omega, 0.6, 0.8)
        capital = accumulate(keys[3], omega, 0.85, 0.4)
        noise = self.noise_sd * standard_normal(keys[4], shape)

        elasticity = self.materials + self.interaction * capital
        rest = self.labour * labour + self.capital * capital + omega
        expected = self.noise_sd**2 / 2 * (not self.measurement_error)
        # The price level is such that the mean firm's log materials are near 0.
        cost = price + jnp.log(self.materials) + expected
        materials = (jnp.log(elasticity) + expected + rest - cost) / (1 - elasticity)
        output = rest + elasticity * materials + noise
        return keep_last(
            self.periods,
            y=output,
            l=labour,
            k=capital,
            m=materials,
            log_share=cost + materials - output,
            p=price,
            omega=omega,
        )
