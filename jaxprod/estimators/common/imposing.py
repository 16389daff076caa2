"""The option `returns_to_scale`."""

from dataclasses import dataclass

from jaxprod.errors import OptionError
from jaxprod.estimators.base import option
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.options import check_number


@dataclass(frozen=True, kw_only=True)
class ImposingEstimator(ProductionEstimator):
    """If returns to scale are given, the last input's elasticity is what the others leave."""

    returns_to_scale: float | None = option(None, "impose this sum of the elasticities, such as 1")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.returns_to_scale is None:
            return
        self._store("returns_to_scale", check_number("returns_to_scale", self.returns_to_scale, 0))
        if len(self.free) + len(self.state) + len(getattr(self, "flexible", ())) < 2:
            raise OptionError("returns_to_scale leaves nothing to estimate with one input.")

    def tests_constant_returns(self) -> bool:
        return self.returns_to_scale is None and super().tests_constant_returns()
