"""System GMM of a production function."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from jaxprod.estimators.common.linear import LinearEstimator
from jaxprod.estimators.dynamic.production import ProductionGMM


@dataclass(frozen=True, kw_only=True)
class BlundellBond(ProductionGMM, LinearEstimator):
    """`ArellanoBond`, and lagged changes as instruments of the equation in levels.

    Changes in the inputs, and the controls themselves, must be unrelated to the firm's effect.
    """

    short_name: ClassVar[str] = "bb"

    @property
    def _order(self) -> int:
        return int(self.ar1)

    @property
    def _equations(self) -> Literal["system"]:
        return "system"
