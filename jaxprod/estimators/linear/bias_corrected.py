"""The within estimator of a dynamic regression, freed of Nickell's bias."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.padding import Ladder, Padding, Periods
from jaxprod.data.samples.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.estimators.base import option
from jaxprod.estimators.common.linear import LinearEstimator
from jaxprod.estimators.common.requirements import require_short_span
from jaxprod.estimators.linear.components import Components
from jaxprod.estimators.linear.firm_effects import WITHIN_ADVICE, SplitsVariation
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.linear import is_substantial, partial_out
from jaxprod.numerics.solver import Chart, Problem, Solver

_SOLVER = Solver(wants_root=True)
_LONGEST_SPAN = 500


class BiasCorrectedData(NamedTuple):
    components: Components
    # Firms x distances: the pairs of rows that are 1, 2, ... periods apart, over T (T - 1).
    pairs: Array


@dataclass(frozen=True, kw_only=True)
class BiasCorrectedWithin(SplitsVariation, LinearEstimator):
    """The dynamic within regression, with the bias taken out of its moment for lagged output.

    Demeaning ties lagged output to the error, by an amount that is known given rho and each firm's
    error variance. Inputs must be strictly exogenous, and output measured without error.
    """

    ar1: bool = option(True, "let productivity be AR(1), through a dynamic regression")

    short_name: ClassVar[str] = "bias-corrected"
    identification_advice: ClassVar[str] = WITHIN_ADVICE
    convergence_advice: ClassVar[str] = (
        "That happens when rho is near 1, or the inputs are not strictly exogenous. "
        "Try BlundellBond."
    )
    _reports_const: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not self.ar1:
            raise OptionError("Without ar1 there is no bias to correct. Use FixedEffects.")
        super().__post_init__()

    def check(self, sample: Sample) -> None:
        super().check(sample)
        require_short_span(
            sample, _LONGEST_SPAN, "Over so many, FixedEffects has no bias to speak of."
        )

    def prepare(self, sample: Sample) -> BiasCorrectedData:  # type: ignore[override]
        components = super().prepare(sample)
        present = sample.rectangle(sample.mask.astype(float), 0)
        padded = jnp.pad(present, ((0, 0), (0, sample.span)))

        def count(distance: Array) -> Array:
            return (present * jax.lax.dynamic_slice_in_dim(padded, distance, sample.span, 1)).sum(1)

        pairs = jax.lax.map(count, jnp.arange(1, sample.span)).T
        rows = components.rows[:, None]
        return BiasCorrectedData(components, pairs / jnp.maximum(rows * (rows - 1), 1))

    def prepare_draws(self, data: BiasCorrectedData) -> BiasCorrectedData:  # type: ignore[override]
        return data._replace(components=data.components.with_blocks())

    @property
    def _padding(self) -> Padding:
        return Padding(Ladder.ROWS, Periods.CALENDAR)

    def _regress(self, data: BiasCorrectedData, weights: Array) -> Estimate:
        within = data.components.within
        gram = within.gram(weights)
        yardstick = data.components.yardstick(gram, weights)
        # The other coefficients are least squares given rho, so only lagged output and output stay.
        slopes, kept, rest = partial_out(gram, len(gram) - 2, yardstick)
        before, now = jnp.vstack([-slopes, jnp.eye(2)]).T @ within.rows.T
        squares = jnp.column_stack([before**2, -2 * before * now, now**2])
        by_firm = jax.ops.segment_sum(squares, within.group, len(weights))
        correction = (data.pairs * weights[:, None]).T @ by_firm / rest[0, 0]

        uncorrected = rest[0, 1] / rest[0, 0]
        criterion = jax.tree_util.Partial(_squared_moment, uncorrected, correction)
        problem = Problem(criterion, Chart(jnp.zeros(1), jnp.eye(1), jnp.eye(1)))
        # The bias is downward, and the first root above the uncorrected estimate is the true one.
        solution = _SOLVER.run(problem, uncorrected[None]).estimate.params
        rho, status, *_ = _SOLVER.refine(problem, solution).estimate
        named = slice(data.components.nuisance, None)
        return Estimate(
            jnp.append((slopes[:, 1] - rho * slopes[:, 0])[named], rho),
            status,
            jnp.append(kept[named], is_substantial(rest[0, 0], yardstick[-2])),
        )


def _squared_moment(uncorrected: Array, correction: Array, point: Array) -> Array:
    (rho,) = point
    by_distance = correction @ jnp.array([rho**2, rho, 1])
    return (uncorrected - rho + jnp.polyval(by_distance[::-1], rho)) ** 2
