"""De Loecker (2011): a proxy method with a demand system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from jaxprod.errors import JaxprodWarning
from jaxprod.estimators.base import option
from jaxprod.estimators.common.demand import DemandShifted, demand_remarks
from jaxprod.estimators.proxy.acf import ACF_MOMENTS
from jaxprod.estimators.proxy.least_squares import LeastSquaresProxy
from jaxprod.options import check_choice
from jaxprod.parts.control_function import ControlFunction
from jaxprod.parts.moments import MomentCondition


@dataclass(frozen=True, kw_only=True)
class DeLoecker(DemandShifted, LeastSquaresProxy):
    """Olley-Pakes or Levinsohn-Petrin on deflated revenue, with industry output as a shifter.

    Industry output and the product count are in the control function, since the proxy responds to
    them, and get their coefficients in the second stage.
    """

    acf: bool = option(False, "estimate the free inputs in the second stage too, as ACF does")

    short_name: ClassVar[str] = "de-loecker"

    def _refusals(self) -> list[tuple[object, str]]:
        check_choice("acf", self.acf, (False, True))
        return [
            *super()._refusals(),
            (self.technology != "cobb-douglas", "The rescaling needs a Cobb-Douglas technology."),
            (self.shifters, "DeLoecker has no shifters of productivity. Leave them out."),
            (
                self.returns_to_scale is not None,
                "DeLoecker cannot impose returns_to_scale. Leave it out.",
            ),
            (self.capital_instruments, "DeLoecker has no capital_instruments. Leave them out."),
            (self.acf and self.second_stage != "implied", "acf=True is a second_stage of its own."),
        ]

    def parameter_names(self) -> Sequence[str]:
        return self._corrected_names(self.input_names(), self.controls)

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        return [*super().remarks(facts, firms), *demand_remarks(facts)]

    @property
    def _moments(self) -> MomentCondition:
        return ACF_MOMENTS if self.acf else super()._moments

    @property
    def _method(self) -> ControlFunction:
        return replace(super()._method, demand=self._demand)

    @property
    def _is_basic(self) -> bool:
        return False

    @property
    def _control_names(self) -> Sequence[str]:
        return (*self.controls, *self._demand_columns)

    @property
    def _sieve_variables(self) -> int:
        return super()._sieve_variables + 1 + bool(self.products)
