"""Searching for, confirming and following the maximum of a likelihood."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.data.samples.padding import Ladder, Padding, Periods
from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.numerics import lbfgs, newton
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.inference import Inference, clustered
from jaxprod.numerics.search import rank_solutions
from jaxprod.numerics.solver import MAX_STEPS
from jaxprod.numerics.status import Status

# L-BFGS takes many cheap steps for each of Newton's.
_STEPS_FOR_ONE = 5


class HasSample(Protocol):
    """An estimator's own data, which includes the sample of the rows that it uses."""

    @property
    def sample(self) -> Sample: ...


Data = TypeVar("Data", bound=HasSample)


class LikelihoodData(NamedTuple, Generic[Data]):
    """An estimator's own data and, in a bootstrap, a map that makes its Hessian the identity."""

    own: Data
    whitening: Array | None = None


@dataclass(frozen=True, kw_only=True)
class LikelihoodEstimator(ProductionEstimator, Generic[Data]):
    """L-BFGS from a few fixed starts, then a Newton step that carries the derivatives.

    A subclass states its likelihood in unknowns x of order one, which are an estimate's state.
    """

    handles_time_effects: ClassVar[bool] = True

    @abstractmethod
    def _arrange(self, sample: Sample) -> Data:
        """Arrange the sample as this estimator's own data, doing all that no weight changes."""

    @abstractmethod
    def _criterion(self, data: Data, weights: Array) -> newton.Criterion:
        """Minus the log likelihood per row, in the data's own units."""

    @abstractmethod
    def _starts(self, data: Data) -> Array:
        """The starting values of the search, as starts x unknowns."""

    @abstractmethod
    def _present(self, data: Data, weights: Array, x: Array) -> Estimate:
        """The parameters at a point, which of them are identified, and which on a bound."""

    def _standard(self, data: Data, x: Array) -> Array:
        """Of the points with the same likelihood as `x`, the one that stands for all."""
        return x

    def _pin(self, data: Data, anchor: Array, x: Array) -> ArrayLike:
        """A penalty on moves from `anchor` that leave the likelihood as it is."""
        return 0.0

    def _restart(self, data: Data, solution: Array) -> Array:
        """The unknowns from which a bootstrap's draws start."""
        return solution

    def prepare(self, sample: Sample) -> LikelihoodData[Data]:
        return LikelihoodData(self._arrange(sample))

    def estimate(self, data: LikelihoodData[Data], weights: Array) -> Estimate:
        found = self.search(*jax.lax.stop_gradient((data, weights)))
        return self.refine(data, weights, found.solution[0])

    def search(self, data: LikelihoodData[Data], weights: Array) -> Solutions:
        criterion = self._criterion(data.own, weights)
        own = data.own

        def run(start: Array) -> tuple[Estimate, Array]:
            x = self._standard(own, lbfgs.descend(criterion, start, _STEPS_FOR_ONE * MAX_STEPS)[0])
            return self._confirm(own, weights, x)

        ends, values = jax.lax.map(run, self._starts(own))
        elasticities = ends.params[:, : len(self.input_names())]
        return rank_solutions(
            params=ends.params,
            points=jnp.column_stack([elasticities, values]),
            status=jnp.asarray(ends.status),
            criterion=values * own.sample.row_weights(weights).sum(),
            admissible=((elasticities >= 0) & (elasticities <= 1)).all(axis=1),
            persistence=jnp.full(len(values), jnp.nan),
            wants_root=False,
            state=ends.state,
        )

    def refine(self, data: LikelihoodData[Data], weights: Array, solution: Array) -> Estimate:
        return self._confirm(data.own, weights, solution)[0]

    def infer(self, sample: Sample, data: LikelihoodData[Data], solution: Array) -> Inference:
        sampled = sample.firm_weights()
        used = data.own.sample
        factor = self.small_sample_factor(used)
        rows, firms, _ = used.counts()
        refine = partial(self.refine, data, solution=solution)
        inference = clustered(refine, sampled, factor, sample.sampling)
        statistics = {"log_likelihood": -rows * self._criterion(data.own, sampled)(solution)}
        return inference._replace(statistics=statistics, counts=jnp.array([rows, firms]))

    def centre_draws(self, data: LikelihoodData[Data], solution: Array) -> LikelihoodData[Data]:
        criterion = self._pinned(data.own, data.own.sample.firm_weights(), solution)
        factor = jnp.linalg.cholesky(jax.hessian(criterion)(solution))
        identity = jnp.eye(len(solution))
        whitening = jax.scipy.linalg.solve_triangular(factor.T, identity)
        return data._replace(whitening=jnp.where(jnp.isnan(whitening).any(), identity, whitening))

    @property
    def _padding(self) -> Padding:
        return Padding(Ladder.ROWS, Periods.CALENDAR)

    def cpu_batch(self) -> int:
        return 16

    def step_budgets(self) -> tuple[int, ...]:
        return (8,)

    def draw(
        self, data: LikelihoodData[Data], weights: Array, solution: Array, max_steps: Array
    ) -> Estimate:
        own = data.own
        whitening = data.whitening
        start = self._restart(data.own, solution)
        assert whitening is not None
        criterion = self._pinned(own, weights, solution)
        move, cut_short = lbfgs.descend(
            lambda move: criterion(start + whitening @ move), 0 * start, _STEPS_FOR_ONE * max_steps
        )
        estimate = self._confirm(own, weights, self._standard(own, start + whitening @ move))[0]
        unfinished = cut_short & (max_steps < MAX_STEPS)
        return estimate._replace(
            status=jnp.where(unfinished, Status.NOT_CONVERGED, estimate.status),
            identified=estimate.identified | unfinished,
        )

    def _pinned(self, data: Data, weights: Array, anchor: Array) -> newton.Criterion:
        criterion = self._criterion(data, weights)
        pin = partial(self._pin, data, anchor)
        return lambda x: criterion(x) + pin(x)

    def _polish(self, data: Data, weights: Array, x: Array) -> newton.Minimum:
        """From the end of a descent to the estimate, with its derivatives in the weights."""
        free = jnp.zeros(len(x), bool)
        return newton.polish(self._pinned(data, weights, x), x, free, newton.TRUSTED_STEP)

    def _confirm(self, data: Data, weights: Array, x: Array) -> tuple[Estimate, Array]:
        minimum = self._polish(data, weights, jax.lax.stop_gradient(x))
        estimate = self._present(data, weights, minimum.x)
        bounded = (minimum.status == Status.CONVERGED) & jnp.any(estimate.at_bound)
        # A flat direction that no column explains leaves every parameter in doubt.
        known = jnp.where(jnp.all(estimate.identified), minimum.curved.all(), estimate.identified)
        status = jnp.where(bounded, Status.AT_BOUND, minimum.status)
        estimate = estimate._replace(status=status, identified=known, state=minimum.x)
        return estimate.settled(), minimum.value
