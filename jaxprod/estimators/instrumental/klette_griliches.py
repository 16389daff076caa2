"""Klette and Griliches (1996): a regression of deflated revenue, with a demand system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.errors import JaxprodWarning, OptionError
from jaxprod.estimators.common.demand import DemandShifted, demand_remarks
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.instrumental.base import InstrumentalEstimator


@dataclass(frozen=True, kw_only=True)
class KletteGriliches(DemandShifted, InstrumentalEstimator, ProductionEstimator):
    """Deflated revenue on the inputs and industry output, by least squares or as in `IV`.

    They use growth rates, which remove firm effects: write each variable as `D.name`.
    """

    short_name: ClassVar[str] = "klette-griliches"
    handles_time_effects: ClassVar[bool] = True
    fits_one_series: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.free:
            raise OptionError("Name at least one free input.")
        if (self.instruments or self.method != "ols") and len(self.instruments) < len(self.free):
            raise OptionError(
                f"The {self.method} estimator needs an instrument for each of the "
                f"{len(self.free)} free inputs. Add instruments, or move an input to state."
            )

    def parameter_names(self) -> Sequence[str]:
        return (*self._corrected_names(self.input_names(), self.controls), "const")

    def instrumented_parameters(self) -> Sequence[str]:
        return [f"revenue: {name}" for name in self.free]

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        return [*super().remarks(facts, firms), *demand_remarks(facts)]

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        columns = jnp.hstack([sample["free"], self._exogenous(sample)])
        coefficients = params[-1 - columns.shape[1] : -1]
        revenue = super().productivity(sample, coefficients, residual)
        demand = (
            self._demand.columns(sample)
            @ coefficients[len(coefficients) - len(self._demand_columns) :]
        )
        return self._demand.productivity(sample, revenue - demand, coefficients)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        first = list(self.parameter_names()).index(f"revenue: {self.free[0]}")
        revenue = params[first : first + len(self.input_names())]
        return jnp.outer(self._demand.row_markups(sample, params[:-1]), revenue)

    @property
    def _equation(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("state", "controls"), ("free", "output")

    @property
    def _bound_names(self) -> Sequence[str]:
        revenue = (f"revenue: {name}" for name in self.input_names())
        return (*revenue, *self.controls, *self._demand_columns)

    @property
    def _exogenous_count(self) -> int:
        return super()._exogenous_count + len(self._demand_columns)

    def _exogenous(self, sample: Sample) -> Array:
        return jnp.hstack([super()._exogenous(sample), self._demand.columns(sample)])

    def _present(self, exogenous: Array, endogenous: Array, const: Array, means: Array) -> Array:
        count = self._demand.segments
        later = means[len(means) - 2 * count + 1 : len(means) - count]
        shares = jnp.append(1 - later.sum(), later)
        coefficients = jnp.append(endogenous, exogenous)
        return jnp.append(
            self._demand.corrected(coefficients, len(self.input_names()), shares), const
        )

    def _present_flags(self, flags: Array) -> Array:
        return self._demand.corrected_flags(flags, len(self.input_names()))
