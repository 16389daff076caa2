"""Olley and Pakes's estimator in first differences: what a CES is compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprod.data.sample import Sample, following
from jaxprod.errors import JaxprodWarning
from jaxprod.estimators.ces.changes import Changes
from jaxprod.estimators.ces.kmenta import Expanded
from jaxprod.estimators.ces.roles import TwoInputsWithProxy
from jaxprod.estimators.requirements import require_consecutive, require_rows
from jaxprod.estimators.two_stage.affine_stage import in_chart
from jaxprod.estimators.two_stage.base import Prepared, TwoStageEstimator
from jaxprod.estimators.two_stage.expansion import Affine
from jaxprod.estimators.two_stage.pairs import Frame, Pairs, within
from jaxprod.estimators.two_stage.stage import Report, Stage
from jaxprod.numerics.linear import partial_out


class _Data(NamedTuple):
    sample: Sample
    pairs: Pairs
    frame: Frame
    changes: Changes  # of labour and output
    expanded: Expanded
    instruments: Array


@dataclass(frozen=True, kw_only=True)
class DifferencedCobbDouglas(TwoStageEstimator, TwoInputsWithProxy):
    """Labour from a control function in changes, then capital from AR(1) productivity.

    If the technology is a CES, the bias in `returns_to_scale` has the sign of `bias_factor` where
    the elasticity of substitution is above 1, and the opposite sign where it is below.
    """

    short_name: ClassVar[str] = "differenced-cd"

    def parameter_names(self) -> Sequence[str]:
        return (*self.input_names(), "returns_to_scale", "rho", "bias_factor")

    def check(self, sample: Sample) -> None:
        changes = require_consecutive(sample, "differencing")
        require_rows(changes, Changes.width(self, sample) + 1, "changes", "a lower degree")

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

    def prepare_draws(self, data: Prepared) -> Prepared:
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

    def _arrange(self, sample: Sample) -> _Data:
        levels, capital = sample.stack("labor", "output"), sample["capital"]
        changes = Changes.build(self, following(sample), levels - levels[sample.lag])
        pairs = Pairs.build(sample, 1, self.time_effects)
        now, before = pairs.now, pairs.before[0]
        instruments = jnp.hstack([capital[now] - capital[before], levels[before, :1]]).T
        labour = changes.moments(jnp.ones(sample.nfirms))[0]
        net = levels[:, 1] - jnp.nan_to_num(labour[1] / labour[0]) * levels[:, 0]
        frame = Frame.build(capital, self._time_dummies(sample), net, sample.mask)
        expanded = Expanded.build(self, sample, differences=True)
        return _Data(sample, pairs, frame, changes, expanded, pairs.standardised(instruments))

    def _labour(self, data: _Data, weights: Array) -> tuple[Array, Array]:
        """Its coefficient, and whether that is identified."""
        slopes, kept, _ = partial_out(data.changes.moments(weights), 1, data.changes.yardsticks)
        return slopes[0, 0], kept[0]

    def _stage(self, data: _Data, weights: Array) -> Stage:
        sample, pairs, frame = data.sample, data.pairs, data.frame
        (labour, identified), shares = self._labour(data, weights), pairs.shares(weights)
        rows = jnp.stack([pairs.now, pairs.before[0]])
        net = (sample["output"] - labour * sample["labor"])[rows, 0]
        affine = in_chart(frame, pairs, net, sample["capital"][rows].swapaxes(1, 2))

        def report(x: Array, rho: Array) -> Report:
            (capital,), factor = frame.chart.coefficients(x), data.expanded.omitted(weights)
            return Report(jnp.hstack([labour, capital, labour + capital, rho, factor]), rho[0])

        flags = {self.labor: identified, self.capital: frame.identified[0]}
        instruments = within(data.instruments, shares, pairs.intercepts)
        columns = Partial(_now_and_before, affine)
        return Stage(columns, shares, instruments, frame.chart, report, self._identified(flags))


def _now_and_before(affine: Affine, x: Array) -> Array:
    return jnp.stack(affine.at(x))
