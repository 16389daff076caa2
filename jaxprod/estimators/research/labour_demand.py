"""Productivity as a firm's demand for labour reveals it, with no first stage."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import DataError, OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.common.requirements import require_consecutive, require_levels, require_rows
from jaxprod.estimators.common.two_stage import TwoStageEstimator
from jaxprod.options import check_integer
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE, LawOfMotion, Terms
from jaxprod.parts.productivity import LinearProductivity


class Inverted(NamedTuple):
    """Productivity is `values - coefficients @ features`: from output, then from labour demand."""

    sample: Sample
    pairs: LaggedRows
    coordinates: Coordinates
    values: Array  # 2 x rows
    features: Array  # 2 x d x rows
    instruments: Array  # l x pairs


@dataclass(frozen=True, kw_only=True)
class InvertedLabourDemand(TwoStageEstimator[Inverted], ProductionEstimator):
    """A Cobb-Douglas whose free inputs are labour and, if output is gross, materials.

    Demand for the firm's output has a constant elasticity, which moves only the intercept.
    """

    prices: Sequence[str] = role(
        "log price of each free input, less that of output", least=1, logs=True
    )
    research: str = role("real R&D spending, in levels; 0 for none", least=1, most=1, levels=True)
    instruments: Sequence[str] = role("further instruments, dated as typed", shared=True)
    markov_degree: int = option(3, "degree of productivity's law of motion")

    handles_time_effects: ClassVar[bool] = True
    identification_advice: ClassVar[str] = (
        "The prices must differ between firms and persist. Look too for a variable that is "
        "constant or a combination of others."
    )
    convergence_advice: ClassVar[str] = "Look at fit.solutions, or try a lower markov_degree."

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = check_integer("markov_degree", self.markov_degree, 1, HIGHEST_DEGREE)
        self._store("markov_degree", degree)
        if len(self.prices) != len(self.free):
            raise OptionError("prices needs one variable for each free input, with labour first.")

    def optional_roles(self) -> tuple[str, ...]:
        return ("instruments", "research")

    def candidates(self) -> str:
        return "pass Hansen's test"

    def check(self, sample: Sample) -> None:
        unknown = len(self._solved_names) + len(self._terms) + self._time_dummy_count(sample)
        pairs = require_consecutive(sample, "the law of motion")
        require_rows(pairs, unknown, "usable rows that follow a usable row")

    def check_values(self, selection: Selection) -> None:
        spending = np.asarray(selection.sample["research"][:, 0])
        if not (spending > 0).any():
            raise DataError(f"No row has a positive {self.research!r}. Use a model without R&D.")
        require_levels(selection, "research", [self.research])

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        data = self._arrange(sample)
        both = data.values - params @ data.features
        # Without stocks, which take a history, even a masked row has its output and inputs.
        known = data.sample.mask | (residual and not self._stock_names)
        # Labour demand gives productivity up to a constant, which the mean of the noise fixes.
        level = jnp.average(
            both[0] - both[1], weights=data.sample.row_weights(sample.firm_weights())
        )
        return jnp.where(known, both[0] if residual else both[1] + level, jnp.nan)

    @property
    def _searched(self) -> Sequence[str]:
        return self.input_names()

    @property
    def _solved_names(self) -> Sequence[str]:
        return (*self.input_names(), *self.controls, *self._stock_names)

    @property
    def _stock_names(self) -> tuple[str, ...]:
        return ()

    @property
    @abstractmethod
    def _terms(self) -> Terms:
        """Those of the law of motion."""

    def _shifters(self, data: Inverted) -> Array | None:
        """Variables x pairs."""
        return None

    def _report(self, data: Inverted, point: Point) -> Report:
        """What a point means."""
        assert point.law is not None
        return Report(point.coefficients, point.law.persistence)

    def _by_row(self, data: Inverted, innovation: Innovation, point: Point) -> Mapping[str, Array]:
        """What the fit keeps of each row."""
        return {}

    def _stocks(self, sample: Sample) -> tuple[Sample, Array]:
        """The rows that have the stocks, and rows x `_stock_names`."""
        return sample, sample["output"][:, :0]

    def _usable_pairs(self, sample: Sample, pairs: LaggedRows) -> LaggedRows:
        return pairs

    def _arrange(self, sample: Sample) -> Inverted:
        sample, stocks = self._stocks(sample)
        free, prices = sample["free"], sample["prices"]
        settled = jnp.hstack([sample.stack("state", "controls"), stocks])
        # Every free input's cost is a fixed multiple of the wage bill, and so is revenue.
        wage_bill = free[:, :1] + prices[:, :1]
        features = [jnp.hstack([each, settled]).T for each in (free, wage_bill - prices)]
        values = jnp.hstack([sample["output"], wage_bill]).T

        pairs = self._usable_pairs(sample, LaggedRows.build(sample, 1, self.time_effects))
        further = sample["instruments"][pairs.now].T
        pairs = pairs.needing(further)
        # The lagged wage is left out: with the others, it makes up lagged productivity.
        earlier = jnp.hstack([free[:, :1], prices[:, 1:], settled])[pairs.before[0]]
        instruments = pairs.standardised(jnp.vstack([settled[pairs.now].T, earlier.T, further]))
        coordinates = Coordinates.build(
            features[0].T, self._time_dummies(sample), values[0], sample.mask
        )
        return Inverted(sample, pairs, coordinates, values, jnp.stack(features), instruments)

    def _last_stage(self, data: Inverted, weights: Array) -> LastStage:
        pairs = data.pairs
        now, before = pairs.rows
        values = jnp.stack([data.values[0, now], data.values[1, before]])
        features = jnp.stack([data.features[0][:, now], data.features[1][:, before]])
        productivity = LinearProductivity.build(data.coordinates, pairs, values, features)
        innovation = Innovation(
            self._law, pairs, weights, productivity, data.instruments, self._shifters(data)
        )
        flags = dict(zip(self._solved_names, data.coordinates.identified, strict=True))
        return LastStage(
            innovation,
            data.coordinates,
            pairs.mask.sum(),
            partial(self._report, data),
            self._identified(flags),
            by_row=partial(self._by_row, data, innovation),
        )

    @property
    def _law(self) -> LawOfMotion:
        return LawOfMotion(self._terms, by_period=self.time_effects)
