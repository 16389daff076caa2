"""The base of the estimators that state a last stage, and leave solving it to a `StageSolver`."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.padding import Ladder, Padding
from jaxprod.data.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.estimators.common.markov_fit import MarkovFit
from jaxprod.estimators.common.screened import ScreenedEstimator
from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.sampling import UNWEIGHTED, Sampling
from jaxprod.numerics.search import starting_values
from jaxprod.numerics.solver import Chart
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.by_sums import PowerSums
from jaxprod.parts.last_stage.conditions import Timing, conditions_at
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.residuals import Weighting
from jaxprod.parts.last_stage.solving import StageSolver, Statement
from jaxprod.parts.last_stage.stage import LastStage
from jaxprod.results.fit import Fit

STARTS_PER_ELASTICITY = 16
# With more, most draws take more steps than the usual first pass allows.
_FEW_UNKNOWNS = 7


class HasPairs(Protocol):
    """An estimator's own data."""

    @property
    def pairs(self) -> LaggedRows: ...


Data = TypeVar("Data", bound=HasPairs)


class Prepared(NamedTuple, Generic[Data]):
    """An estimator's own data and, in a bootstrap, the sample's moments at the estimate."""

    own: Data
    timing: Timing | None = None  # for the screens
    offset: Array | None = None
    sampling: Sampling = UNWEIGHTED

    @property
    def sampled(self) -> Array:
        """The weights of the sample itself."""
        weights = self.sampling.weights
        return jnp.ones(len(self.own.pairs.per_firm)) if weights is None else weights


@dataclass(frozen=True, kw_only=True)
class TwoStageEstimator(ScreenedEstimator, Generic[Data]):
    """Least squares, a root or efficient GMM, as its `LastStage` calls for."""

    result_type: ClassVar[type[Fit]] = MarkovFit

    @abstractmethod
    def _arrange(self, sample: Sample) -> Data:
        """Arrange the sample as this estimator's own data, doing all that no weight changes."""

    @abstractmethod
    def _last_stage(self, data: Data, weights: Array) -> LastStage:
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
    def _lost_pairs(self) -> str:
        """Why a usable row has no part in the last stage."""
        return "second stage: a lag, an instrument or a shifter is missing"

    @property
    def _solver(self) -> StageSolver:
        names = list(self.parameter_names())
        places = tuple(names.index(name) if name in names else None for name in self._solved_names)
        elasticities = tuple(map(names.index, self._elasticity_names))
        return StageSolver(len(names), places, elasticities, self._control_places)

    @property
    def _control_places(self) -> tuple[int, ...]:
        """The positions of the controls among the last stage's coefficients."""
        return tuple(map(list(self._solved_names).index, self.roles().get("controls", ())))

    @property
    def _takes_spells(self) -> bool:
        return not self.roles().get("observed")  # entry and exit are of whole firms

    @property
    def _padding(self) -> Padding:
        return Padding(Ladder.ROWS)

    @property
    def _tested_beside(self) -> Sequence[str]:
        return [name for name in self._solved_names if name in self.parameter_names()]

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array] | None:
        """Rows x those that may respond to the innovation, and those that cannot.

        None if the residual is not the innovation, so that neither screen holds.
        """
        return sample["free"], sample["state"]

    def _starts(self, chart: Chart) -> Array:
        if not self._searched:  # twice, since a lone start is taken for the user's own
            return jnp.stack([chart.centre] * 2)
        return starting_values(chart, len(self._searched), STARTS_PER_ELASTICITY)

    def _identified(self, flags: Mapping[str, Array]) -> Array:
        """For each parameter, from the flags of the coefficients that have one."""
        return jnp.array([flags.get(name, True) for name in self.parameter_names()])

    def _statement(self, data: Prepared[Data]) -> Statement:
        return lambda weights: self._last_stage(data.own, weights)._replace(sampling=data.sampling)

    def prepare(self, sample: Sample) -> Prepared[Data]:
        own = self._arrange(sample)
        inputs = self._timed_inputs(sample)
        if inputs is None or not self._has_moments:
            return Prepared(own, sampling=sample.sampling)
        return Prepared(own, Timing.build(sample, own.pairs, *inputs), sampling=sample.sampling)

    def estimate(self, data: Prepared[Data], weights: Array) -> Estimate:
        found = self.search(*jax.lax.stop_gradient((data, weights)))
        assert found is not None
        return self.refine(data, weights, found.solution[0])

    def _solutions(self, data: Prepared[Data], weights: Array) -> Solutions | None:
        return self._solver.search(self._statement(data), weights, self._starts)

    def _conditions(
        self, data: Prepared[Data], weights: Array, solution: Array, move: Array, screening: bool
    ) -> Conditions:
        statement = self._statement(data)
        point = self._solver.point(statement(weights), solution) + move
        return conditions_at(statement, data.timing, weights, point, screening)

    def refine(self, data: Prepared[Data], weights: Array, solution: Array) -> Estimate:
        return self._solver.refine(self._statement(data), weights, solution)

    def infer(self, sample: Sample, data: Prepared[Data], solution: Array) -> Inference:
        factor = self.small_sample_factor(sample)
        return self._solver.infer(self._statement(data), data.sampled, solution, factor)

    def centre_draws(self, data: Prepared[Data], solution: Array) -> Prepared[Data]:
        data = data._replace(timing=None)
        if self._reduces_to_sums:  # it has no spare moments
            return data
        stage = self._last_stage(data.own, data.sampled)
        return data._replace(offset=self._solver.recentring(stage, solution))

    def cpu_batch(self) -> int:
        return super().cpu_batch() if self._padding.ladder is Ladder.TILES else 8

    def step_budgets(self) -> tuple[int, ...]:
        # Small batches wait little for their slowest draw, so starting it again does not pay.
        if not self._reduces_to_sums:
            return (60,)
        return super().step_budgets() if len(self._solved_names) <= _FEW_UNKNOWNS else (22,)

    def draw(
        self, data: Prepared[Data], weights: Array, solution: Array, max_steps: Array
    ) -> Estimate:
        return self._solver.draw(self._statement(data), weights, data.offset, solution, max_steps)

    def criterion_names(self) -> Sequence[str]:
        return self._solved_names

    def criterion(self, data: Prepared[Data], solution: Array) -> Callable[[Array], Array]:
        return self._solver.criterion(self._statement(data), data.sampled, solution)

    def _weighting(self, data: Prepared[Data]) -> Weighting | None:
        statement, weights = self._statement(data), data.sampled
        if not (stage := statement(weights)).overidentified:
            return None
        found = self.search(data, weights)
        assert found is not None
        return self._solver.fixed_weighting(statement, weights, stage, found.solution[0])

    def _moments_at(
        self, data: Prepared[Data], weighting: Weighting | None, at: Array, weights: Array
    ) -> Array:
        stage = self._last_stage(data.own, weights)
        if not stage.instruments:
            raise OptionError(f"This {type(self).__name__} is least squares. Use its criterion.")
        rows, x = stage.on_rows(), stage.coordinates.chart.point(at)
        linear = rows.coefficients(weighting or rows.plain_weighting(), None, x)
        return stage.coordinates.unit * rows.moments(x, linear)

    def _criterion_at(
        self, data: Prepared[Data], weighting: Weighting | None, at: Array, weights: Array
    ) -> Array:
        stage = self._last_stage(data.own, weights)
        rows, x = stage.on_rows(), stage.coordinates.chart.point(at)
        value = rows.criterion(weighting or rows.plain_weighting(), None, x)
        # On the scale of `fit.solutions`: Hansen's statistic, or a sum in the data's units.
        scale = data.sampled.sum() if weighting else stage.pairs * stage.coordinates.unit**2
        return scale * value

    @property
    def _reduces_to_sums(self) -> bool:
        """True if power sums are its cheaper way, no moment is spare, and it reports from sums."""
        return False

    def _reduce(self, data: Prepared[Data], weights: Array) -> LastStage:
        stage = self._last_stage(data.own, weights)
        assert isinstance(stage.equation, Innovation)
        return stage._replace(equation=PowerSums.build(stage.equation), by_row=None)

    def _search_sums(self, sums: LastStage) -> Solutions:
        return self._solver.search_once(sums, self._starts)

    def _draw_sums(self, sums: LastStage, solution: Array, max_steps: Array) -> Estimate:
        return self._solver.draw_once(sums, solution, max_steps)
