"""Difference GMM of a production function."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from jaxprod.estimators.common.linear import LinearEstimator
from jaxprod.estimators.dynamic.production import ProductionGMM


@dataclass(frozen=True, kw_only=True)
class ArellanoBond(ProductionGMM, LinearEstimator):
    """Lagged levels instrument the equation in differences. They are weak if inputs persist.

    Instruments begin at lag 2 for free inputs, 1 for state inputs and, with `ar1`, 2 for output.
    With measurement error, begin later: `lags=[3, None]`.
    """

    short_name: ClassVar[str] = "ab"
    _reports_const: ClassVar[bool] = False

    @property
    def _order(self) -> int:
        return int(self.ar1)

    @property
    def _equations(self) -> Literal["difference"]:
        return "difference"
