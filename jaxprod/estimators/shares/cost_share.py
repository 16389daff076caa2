"""Elasticities from revenue shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.common.markov_fit import MarkovFit
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.common.requirements import require_consecutive, require_log_shares
from jaxprod.estimators.common.two_stage import TwoStageEstimator
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.inference import Inference
from jaxprod.options import check_choice, check_number
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.residuals import Residuals
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.productivity import LinearProductivity
from jaxprod.parts.revenue_shares import EXPECTED_NOISE, MeanShare
from jaxprod.results.fit import Fit


class CostShareData(NamedTuple):
    """The sample as this estimator arranges it, with all that no weight changes."""

    sample: Sample
    pairs: LaggedRows
    coordinates: Coordinates
    instruments: Array


class CostShareFit(MarkovFit):
    """A `Fit` with productivity as an index number."""

    def productivity_index(self) -> "pd.Series[float]":
        """Each row's log productivity relative to the mean row, indexed like `productivity`.

        An input's gap from its mean is weighed by the mean of the row's share and the mean share,
        as in Caves, Christensen and Diewert. So firms need not share a technology.
        """
        sample = self._selection.sample
        gaps = np.hstack([sample[name] for name in ("free", "state", "controls", "output")])
        each = self._selection.row_weights / self._selection.row_weights.sum()
        gaps = gaps - each @ gaps
        shares = np.exp(sample["log_share"])
        shares, count = (shares + each @ shares) / 2, shares.shape[1]
        others = np.tile(self._params[count : gaps.shape[1] - 1], (len(gaps), 1))
        if self.model.returns_to_scale is not None:
            others = self.model.returns_to_scale - shares.sum(axis=1, keepdims=True)
        index = gaps[:, -1] - (np.hstack([shares, others]) * gaps[:, :-1]).sum(axis=1)
        return self._selection.spread(index, ["productivity"])["productivity"]


@dataclass(frozen=True, kw_only=True)
class CostShare(TwoStageEstimator[CostShareData], ProductionEstimator):
    """A price-taking firm spends on each free input its elasticity times revenue.

    The state inputs then follow from assumed `returns_to_scale`, or else by GMM on the
    quasi-differenced equation, with AR(1) productivity.
    """

    log_share: Sequence[str] = role("log revenue share of each free input", least=1, logs=True)
    returns_to_scale: float | None = option(None, "assume this, such as 1, and estimate no more")
    expected_noise: bool = option(True, EXPECTED_NOISE)

    short_name: ClassVar[str] = "cost-share"
    handles_time_effects: ClassVar[bool] = True
    result_type: ClassVar[type[Fit]] = CostShareFit
    convergence_advice: ClassVar[str] = "Look at fit.solutions, or assume returns_to_scale."

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("expected_noise", self._mean_share.expected_noise, (False, True))
        if len(self.log_share) != len(self.free) or not self.state:
            raise OptionError(
                "CostShare needs one log_share for each free input, in order, and a state input."
            )
        if self.returns_to_scale is not None:
            self._store(
                "returns_to_scale", check_number("returns_to_scale", self.returns_to_scale, 0)
            )
            if len(self.state) > 1 or self.controls or self.time_effects:
                raise OptionError(
                    "Assumed returns to scale settle one state input and nothing else. Leave out "
                    "other state inputs, controls and time_effects."
                )

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), *(["rho"] if self._estimates_scale else []))

    def tests_constant_returns(self) -> bool:
        return self._estimates_scale

    def candidates(self) -> str:
        return "pass Hansen's test"

    def check(self, sample: Sample) -> None:
        super().check(sample)
        if self._estimates_scale:
            require_consecutive(sample, "quasi-differencing")

    def check_values(self, selection: Selection) -> None:
        require_log_shares(selection, self.log_share)

    # With returns to scale assumed there is no last stage: the data are the sample itself, and the
    # next methods are those of any closed form.

    def prepare(self, sample: Sample) -> Any:
        return super().prepare(sample) if self._estimates_scale else sample

    def estimate(self, data: Any, weights: Array) -> Estimate:
        if self.returns_to_scale is None:
            return super().estimate(data, weights)
        free = self._shares(data, weights)
        return Estimate(jnp.append(free, self.returns_to_scale - free.sum()))

    def _solutions(self, data: Any, weights: Array) -> Solutions | None:
        return super()._solutions(data, weights) if self._estimates_scale else None

    def refine(self, data: Any, weights: Array, solution: Array) -> Estimate:
        if self._estimates_scale:
            return super().refine(data, weights, solution)
        return self.estimate(data, weights)

    def infer(self, sample: Sample, data: Any, solution: Array) -> Inference:
        if self._estimates_scale:
            return super().infer(sample, data, solution)
        return ProductionEstimator.infer(self, sample, data, solution)

    def centre_draws(self, data: Any, solution: Array) -> Any:
        return super().centre_draws(data, solution) if self._estimates_scale else data

    def cpu_batch(self) -> int:
        return super().cpu_batch() if self._estimates_scale else ProductionEstimator.cpu_batch(self)

    def draw(self, data: Any, weights: Array, solution: Array, max_steps: Array) -> Estimate:
        if self._estimates_scale:
            return super().draw(data, weights, solution, max_steps)
        return self.estimate(data, weights)

    def criterion_names(self) -> Sequence[str]:
        return super().criterion_names() if self._estimates_scale else ()

    def criterion(self, data: Any, solution: Array) -> Callable[[Array], Array]:
        if self._estimates_scale:
            return super().criterion(data, solution)
        return ProductionEstimator.criterion(self, data, solution)

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        return super().productivity(sample, self._coefficients(sample, params), residual)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        return super().elasticities(sample, self._coefficients(sample, params))

    @property
    def _estimates_scale(self) -> bool:
        return self.returns_to_scale is None

    @property
    def _has_moments(self) -> bool:
        return self._estimates_scale

    @property
    def _tested_beside(self) -> Sequence[str]:
        return self.parameter_names()

    @property
    def _searched(self) -> Sequence[str]:
        return self.state

    @property
    def _solved_names(self) -> Sequence[str]:
        return (*self.state, *self.controls)

    def _coefficients(self, sample: Sample, solution: Array) -> Array:
        return (
            jnp.append(self._shares(sample, sample.firm_weights()), solution)
            if self._estimates_scale
            else solution
        )

    def _arrange(self, sample: Sample) -> CostShareData:
        pairs = LaggedRows.build(sample, 1, self.time_effects)
        settled = sample.stack("state", "controls")
        left = self._left(sample, jnp.ones(sample.nfirms))
        coordinates = Coordinates.build(settled, self._time_dummies(sample), left, sample.mask)
        # Lagged output holds noise, so the lagged free inputs stand in for it.
        earlier = sample.stack("free", "state", "controls")[pairs.before[0]]
        return CostShareData(
            sample,
            pairs,
            coordinates,
            pairs.standardised(jnp.hstack([settled[pairs.now], earlier]).T),
        )

    def _last_stage(self, data: CostShareData, weights: Array) -> LastStage:
        sample, pairs, coordinates, instruments = data
        rows = pairs.rows
        shares = pairs.shares(weights)
        features = sample.stack("state", "controls")[rows].swapaxes(1, 2)
        productivity = LinearProductivity.build(
            coordinates, pairs, self._left(sample, weights)[rows], features
        )

        def report(point: Point) -> Report:
            params = jnp.hstack([self._shares(sample, weights), point.coefficients, point.linear])
            return Report(params, persistence=point.linear[0])

        identified = self._identified(
            dict(zip(self._solved_names, coordinates.identified, strict=True))
        )
        centred = pairs.intercepts.within(instruments, shares)
        # The residual is productivity less rho times its lag.
        residuals = Residuals(
            Partial(LinearProductivity.at, productivity), shares, centred, linear=1
        )
        return LastStage(residuals, coordinates, pairs.mask.sum(), report, identified)

    @property
    def _mean_share(self) -> MeanShare:
        return MeanShare(self.expected_noise)

    def _shares(self, sample: Sample, weights: Array) -> Array:
        each = sample.row_weights(weights)
        mean = self._mean_share
        return mean.elasticities(each @ mean.terms(sample["log_share"]) / each.sum())

    def _left(self, sample: Sample, weights: Array) -> Array:
        return sample["output"][:, 0] - self._shares(sample, weights) @ sample["free"].T
