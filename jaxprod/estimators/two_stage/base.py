"""Searching, solving and weighting a last stage, for any estimator that can state one."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprod.data.sample import Sample
from jaxprod.estimators.base import Estimator
from jaxprod.estimators.two_stage.markov_fit import MarkovFit
from jaxprod.estimators.two_stage.stage import Report, Stage, Weighting
from jaxprod.numerics.estimate import Estimate, Solutions, is_usable
from jaxprod.numerics.inference import Inference, chi_squared, clustered_with_tests
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.search import not_rejected, rank_solutions, starting_values
from jaxprod.numerics.solver import MAX_STEPS, Solver
from jaxprod.results.fit import Fit

# Each start iterates on the rows, so there are fewer than on power sums.
_STARTS_PER_ELASTICITY = 16
# This many of the first step's minima, the lowest, go on to a second step.
_SECOND_STEPS = 4

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Prepared(NamedTuple):
    """An estimator's own data and, in a bootstrap, the sample's moments at the estimate."""

    own: Any
    offset: Array | None = None


class _End(NamedTuple):
    estimate: Estimate
    criterion: Array
    point: Array
    report: Report


def _if_on_rows(method: _Method) -> _Method:
    """Leave the method to the next base class, for a model that has no stage on the rows."""

    @wraps(method)
    def chosen(model: "TwoStageEstimator", *arguments: Any, **options: Any) -> Any:
        if model._on_rows:
            return method(model, *arguments, **options)
        return getattr(super(TwoStageEstimator, model), method.__name__)(*arguments, **options)

    return cast(_Method, chosen)


@dataclass(frozen=True, kw_only=True)
class TwoStageEstimator(Estimator):
    """Least squares, a root or efficient GMM on the rows, as its `Stage` calls for.

    The state of its estimates is the stage's d coefficients, then the q linear ones.
    """

    result_type: ClassVar[type[Fit]] = MarkovFit
    lost_pairs: ClassVar[str] = "second stage: a lag, an instrument or a shifter is missing"

    @abstractmethod
    def _arrange(self, sample: Sample) -> Any:
        """Whatever no weight changes."""

    @abstractmethod
    def _stage(self, data: Any, weights: Array) -> Stage:
        """Solve the earlier stages, and state the last."""

    @property
    @abstractmethod
    def _searched(self) -> Sequence[str]:
        """The names of the leading coefficients, which are elasticities and vary over starts."""

    @property
    def _solved_names(self) -> Sequence[str]:
        """The names of the leading coefficients that are parameters too."""
        return self._searched

    @property
    def _on_rows(self) -> bool:
        """False for a model that another base class estimates."""
        return True

    @property
    def _continuously_updated(self) -> bool:
        return False

    def _solver_for(self, wants_root: bool) -> Solver:
        return Solver(wants_root)

    def _starts(self, stage: Stage) -> Array:
        return starting_values(stage.chart, len(self._searched), _STARTS_PER_ELASTICITY)

    def _identified(self, flags: Mapping[str, Array]) -> Array:
        """For each parameter, from the flags of the coefficients that have one."""
        return jnp.array([flags.get(name, True) for name in self.parameter_names()])

    @_if_on_rows
    def prepare(self, sample: Sample) -> Any:
        return Prepared(self._arrange(sample))

    @_if_on_rows
    def centre_draws(self, data: Any, solution: Array) -> Any:
        stage = self._stage(data.own, jnp.ones(data.own.sample.nfirms))
        if not stage.overidentified:
            return data
        size = len(stage.chart.centre)
        return data._replace(
            offset=stage.moments(stage.chart.point(solution[:size]), solution[size:])
        )

    @_if_on_rows
    def estimate(self, data: Any, weights: Array) -> Estimate:
        found = self.search(*jax.lax.stop_gradient((data, weights)))
        assert found is not None
        return self.refine(data, weights, found.solution[0])

    @_if_on_rows
    def search(self, data: Any, weights: Array) -> Solutions | None:
        stage = self._stage(data.own, weights)
        plain = stage.plain_weighting()
        ends = jax.lax.map(lambda start: self._run(stage, plain, None, start), self._starts(stage))
        if not stage.overidentified:
            rows = data.own.pairs.mask.sum() * data.own.frame.unit**2
            return self._ranked(ends, ends.criterion * rows, plain is not None, True)

        first = self._ranked(ends, ends.criterion, False, True)
        lowest = jnp.argsort(~first.distinct, stable=True)[:_SECOND_STEPS]
        # Entries that are no solution of their own repeat the best, and so drop out below.
        starts = first.solution[jnp.where(first.distinct[lowest], lowest, 0)]

        def follow(start: Array, _: None) -> tuple[Array, _End]:
            end = self._run(stage, self._efficient(data, weights, stage, start), None, start)
            return end.estimate.solution, end

        def second_step(start: Array) -> _End:
            # Going again from the end gives what a fit or a draw will reach from there.
            return jax.tree.map(lambda each: each[-1], jax.lax.scan(follow, start, length=2)[1])

        ends = jax.lax.map(second_step, starts)
        hansen = ends.criterion * weights.sum()
        assert plain is not None
        accepted = not_rejected(hansen, _spare(stage, plain), len(plain.kept))
        return self._ranked(ends, hansen, True, accepted)

    @_if_on_rows
    def refine(self, data: Any, weights: Array, solution: Array) -> Estimate:
        weighting = self._fixed_weighting(*jax.lax.stop_gradient((data, weights)), solution)
        return self._confirm(data, weights, weighting, solution).estimate

    @_if_on_rows
    def cpu_batch(self) -> int:
        return 8

    @_if_on_rows
    def step_budgets(self) -> tuple[int, ...]:
        # Small batches wait little for their slowest draw, so starting it again does not pay.
        return (60,)

    @_if_on_rows
    def draw(self, data: Any, weights: Array, solution: Array, max_steps: Array) -> Estimate:
        stage = self._stage(data.own, weights)
        weighting = stage.plain_weighting()
        if stage.overidentified:
            weighting = self._efficient(data, weights, stage, solution)
        return self._run(stage, weighting, data.offset, solution, max_steps).estimate

    @_if_on_rows
    def infer(self, sample: Sample, data: Any, solution: Array) -> Inference:
        ones = jnp.ones(sample.nfirms)
        weighting = self._fixed_weighting(data, ones, solution)

        def outputs(weights: Array) -> tuple[Estimate, Mapping[str, Array], _End]:
            end = self._confirm(data, weights, weighting, solution)
            return end.estimate, end.report.tested, end

        inference, end = clustered_with_tests(outputs, ones, self.small_sample_factor(sample))
        tests = OrderedDict()
        if weighting is not None:
            spare = _spare(self._stage(data.own, ones), weighting)
            tests["hansen"] = chi_squared(end.criterion * sample.nfirms, spare)
        tests.update(inference.tests)
        arrays = {"pairs": data.own.pairs.mask.sum(), **end.report.arrays}
        return inference._replace(tests=tests, arrays=arrays)

    @_if_on_rows
    def criterion_names(self) -> Sequence[str]:
        return self._solved_names

    @_if_on_rows
    def criterion(self, data: Any, solution: Array) -> Callable[[Array], Array]:
        ones = jnp.ones(data.own.sample.nfirms)
        stage, efficient = self._stage(data.own, ones), self._fixed_weighting(data, ones, solution)
        problem = stage.problem(efficient or stage.plain_weighting(), None)
        scale = len(ones) if efficient else data.own.pairs.mask.sum() * data.own.frame.unit**2
        size = len(stage.chart.centre)
        return lambda other: scale * problem.criterion(problem.chart.point(other[:size]))

    def _fixed_weighting(self, data: Prepared, weights: Array, solution: Array) -> Weighting | None:
        """The efficient weights, which standard errors treat as known; None if none are needed."""
        stage = self._stage(data.own, weights)
        return self._efficient(data, weights, stage, solution) if stage.overidentified else None

    def _efficient(self, data: Prepared, weights: Array, stage: Stage, start: Array) -> Weighting:
        """Weights from the first step's minimum near `start`.

        The variance is that of the moments' derivatives in the firms' weights. So it is clustered,
        and allows for every earlier stage.
        """
        plain = stage.plain_weighting()
        assert plain is not None
        first, size = self._run(stage, plain, data.offset, start), len(stage.chart.centre)
        linear = first.estimate.solution[size:]

        def influence(x: Array) -> Array:
            return jax.jacrev(lambda each: self._stage(data.own, each).moments(x, linear))(weights)

        scaled = weights * weights.sum()
        if self._continuously_updated:
            changes = jnp.moveaxis(jax.jacfwd(influence)(first.point), 2, 0)
            both = jnp.concatenate([influence(first.point)[None], changes])
            return Weighting(jnp.tensordot(both * scaled, both, (2, 2)), plain.kept, first.point)
        variance = (influence(first.point) * scaled) @ influence(first.point).T
        yardstick = jnp.where(plain.kept, jnp.diagonal(variance), jnp.inf)
        return Weighting(*solve_gram(variance, jnp.eye(len(variance)), yardstick))

    def _run(
        self,
        stage: Stage,
        weighting: Weighting | None,
        offset: Array | None,
        start: Array,
        max_steps: ArrayLike = MAX_STEPS,
    ) -> _End:
        solver, size = self._solver_of(stage), len(stage.chart.centre)
        # As a cross-check, jaxopt shares nothing with the fast path.
        problem = (stage.problem if solver.jaxopt else stage.fast_problem)(weighting, offset)
        solved = solver.run(problem, start[:size], max_steps)
        return self._end(stage, weighting, offset, *solved)

    def _confirm(
        self, data: Prepared, weights: Array, weighting: Weighting | None, solution: Array
    ) -> _End:
        stage = self._stage(data.own, weights)
        weighting = weighting or stage.plain_weighting()
        problem, size = stage.problem(weighting, None), len(stage.chart.centre)
        solved = self._solver_of(stage).refine(problem, solution[:size])
        return self._end(stage, weighting, None, *solved)

    def _solver_of(self, stage: Stage) -> Solver:
        return self._solver_for(stage.instruments is not None and not stage.overidentified)

    def _end(
        self,
        stage: Stage,
        weighting: Weighting | None,
        offset: Array | None,
        solved: Estimate,
        criterion: Array,
    ) -> _End:
        x = stage.chart.point(solved.params)
        linear = stage.coefficients(weighting, offset, x)
        report = stage.report(x, linear)
        names, size = self._solved_names, len(x)
        links = np.array([[name == each for each in names] for name in self.parameter_names()])
        links = np.pad(links, ((0, 0), (0, size - len(names))))
        flat = jnp.logical_not(solved.identified)
        # A flat coefficient that has no name leaves every parameter in doubt.
        curved = ~jnp.where((links & flat).any(), (links & flat).any(axis=1), flat.any())
        estimate = Estimate(
            report.params,
            jnp.where(is_usable(stage.status), solved.status, stage.status),
            jnp.where(jnp.all(stage.identified), curved, stage.identified),
            (links & solved.at_bound).any(axis=1),
            jnp.append(solved.params, linear),
        )
        return _End(estimate.settled(), criterion, x, report)

    def _ranked(
        self, ends: _End, criterion: Array, wants_root: bool, accepted: Array | bool
    ) -> Solutions:
        names = list(self.parameter_names())
        elasticities = ends.estimate.params[
            :, np.array([names.index(n) for n in self.input_names()])
        ]
        return rank_solutions(
            params=ends.estimate.params,
            points=ends.point,
            status=jnp.asarray(ends.estimate.status),
            criterion=criterion,
            admissible=((elasticities >= 0) & (elasticities <= 1)).all(axis=1),
            persistence=ends.report.persistence,
            wants_root=wants_root,
            accepted=accepted,
            state=ends.estimate.state,
        )


def _spare(stage: Stage, weighting: Weighting) -> Array:
    """The degrees of freedom of Hansen's test."""
    assert stage.instruments is not None
    x = jnp.zeros(len(stage.chart.centre))
    unknown = len(x) - jnp.sum(jnp.broadcast_to(stage.idle, len(x)))
    columns = stage.columns(x)[1:] @ (stage.instruments * stage.shares).T
    form = columns @ weighting.solve(x, columns.T)
    linear = solve_gram(form, jnp.zeros(len(form)), jnp.diagonal(form))[1].sum() if len(form) else 0
    return weighting.kept.sum() - unknown - linear
