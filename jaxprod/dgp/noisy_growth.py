"""Growth rates that are measured with error, and instruments that may be weak."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.dgp.base import Simulator, parameter, positive
from jaxprod.dgp.processes import keep_last, stationary_ar1
from jaxprod.options import check_integer


@dataclass(frozen=True, kw_only=True)
class NoisyGrowth(Simulator):
    """Output growth `y` and input growth `x`, both with errors. By default, one industry's series.

    True output growth is a line in true input growth. The instruments `z1`, `z2`, ... together
    explain the share `strength` of the latter's variance. They and the rest of it are AR(1) with
    coefficient `persistence`; the errors are with `error_persistence`.
    """

    firms: int = 1
    periods: int = 50
    instruments: int = 4
    returns_to_scale: float = parameter(1.2)
    technical_progress: float = parameter(0.01)
    input_mean: float = parameter(0.02)
    input_sd: float = positive(0.04)
    input_error_sd: float = parameter(0.02, low=0)
    output_error_sd: float = parameter(0.02, low=0)
    strength: float = parameter(0.3, low=0, high=1)
    persistence: float = parameter(0.0, low=0, high=1)
    error_persistence: float = parameter(0.0, low=0, high=1)

    least_firms: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("instruments", check_integer("instruments", self.instruments, 1, 100))

    @property
    def truth(self) -> dict[str, float]:
        return {
            "returns_to_scale": self.returns_to_scale,
            "technical_progress": self.technical_progress,
        }

    def simulate(self, key: Array, solution: None) -> dict[str, Array]:
        def processes(key: Array, count: int, rho: float) -> Array:
            values = stationary_ar1(key, (self.periods, count * self.firms), rho, 1.0)
            return values.reshape(self.periods, count, self.firms).swapaxes(0, 1)

        first, second = jax.random.split(key)
        rest, *instruments = processes(first, 1 + self.instruments, self.persistence)
        errors = processes(second, 2, self.error_persistence)
        explained = jnp.sqrt(self.strength / self.instruments) * sum(instruments)
        growth = self.input_mean + self.input_sd * (explained + jnp.sqrt(1 - self.strength) * rest)
        output = self.technical_progress + self.returns_to_scale * growth
        return keep_last(
            self.periods,
            y=output + self.output_error_sd * errors[0],
            x=growth + self.input_error_sd * errors[1],
            **{f"z{number}": each for number, each in enumerate(instruments, 1)},
        )
