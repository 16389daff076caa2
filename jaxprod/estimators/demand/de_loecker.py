"""De Loecker (2011): a proxy method with a demand system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.errors import JaxprodWarning
from jaxprod.estimators.base import option
from jaxprod.estimators.demand.correction import DemandShifted, demand_remarks
from jaxprod.estimators.proxy.least_squares import LeastSquaresProxy
from jaxprod.options import check_choice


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
            (self.acf and self.second_stage != "implied", "acf=True is a second_stage of its own."),
        ]

    def parameter_names(self) -> Sequence[str]:
        return self._corrected_names(self.input_names(), self.controls)

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        return [*super().remarks(facts, firms), *demand_remarks(facts)]

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        return super().productivity(sample, params, residual) * self._row_markups(sample, params)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        return super().elasticities(sample, params) * self._row_markups(sample, params)[:, None]

    @property
    def _uses_moments(self) -> bool:
        return self.acf

    @property
    def _form(self) -> str:
        return "moments" if self.acf else self.second_stage

    @property
    def _on_rows(self) -> bool:
        return True

    @property
    def _control_names(self) -> Sequence[str]:
        return (*self.controls, *self._demand_columns)

    @property
    def _sieve_variables(self) -> int:
        return super()._sieve_variables + 1 + bool(self.products)

    def _controls(self, sample: Sample) -> Array:
        return jnp.hstack([sample["controls"], self._demand(sample)])

    def _conditioning(self, sample: Sample) -> Array:
        return sample.stack("conditioning", "industry_output", "products")

    def _present(self, data: Any, weights: Array, params: Array) -> Array:
        each = data.sample.row_weights(weights)
        shares = each @ self._segments(data.sample) / each.sum()
        return self._corrected(params, len(self.input_names()), shares)

    def _row_markups(self, sample: Sample, solution: Array) -> Array:
        return self._segments(sample) @ self._markups(solution[: len(self._solved_names)])
