"""Productivity as a firm's demand for labour reveals it, with no first stage."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import DataError, OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.production import ProductionEstimator
from jaxprod.estimators.requirements import require_consecutive, require_levels, require_rows
from jaxprod.estimators.two_stage.affine_stage import affine_stage, in_chart
from jaxprod.estimators.two_stage.base import TwoStageEstimator
from jaxprod.estimators.two_stage.expansion import Affine
from jaxprod.estimators.two_stage.law import HIGHEST_DEGREE, Law, Terms
from jaxprod.estimators.two_stage.pairs import Frame, Pairs
from jaxprod.estimators.two_stage.stage import Report, Stage
from jaxprod.options import check_integer


class Inverted(NamedTuple):
    """Productivity is `values - coefficients @ features`: from output, then from labour demand."""

    sample: Sample
    pairs: Pairs
    frame: Frame
    values: Array  # 2 x rows
    features: Array  # 2 x d x rows
    instruments: Array  # l x pairs


@dataclass(frozen=True, kw_only=True)
class InvertedLabourDemand(TwoStageEstimator, ProductionEstimator):
    """A Cobb-Douglas whose free inputs are labour and, if output is gross, materials.

    Demand for the firm's output has a constant elasticity, which moves only the intercept.
    """

    prices: Sequence[str] = role(
        "log price of each free input, less that of output", least=1, logs=True
    )
    research: str = role("real R&D spending, in levels; 0 for none", least=1, most=1)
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
        known = data.sample.mask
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

    @abstractmethod
    def _shifters(self, data: Inverted) -> Array:
        """Variables x pairs."""

    @abstractmethod
    def _report(self, data: Inverted, law: Law, affine: Affine, x: Array) -> Report:
        """What a point means."""

    def _stocks(self, sample: Sample) -> tuple[Sample, Array]:
        """The rows that have the stocks, and rows x `_stock_names`."""
        return sample, sample["output"][:, :0]

    def _usable_pairs(self, sample: Sample, pairs: Pairs) -> Pairs:
        return pairs

    def _arrange(self, sample: Sample) -> Inverted:
        sample, stocks = self._stocks(sample)
        free, prices = sample["free"], sample["prices"]
        settled = jnp.hstack([sample.stack("state", "controls"), stocks])
        # Every free input's cost is a fixed multiple of the wage bill, and so is revenue.
        wage_bill = free[:, :1] + prices[:, :1]
        features = [jnp.hstack([each, settled]).T for each in (free, wage_bill - prices)]
        values = jnp.hstack([sample["output"], wage_bill]).T

        pairs = self._usable_pairs(sample, Pairs.build(sample, 1, self.time_effects))
        further = sample["instruments"][pairs.now].T
        pairs = pairs.needing(further)
        # The lagged wage is left out: with the others, it makes up lagged productivity.
        earlier = jnp.hstack([free[:, :1], prices[:, 1:], settled])[pairs.before[0]]
        instruments = pairs.standardised(jnp.vstack([settled[pairs.now].T, earlier.T, further]))
        frame = Frame.build(features[0].T, self._time_dummies(sample), values[0], sample.mask)
        return Inverted(sample, pairs, frame, values, jnp.stack(features), instruments)

    def _stage(self, data: Inverted, weights: Array) -> Stage:
        pairs, (now, before) = data.pairs, (data.pairs.now, data.pairs.before[0])
        values = jnp.stack([data.values[0, now], data.values[1, before]])
        features = jnp.stack([data.features[0][:, now], data.features[1][:, before]])
        affine = in_chart(data.frame, pairs, values, features)
        shares, shifters = pairs.shares(weights), self._shifters(data)
        law = Law(shares, pairs.intercepts, shifters, self._terms, self.time_effects)
        stage = affine_stage(
            data.frame,
            law,
            affine,
            data.instruments,
            lambda x, _: self._report(data, law, affine, x),
        )
        flags = dict(zip(self._solved_names, data.frame.identified, strict=True))
        return stage._replace(identified=self._identified(flags))
