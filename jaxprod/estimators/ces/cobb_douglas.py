"""Olley and Pakes's estimator in first differences: what a CES is compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprod.data.padding import Ladder, Padding
from jaxprod.data.sample import Sample, following
from jaxprod.errors import JaxprodWarning
from jaxprod.estimators.ces.changes import ControlledChanges
from jaxprod.estimators.ces.kmenta import KmentaTerms
from jaxprod.estimators.ces.roles import TwoInputsWithProxy
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.estimators.common.two_stage import Prepared, TwoStageEstimator
from jaxprod.numerics.linear import partial_out
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.residuals import Residuals
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.productivity import LinearProductivity


class DifferencedData(NamedTuple):
    """The sample as this estimator arranges it, with all that no weight changes."""

    sample: Sample
    pairs: LaggedRows
    coordinates: Coordinates
    changes: ControlledChanges  # of labour and output
    expanded: KmentaTerms
    instruments: Array


@dataclass(frozen=True, kw_only=True)
class DifferencedCobbDouglas(TwoStageEstimator[DifferencedData], TwoInputsWithProxy):
    """Labour from a control function in changes, then capital from AR(1) productivity.

    If the technology is a CES, the bias in `returns_to_scale` has the sign of `bias_factor` where
    the elasticity of substitution is above 1, and the opposite sign where it is below.
    """

    short_name: ClassVar[str] = "differenced-cd"

    def parameter_names(self) -> Sequence[str]:
        return (*self.input_names(), "returns_to_scale", "rho", "bias_factor")

    def check(self, sample: Sample) -> None:
        changes = require_consecutive(sample, "differencing")
        require_rows(
            changes, ControlledChanges.width(self, sample) + 1, "changes", "a lower degree"
        )

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        if not abs(facts["bias_factor"]) > 2 * facts["std_error: bias_factor"]:
            return ()
        above, below = ("high", "low")[:: 1 if facts["bias_factor"] > 0 else -1]
        note = (
            f"By bias_factor, the curvature left out makes returns to scale too {below} if the "
            f"elasticity of substitution is below 1, and too {above} if it is above."
        )
        return [(None, note)]

    def prepare_draws(self, data: Prepared[DifferencedData]) -> Prepared[DifferencedData]:
        return data._replace(own=data.own._replace(changes=data.own.changes.with_blocks()))

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        self._refuse_to_drop_noise(residual)
        labour = self._labour(self._arrange(sample), sample.firm_weights())[0]
        return (sample["output"] - labour * sample["labor"] - params[0] * sample["capital"])[:, 0]

    def elasticities(self, sample: Sample, params: Array) -> Array:
        labour = self._labour(self._arrange(sample), sample.firm_weights())[0]
        return jnp.tile(jnp.array([labour, params[0]]), (len(sample.firm), 1))

    @property
    def _searched(self) -> Sequence[str]:
        return (self.capital,)

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array]:
        return sample["labor"], sample["capital"]

    def _arrange(self, sample: Sample) -> DifferencedData:
        levels = sample.stack("labor", "output")
        capital = sample["capital"]
        changes = ControlledChanges.build(self, following(sample), levels - levels[sample.lag])
        pairs = LaggedRows.build(sample, 1, self.time_effects)
        now, before = pairs.now, pairs.before[0]
        instruments = jnp.hstack([capital[now] - capital[before], levels[before, :1]]).T
        labour = changes.moments(jnp.ones(sample.nfirms))[0]
        net = levels[:, 1] - jnp.nan_to_num(labour[1] / labour[0]) * levels[:, 0]
        coordinates = Coordinates.build(capital, self._time_dummies(sample), net, sample.mask)
        expanded = KmentaTerms.build(self, sample, differences=True)
        return DifferencedData(
            sample, pairs, coordinates, changes, expanded, pairs.standardised(instruments)
        )

    def _labour(self, data: DifferencedData, weights: Array) -> tuple[Array, Array]:
        """Labour's coefficient, and whether it is identified."""
        slopes, kept, _ = partial_out(data.changes.moments(weights), 1, data.changes.yardsticks)
        return slopes[0, 0], kept[0]

    def _last_stage(self, data: DifferencedData, weights: Array) -> LastStage:
        sample = data.sample
        pairs = data.pairs
        coordinates = data.coordinates
        labour, identified = self._labour(data, weights)
        shares = pairs.shares(weights)
        rows = pairs.rows
        net = (sample["output"] - labour * sample["labor"])[rows, 0]
        productivity = LinearProductivity.build(
            coordinates, pairs, net, sample["capital"][rows].swapaxes(1, 2)
        )

        def report(point: Point) -> Report:
            capital = point.coefficients[0]
            rho = point.linear[0]
            factor = data.expanded.omitted(weights)
            return Report(jnp.hstack([labour, capital, labour + capital, rho, factor]), rho)

        flags = {self.labor: identified, self.capital: coordinates.identified[0]}
        instruments = pairs.intercepts.within(data.instruments, shares)
        # The residual is productivity less rho times its lag.
        columns = Partial(LinearProductivity.at, productivity)
        residuals = Residuals(columns, shares, instruments, linear=1)
        return LastStage(residuals, coordinates, pairs.mask.sum(), report, self._identified(flags))

    @property
    def _padding(self) -> Padding:
        return Padding(Ladder.CLOSE if self._smooths else Ladder.ROWS)
