"""Productivity that firms can raise by R&D."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import accumulate, keep_last, stationary_ar1
from jaxprod.errors import OptionError

_BURN_IN = 50


@dataclass(frozen=True, kw_only=True)
class Research(Simulator):
    """Labour and materials are flexible, at the firm's own log prices `w` and `p`, both AR(1).

    More productive firms are likelier to do R&D `rd`, and do more. Next period's productivity gains
    `research_effect` times log R&D, plus `complementarity` times that times productivity. With
    `knowledge`, output also has that elasticity to a stock of R&D that loses 15% a period.
    """

    labour: float = positive(0.25)
    materials: float = positive(0.5)
    capital: float = positive(0.15)
    rho: float = parameter(0.7, low=0, high=0.9)
    research_effect: float = parameter(0.03, low=0, high=0.1)
    complementarity: float = parameter(0.0, low=-0.1, high=0.1)
    knowledge: float = parameter(0.0, low=0)
    innovation_sd: float = positive(0.1)
    noise_sd: float = parameter(0.1, low=0)
    price_sd: float = positive(0.3)
    price_rho: float = parameter(0.5, low=0, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.labour + self.materials >= 1:
            raise OptionError("labour + materials must be below 1, or a firm has no best size.")

    @property
    def truth(self) -> dict[str, float]:
        inputs = {"l": self.labour, "m": self.materials, "k": self.capital}
        linear = {"effect: rd": self.research_effect, "persistence": self.rho}
        return inputs | {"knowledge": self.knowledge} | ({} if self.complementarity else linear)

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        keys = jax.random.split(key, 4)
        shape = (_BURN_IN + self.periods, self.firms)
        innovation, entry, size, noise = standard_normal(keys[0], (4, *shape))

        def advance(omega: Array, shocks: Array) -> tuple[Array, tuple[Array, Array]]:
            performs = omega + 0.3 * shocks[1] > -0.1
            logs = omega + shocks[2]
            gain = performs * (self.research_effect + self.complementarity * omega) * logs
            following = self.rho * omega + gain + self.innovation_sd * shocks[0]
            return following, (omega, performs * jnp.exp(logs))

        shocks = jnp.stack([innovation, entry, size], axis=1)
        omega, spending = jax.lax.scan(advance, jnp.zeros(self.firms), shocks)[1]
        # The stock begins as `KnowledgeCapital` assumes by default, when the panel does.
        seen = spending[_BURN_IN:]
        stock = jax.lax.scan(lambda k, r: (0.85 * k + r, k), seen[0] / 0.2, seen)[1]
        knowledge = jnp.pad(jnp.log(jnp.where(stock > 0, stock, 1)), ((_BURN_IN, 0), (0, 0)))

        wage, price = (stationary_ar1(k, shape, self.price_rho, self.price_sd) for k in keys[1:3])
        capital = accumulate(keys[3], omega, 0.85, 0.4)
        rest = self.capital * capital + self.knowledge * knowledge + omega
        costs = wage - jnp.log(self.labour), price - jnp.log(self.materials)
        planned = rest - self.labour * costs[0] - self.materials * costs[1]
        planned /= 1 - self.labour - self.materials
        output = planned + self.noise_sd * noise
        return keep_last(
            self.periods,
            y=output,
            l=planned - costs[0],
            m=planned - costs[1],
            k=capital,
            w=wage,
            p=price,
            rd=spending,
            log_share_l=jnp.log(self.labour) + planned - output,
            log_share_m=jnp.log(self.materials) + planned - output,
            omega=omega,
        )
