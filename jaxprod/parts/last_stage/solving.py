"""Searching, solving and weighting a last stage: least squares, a root, or efficient GMM."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics.estimate import Estimate, Solutions, is_usable
from jaxprod.numerics.inference import Inference, chi_squared, clustered_with_tests
from jaxprod.numerics.search import not_rejected, rank_solutions
from jaxprod.numerics.solver import MAX_STEPS, Chart, Minimised, Solver
from jaxprod.numerics.status import Status
from jaxprod.parts.last_stage.evaluation import Evaluated
from jaxprod.parts.last_stage.residuals import Weighting
from jaxprod.parts.last_stage.stage import LastStage, Point, Report

# From one weight per firm to the last stage, with the earlier stages solved.
Statement: TypeAlias = Callable[[Array], LastStage]
# From the chart to starts x d coefficients.
Starts: TypeAlias = Callable[[Chart], Array]

# This many of the first step's minima, the lowest, go on to a second step.
_SECOND_STEPS = 4
# At an end where one control moves productivity by this many times its spread under least squares,
# a dummy's group has a stretch of the law's polynomial to itself. That solves nothing.
_REMOTE_CONTROL = 2


class End(NamedTuple):
    """Where one descent ended."""

    estimate: Estimate
    criterion: Array
    point: Point
    report: Report


@dataclass(frozen=True)
class StageSolver:
    """The state of its estimates is the stage's d coefficients, then the q linear ones.

    Without `keeps_state` there is none, and the d coefficients are the last of the parameters.
    """

    parameters: int  # how many there are
    places: tuple[int | None, ...]  # for each leading coefficient, the parameter that it is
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
        ends = self._from_each(evaluated, starts)
        first = self._ranked(stage, ends, ends.criterion, wants_root=False)
        lowest = jnp.argsort(~first.distinct, stable=True)[:_SECOND_STEPS]
        # Entries that are no solution of their own repeat the best, and so drop out below.
        lowest = jnp.where(first.distinct[lowest], lowest, 0)
        minima = first.solution[lowest]

        def follow(start: Array, _: None) -> tuple[Array, End]:
            weighting = self._efficient(statement, weights, evaluated, None, start)
            end = self._descend(evaluated, weighting, None, start)
            return end.estimate.solution, end

        def second_step(start: Array) -> End:
            # Going again from the end gives what a fit or a draw will reach from there.
            end = jax.tree.map(lambda each: each[-1], jax.lax.scan(follow, start, length=2)[1])
            return end._replace(criterion=self._tested_criterion(statement, weights, stage, end))

        ends = jax.lax.map(second_step, minima)
        residuals = stage.on_rows()
        hansen = ends.criterion * weights.sum()
        plain = residuals.plain_weighting()
        assert plain is not None
        spare = residuals.spare_moments(plain, stage.unknowns)
        accepted = not_rejected(hansen, spare, stage.instruments)
        first_step = first.criterion[lowest] * _scale(stage) if self.keeps_first_step else None
        return self._ranked(stage, ends, hansen, True, accepted, first_step)

    def search_once(self, stage: LastStage, starts: Starts) -> Solutions:
        """`search` for a stage with no spare moments, which needs no second step."""
        ends = self._from_each(self._evaluated(stage), starts)
        return self._ranked(stage, ends, ends.criterion * _scale(stage), bool(stage.instruments))

    def draw(
        self,
        statement: Statement,
        weights: Array,
        offset: Array | None,
        solution: Array,
        max_steps: Array,
    ) -> Estimate:
        """Follow the sample's `solution`. `offset` is what `recentring` gave."""
        stage = statement(weights)
        if not stage.overidentified:
            return self.draw_once(stage, solution, max_steps)
        evaluated = self._evaluated(stage)
        weighting = self._efficient(statement, weights, evaluated, offset, solution)
        return self._descend(evaluated, weighting, offset, solution, max_steps).estimate

    def draw_once(self, stage: LastStage, solution: Array, max_steps: Array) -> Estimate:
        """`draw` for a stage with no spare moments."""
        evaluated = self._evaluated(stage)
        weighting = evaluated.plain_weighting()
        return self._descend(evaluated, weighting, None, solution, max_steps).estimate

    def recentring(self, stage: LastStage, solution: Array) -> Array | None:
        """The sample's moments at the estimate, if there are spare ones and so they are not 0."""
        if not stage.overidentified:
            return None
        x = stage.coordinates.chart.point(solution[: stage.unknowns])
        return stage.on_rows().moments(x, solution[stage.unknowns :])

    def refine(self, statement: Statement, weights: Array, solution: Array) -> Estimate:
        """A solution as a differentiable function of the weights."""
        fixed = jax.lax.stop_gradient(weights)
        weighting = self._weighting_of(statement, fixed, solution)
        stage = statement(weights)
        return self._confirm(stage, weighting(stage, weights), solution).estimate

    def infer(
        self, statement: Statement, sampled: Array, solution: Array, factor: Array
    ) -> Inference:
        """Under the sample's weights: clustered errors through every stage, and Hansen's test."""
        stage = statement(sampled)
        weighting = self._weighting_of(statement, sampled, solution)

        def outputs(
            weights: Array,
        ) -> tuple[Estimate, Mapping[str, Array], tuple[End, Weighting | None]]:
            own = statement(weights)
            end = self._confirm(own, efficient := weighting(own, weights), solution)
            return end.estimate, end.report.tested, (end, efficient)

        inference, (end, efficient) = clustered_with_tests(outputs, sampled, factor, stage.sampling)
        tests = OrderedDict()
        if efficient is not None:
            spare = stage.on_rows().spare_moments(efficient, stage.unknowns)
            criterion = self._tested_criterion(statement, sampled, stage, end)
            tests["hansen"] = chi_squared(criterion * sampled.sum(), spare)
        tests.update(inference.tests)
        by_row = {} if stage.by_row is None else stage.by_row(end.point)
        return inference._replace(tests=tests, arrays={"pairs": stage.pairs, **by_row})

    def criterion(
        self, statement: Statement, sampled: Array, solution: Array
    ) -> Callable[[Array], Array]:
        """What the search minimises, as a function of a solution near this one."""
        stage = statement(sampled)
        efficient = self.fixed_weighting(statement, sampled, stage, solution)
        evaluated = Evaluated.plainly(stage)
        problem = evaluated.problem(efficient or evaluated.plain_weighting(), None)
        scale = sampled.sum() if efficient else _scale(stage)

        def at(other: Array) -> Array:
            return scale * problem.criterion(problem.chart.point(self._coefficients(stage, other)))

        return at

    def first_step(self, stage: LastStage, start: Array) -> End:
        """The minimum near `start`, under the weights of two-stage least squares."""
        evaluated = self._evaluated(stage)
        return self._descend(evaluated, evaluated.plain_weighting(), None, start)

    def point(self, stage: LastStage, solution: Array) -> Array:
        """A solution in the chart, then its linear coefficients."""
        x = stage.coordinates.chart.point(self._coefficients(stage, solution))
        return jnp.append(x, solution[stage.unknowns : stage.unknowns + stage.linear])

    def _evaluated(self, stage: LastStage) -> Evaluated:
        # As a cross-check, jaxopt shares nothing with the fast ways.
        plain = self.jaxopt or self.continuously_updated
        return Evaluated.plainly(stage) if plain else Evaluated.quickly(stage)

    def _from_each(self, evaluated: Evaluated, starts: Starts) -> End:
        points = starts(evaluated.stage.coordinates.chart)
        weighting = evaluated.plain_weighting()

        def descend(start: Array) -> End:
            return self._descend(evaluated, weighting, None, start)

        if evaluated.is_free_of_rows:
            return jax.vmap(descend)(points)
        return jax.lax.map(descend, points)

    def _weighting_of(
        self, statement: Statement, sampled: Array, solution: Array
    ) -> Callable[[LastStage, Array], Weighting | None]:
        """The efficient weights, as a function of the firms' weights and of their stage.

        They are a constant, unless the stage has a `variance`. Then they move with the first step
        and with the firms, so derivatives hold Windmeijer's correction.
        """
        stage = statement(sampled)
        if stage.variance is None:
            fixed = self.fixed_weighting(statement, sampled, stage, solution)
            return lambda *_: fixed
        first = self.first_step(stage, solution)

        def weighting(own: LastStage, weights: Array) -> Weighting:
            point = self._confirm(own, None, first.estimate.solution).point
            return _by_formula(own, weights, point)

        return weighting

    def fixed_weighting(
        self, statement: Statement, weights: Array, stage: LastStage, solution: Array
    ) -> Weighting | None:
        """The efficient weights, which standard errors treat as known; None if none are needed."""
        if not stage.overidentified:
            return None
        weighting = self._efficient(statement, weights, self._evaluated(stage), None, solution)
        return jax.lax.stop_gradient(weighting)

    def _tested_criterion(
        self, statement: Statement, weights: Array, stage: LastStage, end: End
    ) -> Array:
        """That of Hansen's test, whose moments must be weighed by their true variance."""
        if not stage.sampling.counts_copies:
            return end.criterion
        evaluated = self._evaluated(stage._replace(sampling=stage.sampling.for_errors))
        weighting = self._efficient(statement, weights, evaluated, None, end.estimate.solution)
        return self._descend(evaluated, weighting, None, end.estimate.solution).criterion

    def _efficient(
        self,
        statement: Statement,
        weights: Array,
        evaluated: Evaluated,
        offset: Array | None,
        start: Array,
    ) -> Weighting:
        """Weights from the first step's minimum near `start`.

        The variance is that of the moments' derivatives in the firms' weights. So it is clustered,
        and allows for every earlier stage.
        """
        plain = evaluated.plain_weighting()
        assert plain is not None
        first = self._descend(evaluated, plain, offset, start).point
        if evaluated.stage.variance is not None:
            return _by_formula(evaluated.stage, weights, first)

        def influence(x: Array) -> Array:
            return jax.jacrev(lambda w: statement(w).on_rows().moments(x, first.linear))(weights)

        sampling = evaluated.stage.sampling
        at_first = influence(first.x)
        if self.continuously_updated:
            changes = jnp.moveaxis(jax.jacfwd(influence)(first.x), 2, 0)
            both = jnp.concatenate([at_first[None], changes])
            variance = weights.sum() * sampling.spread(both.reshape(-1, len(weights)), weights)
            return Weighting(variance.reshape(2 * both.shape[:2]), plain.kept, first.x)
        return plain.for_variance(weights.sum() * sampling.spread(at_first, weights))

    def _descend(
        self,
        evaluated: Evaluated,
        weighting: Weighting | None,
        offset: Array | None,
        start: Array,
        max_steps: ArrayLike = MAX_STEPS,
    ) -> End:
        stage = evaluated.stage
        problem = evaluated.problem(weighting, offset)
        solved = self._solver(stage).run(problem, self._coefficients(stage, start), max_steps)
        return self._end(evaluated, weighting, offset, solved)

    def _confirm(self, stage: LastStage, efficient: Weighting | None, solution: Array) -> End:
        """On the rows, whichever way the solution was found."""
        evaluated = Evaluated.plainly(stage)
        weighting = efficient or evaluated.plain_weighting()
        problem = evaluated.problem(weighting, None)
        solved = self._solver(stage).refine(problem, self._coefficients(stage, solution))
        return self._end(evaluated, weighting, None, solved)

    def _solver(self, stage: LastStage) -> Solver:
        wants_root = bool(stage.instruments) and not stage.overidentified
        return Solver(wants_root, self.jaxopt, self.bounds)

    def _coefficients(self, stage: LastStage, solution: Array) -> Array:
        return solution[: stage.unknowns] if self.keeps_state else solution[-stage.unknowns :]

    def _end(
        self,
        evaluated: Evaluated,
        weighting: Weighting | None,
        offset: Array | None,
        solved: Minimised,
    ) -> End:
        stage = evaluated.stage
        found = solved.estimate
        point = evaluated.point(weighting, offset, found.params)
        report = stage.report(point)

        # Parameters x coefficients: which is which.
        same = np.zeros((self.parameters, stage.unknowns), bool)
        for coefficient, parameter in enumerate(self.places):
            if parameter is not None:
                same[parameter, coefficient] = True
        flat = jnp.logical_not(found.identified)
        if weighting is not None and stage.instruments == stage.unknowns:
            # Each coefficient has one instrument, and a redundant one is the better diagnosis.
            flat = jnp.where(weighting.kept.all(), flat, ~weighting.kept)
        named = (same & flat).any(axis=1)
        # A flat coefficient that has no name leaves every parameter in doubt.
        curved = ~jnp.where(named.any(), named, flat.any())
        estimate = Estimate(
            report.params,
            jnp.where(is_usable(stage.status), found.status, stage.status),
            # Once the data fail to identify something, the solver's own diagnosis means nothing.
            jnp.where(jnp.all(stage.identified), curved, stage.identified),
            (same & found.at_bound).any(axis=1),
            jnp.append(found.params, point.linear) if self.keeps_state else None,
        )
        return End(estimate.settled(), solved.value, point, report)

    def _unless_remote(self, chart: Chart, ends: End) -> Array:
        """Each end's status. One with a remote control counts as lost, unless no other is left.

        Whether a start gets there is chance, and changes even with the order of the variables.
        """
        status = jnp.asarray(ends.estimate.status)
        if not self.controls:
            return status
        own = chart.matrix[np.array(self.controls)]
        moves = ends.point.x @ own.T / jnp.linalg.norm(own, axis=1)
        remote = (jnp.abs(moves) > _REMOTE_CONTROL).any(axis=1)
        return jnp.where(remote & (is_usable(status) & ~remote).any(), Status.NOT_CONVERGED, status)

    def _ranked(
        self,
        stage: LastStage,
        ends: End,
        criterion: Array,
        wants_root: bool,
        accepted: Array | bool = True,
        first_step: Array | None = None,
    ) -> Solutions:
        elasticities = ends.estimate.params[:, np.array(self.elasticities, int)]
        return rank_solutions(
            params=ends.estimate.params,
            points=ends.point.x,
            status=self._unless_remote(stage.coordinates.chart, ends),
            criterion=criterion,
            admissible=((elasticities >= 0) & (elasticities <= 1)).all(axis=1),
            persistence=ends.report.persistence,
            wants_root=wants_root,
            accepted=accepted,
            state=ends.estimate.state,
            first_step=first_step,
        )


def _by_formula(stage: LastStage, weights: Array, first: Point) -> Weighting:
    plain = stage.on_rows().plain_weighting()
    assert plain is not None
    assert stage.variance is not None
    return plain.for_variance(weights.sum() * stage.variance(stage.sampling, first.x, first.linear))


def _scale(stage: LastStage) -> Array:
    """From a mean in productivity's unit to a sum in the data's."""
    return stage.pairs * stage.coordinates.unit**2
