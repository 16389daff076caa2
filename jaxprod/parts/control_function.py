"""A control-function estimator as a pure program, put together from its parts.

    output = technology(inputs) + productivity + noise

The first stage takes out the noise, since a proxy and the inputs reveal productivity. The last
stage finds the coefficients at which productivity follows its law of motion.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample, time_dummies
from jaxprod.numerics.polynomial import monomials
from jaxprod.numerics.status import Status
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.demand import Demand
from jaxprod.parts.first_stage import FirstStage, FirstStageFit, KernelRegression, SieveRegression
from jaxprod.parts.instrumented_stage import InstrumentedRegression
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.evaluation import sums_of_inputs_serve
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.law_of_motion import LawOfMotion, LawOnRows
from jaxprod.parts.moments import Lags, MomentCondition
from jaxprod.parts.planned_output import PlannedInSieve, PlannedOnRows
from jaxprod.parts.productivity import Quadratic
from jaxprod.parts.revenue_shares import MeanShare
from jaxprod.parts.survival import Survival
from jaxprod.parts.technology import Technology

# Productivity this small beside output is rounding error.
_NO_VARIATION = 1e-10

Regression: TypeAlias = SieveRegression | KernelRegression | InstrumentedRegression


class FirmTotals(NamedTuple):
    """Firms x columns: sums over each firm's rows, for the means of a draw."""

    rows: Array
    variables: Array  # the technology's, if its elasticities depend on them
    shares: Array  # the `MeanShare.terms`
    segments: Array


class ControlFunctionData(NamedTuple):
    """Everything that no weight changes."""

    first_stage: Regression
    survival: Survival | None
    planned: PlannedInSieve | PlannedOnRows
    pairs: LaggedRows
    coordinates: Coordinates
    instruments: Array | None  # l x pairs
    shifters: Array  # s x pairs, standardised
    shifter_spread: Array  # s x 1
    lagged_features: Array | None  # for minimum distance, standardised
    mean: Array  # of the technology's variables
    covariance: Array | None  # of the same, for a translog
    totals: FirmTotals
    sample: Sample | None  # where results need each row

    def with_blocks(self) -> "ControlFunctionData":
        """The same, with each firm's cross-products stored so that draws are faster."""
        return self._replace(first_stage=self.first_stage.with_blocks())


@jax.tree_util.register_static
@dataclass(frozen=True)
class ControlFunction:
    """Its parameters are the mean elasticities, the other coefficients, then shifters' effects."""

    first_stage: FirstStage
    technology: Technology
    law: LawOfMotion
    moments: MomentCondition
    free_inputs: int
    separate_proxies: tuple[bool, ...]  # for each proxy: it is not a flexible input too
    time_effects: bool = False
    survival_degree: int | None = None
    demand: Demand | None = None
    # If they are imposed, the technology's inputs are relative to the last stage's last input,
    # whose elasticity is what all the others leave.
    returns_to_scale: float | None = None
    # The first state input is measured with error, and so is lagged productivity.
    mismeasured_capital: bool = False
    mean_share: MeanShare = MeanShare()

    @property
    def early(self) -> int:
        """How many free inputs the first stage settles."""
        return 0 if self.moments.includes_free_inputs else self.free_inputs

    def prepare(self, sample: Sample) -> ControlFunctionData:
        """Arrange a sample for both stages."""
        first_stage = self._first_stage(sample)
        totals = self._totals(sample)
        variables, mean = self._variables(sample)
        features = self.technology.features(variables, mean)
        known = jnp.hstack([self._removed_dummies(sample), self._known_inputs(sample)]).T
        rows = PlannedOnRows(self.technology, sample["output"][:, 0], known, features)
        ones = jnp.ones(sample.nfirms)
        first = first_stage.solve(ones)
        planned = rows.values(first, self._known_slopes(first, totals, ones, len(known)))
        coordinates = self._coordinates(sample, planned, features)

        pairs = LaggedRows.build(sample, self.law.lags, self.time_effects)
        shifters = sample["shifters"][pairs.before[0]].T
        further = sample["instruments"][pairs.now].T
        pairs = pairs.needing(jnp.vstack([shifters, further]))
        instruments = lagged_features = survival = None
        if self.moments.instruments is not None:
            own = self._instruments(sample, pairs, self.moments.instruments)
            if self.mismeasured_capital:
                own = self._without_capital(sample, pairs, own)
            instruments = pairs.standardised(jnp.vstack([own, further]))
        if self.moments.minimum_distance:
            lagged_features = pairs.standardised(jnp.vstack([features[:, r] for r in pairs.before]))
        if self.survival_degree is not None:
            revealing = self._revealing(sample)
            linear = sample["linear_conditioning"]
            survival = Survival.build(sample, revealing, self.survival_degree, linear)

        in_sieve = covariance = None
        if self.technology.form == "translog":
            centred = (variables - mean[:, None]) * sample.mask
            covariance = centred @ centred.T / sample.mask.sum()
        fixed_columns = isinstance(first_stage, SieveRegression) and not sample.nlevels
        if fixed_columns and self.technology.is_linear:
            assert isinstance(first_stage, SieveRegression)
            in_sieve = PlannedInSieve.build(rows, first_stage, pairs, coordinates, sample.mask)
            if self.technology.form == "translog" and sums_of_inputs_serve(
                self.law, len(variables)
            ):
                lagged = variables[:, pairs.before[0]]
                quadratic = Quadratic.fitted(in_sieve.slopes[1], lagged, pairs.mask)
                in_sieve = in_sieve._replace(lag_quadratic=quadratic)
        return ControlFunctionData(
            first_stage,
            survival,
            in_sieve or rows,
            pairs,
            coordinates,
            instruments,
            pairs.standardised(shifters),
            pairs.spread(shifters) if len(shifters) else shifters[:, :1],
            lagged_features,
            mean,
            covariance,
            totals,
            sample if len(shifters) or not self.technology.is_linear else None,
        )

    def last_stage(self, data: ControlFunctionData, weights: Array) -> LastStage:
        """Solve the first stage and any probit, and state the last.

        Its `identified` is for the free inputs that the first stage settles, then the coefficients.
        """
        pairs = data.pairs
        coordinates = data.coordinates
        first = data.first_stage.solve(weights)
        slopes = self._known_slopes(first, data.totals, weights, len(data.planned.known))
        productivity, noise = data.planned.implied(first, slopes, pairs, coordinates)
        shifters = data.shifters
        status = jnp.array(Status.CONVERGED)
        if data.survival is not None:
            chance, status = data.survival.probability(weights)
            shifters = jnp.vstack([shifters, pairs.standardised(chance[pairs.before[0]])])

        instruments = data.instruments
        if instruments is not None and data.lagged_features is not None:
            # The polynomial in lagged phi and lagged inputs that the law of motion expands to.
            law = LawOnRows(self.law, pairs.shares(weights), pairs.intercepts, shifters)
            lags = productivity.at(0 * coordinates.chart.centre)[1:]
            variables = jnp.vstack([law.variables(lags), data.lagged_features])
            instruments = jnp.vstack([instruments, monomials(variables.T, self.law.degree).T[1:]])
        innovation = Innovation(
            self.law,
            pairs,
            weights,
            productivity,
            instruments,
            shifters,
            noise=None if self.moments.noise == "removed" else noise,
            noise_role=self.moments.noise,
            law_by_moments=self.moments.minimum_distance or self.mismeasured_capital,
        )

        early = first.identified[len(first.identified) - self.early :]
        return LastStage(
            innovation,
            coordinates,
            pairs.mask.sum(),
            self._parameters(data, weights, self._known_elasticities(first, data.totals, weights)),
            identified=jnp.append(early, coordinates.identified),
            status=status,
            by_row=partial(_marginal_effects, data, innovation) if len(data.shifters) else None,
        )

    def productivity(
        self, sample: Sample, coefficients: Array, known: Array | None, residual: bool
    ) -> Array:
        """For each row. The `known` elasticities are estimated again unless they are given."""
        output = sample["output"][:, 0]
        if known is None or not residual:
            weights = sample.firm_weights()
            first = self._first_stage(sample).solve(weights)
            if known is None:
                known = self._known_elasticities(first, self._totals(sample), weights)
            if not residual:
                output -= first.noise.values
        features = self.technology.features(*self._variables(sample))
        explained = self._known_inputs(sample) @ known + self.technology.output(
            features, coefficients
        )
        if self.demand is None:
            return output - explained
        return self.demand.productivity(sample, output - explained, coefficients)

    def elasticities(self, sample: Sample, coefficients: Array, known: Array | None) -> Array:
        """The output elasticities, as rows x inputs."""
        if known is None:
            weights = sample.firm_weights()
            first = self._first_stage(sample).solve(weights)
            known = self._known_elasticities(first, self._totals(sample), weights)
        own = self.technology.elasticities(*self._variables(sample), coefficients)
        return (self.in_order(known, own) * self._markups(sample, coefficients)).T

    def spread(self, data: ControlFunctionData, x: Array) -> Array | None:
        """The largest standard deviation over the rows of a translog's elasticities, at a point."""
        if data.covariance is None:
            return None
        coefficients = data.coordinates.chart.coefficients(x)

        def at(variables: Array) -> Array:
            return self.technology.elasticities(variables[:, None], data.mean, coefficients)[:, 0]

        slopes = jax.jacfwd(at)(data.mean)
        if self._imposes:
            slopes = jnp.vstack([slopes, slopes.sum(axis=0)])
        return jnp.sqrt(jnp.diagonal(slopes @ data.covariance @ slopes.T).max())

    def in_order(self, known: Array, own: Array) -> Array:
        """Free, flexible and state inputs x rows, from the known elasticities and the others."""
        if self._imposes:
            known, own = known[:-1], jnp.vstack([own, known[-1] - own.sum(axis=0)])
        known = jnp.tile(known[:, None], (1, own.shape[1]))
        late = self.free_inputs - self.early
        return jnp.vstack([known[: self.early], own[:late], known[self.early :], own[late:]])

    @property
    def _imposes(self) -> bool:
        return self.returns_to_scale is not None

    def _last_input(self, sample: Sample) -> Array:
        """Rows x 1 if returns to scale are imposed, and else rows x 0."""
        place = self.technology.inputs
        return jnp.hstack(self._by_kind(sample))[:, place : place + self._imposes]

    def _known_inputs(self, sample: Sample) -> Array:
        """Rows x those whose elasticities come from the first stage or from their shares."""
        with_shares = sample["flexible"][:, : sample["log_share"].shape[1]]
        return jnp.hstack([sample["free"][:, : self.early], with_shares, self._last_input(sample)])

    def _variables(self, sample: Sample) -> tuple[Array, Array]:
        """The technology's x rows: the other inputs, then the controls. And their means."""
        variables = jnp.hstack(self._by_kind(sample)).T
        count = self.technology.inputs
        if self._imposes:
            variables = jnp.vstack([variables[:count] - variables[count], variables[count + 1 :]])
        return variables, variables @ sample.mask / sample.mask.sum()

    def _by_kind(self, sample: Sample) -> list[Array]:
        """The technology's variables, in the order of `Lags`."""
        controls = sample["controls"]
        if self.demand is not None:
            controls = jnp.hstack([controls, self.demand.columns(sample)])
        flexible = sample["flexible"][:, sample["log_share"].shape[1] :]
        return [sample["free"][:, self.early :], flexible, sample["state"], controls]

    def _instruments(self, sample: Sample, pairs: LaggedRows, lags: Lags) -> Array:
        """The technology's terms x pairs, each variable from the period in which it is valid.

        Imposed returns to scale take none away, so one is then spare and tests them.
        """
        kinds = self._by_kind(sample)
        variables = jnp.hstack(kinds)
        lagged = np.repeat(lags, [each.shape[1] for each in kinds])[:, None] > 0
        dated = jnp.where(lagged, variables[pairs.before[0]].T, variables[pairs.now].T)
        technology = replace(self.technology, inputs=self.technology.inputs + self._imposes)
        mean = sample.mask @ variables / sample.mask.sum()
        return technology.gradient(technology.features(dated, mean))

    def _without_capital(self, sample: Sample, pairs: LaggedRows, instruments: Array) -> Array:
        """Its instruments take its place. Their lags and the lagged proxy settle the law."""
        place = sum(each.shape[1] for each in self._by_kind(sample)[:2])
        earlier = sample.stack("capital_instruments", "proxy")[pairs.before[0]]
        now = sample["capital_instruments"][pairs.now]
        return jnp.vstack([jnp.delete(instruments, place, axis=0), now.T, earlier.T])

    def _proxies(self, sample: Sample) -> Array:
        return sample["proxy"][:, np.flatnonzero(self.separate_proxies)]

    def _revealing(self, sample: Sample) -> Array:
        """Rows x the variables of which productivity is a function."""
        inputs = [sample["free"][:, self.early :], sample["flexible"], sample["state"]]
        others = (
            ("conditioning", "industry_output", "products") if self.demand else ("conditioning",)
        )
        return jnp.hstack([*inputs, self._proxies(sample), sample.stack(*others)])

    def _removed_dummies(self, sample: Sample) -> Array:
        """A function for each period has its time effects within it."""
        return time_dummies(sample, self.time_effects and not self.first_stage.by_period)

    def _first_stage(self, sample: Sample) -> Regression:
        # The inputs come last, so that any linear relation shows up in one of them.
        controls = self._by_kind(sample)[-1]
        early = sample["free"][:, : self.early]
        dummies = self._removed_dummies(sample)
        linear = jnp.hstack([dummies, controls, sample["linear_conditioning"], early])
        if self.mismeasured_capital:
            place = self.free_inputs - self.early + sample["flexible"].shape[1]
            return InstrumentedRegression.build(sample, self._revealing(sample), place, linear)
        return self.first_stage.build(sample, self._revealing(sample), linear)

    def _totals(self, sample: Sample) -> FirmTotals:
        def by_firm(columns: Array) -> Array:
            return jax.ops.segment_sum(columns * sample.mask[:, None], sample.firm, sample.nfirms)

        nothing = sample["output"][:, :0]
        variables = self._variables(sample)[0].T if self.technology.form == "translog" else nothing
        segments = nothing if self.demand is None else self.demand.indicators(sample)
        ones = jnp.ones_like(sample["output"])
        shares = self.mean_share.terms(sample["log_share"])
        return FirmTotals(*map(by_firm, (ones, variables, shares, segments)))

    def _known_elasticities(
        self, first: FirstStageFit, totals: FirmTotals, weights: Array
    ) -> Array:
        """A flexible input's is a mean of its revenue share."""
        shares = self.mean_share.elasticities(weights @ totals.shares / (weights @ totals.rows))
        known = jnp.append(first.slopes[len(first.slopes) - self.early :], shares)
        if self.returns_to_scale is None:
            return known
        return jnp.append(known, self.returns_to_scale - known.sum())

    def _known_slopes(
        self, first: FirstStageFit, totals: FirmTotals, weights: Array, count: int
    ) -> Array:
        """Of all `count` known columns: the time dummies, then the inputs."""
        elasticities = self._known_elasticities(first, totals, weights)
        return jnp.append(first.slopes[: count - len(elasticities)], elasticities)

    def _coordinates(self, sample: Sample, planned: Array, features: Array) -> Coordinates:
        rough = jnp.array(self.technology.rough_coefficients)
        beside = jnp.hstack([time_dummies(sample, self.time_effects), self._last_input(sample)])
        if not self.technology.is_linear:
            planned -= self.technology.output(features, rough)
        coordinates = Coordinates.build(
            self.technology.gradient(features).T,
            jnp.hstack([beside, self._proxies(sample)]),
            planned,
            sample.mask,
            sample.absorbed(),
        )
        if not self.technology.is_linear:
            coordinates = coordinates._replace(chart=coordinates.chart._replace(centre=rough))
        # A proxy that adds nothing to the inputs, or reveals nothing, leaves them all unidentified.
        adds = coordinates.adds[beside.shape[1] :].any() | (not all(self.separate_proxies))
        spread = jnp.std(sample["output"][:, 0], where=sample.mask)
        return coordinates.provided(adds & (coordinates.unit > _NO_VARIATION * spread))

    def _markups(self, sample: Sample, coefficients: Array) -> Array | float:
        return 1.0 if self.demand is None else self.demand.row_markups(sample, coefficients)

    def _parameters(
        self, data: ControlFunctionData, weights: Array, known: Array
    ) -> "ProxyParameters":
        rows = weights @ data.totals.rows
        # Where elasticities are linear in the variables, their mean is their value at the mean.
        points = (weights @ data.totals.variables / rows)[:, None]
        shares = jnp.ones(1)
        if data.sample is not None and not self.technology.is_linear:
            points = self._variables(data.sample)[0]
            shares = data.sample.row_weights(weights) / rows
        segments = weights @ data.totals.segments / rows
        per_unit = data.coordinates.unit / data.shifter_spread[:, 0]
        return ProxyParameters(self, known, points, shares, data.mean, segments, per_unit)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProxyParameters:
    """From a point of the last stage to what is reported."""

    method: ControlFunction
    known: Array  # the elasticities that the last stage does not settle
    points: Array  # variables x n: where the others are averaged
    shares: Array  # n
    mean: Array  # that a translog is centred on
    segment_shares: Array
    per_unit: Array  # for each shifter: from its standardised effect to that in the data's units

    def __call__(self, point: Point) -> Report:
        method, fitted = self.method, point.law
        assert fitted is not None
        law = method.law
        technology = method.technology
        own = technology.elasticities(self.points, self.mean, point.coefficients)
        elasticities = method.in_order(self.known, own) @ self.shares
        others = point.coefficients[technology.inputs * technology.is_linear :]
        if method.returns_to_scale is not None:
            others = technology.in_all_inputs(others)
        params = jnp.append(elasticities, others)
        tested = {}
        if len(self.per_unit):
            shifters = range(law.lags, law.lags + len(self.per_unit))
            effects = jnp.array([law.mean_slope(fitted, each) for each in shifters])
            params = jnp.append(params, effects * self.per_unit)
            tested["shifters"] = fitted.coefficients[np.array(law.terms)[:, shifters].any(axis=1)]
        if method.demand is not None:
            params = method.demand.corrected(params, len(elasticities), self.segment_shares)
        return Report(params, fitted.persistence, tested)


def _marginal_effects(
    data: ControlFunctionData, innovation: Innovation, point: Point
) -> Mapping[str, Array]:
    """How each row's expected productivity responds to its lags, then to each shifter."""
    assert point.law is not None
    assert data.sample is not None
    lags = innovation.productivity.at(point.x)[1:]
    slopes = innovation.law_on_rows.slopes(point.law.coefficients, lags)
    slopes = slopes[: len(lags) + len(data.shifters)]
    slopes = slopes.at[len(lags) :].multiply(data.coordinates.unit / data.shifter_spread)
    return {"marginal_effects": data.pairs.on_rows(slopes, len(data.sample.firm))}
