"""An economy in which the proxy methods' moments have a false root beside the true one."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import accumulate, autoregress, keep_last, stationary_ar1

_BURN_IN, _OLDEST = 50, 30


@dataclass(frozen=True, kw_only=True)
class LabourFrictions(Simulator):
    """Value added `y`, labour `l`, capital `k` and materials `m`. ACF's model holds exactly.

    The firm's log wage `w` has persistence `wage_rho`. Labour is chosen before the share `unseen`
    of the variance of productivity's innovation is known, and keeps the share `sluggishness` of
    its last value. Log `age` has no effect on anything.
    """

    labour: float = positive(0.6, high=1)
    capital: float = positive(0.35)
    rho: float = parameter(0.5, low=0, high=1)
    productivity_sd: float = positive(0.3)
    noise_sd: float = parameter(0.1, low=0)
    wage_rho: float = parameter(0.7, low=0, high=1)
    wage_sd: float = positive(0.15)
    unseen: float = parameter(0.0, low=0, high=1)
    sluggishness: float = parameter(0.0, low=0, high=1)

    @property
    def truth(self) -> dict[str, float]:
        return {"l": self.labour, "k": self.capital, "age": 0.0}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 5)
        shape = (_BURN_IN + self.periods, self.firms)
        early, late, noise = standard_normal(keys[0], (3, *shape))
        innovation_sd = self.productivity_sd * jnp.sqrt(1 - self.rho**2)
        early *= innovation_sd * jnp.sqrt(1 - self.unseen)
        late *= innovation_sd * jnp.sqrt(self.unseen)
        nothing = jnp.zeros(self.firms)
        omega = autoregress(nothing, early + late, self.rho)

        wage = stationary_ar1(keys[1], shape, self.wage_rho, self.wage_sd)
        size = 0.6 * standard_normal(keys[2], (self.firms,))
        capital = size + accumulate(keys[3], omega, 0.8, 0.25)
        wanted = (self.capital * capital + omega - late - wage) / (1 - self.labour)
        labour = autoregress(nothing, (1 - self.sluggishness) * wanted, self.sluggishness)
        planned = self.labour * labour + self.capital * capital + omega
        years = jax.random.randint(keys[4], (self.firms,), 1, _OLDEST)
        years += jnp.maximum(jnp.arange(shape[0]) - _BURN_IN, 0)[:, None]
        return keep_last(
            self.periods,
            y=planned + self.noise_sd * noise,
            l=labour,
            k=capital,
            m=planned,
            w=wage,
            age=jnp.log(years.astype(float)),
            omega=omega,
        )
