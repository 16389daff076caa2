"""Searching, solving and weighting a last stage: least squares, a root, or efficient GMM."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics.conditions import for_wanted
from jaxprod.numerics.estimate import Estimate, Solutions, is_usable
from jaxprod.numerics.inference import Inference, chi_squared, clustered_with_tests
from jaxprod.numerics.sampling import Sampling
from jaxprod.numerics.search import not_rejected, rank_solutions
from jaxprod.numerics.solver import MAX_STEPS, Chart, Solver
from jaxprod.numerics.status import Status
from jaxprod.parts.last_stage.evaluation import Evaluated
from jaxprod.parts.last_stage.residuals import Weighting
from jaxprod.parts.last_stage.stage import LastStage, Point, Statement
from jaxprod.parts.last_stage.two_steps import End, FirstStep, search_in_two_steps
from jaxprod.parts.last_stage.weighting import by_formula, efficient, first_weighting

Result = TypeVar("Result")
# From the chart to starts x d coefficients.
Starts: TypeAlias = Callable[[Chart], Array]

# At an end where one control moves productivity by this many times its spread under least squares,
# a dummy's group has a stretch of the law's polynomial to itself. That solves nothing.
_REMOTE_CONTROL = 2


@dataclass(frozen=True)
class StageSolver:
    """The state of its estimates is the stage's d coefficients, then the q linear ones.

    Without `keeps_state` there is none, and the d coefficients are the last of the parameters.
    """

    parameters: int  # how many there are
    places: tuple[int | None, ...]  # for each coefficient, the parameter that it is
    elasticities: tuple[int, ...]  # the parameters that are
    controls: tuple[int, ...] = ()  # the coefficients that are
    keeps_state: bool = True
    keeps_first_step: bool = False  # see `Solutions`
    continuously_updated: bool = False
    jaxopt: bool = False
    bounds: tuple[tuple[float, float], ...] | None = None

    def search(self, statement: Statement, weights: Array, starts: Starts) -> Solutions:
        """Descend from each of the starts, and rank the solutions that are reached."""
        stage = statement(weights)
        if not stage.overidentified:
            return self.search_once(stage, starts)
        evaluated = self._evaluated(stage)
        ends, first, lowest = self._in_two_steps(statement, weights, evaluated, starts)
        hansen = first.tested_criterion * weights.sum()
        plain = evaluated.plain_weighting()
        assert plain is not None
        spare = stage.on_rows().spare_moments(plain, stage.unknowns)
        accepted = not_rejected(hansen, spare, stage.instruments)
        first_step = lowest * stage.scale if self.keeps_first_step else None
        return self._ranked(evaluated, ends, hansen, accepted, first_step, first)

    def search_once(self, stage: LastStage, starts: Starts) -> Solutions:
        """`search` for a stage with no spare moments, which needs no second step."""
        evaluated = self._evaluated(stage)
        weighting = evaluated.plain_weighting()
        points = starts(stage.coordinates.chart)
        ends = _each(evaluated, lambda own: self._descend(evaluated, weighting, None, own), points)
        return self._ranked(evaluated, ends, ends.criterion * stage.scale)

    def draw(
        self,
        statement: Statement,
        weights: Array,
        offset: Array | None,
        solution: Array,
        max_steps: Array,
        weighting: Weighting | None = None,
    ) -> Estimate:
        """Follow the sample's `solution`. `offset` is what `recentring` gave."""
        stage = statement(weights)
        if not stage.overidentified:
            return self.draw_once(stage, solution, max_steps)
        evaluated = self._evaluated(stage)
        weighting = weighting or self._efficient(statement, weights, evaluated, offset, solution)[1]
        end = self._descend(evaluated, weighting, offset, solution, max_steps)
        return self._reported(evaluated, end)[0]

    def draw_once(self, stage: LastStage, solution: Array, max_steps: Array) -> Estimate:
        """`draw` for a stage with no spare moments."""
        evaluated = self._evaluated(stage)
        weighting = evaluated.plain_weighting()
        problem = evaluated.near_root(weighting)
        found = self._solver(stage).run(problem, self.coefficients(solution), max_steps)
        end = End(*found, evaluated.linear(weighting, None, found.estimate.params))
        return self._reported(evaluated, end)[0]

    def recentring(self, stage: LastStage, solution: Array) -> Array:
        """The sample's moments at the estimate. With spare ones they are not 0."""
        return stage.on_rows().moments(*jnp.split(self.point(stage, solution), [stage.unknowns]))

    def first_step_of(self, statement: Statement, weights: Array, solution: Array) -> FirstStep:
        """For a solution with spare moments, without a search."""
        evaluated = self._evaluated(stage := statement(weights))
        first, weighting = self._efficient(statement, weights, evaluated, None, solution)
        end = tested = self._descend(evaluated, weighting, None, solution)
        if stage.sampling.counts_copies:
            samplings = [stage.sampling.for_errors]
            (other,) = self._weightings(statement, weights, evaluated, first, samplings)
            tested = self._descend(evaluated, other, None, solution)
        return jax.lax.stop_gradient(FirstStep(first, weighting, end.hessian, tested.criterion))

    def refine(
        self, stage: LastStage, weights: Array, solution: Array, first: FirstStep | None
    ) -> tuple[Estimate, Point, Array]:
        """A solution as a differentiable function of the weights; its point; and its criterion.

        GMM's efficient weights are a constant, unless the stage has a `variance`. Then they move
        with the first step and with the firms, so derivatives hold Windmeijer's correction.
        """
        evaluated = Evaluated.plainly(stage)
        weighting = evaluated.plain_weighting()
        if first is not None and stage.variance is None:
            weighting = first.weighting
        elif first is not None and weighting is not None:
            moved = self.point(stage, self._confirm(evaluated, weighting, first.solution).solution)
            weighting = by_formula(stage, weights, weighting, moved, stage.sampling)
        end = self._confirm(evaluated, weighting, solution, first and first.hessian)
        return *self._reported(evaluated, end), end.criterion

    def infer(
        self,
        statement: Statement,
        sampled: Array,
        solution: Array,
        first: FirstStep | None,
        factor: Array,
    ) -> Inference:
        """Under the sample's weights: clustered errors through every stage, and Hansen's test."""

        def outputs(weights: Array) -> tuple[Estimate, Mapping[str, Array], tuple[Array, ...]]:
            own = statement(weights)
            estimate, point, criterion = self.refine(own, weights, solution, first)
            return estimate, own.reports.tested(point), (point.x, point.linear, criterion)

        stage = statement(sampled)
        inference, (x, linear, criterion) = clustered_with_tests(
            outputs, sampled, factor, stage.sampling
        )
        tests = OrderedDict()
        if first is not None:
            spare = stage.on_rows().spare_moments(first.weighting, stage.unknowns)
            criterion = first.tested_criterion if stage.sampling.counts_copies else criterion
            tests["hansen"] = chi_squared(criterion * sampled.sum(), spare)
        tests.update(inference.tests)
        statistics, by_row = stage.reports.details(stage.point(x, linear))
        arrays = {"pairs": stage.pairs, **by_row}
        return inference._replace(tests=tests, statistics=statistics, arrays=arrays)

    def first_step(self, stage: LastStage, start: Array) -> tuple[Estimate, Point]:
        """The minimum near `start`, under the weights of two-stage least squares."""
        evaluated = self._evaluated(stage)
        end = self._descend(evaluated, evaluated.plain_weighting(), None, start)
        return self._reported(evaluated, end)

    def point(self, stage: LastStage, solution: Array) -> Array:
        """A solution in the chart, then its linear coefficients."""
        x = stage.coordinates.chart.point(self.coefficients(solution))
        return jnp.append(x, solution[stage.unknowns : stage.unknowns + stage.linear])

    def coefficients(self, solution: Array) -> Array:
        """The d that a solution holds."""
        count = len(self.places)
        return solution[:count] if self.keeps_state else solution[len(solution) - count :]

    def _evaluated(self, stage: LastStage) -> Evaluated:
        # As a cross-check, jaxopt shares nothing with the fast ways.
        plain = self.jaxopt or self.continuously_updated
        return Evaluated.plainly(stage) if plain else Evaluated.quickly(stage)

    def _in_two_steps(
        self, statement: Statement, weights: Array, evaluated: Evaluated, starts: Starts
    ) -> tuple[End, FirstStep, Array]:
        stage, sampling = evaluated.stage, evaluated.stage.sampling
        chart = stage.coordinates.chart
        samplings = [sampling, sampling.for_errors][: 1 + sampling.counts_copies]

        def descend(points: Array, wanted: Array, weighting: Callable[[Array], Weighting]) -> End:
            def one(number: Array, start: Array, goes: Array) -> End:
                return self._descend(evaluated, weighting(number), None, start, MAX_STEPS * goes)

            return _each(evaluated, one, jnp.arange(len(points)), points, wanted, wanted=wanted)

        def weigh(solution: Array) -> list[Weighting]:
            return self._weightings(statement, weights, evaluated, solution, samplings)

        def judge(ends: End) -> tuple[Array, Array]:
            points = jax.vmap(chart.point)(ends.estimate.params)
            return points, self._unless_remote(chart, points, ends.estimate.status)

        plain = first_weighting(evaluated, self.continuously_updated)
        return search_in_two_steps(descend, weigh, judge, starts(chart), plain, len(samplings) > 1)

    def _efficient(
        self,
        statement: Statement,
        weights: Array,
        evaluated: Evaluated,
        offset: Array | None,
        start: Array,
    ) -> tuple[Array, Weighting]:
        """The first step's minimum near `start`, and the weights that it gives."""
        first = self._descend(evaluated, evaluated.plain_weighting(), offset, start).solution
        samplings = [evaluated.stage.sampling]
        return first, self._weightings(statement, weights, evaluated, first, samplings)[0]

    def _weightings(
        self,
        statement: Statement,
        weights: Array,
        evaluated: Evaluated,
        first: Array,
        samplings: list[Sampling],
    ) -> list[Weighting]:
        point = self.point(evaluated.stage, first)
        return efficient(statement, weights, evaluated, point, samplings, self.continuously_updated)

    def _descend(
        self,
        evaluated: Evaluated,
        weighting: Weighting | None,
        offset: Array | None,
        start: Array,
        max_steps: ArrayLike = MAX_STEPS,
    ) -> End:
        problem, solver = evaluated.problem(weighting, offset), self._solver(evaluated.stage)
        found = solver.run(problem, self.coefficients(start), max_steps)
        return End(*found, evaluated.linear(weighting, offset, found.estimate.params))

    def _confirm(
        self,
        evaluated: Evaluated,
        weighting: Weighting | None,
        solution: Array,
        hessian: Array | None = None,
    ) -> End:
        """On the rows, whichever way the solution was found."""
        problem, solver = evaluated.problem(weighting, None), self._solver(evaluated.stage)
        found = solver.refine(problem, self.coefficients(solution), hessian)
        return End(*found, evaluated.linear(weighting, None, found.estimate.params))

    def _solver(self, stage: LastStage) -> Solver:
        wants_root = bool(stage.instruments) and not stage.overidentified
        return Solver(wants_root, self.jaxopt, self.bounds)

    def _reported(self, evaluated: Evaluated, end: End) -> tuple[Estimate, Point]:
        """The estimate of the parameters."""
        stage, found = evaluated.stage, end.estimate
        point = evaluated.point(found.params, end.linear)
        # Parameters x coefficients: which is which.
        same = np.equal.outer(np.arange(self.parameters), np.array(self.places, float))
        flat = jnp.logical_not(found.identified)
        if stage.instruments == stage.unknowns and (plain := evaluated.plain_weighting()):
            # Each coefficient has one instrument, and a redundant one is the better diagnosis.
            flat = jnp.where(plain.kept.all(), flat, ~plain.kept)
        named = (same & flat).any(axis=1)
        # A flat coefficient that has no name leaves every parameter in doubt.
        curved = ~jnp.where(named.any(), named, flat.any())
        estimate = Estimate(
            stage.reports.params(point),
            jnp.where(is_usable(stage.status), found.status, stage.status),
            # Once the data fail to identify something, the solver's own diagnosis means nothing.
            jnp.where(jnp.all(stage.identified), curved, stage.identified),
            (same & found.at_bound).any(axis=1),
            end.solution if self.keeps_state else None,
        )
        return estimate.settled(), point

    def _unless_remote(self, chart: Chart, points: Array, status: ArrayLike) -> Array:
        """Each end's status. One with a remote control counts as lost, unless no other is left.

        Whether a start gets there is chance, and changes even with the order of the variables.
        """
        if not self.controls:
            return jnp.asarray(status)
        own = chart.matrix[np.array(self.controls)]
        moves = points @ own.T / jnp.linalg.norm(own, axis=1)
        remote = (jnp.abs(moves) > _REMOTE_CONTROL).any(axis=1)
        return jnp.where(remote & (is_usable(status) & ~remote).any(), Status.NOT_CONVERGED, status)

    def _ranked(
        self,
        evaluated: Evaluated,
        ends: End,
        criterion: Array,
        accepted: Array | bool = True,
        first_step: Array | None = None,
        first: FirstStep | None = None,
    ) -> Solutions:
        stage = evaluated.stage

        def reported(end: End) -> tuple[Estimate, Array, Array]:
            estimate, point = self._reported(evaluated, end)
            return estimate, point.x, stage.reports.persistence(point)

        estimates, points, persistence = _each(evaluated, reported, ends)
        elasticities = estimates.params[:, np.array(self.elasticities, int)]
        return rank_solutions(
            params=estimates.params,
            points=points,
            status=self._unless_remote(stage.coordinates.chart, points, estimates.status),
            criterion=criterion,
            admissible=((elasticities >= 0) & (elasticities <= 1)).all(axis=1),
            persistence=persistence,
            wants_root=bool(stage.instruments),
            accepted=accepted,
            state=estimates.state,
            first_step=first_step,
            groundwork=first,
        )


def _each(
    evaluated: Evaluated,
    function: Callable[..., Result],
    *arguments: object,
    wanted: Array | None = None,
) -> Result:
    """Side by side if an evaluation is small, and else in turn."""
    if evaluated.is_free_of_rows:
        return jax.vmap(function)(*arguments)
    if wanted is None:
        return jax.lax.map(lambda each: function(*each), arguments)
    return for_wanted(function, wanted, *arguments)
