"""The within estimator of the quasi-differenced equation."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.common.dynamic_fit import DynamicFit
from jaxprod.estimators.linear.components import Components
from jaxprod.estimators.linear.firm_effects import WITHIN_ADVICE, SplitsVariation
from jaxprod.estimators.linear.fixed_effects import FixedEffects
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.linear import partial_out
from jaxprod.numerics.search import rank_solutions
from jaxprod.numerics.solver import Solver
from jaxprod.parts.common_factor import dynamic_regressors, minimum_distance
from jaxprod.parts.quasi_difference import QuasiDifference
from jaxprod.results.fit import Fit

_SOLVER = Solver(wants_root=False)


@dataclass(frozen=True, kw_only=True)
class CochraneOrcutt(SplitsVariation):
    """Firm effects and AR(1) productivity, by least squares over the elasticities and `rho`.

    This is the point at which Cochrane and Orcutt's iteration comes to rest. In a short panel
    `rho` has Nickell's downward bias.
    """

    short_name: ClassVar[str] = "cochrane-orcutt"
    handles_time_effects: ClassVar[bool] = True
    result_type: ClassVar[type[Fit]] = DynamicFit
    identification_advice: ClassVar[str] = WITHIN_ADVICE
    convergence_advice: ClassVar[str] = "Look at fit.solutions and fit.unrestricted."

    def roles(self) -> dict[str, tuple[str, ...]]:
        regressors = dynamic_regressors(self.output, super().parameter_names(), 1)
        return super().roles() | {"regressors": regressors}

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), "rho")

    def unrestricted(self) -> FixedEffects:
        """The dynamic regression."""
        options = {each.name: getattr(self, each.name) for each in fields(CochraneOrcutt)}
        return FixedEffects(**options, ar1=True, common_factor=False)

    def estimate(self, data: Components, weights: Array) -> Estimate:
        found = self.search(*jax.lax.stop_gradient((data, weights)))
        return self.refine(data, weights, found.params[0])

    def search(self, data: Components, weights: Array) -> Solutions:
        return self._search_sums(self._reduce(data, weights))

    def _search_sums(self, sums: tuple[Array, Array]) -> Solutions:
        gram, yardstick = sums
        problem = self._form.problem(gram, yardstick)
        ends = jax.vmap(lambda start: _SOLVER.run(problem, start))(self._form.starts(gram))
        params = ends.estimate.params
        inputs = len(self.input_names())
        return rank_solutions(
            params=params,
            points=jax.vmap(problem.chart.point)(params),
            status=jnp.asarray(ends.estimate.status),
            criterion=ends.value * gram[-1, -1],
            admissible=((params[:, :inputs] >= 0) & (params[:, :inputs] <= 1)).all(axis=1),
            persistence=params[:, -1],
            wants_root=False,
        )

    def refine(self, data: Components, weights: Array, solution: Array) -> Estimate:
        return _SOLVER.refine(self._form.problem(*self._reduce(data, weights)), solution).estimate

    def draw(self, data: Components, weights: Array, solution: Array, max_steps: Array) -> Estimate:
        return self._draw_sums(self._reduce(data, weights), solution, max_steps)

    def _draw_sums(self, sums: tuple[Array, Array], solution: Array, max_steps: Array) -> Estimate:
        return _SOLVER.run(self._form.problem(*sums), solution, max_steps).estimate

    def infer(self, sample: Sample, data: Components, solution: Array) -> Inference:
        dynamic = self.unrestricted().infer(sample, data, solution)
        tests = minimum_distance(dynamic, self._form.variables).tests
        own = super().infer(sample, data, solution)
        return own._replace(tests={"common_factor": tests["common_factor"]}, unrestricted=dynamic)

    @property
    def _reduces_to_sums(self) -> bool:
        return True

    def _reduce(self, data: Components, weights: Array) -> tuple[Array, Array]:
        """The within cross-products net of time effects, and their yardstick."""
        within = data.within.gram(weights)
        yardstick = data.yardstick(within, weights)
        return partial_out(within, data.nuisance, yardstick).rest, yardstick[data.nuisance :]

    @property
    def _form(self) -> QuasiDifference:
        return QuasiDifference(len(self.parameter_names()) - 1, 1)
