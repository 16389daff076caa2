"""De Loecker (2011): a proxy method with a demand system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.errors import JaxprodWarning
from jaxprod.estimators.base import option
from jaxprod.estimators.common.demand import DemandShifted, demand_remarks
from jaxprod.estimators.proxy.acf import acf
from jaxprod.estimators.proxy.base import Production
from jaxprod.estimators.proxy.least_squares import LeastSquaresProxy
from jaxprod.options import check_choice
from jaxprod.parts.equations.language import Data, Law, Moments, Named, Regression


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

    def equations(self, d: Data, b: Named) -> Moments:
        return acf(self, d, b) if self.acf else super().equations(d, b)

    def _controls(self, d: Data) -> Array:
        segments = self._segments(d)
        return d.table(
            d.controls, d.products, segments[:, 1:], segments * d.table(d.industry_output)
        )

    def _revealing(self, d: Data, states_left_out: int = 0) -> list[Array]:
        return [*super()._revealing(d, states_left_out), d.industry_output, d.products]

    def _results(
        self, d: Data, b: Named, first: Regression, f: Production, g: Law
    ) -> dict[str, Any]:
        """So far all is in revenue, and each segment's markup turns that into output."""
        segments = self._segments(d)
        by_segment = self._demand.markups(b.controls)
        markups, mean = segments @ by_segment, d.mean(segments) @ by_segment

        def in_output(left: Array) -> Array:
            """Its mean depends on the currency, so that part takes one markup for all segments."""
            level = d.mean(left) if len(self.segments) > 1 else 0
            return markups * (left - level) + mean * level

        revenue = f.elasticities.items()
        report = {names: mean * own for names, own in revenue}
        report |= {tuple(f"revenue: {name}" for name in names): own for names, own in revenue}
        report[self._by_segment("demand_elasticity")] = by_segment / (1 - by_segment)
        return {
            "productivity": in_output(d.output - f.output),
            "anticipated": in_output(d.output - f.output - first.residual),
            "elasticities": {names: markups[:, None] * own for names, own in revenue},
            "report": report | {self._by_segment("markup"): by_segment},
        }

    def _segments(self, d: Data) -> Array:
        return d.segments if len(self.segments) > 1 else jnp.ones((len(d.output), 1))

    @property
    def _settles_free_inputs(self) -> bool:
        return not self.acf

    @property
    def _has_instruments(self) -> bool:
        return self.acf or super()._has_instruments

    @property
    def _is_basic(self) -> bool:
        return False

    @property
    def _control_names(self) -> Sequence[str]:
        return (*self.controls, *self._demand_columns)

    @property
    def _sieve_variables(self) -> int:
        return super()._sieve_variables + 1 + bool(self.products)
