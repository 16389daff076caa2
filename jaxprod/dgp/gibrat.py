"""Growth that may not depend on size, among firms of which the small and slow leave."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last, stationary_ar1


@dataclass(frozen=True, kw_only=True)
class Gibrat(Simulator):
    """Log size `y` grows by `mean_growth` plus `size_effect` times itself, plus a normal shock.

    A firm survives by a probit in its size and its `debt`, whose error has `correlation` with that
    shock. Debt does not move growth. The shock's log standard deviation has the slope
    `spread_slope` in size, between sizes of -3 and 3.
    """

    firms: int = 2000
    periods: int = 5
    size_effect: float = parameter(0.0, low=-1, high=1)
    mean_growth: float = parameter(0.02)
    growth_sd: float = positive(0.4)
    correlation: float = parameter(0.8, low=-1, high=1)
    spread_slope: float = parameter(0.0, low=-1, high=1)

    @property
    def truth(self) -> dict[str, float]:
        mills = {} if self.spread_slope else {"mills": self.correlation * self.growth_sd}
        probit = {"survival: y": 0.7, "survival: debt": -0.6}
        return {"y": self.size_effect, "const": self.mean_growth} | mills | probit

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 3)
        shape = (self.periods, self.firms)
        luck, other = standard_normal(keys[0], (2, *shape))
        shock = self.correlation * luck + jnp.sqrt(1 - self.correlation**2) * other
        first = standard_normal(keys[1], (1, self.firms))

        def grow(size: Array, shock: Array) -> tuple[Array, Array]:
            spread = self.growth_sd * jnp.exp(self.spread_slope * size.clip(-3, 3))
            return (1 + self.size_effect) * size + (self.mean_growth + spread * shock), size

        size = jax.lax.scan(grow, first[0], shock)[1]
        debt = stationary_ar1(keys[2], shape, 0.5, 1)
        stays = 0.8 + 0.7 * size - 0.6 * debt + luck > 0
        present = jnp.cumprod(jnp.roll(stays, 1, axis=0).at[0].set(True), axis=0) > 0
        columns = {"y": size, "debt": debt}
        return keep_last(
            self.periods, **{k: jnp.where(present, v, jnp.nan) for k, v in columns.items()}
        )
