"""A CES technology whose productivity is partly neutral and partly augments capital."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import accumulate, keep_last, stationary_ar1
from jaxprod.errors import OptionError

_BURN_IN = 40


@dataclass(frozen=True, kw_only=True)
class BiasedChange(Simulator):
    """Capital is set a period ahead, and labour minimises cost at the log prices `w` and `r`.

    `omega` is neutral productivity and `b` capital-augmenting; each is AR(1) around a trend.
    Investment `i` reveals the former, and materials `m` respond to both. `r` is measured with an
    error of `rental_error_sd`.
    """

    returns_to_scale: float = positive(0.9)
    substitution: float = positive(0.6)
    capital_weight: float = positive(0.35, high=1)
    neutral_growth: float = parameter(0.0)
    augmenting_growth: float = parameter(-0.03)
    rho: float = parameter(0.8, low=0, high=1)
    productivity_sd: float = positive(0.3)
    augmenting_sd: float = parameter(0.4, low=0)
    price_sd: float = positive(0.3)
    rental_error_sd: float = parameter(0.0, low=0)
    noise_sd: float = parameter(0.1, low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.substitution == 1:
            raise OptionError("substitution=1 is a Cobb-Douglas. Use another value or economy.")

    @property
    def truth(self) -> dict[str, float]:
        names = ("returns_to_scale", "substitution", "neutral_growth", "augmenting_growth")
        return {name: getattr(self, name) for name in names}

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        return keep_last(self.periods, **self._history(key))

    def _history(self, key: Array) -> dict[str, Array]:
        """Each simulated variable as periods x firms, with the burn-in still in it."""
        keys = jax.random.split(key, 7)
        shape = (_BURN_IN + self.periods, self.firms)
        time = jnp.arange(-_BURN_IN, self.periods)[:, None]
        cycle = stationary_ar1(keys[0], shape, self.rho, self.productivity_sd)
        omega = cycle + self.neutral_growth * time
        augmenting = stationary_ar1(keys[1], shape, 0.6, self.augmenting_sd)
        augmenting += self.augmenting_growth * time
        wage, rental = (stationary_ar1(each, shape, 0.5, self.price_sd) for each in keys[2:4])
        capital = accumulate(keys[4], cycle, 0.7, 0.8)

        sigma = self.substitution
        weight = self.capital_weight
        relative = jnp.log(weight / (1 - weight)) + wage - rental
        labour = capital - sigma * relative - (sigma - 1) * augmenting
        power = (sigma - 1) / sigma
        mix = jnp.logaddexp(
            jnp.log(weight) + power * (augmenting + capital), jnp.log(1 - weight) + power * labour
        )
        return {
            "y": self.returns_to_scale / power * mix
            + omega
            + self.noise_sd * standard_normal(keys[5], shape),
            "l": labour,
            "k": capital,
            "i": 2 * omega + 0.5 * capital,
            "m": omega + 0.3 * augmenting + 0.6 * capital,
            "w": wage,
            "r": rental + self.rental_error_sd * standard_normal(keys[6], shape),
            "omega": omega,
            "b": augmenting,
        }
