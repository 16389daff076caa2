"""The fast path of the proxy methods: a Cobb-Douglas, and polynomials in both stages."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.production import ProductionEstimator
from jaxprod.estimators.proxy.data import ProxyData
from jaxprod.estimators.proxy.law_of_motion import Implied, Law, RowLaw, SumLaw
from jaxprod.estimators.requirements import require_consecutive, require_rows
from jaxprod.estimators.solver_options import (
    Bounds,
    Start,
    check_bounds,
    check_start,
    check_start_within,
)
from jaxprod.estimators.two_stage.law import HIGHEST_DEGREE
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.polynomial import term_count
from jaxprod.numerics.search import rank_solutions, starting_values
from jaxprod.numerics.solver import Problem, Solver
from jaxprod.options import check_choice, check_integer

MOST_SIEVE_TERMS = 2000
# With more terms than this in the power sums, the rows are the cheaper way.
_MOST_POWER_TERMS = 1000
# Starts run this many at a time on the rows, which bounds their memory.
_ROW_WISE_STARTS = 8


class _Stages(NamedTuple):
    """A solved first stage, and the second stage that follows from it."""

    early: Array  # the coefficients that the first stage settles
    identified: Array
    problem: Problem
    rows: RowLaw

    def join(self, second: Estimate) -> Estimate:
        before = (len(self.early), 0)
        # Once the data fail to identify something, the solver's own diagnosis means nothing.
        curved = jnp.pad(second.identified, before, constant_values=True)
        return Estimate(
            params=jnp.append(self.early, second.params),
            status=second.status,
            identified=jnp.where(self.identified.all(), curved, self.identified),
            at_bound=jnp.pad(second.at_bound, before),
        ).settled()


@dataclass(frozen=True, kw_only=True)
class PlainProxy(ProductionEstimator):
    """A two-stage control-function estimator."""

    proxy: Sequence[str] = role("log of a choice that rises with productivity", least=1, logs=True)
    degree: int = option(3, "degree of the first stage's complete polynomial")
    markov_degree: int = option(3, "degree of productivity's law of motion")
    start: Start = option(None, "solve from these second-stage coefficients, without a search")
    bounds: Bounds = option(None, "lower and upper limits of the second-stage coefficients")
    solver: Literal["newton", "jaxopt"] | None = option(
        None, "newton, unless bounds call for jaxopt"
    )

    handles_time_effects: ClassVar[bool] = True
    identification_advice: ClassVar[str] = (
        "Look for a variable that is constant or a combination of others, a free input that the "
        "state and the proxy determine, or a proxy that does not vary apart from the inputs."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("degree", check_integer("degree", self.degree, 1))
        markov = check_integer("markov_degree", self.markov_degree, 1, HIGHEST_DEGREE)
        self._store("markov_degree", markov)
        self._check_parts()
        check_choice("solver", self.solver, (None, "newton", "jaxopt"))
        if not (self.state or self._uses_moments):
            raise OptionError(f"{type(self).__name__} needs at least one state input.")
        if self._sieve_terms > MOST_SIEVE_TERMS:
            raise OptionError(
                f"degree={self.degree} gives {self._sieve_terms:,} polynomial terms, and the limit "
                f"is {MOST_SIEVE_TERMS:,}. Lower the degree."
            )
        names = self._coefficient_names
        start, bounds = check_start(self.start, names), check_bounds(self.bounds, names)
        if start and bounds:
            check_start_within(start, bounds, names)
        if bounds and self.solver == "newton":
            raise OptionError('solver="newton" takes no bounds. Leave solver out to use jaxopt.')
        self._store("start", start)
        self._store("bounds", bounds)

    def check(self, sample: Sample) -> None:
        dummies = self._time_dummy_count(sample)
        first = self._sieve_terms + dummies + self._early + len(self.controls)
        require_rows(int(np.sum(sample.mask)), first, "usable rows", "a lower degree")
        pairs = require_consecutive(sample, "the second stage")
        second = len(self.parameter_names()) - self._early + self.markov_degree + max(dummies, 1)
        what = "usable rows that follow a usable row"
        require_rows(pairs, second, what, "a lower markov_degree")

    def later_losses(self, sample: Sample) -> Sequence[tuple[str, int]]:
        unlinked = len(sample.firm) - len(sample.linked)
        return [("second stage: no usable row one period earlier", unlinked)]

    def prepare(self, sample: Sample) -> ProxyData:
        return ProxyData.build(sample, self._time_dummies(sample), self.degree, self._uses_moments)

    def prepare_draws(self, data: ProxyData) -> ProxyData:
        regression = data.first.regression.with_blocks()
        return data._replace(first=data.first._replace(regression=regression))

    def estimate(self, data: ProxyData, weights: Array) -> Estimate:
        solutions = self.search(*jax.lax.stop_gradient((data, weights)))
        assert solutions is not None
        return self.refine(data, weights, solutions.params[0])

    def search(self, data: ProxyData, weights: Array) -> Solutions | None:
        stages, chart = self._stages(data, weights, self._uses_sums), data.first.chart
        inputs = len(self.input_names())
        starts = starting_values(chart, inputs - self._early)
        starts = jnp.array([self.start]) if self.start else starts
        together = len(starts) if self._uses_sums else min(len(starts), _ROW_WISE_STARTS)
        ends = jax.lax.map(
            lambda start: self._solver.run(stages.problem, start), starts, batch_size=together
        )
        found = jax.vmap(stages.join)(ends.estimate)
        points = jax.vmap(chart.point)(ends.estimate.params)
        elasticities = found.params[:, :inputs]
        return rank_solutions(
            params=found.params,
            points=points,
            status=jnp.asarray(found.status),
            criterion=ends.value * data.first.unit**2 * (weights @ data.pairs_per_firm),
            admissible=((elasticities >= 0) & (elasticities <= 1)).all(axis=1),
            persistence=stages.rows.persistence(points),
            wants_root=self._uses_moments,
        )

    def refine(self, data: ProxyData, weights: Array, solution: Array) -> Estimate:
        stages = self._stages(data, weights, sums=False)
        return stages.join(self._solver.refine(stages.problem, solution[self._early :]).estimate)

    def draw(self, data: ProxyData, weights: Array, solution: Array, max_steps: Array) -> Estimate:
        stages = self._stages(data, weights, self._uses_sums)
        solved = self._solver.run(stages.problem, solution[self._early :], max_steps)
        return stages.join(solved.estimate)

    def criterion_names(self) -> Sequence[str]:
        return self.parameter_names()[self._early :]

    def criterion(self, data: ProxyData, solution: Array) -> Callable[[Array], Array]:
        problem = self._stages(data, jnp.ones(len(data.pairs_per_firm)), sums=False).problem
        scale = data.first.unit**2 * data.pairs_per_firm.sum()
        return lambda other: scale * problem.criterion(problem.chart.point(other[self._early :]))

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        total = super().productivity(sample, params, residual=True)
        if residual:
            return total
        regression = self.prepare(sample).first.regression
        return total - regression.rows @ regression.solve(sample.firm_weights()).residual

    @property
    @abstractmethod
    def _uses_moments(self) -> bool:
        """Whether the second stage solves moments, and with them the free inputs' coefficients."""

    @abstractmethod
    def _implied(self, productivity: Array, noise: Array) -> Implied:
        """What the law of motion is fitted to."""

    @abstractmethod
    def _criterion(self, law: Law) -> tuple[jax.tree_util.Partial, Array]:
        """The second stage's criterion, and which coefficients it can identify."""

    def _stages(self, data: ProxyData, weights: Array, sums: bool) -> _Stages:
        first, pairs = data.first, data.pairs
        solved = first.regression.solve(weights)
        implied = self._implied(*first.implied(solved))
        shares = weights / (weights @ data.pairs_per_firm)
        rows = RowLaw.build(pairs, implied, shares)
        law = SumLaw.build(pairs, implied, shares, self.markov_degree) if sums else rows
        criterion, second = self._criterion(law)
        identified = jnp.append(_last(solved.kept, self._early), second)
        return _Stages(
            early=_last(solved.slopes, self._early),
            identified=jnp.where(data.identified.all(), identified, data.identified),
            problem=Problem(criterion, first.chart),
            rows=rows,
        )

    @property
    def _uses_sums(self) -> bool:
        terms = term_count(len(self.parameter_names()) - self._early, 2 * self.markov_degree)
        # As a cross-check, solver="jaxopt" shares nothing with the fast path.
        return terms <= _MOST_POWER_TERMS and self.solver != "jaxopt"

    @property
    def _early(self) -> int:
        """How many leading parameters the first stage settles."""
        return 0 if self._uses_moments else len(self.free)

    @abstractmethod
    def _check_parts(self) -> None:
        """Check a subclass's options, on which the next two depend."""

    @property
    @abstractmethod
    def _coefficient_names(self) -> Sequence[str]:
        """Those that the second stage solves for."""

    @property
    @abstractmethod
    def _sieve_terms(self) -> int:
        """How many terms the control function has."""

    @property
    def _solver(self) -> Solver:
        bounds = check_bounds(self.bounds, self._coefficient_names)
        return Solver(self._uses_moments, self.solver == "jaxopt" or bool(bounds), bounds)


def _last(values: Array, count: int) -> Array:
    return values[len(values) - count :]
