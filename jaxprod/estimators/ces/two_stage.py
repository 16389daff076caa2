"""Chen and Olland (2013): a CES with biased technical change, in levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.padding import Ladder, Padding
from jaxprod.data.sample import Sample
from jaxprod.estimators.base import option
from jaxprod.estimators.ces.ces_fit import CESFit
from jaxprod.estimators.ces.technology import (
    CESEstimator,
    firm_totals,
    productivities,
    regressors,
    technology_params,
)
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.estimators.common.two_stage import Prepared, TwoStageEstimator
from jaxprod.numerics.polynomial import term_count
from jaxprod.options import check_integer
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.first_stage import FirstStage, KernelRegression, SieveRegression
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.evaluation import sums_are_cheaper
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE, LawOfMotion, complete_terms
from jaxprod.parts.productivity import LinearProductivity
from jaxprod.results.fit import Fit

_REVEALING = ("labor", "capital", "proxy", "log_wage", "log_rental")


class CESData(NamedTuple):
    """The sample as this estimator arranges it, with all that no weight changes."""

    sample: Sample
    pairs: LaggedRows
    coordinates: Coordinates
    first: SieveRegression | KernelRegression
    features: Array  # 2 x rows
    instruments: Array  # l x pairs
    totals: Array

    def planned(self, weights: Array) -> Array:
        """Each row's log output, less the first stage's residual."""
        return self.sample["output"][:, 0] - self.first.solve(weights).noise.values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CESParameters:
    """From a point of the last stage to what is reported."""

    totals: Array  # the weighted sum of `firm_totals`

    def __call__(self, point: Point) -> Report:
        assert point.law is not None
        return Report(technology_params(self.totals, point.coefficients), point.law.persistence)


@dataclass(frozen=True, kw_only=True)
class TwoStageCES(TwoStageEstimator[CESData], CESEstimator):
    """A CES in levels, with a proxy that may respond to both kinds of productivity.

    The first stage only removes noise: labour is a function of capital, the cost ratio and the
    prices, so it cannot give returns to scale. In the second, the innovation in neutral
    productivity is orthogonal to the cost ratio and to labour, or to `instruments` in its place.
    """

    markov_degree: int = option(3, "degree of productivity's law of motion")

    short_name: ClassVar[str] = "ces-levels"
    result_type: ClassVar[type[Fit]] = CESFit

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = check_integer("markov_degree", self.markov_degree, 1, HIGHEST_DEGREE)
        self._store("markov_degree", degree)

    def candidates(self) -> str:
        return "pass Hansen's test" if len(self.instruments) > 1 else super().candidates()

    def check(self, sample: Sample) -> None:
        dummies = self.time_effects * (sample.nperiods - 1)
        terms = term_count(len(_REVEALING), 1 if self._smooths else self.degree) + 1 + dummies
        require_rows(int(sample.mask.sum()), terms, "usable rows", "a lower degree")
        pairs = require_consecutive(sample, "the law of motion")
        unknown = 3 + self.markov_degree
        require_rows(pairs, unknown + dummies, "usable rows that follow a usable row")

    def prepare_draws(self, data: Prepared[CESData]) -> Prepared[CESData]:
        return data._replace(own=data.own._replace(first=data.own.first.with_blocks()))

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        if residual:
            return super().productivity(sample, params, residual)
        planned = self._arrange(sample).planned(sample.firm_weights())
        return productivities(sample, planned, params[:2])[:, 0]

    @property
    def _searched(self) -> Sequence[str]:
        return ("returns_to_scale", "gamma")

    @property
    def _jointly_tested(self) -> Sequence[str]:
        return self._searched

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array]:
        # Without `instruments` labour is its own, and so does not respond to the innovation.
        free = 1 if self.instruments else 0
        features = regressors(sample)
        return features[:, :free], features[:, free:]

    def _arrange(self, sample: Sample) -> CESData:
        features = regressors(sample)
        dummies = self._time_dummies(sample)
        seen = sample.stack(*_REVEALING)
        linear = jnp.hstack([features[:, 1:], dummies])
        first_stage = FirstStage(self.first_stage, self.degree, bandwidth=self.bandwidth)
        first = first_stage.build(sample, seen, linear)

        pairs = LaggedRows.build(sample, 1, self.time_effects)
        for_scale = sample["instruments" if self.instruments else "labor"]
        instruments = jnp.hstack([features[:, 1:], for_scale])[pairs.now].T
        pairs = pairs.needing(instruments)
        coordinates = Coordinates.build(features, dummies, sample["output"][:, 0], sample.mask)
        instruments = pairs.standardised(instruments)
        return CESData(
            sample, pairs, coordinates, first, features.T, instruments, firm_totals(sample)
        )

    @property
    def _law(self) -> LawOfMotion:
        return LawOfMotion(complete_terms(1, self.markov_degree), by_period=self.time_effects)

    @property
    def _reduces_to_sums(self) -> bool:
        return len(self.instruments) <= 1 and sums_are_cheaper(self._law, len(self._searched))

    @property
    def _padding(self) -> Padding:
        return Padding(Ladder.CLOSE if self._smooths else Ladder.ROWS)

    def _last_stage(self, data: CESData, weights: Array) -> LastStage:
        pairs = data.pairs
        coordinates = data.coordinates
        planned = data.planned(weights)[pairs.rows]
        features = data.features[:, pairs.rows].swapaxes(0, 1)
        productivity = LinearProductivity.build(coordinates, pairs, planned, features)
        return LastStage(
            Innovation(self._law, pairs, weights, productivity, data.instruments),
            coordinates,
            pairs.mask.sum(),
            CESParameters(weights @ data.totals),
            self._identified(dict(zip(self._searched, coordinates.identified, strict=True))),
        )
