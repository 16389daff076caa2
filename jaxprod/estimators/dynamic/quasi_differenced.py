"""Nonlinear GMM on the equation from which autoregressive productivity is differenced out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxprod.data.samples.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.estimators.base import option
from jaxprod.estimators.common.screened import ScreenedEstimator
from jaxprod.estimators.dynamic.conditions import conditions_of
from jaxprod.estimators.dynamic.diagnostics import spare_moments
from jaxprod.estimators.dynamic.equations import Equations
from jaxprod.estimators.dynamic.groups import Group
from jaxprod.estimators.dynamic.production import ProductionGMM
from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.gmm import GMM, GMMMinimum, Reweighted, Step
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.linear import partial_out, solve_gram
from jaxprod.numerics.search import not_rejected, rank_solutions
from jaxprod.numerics.solver import Chart, Solver
from jaxprod.options import check_choice, check_integer
from jaxprod.parts.common_factor import dynamic_regressors
from jaxprod.parts.quasi_difference import QuasiDifference

_SOLVER = Solver(wants_root=False)


@dataclass(frozen=True, kw_only=True)
class QuasiDifferencedGMM(ProductionGMM, ScreenedEstimator):
    """GMM over the elasticities and rho at once, with AR(1) or AR(2) productivity.

    `equations="levels"` has no firm effects, and takes lagged levels as its instruments.
    "difference" and "system" have them, as in `ArellanoBond` and `BlundellBond`. By default the
    instruments allow for measurement error in output.
    """

    ar_order: int = option(1, "the order of productivity's autoregression, 1 or 2")
    equations: Literal["levels", "difference", "system"] = option(
        "levels", "levels without firm effects; difference or system with them"
    )

    short_name: ClassVar[str] = "quasi-differenced"
    handles_time_effects: ClassVar[bool] = True
    convergence_advice: ClassVar[str] = "Look at fit.solutions, or try other lags."

    def __post_init__(self) -> None:
        self._store("ar_order", check_integer("ar_order", self.ar_order, 1, 2))
        check_choice("equations", self.equations, ("levels", "difference", "system"))
        super().__post_init__()
        transforms = self.transform != "difference" or self.h != 3
        if self.equations == "levels" and (
            transforms or any(group.equation == "difference" for group in super()._groups)
        ):
            raise OptionError(
                'equations="levels" has no transformed equation. Leave out transform, h and lags '
                'for it, or use equations="system".'
            )

    def roles(self) -> dict[str, tuple[str, ...]]:
        regressors = dynamic_regressors(self.output, super().parameter_names(), self.ar_order)
        return super().roles() | {"regressors": regressors}

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), *("rho", "rho2")[: self.ar_order])

    def candidates(self) -> str:
        return "pass Hansen's test"

    def estimate(self, data: Equations, weights: Array) -> Estimate:
        found = self.search(*jax.lax.stop_gradient((data, weights)))
        assert found is not None
        return self.refine(data, weights, found.params[0])

    def _solutions(self, data: Equations, weights: Array) -> Solutions:
        gmm = self._gmm(data, weights)
        fixed = data.fixed
        gram, chart = self._first_step(gmm, fixed)

        def follow(start: Array, _: None) -> tuple[Array, tuple[Estimate, Array, Array]]:
            first = self._first(gmm, start)
            step, efficient = gmm.solve(self.steps, first)
            estimate = self._restricted(step.minimum.estimate, fixed).settled()
            if gmm.sampling.counts_copies:  # a test must not
                tested = gmm._replace(sampling=gmm.sampling.for_errors)
                efficient = tested.solve(self.steps, first)[1]
            hansen = gmm.criterion(efficient.step)
            return estimate.params, (estimate, hansen, spare_moments(first, first.kept))

        def from_start(start: Array) -> tuple[Estimate, Array, Array]:
            # A second step can leave its first step's basin. Going again from where it ended
            # gives the solution that a fit or a draw will reach from there.
            _, ends = jax.lax.scan(follow, start, length=1 + (self.steps != 1))
            return jax.tree.map(lambda each: each[-1], ends)

        ends, hansen, spare = jax.lax.map(from_start, self._form.starts(gram))
        elasticities = ends.params[:, : len(self.input_names())]
        return rank_solutions(
            params=ends.params,
            points=jax.vmap(chart.point)(ends.params),
            status=jnp.asarray(ends.status),
            criterion=hansen,
            admissible=((elasticities >= 0) & (elasticities <= 1)).all(axis=1),
            persistence=ends.params[:, -self.ar_order :].sum(axis=1),
            wants_root=True,
            accepted=not_rejected(hansen, spare, gmm.moments.instruments),
        )

    def refine(self, data: Equations, weights: Array, solution: Array) -> Estimate:
        gmm = self._gmm(data, weights)
        step, _ = gmm.solve(self.steps, self._first(gmm, solution))
        return self._restricted(step.minimum.estimate, data.fixed)

    def draw(self, data: Equations, weights: Array, solution: Array, max_steps: Array) -> Estimate:
        return self.refine(data, weights, solution)

    def infer(self, sample: Sample, data: Equations, solution: Array) -> Inference:
        gmm = self._gmm(data, sample.firm_weights())
        dynamic = self._infer_from(data, gmm, self._first(gmm, solution))
        kept = self._form.positions
        return dynamic._replace(
            estimate=self._restricted(dynamic.estimate, 0),
            influence=dynamic.influence[:, kept],
            cov=dynamic.cov[kept][:, kept],
        )

    def _conditions(
        self, data: Equations, weights: Array, solution: Array, move: Array, screening: bool
    ) -> Conditions:
        gmm = self._gmm(data, weights)
        chart = self._first_step(gmm, data.fixed)[1]
        # Only in levels without firm effects is the residual the innovation, plus noise.
        signed = len(self.free) if screening and self.equations == "levels" else 0
        point = chart.point(solution) + move
        return conditions_of(self._form, gmm, data.fixed, chart, signed, point, screening)

    @property
    def _bound_names(self) -> Sequence[str]:
        return self.parameter_names()

    def _efficient(self, data: Equations, weights: Array) -> Reweighted:
        gmm, found = self._gmm(data, weights), self.search(data, weights)
        assert found is not None
        return gmm.solve(self.steps, self._first(gmm, found.params[0]))[1]

    def _at(
        self, data: Equations, weighting: Array | None, at: Array, weights: Array
    ) -> tuple[Array, Array]:
        return super()._at(data, weighting, self._form.coefficients(at), weights)

    def _first_step(self, gmm: GMM, fixed: int) -> tuple[Array, Chart]:
        """Its criterion's matrix once the intercepts are out, and the units that suit it."""
        curvature = gmm.cross.T @ solve_gram(gmm.gram, gmm.cross, jnp.diagonal(gmm.gram))[0]
        gram = partial_out(curvature, fixed).rest
        return gram, self._form.problem(gram, jnp.diagonal(curvature)[fixed:]).chart

    def _gmm(self, data: Equations, weights: Array) -> GMM:
        minimise = partial(_minimise, self._form, data.fixed)
        return GMM.build(data.under(weights), weights, minimise, data.sampling)

    def _first(self, gmm: GMM, params: Array) -> Step:
        dynamic = self._form.coefficients(params)
        return gmm.first(jnp.pad(dynamic, (gmm.cross.shape[1] - 1 - len(dynamic), 0)))

    def _restricted(self, estimate: Estimate, fixed: int) -> Estimate:
        kept = fixed + self._form.positions
        identified = jnp.asarray(estimate.identified)[kept]
        return Estimate(estimate.params[kept], estimate.status, identified)

    @property
    def _form(self) -> QuasiDifference:
        return QuasiDifference(len(self.parameter_names()) - self.ar_order, self.ar_order)

    @property
    def _order(self) -> int:
        return self.ar_order

    @property
    def _equations(self) -> Literal["levels", "difference", "system"]:
        return self.equations

    @property
    def _first_lags(self) -> dict[str, int]:
        lags = super()._first_lags | {self.output: self.ar_order + 2}
        return {name: lag - (self.equations == "levels") for name, lag in lags.items()}

    @property
    def _groups(self) -> tuple[Group, ...]:
        if self.equations != "levels":
            return super()._groups
        words = ("level", "passthru")
        return tuple(
            each._replace(lags=(*(x for x in each.lags if x not in words), *words))
            for each in super()._groups
        )


def _minimise(
    form: QuasiDifference, fixed: int, curvature: Array, start: Array | None
) -> GMMMinimum:
    """The `Minimiser` that leaves the first `fixed` coefficients free and restricts the others."""
    assert start is not None
    slopes, kept, rest = partial_out(curvature, fixed)
    problem = form.problem(rest, jnp.diagonal(curvature)[fixed:])
    params, status, curved, *_ = _SOLVER.run(problem, start[fixed + form.positions]).estimate
    dynamic = form.coefficients(params)
    along = block_diag(jnp.eye(fixed), jax.jacfwd(form.coefficients)(params))
    normal = along.T @ curvature[:-1, :-1] @ along
    inverse, varies = solve_gram(normal, along.T, jnp.diagonal(normal))

    free = np.eye(len(along))[np.append(np.arange(fixed), fixed + form.positions)]
    identified = free.T @ ~(jnp.append(kept, curved) & varies) == 0
    coefficients = jnp.append(slopes @ jnp.append(-dynamic, 1), dynamic)
    return GMMMinimum(Estimate(coefficients, status, identified), along @ inverse)
