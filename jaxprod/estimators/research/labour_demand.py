"""Productivity as a firm's demand for labour reveals it, with no first stage."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection
from jaxprod.errors import DataError, setting
from jaxprod.estimators.common.requirements import require_consecutive, require_levels, require_rows
from jaxprod.estimators.common.two_stage import Prepared, TwoStageEstimator
from jaxprod.estimators.research.equations import StackedEquations
from jaxprod.estimators.research.instruments import PolynomialSet
from jaxprod.estimators.research.options import ResearchOptions
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.polynomial import monomials
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.solving import StageSolver
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.law_of_motion import LawOfMotion, Terms
from jaxprod.parts.productivity import LinearProductivity

# The two places in `LabourDemandData.values`.
OUTPUT, LABOUR_DEMAND = 0, 1


class LabourDemandData(NamedTuple):
    """Productivity is `values - coefficients @ features`: from output, then from labour demand."""

    sample: Sample
    pairs: LaggedRows
    coordinates: Coordinates
    values: Array  # 2 x rows
    features: Array  # 2 x d x rows
    instruments: Array  # l x pairs
    degree: Array  # of the instruments' polynomial


@dataclass(frozen=True, kw_only=True)
class InvertedLabourDemand(ResearchOptions, TwoStageEstimator[LabourDemandData]):
    """A Cobb-Douglas whose free inputs are labour and, if output is gross, materials.

    A constant elasticity of demand for the firm's output moves only the intercept. With `demand`,
    the log markup is a polynomial in those variables, measured from their means.
    """

    identification_advice: ClassVar[str] = (
        "The prices must differ between firms and persist. Look too for a variable that is "
        "constant or a combination of others."
    )
    convergence_advice: ClassVar[str] = "Look at fit.solutions, or try a lower markov_degree."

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
        usable = np.asarray(selection.sample.mask)
        for place, name in enumerate(self.demand):
            count = len(np.unique(np.asarray(selection.sample["demand"])[usable, place]))
            if 1 < count <= self.demand_degree:
                raise DataError(
                    f"{name!r} takes only {count} values, too few for its powers. Use "
                    f"{setting('demand_degree', count - 1)}, and add any products as columns."
                )

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        data = self._arrange(sample)
        both = data.values - params[: len(self._solved_names)] @ data.features
        # Without stocks, which take a history, even a masked row has its output and inputs.
        known = data.sample.mask | (residual and not self._stock_names)
        # Labour demand gives productivity up to a constant, which the mean of the noise fixes.
        level = jnp.average(
            both[0] - both[1], weights=data.sample.row_weights(sample.firm_weights())
        )
        return jnp.where(known, both[0] if residual else both[1] + level, jnp.nan)

    def infer(self, sample: Sample, data: Prepared[LabourDemandData], solution: Array) -> Inference:
        if not self._is_polynomial:
            return super().infer(sample, data, solution)
        own = data.own

        def with_test(weights: Array) -> LastStage:
            stage = self._statement(data)(weights)
            report = partial(self._with_restrictions, own, weights, stage)
            return stage._replace(report=report)

        inference = self._solver.infer(
            with_test, data.sampled, solution, self.small_sample_factor(sample)
        )
        equations = self._equations(own, data.sampled)
        x = own.coordinates.chart.point(inference.estimate.solution[: len(self._solved_names)])
        statistics = OrderedDict(
            moments=equations.moment_count(),
            instrument_degree=own.degree,
            clustered_weights=1 * equations.has_enough_clusters(data.sampling),
        )
        statistics.update(self._variance_ratios(own, data.sampled, x))
        return inference._replace(statistics=statistics)

    @property
    def _searched(self) -> Sequence[str]:
        return self.input_names()

    @property
    def _solved_names(self) -> Sequence[str]:
        return (*self.input_names(), *self.controls, *self._stock_names, *self._markup_names)

    @property
    def _solver(self) -> StageSolver:
        # The false solution's productivity is an index of prices, which often persist more.
        return replace(super()._solver, keeps_first_step=self._is_polynomial)

    @property
    def _takes_spells(self) -> bool:
        return False  # the instruments are chosen by a count of firms

    @property
    def _checks_intervals(self) -> bool:
        # With the law's coefficients among the unknowns, that check would flag nearly every fit.
        return not self._is_polynomial

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array] | None:
        # Errors in measured materials alone make them fall with the residual.
        return sample["free"][:, : 1 if self._is_polynomial else None], sample["state"]

    @property
    def _stock_names(self) -> tuple[str, ...]:
        return ()

    @property
    @abstractmethod
    def _terms(self) -> Terms:
        """Those of the law of motion: in the lag, and perhaps in the two `_research` variables."""

    @property
    def _law(self) -> LawOfMotion:
        return LawOfMotion(self._terms, by_period=self.time_effects)

    @property
    def _law_has_research(self) -> bool:
        return any(len(term) > 1 for term in self._terms)

    def _report(self, data: LabourDemandData, point: Point) -> Report:
        """The parameters and the persistence of productivity at a point of the solver."""
        assert point.law is not None
        return Report(point.coefficients, point.law.persistence)

    def _by_row(
        self, data: LabourDemandData, innovation: Innovation, point: Point
    ) -> Mapping[str, Array]:
        """What the fit keeps of each row."""
        return {}

    def _stocks(self, sample: Sample) -> tuple[Sample, Array]:
        """The rows that have the stocks, and rows x `_stock_names`."""
        return sample, sample["output"][:, :0]

    def _arrange(self, sample: Sample) -> LabourDemandData:
        sample, stocks = self._stocks(sample)
        free = sample["free"]
        prices = sample["prices"]
        demand = self._markup_terms(sample)
        settled = jnp.hstack([sample.stack("state", "controls"), stocks])
        # Every free input's cost is a fixed multiple of the wage bill. Revenue also has the markup.
        wage_bill = free[:, :1] + prices[:, :1]
        inputs = jnp.hstack([free, settled])
        features = jnp.stack(
            [
                jnp.hstack([inputs, jnp.zeros_like(demand)]).T,
                jnp.hstack([wage_bill - prices, settled, -demand]).T,
            ]
        )
        values = jnp.hstack([sample["output"], wage_bill]).T
        dummies = self._time_dummies(sample)
        coordinates = Coordinates.build(inputs, dummies, values[OUTPUT], sample.mask)
        if self.demand:
            coordinates = coordinates.widened(demand, dummies, sample.mask)

        pairs = LaggedRows.build(sample, 1, self.time_effects)
        if self._law_has_research or self._is_polynomial:
            pairs = pairs.needing(sample["research"][pairs.before[0]].T)
        pairs = pairs.needing(sample["instruments"][pairs.now].T)
        if self._is_polynomial:
            instruments, degree = self._polynomial_set(sample, pairs, stocks, demand)
        else:
            instruments = _linear_set(sample, pairs, settled)
            degree = jnp.array(1)
        return LabourDemandData(sample, pairs, coordinates, values, features, instruments, degree)

    def _markup_terms(self, sample: Sample) -> Array:
        """The terms of the log markup's polynomial, as rows x `_markup_names`."""
        if not self.demand:
            return sample["free"][:, :0]
        mean = jnp.mean(sample["demand"], axis=0, where=sample.mask[:, None])
        return monomials(sample["demand"] - mean, self.demand_degree)[:, 1:]

    def _polynomial_set(
        self, sample: Sample, pairs: LaggedRows, stocks: Array, demand: Array
    ) -> tuple[Array, Array]:
        now, before = pairs.rows
        free = sample["free"]
        controls = sample["controls"]
        current = jnp.hstack([sample["state"], stocks, sample["instruments"]])[now]
        earlier = jnp.hstack([free[:, 1:], stocks, demand])[before]
        lagged = jnp.hstack([sample["state"], free[:, :1], sample["prices"]])[before]
        parts = PolynomialSet(
            jnp.hstack([current, earlier]).T,
            jnp.hstack([controls[now], controls[before]]).T,
            pairs.standardised(lagged.T),
            _research(sample, pairs),
        )
        unknowns = len(self._solved_names) - len(self.controls) + len(self._terms)
        equations = len(self._equation_places)
        return parts.build(pairs, self.markov_degree, unknowns, equations, self._instrument_degree)

    @property
    def _equation_places(self) -> tuple[int, ...]:
        return (OUTPUT, LABOUR_DEMAND) if self.system else (OUTPUT,)

    def _innovation(
        self, data: LabourDemandData, weights: Array, place: int = OUTPUT
    ) -> Innovation:
        """The equation of output, or that of labour demand. The lag is always from the latter."""
        pairs = data.pairs
        now, before = data.pairs.rows
        values = jnp.stack([data.values[place, now], data.values[LABOUR_DEMAND, before]])
        features = jnp.stack(
            [data.features[place][:, now], data.features[LABOUR_DEMAND][:, before]]
        )
        productivity = LinearProductivity.build(data.coordinates, pairs, values, features)
        shifters = _research(data.sample, pairs) if self._law_has_research else None
        return Innovation(self._law, pairs, weights, productivity, data.instruments, shifters)

    def _equations(self, data: LabourDemandData, weights: Array) -> StackedEquations:
        return StackedEquations(
            tuple(self._innovation(data, weights, p) for p in self._equation_places),
            self._firms_per_moment,
        )

    def _last_stage(self, data: LabourDemandData, weights: Array) -> LastStage:
        equations = self._equations(data, weights)
        flags = dict(zip(self._solved_names, data.coordinates.identified, strict=True))

        def with_law(point: Point) -> Point:
            return point._replace(law=point.law or equations.fitted_law(point.x))

        return LastStage(
            equations.tabulated() if self._is_polynomial else equations.each[0],
            data.coordinates,
            data.pairs.mask.sum(),
            lambda point: self._report(data, with_law(point)),
            self._identified(flags),
            by_row=lambda point: self._by_row(data, equations.each[0], with_law(point)),
            variance=equations.variance if self._is_polynomial else None,
        )

    def _with_restrictions(
        self, data: LabourDemandData, weights: Array, stage: LastStage, point: Point
    ) -> Report:
        """The stage's report, with the tests that only a fit needs."""
        report = stage.report(point)
        count = len(self.input_names())
        inputs = data.pairs.standardised(data.features[OUTPUT][:count, data.pairs.now])
        tested = OrderedDict[str, Array]()
        if self._terms:
            tested["restrictions"] = self._equations(data, weights).gaps(point, inputs)
            free, state = jnp.split(point.coefficients[:count], [len(self.free)])
            tested["price_index"] = jnp.append(1 - free.sum(), state)
        if self.demand:
            tested["constant_markup"] = point.coefficients[-len(self._markup_names) :]
        return report._replace(tested=OrderedDict(report.tested) | tested)

    def _variance_ratios(
        self, data: LabourDemandData, weights: Array, x: Array
    ) -> dict[str, Array]:
        """Of the noise in output, and of the innovation, to productivity."""
        if not self._terms:
            return {}
        output, demand = (self._innovation(data, weights, p) for p in (OUTPUT, LABOUR_DEMAND))
        law = demand.law_on_rows
        productivity, lag = demand.productivity.at(x)
        coefficients = self._equations(data, weights).fitted_law(x).coefficients
        expected = coefficients @ law.form.columns(law.variables(lag[None]))
        noise = output.productivity.at(x)[0] - productivity
        parts = law.within(jnp.stack([noise, productivity - expected, productivity]))
        of_noise, of_innovation, total = parts**2 @ law.shares
        return {"noise_ratio": of_noise / total, "innovation_ratio": of_innovation / total}

    def _effect_of_research(self, data: LabourDemandData, point: Point) -> Array:
        """Productivity's mean elasticity to R&D, among the firms that do some."""
        assert point.law is not None
        performing = point.law.term_means[self._terms.index((0, 1, 0))]
        return self._law.mean_slope(point.law, 2) / performing * per_log_unit(data)


def performers(sample: Sample, pairs: LaggedRows) -> tuple[LaggedRows, Array]:
    """The pairs with R&D a period earlier, and its logarithm."""
    spending = sample["research"][pairs.before[0], 0]
    performing = pairs.only(spending > 0)
    return performing, jnp.log(jnp.where(performing.mask, spending, 1))


def per_log_unit(data: LabourDemandData) -> Array:
    """From an effect of standardised R&D in productivity's unit, to an elasticity."""
    performing, logs = performers(data.sample, data.pairs)
    return data.coordinates.unit / performing.spread(logs)


def _research(sample: Sample, pairs: LaggedRows) -> Array:
    """2 x pairs: whether the firm did R&D a period earlier, and its standardised logarithm."""
    performing, logs = performers(sample, pairs)
    return jnp.stack([performing.mask * 1.0, performing.standardised(logs)])


def _linear_set(sample: Sample, pairs: LaggedRows, settled: Array) -> Array:
    # The lagged wage is left out: with the others, it makes up lagged productivity.
    earlier = jnp.hstack([sample["free"][:, :1], sample["prices"][:, 1:], settled])[pairs.before[0]]
    further = sample["instruments"][pairs.now]
    return pairs.standardised(jnp.hstack([settled[pairs.now], earlier, further]).T)
