"""Productive firms are likelier to export, and pay less to start."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import parameter
from jaxprod.dgp.biased_change import BiasedChange
from jaxprod.dgp.normal import standard_normal
from jaxprod.dgp.processes import keep_last, stationary_ar1

_THRESHOLD = -0.5


@dataclass(frozen=True, kw_only=True)
class Exporters(BiasedChange):
    """`BiasedChange` with export revenue `exports`, in levels and 0 for none.

    A firm exports if `selection` times its standardised productivity, plus a persistent shock, is
    high enough. Log exports rise with last period's productivity, and an entrant's fall short by
    `entry_cost` plus `entry_cost_slope` times that productivity less its mean among exporters.
    """

    entry_cost: float = parameter(1.0)
    entry_cost_slope: float = parameter(-1.0)
    selection: float = parameter(0.7, low=0)
    exports_sd: float = parameter(0.7, low=0)

    @property
    def truth(self) -> dict[str, float]:
        slopes = {"entry_cost: neutral": self.entry_cost_slope, "entry_cost: augmenting": 0.0}
        return {"entry_cost": self.entry_cost} | slopes | super().truth

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        own, first, second = jax.random.split(key, 3)
        columns = self._history(own)
        shape = len(columns["omega"]), self.firms
        time = jnp.arange(self.periods - shape[0], self.periods)[:, None]
        cycle = columns["omega"] - self.neutral_growth * time
        appeal = self.selection * cycle / self.productivity_sd + stationary_ar1(
            first, shape, 0.5, 1
        )
        exporting = appeal > _THRESHOLD

        spread = jnp.sqrt(1 + self.selection**2)
        normal = jax.scipy.stats.norm
        mills = normal.pdf(_THRESHOLD / spread) / normal.sf(_THRESHOLD / spread)
        mean = self.rho * self.productivity_sd * self.selection / spread * mills
        earlier = jnp.roll(cycle, 1, axis=0)
        cost = self.entry_cost + self.entry_cost_slope * (earlier - mean)
        revenue = 2 * earlier + self.exports_sd * standard_normal(second, shape)
        revenue -= cost * ~jnp.roll(exporting, 1, axis=0)
        return keep_last(self.periods, **columns, exports=exporting * jnp.exp(revenue))
