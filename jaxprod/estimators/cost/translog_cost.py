"""Chen and Koebel (2013): a translog variable cost plus a translog fixed cost."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprod.data.samples.padding import Ladder, Padding, Periods
from jaxprod.data.samples.sample import Sample, following
from jaxprod.errors import JaxprodWarning
from jaxprod.estimators.cost.cost_fit import CostFit, cost_remarks
from jaxprod.estimators.cost.fixed_cost_test import no_fixed_cost
from jaxprod.estimators.cost.heterogeneity import (
    VarianceRegression,
    efficient_precisions,
    efficient_slopes,
)
from jaxprod.estimators.cost.options import CostOptions
from jaxprod.estimators.cost.system import CostPart, System
from jaxprod.estimators.cost.translog import Costs
from jaxprod.numerics import least_squares, newton
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.inference import Inference, clustered
from jaxprod.numerics.linear import partial_out
from jaxprod.numerics.long_run import default_lags, newey_west
from jaxprod.numerics.products import centred
from jaxprod.numerics.search import rank_solutions
from jaxprod.numerics.solver import MAX_STEPS
from jaxprod.results.fit import Fit

# The fixed cost starts at these multiples of the variable cost at the mean.
_FIXED_STARTS = (0.03, 0.2, 0.6, 1.5)


class CostData(NamedTuple):
    sample: Sample
    system: System
    points: Array  # centred
    unit: Array  # of cost


@dataclass(frozen=True, kw_only=True)
class TranslogCost(CostOptions):
    """A cost function in levels, by nonlinear least squares. By default it is model II.

    Model I has `fixed_cost=False`. Model III adds `demands=True`, and model IV `differences=True`
    as well. Coefficients are measured from the mean of every variable, and so are
    `returns_to_scale`, `fixed_share` and `technical_change`.
    """

    short_name: ClassVar[str] = "translog-cost"
    result_type: ClassVar[type[Fit]] = CostFit
    unused_rows: ClassVar[str] = "differencing: no usable row one period earlier"
    identification_advice: ClassVar[str] = (
        "Relative prices, output and time must vary enough for a quadratic in all of them. Use "
        "fewer inputs or groups, trend=False or fixed_cost=False."
    )
    convergence_advice: ClassVar[str] = (
        "The data may show no fixed cost. Try demands=True, or fixed_cost=False."
    )

    def error_kind(self, sample: Sample) -> str:
        return "HAC" if self.covariance == "hac" or self.hac_lags is not None else "clustered"

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        return [(None, note) for note in cost_remarks(facts, firms)]

    def prepare(self, sample: Sample) -> CostData:
        trend = sample.elapsed()[:, None][:, : int(self.trend)]
        points = jnp.hstack([sample["prices"], trend, sample["output"]])
        points = centred(points, sample.mask)[0][:, 1:]
        mask = sample.mask
        shape = len(self.prices), self.demands, len(self.groups) or 1
        parts = tuple(
            CostPart.build(points[:, : points.shape[1] - number], mask, *shape)
            for number in range(1 + self.fixed_cost)
        )
        total = sample["costs"].sum(axis=1)
        costs = jnp.vstack([total, sample["costs"].T]) if self.demands else total[None]
        unit = jnp.sqrt(total @ total / mask.sum())
        contrasts = (sample["groups"][:, :-1] - sample["groups"][:, -1:]).T
        used = self._used(sample).mask
        system = System(parts, costs / unit, contrasts, used, self.differences)
        return CostData(sample, system, points, unit)

    def estimate(self, data: CostData, weights: Array) -> Estimate:
        found = self.search(*jax.lax.stop_gradient((data, weights)))
        return self.refine(data, weights, found.solution[0])

    def search(self, data: CostData, weights: Array) -> Solutions:
        """From log cost by least squares, to the model without a fixed cost, and on to that."""
        system = data.system
        rows = data.sample.row_weights(weights)
        variable = system.parts[0]
        translog = _log_regression(data, rows)
        weighed = self._weighed(data, rows)
        linear = np.arange(len(translog)) < data.points.shape[1]
        starts = jnp.pad(
            jnp.stack([translog, translog * linear]), [(0, 0), (0, len(system.contrasts))]
        )
        ends = _descend(replace(system, parts=(variable,)), weighed, starts)
        if self.fixed_cost:
            ends = _descend(
                system, weighed, self._starts(system, ends.x[jnp.nanargmin(ends.value)])
            )
        estimates = jax.lax.map(lambda end: self._estimate(data, rows, weights, end), ends)
        return rank_solutions(
            params=estimates.params,
            points=ends.x,
            status=jnp.asarray(estimates.status),
            criterion=2 * ends.value * (weighed @ system.mask) * data.unit**2,
            admissible=jnp.ones(len(ends.x), bool),
            persistence=jnp.full(len(ends.x), jnp.nan),
            wants_root=False,
            state=estimates.state,
        )

    def refine(self, data: CostData, weights: Array, solution: Array) -> Estimate:
        return self._confirm(data, solution, data.sample.row_weights(weights), weights)

    @property
    def _padding(self) -> Padding:
        return Padding(Ladder.ROWS, Periods.CALENDAR)

    def cpu_batch(self) -> int:
        return 1  # draws differ tenfold in their steps, and one fills a core's cache

    def step_budgets(self) -> tuple[int, ...]:
        return ()

    def draw(self, data: CostData, weights: Array, solution: Array, max_steps: Array) -> Estimate:
        rows = data.sample.row_weights(weights)
        start = _point(data.system, solution)
        expand = partial(data.system.expand, self._weighed(data, rows))
        minimum = least_squares.descend(expand, start, max_steps)
        return self._estimate(data, rows, weights, minimum)

    def infer(self, sample: Sample, data: CostData, solution: Array) -> Inference:
        def params(rows: Array, firms: Array) -> tuple[Array, Estimate]:
            estimate = self._confirm(data, solution, rows * sample.mask, firms)
            return estimate.params, estimate

        ones = jnp.ones(len(sample.firm))
        used = self._used(sample)
        derivative = jax.jacrev(params, (0, 1), has_aux=True)
        sampled = sample.firm_weights()
        (of_rows, of_mean), estimate = derivative(sampled[sample.firm], sampled)
        influence = jax.ops.segment_sum(of_rows.T, sample.firm, sample.nfirms) + of_mean.T
        cov = self.small_sample_factor(used) * sample.sampling.variance(influence.T, sampled)
        statistics, arrays = self._by_row(data, estimate.solution)
        if self.error_kind(sample) == "HAC":
            periods = sample.span - sample.lead_in
            lags = default_lags(periods) if self.hac_lags is None else self.hac_lags
            # The mean that coefficients are measured from varies with the firms, whatever the lags.
            hac = newey_west(of_rows.T, sample.firm, sample.elapsed(), ones, lags)
            hac += of_mean @ of_mean.T
            ratio = jnp.sqrt(jnp.median(jnp.diagonal(cov) / jnp.diagonal(hac)))
            statistics.update(hac_lags=jnp.array(lags), clustered_over_hac=ratio)
            cov = hac
        # Intervals for these would cover far too rarely: see `CostFit.heterogeneity`.
        unreliable = np.arange(len(cov)) >= len(cov) - len(self._variance_names)
        cov = jnp.where(unreliable | unreliable[:, None], jnp.nan, cov)
        counts = jnp.array(used.counts()[:2])
        tests = OrderedDict(no_fixed_cost=self._test_of_fixed_cost(data))
        return Inference(estimate, influence, cov, tests, statistics, arrays, counts)

    def _test_of_fixed_cost(self, data: CostData) -> Array:
        terms = data.system.parts[0].terms
        last = len(self.prices) - 1
        columns = jnp.vstack([terms[:-1], data.system.contrasts]).T
        prices = data.points[:, :last] - data.points[:, last : last + 1]
        costs = data.system.costs[0] * jnp.exp(-terms[-1])
        return no_fixed_cost(data.sample, columns, costs, prices)

    def _used(self, sample: Sample) -> Sample:
        return following(sample) if self.differences else sample

    def _weighed(self, data: CostData, rows: Array, power: int = 2) -> Array:
        """The rows' weights, over a power of their size if residuals are relative.

        Size is fitted cost, since actual cost holds the error. A change has two periods' sizes.
        """
        if not self.relative:
            return rows
        # Errors in the weights do not matter in the limit, so standard errors leave them out.
        coefficients = _log_regression(data, jax.lax.stop_gradient(rows))
        logs = jnp.append(coefficients, 1) @ data.system.parts[0].terms
        return rows / (data.unit * data.system.change(jnp.exp(logs), sign=1)) ** power

    def _starts(self, system: System, simpler: Array) -> Array:
        """The fixed cost begins as a Cobb-Douglas with the variable cost's shares at the mean."""
        variable, fixed = system.parts
        count = len(self.prices)
        shares = variable.chart.coefficients(simpler)[:count]
        starts = jnp.pad(shares, (0, len(fixed.chart.centre) - count))
        starts = jnp.tile(starts, (len(_FIXED_STARTS), 1)).at[:, 0].add(np.log(_FIXED_STARTS))
        return jax.vmap(lambda start: jnp.append(simpler, fixed.chart.point(start)))(starts)

    def _confirm(self, data: CostData, solution: Array, rows: Array, firms: Array) -> Estimate:
        x = jax.lax.stop_gradient(_point(data.system, solution))
        local = data.system.expand(self._weighed(data, rows), x).local
        minimum = newton.conclude(local, newton.TRUSTED_STEP)
        return self._estimate(data, rows, firms, minimum)

    def _estimate(self, data: CostData, rows: Array, firms: Array, end: newton.Minimum) -> Estimate:
        """`rows` weigh the regressions, and `firms` the mean that results are measured from."""
        system = data.system
        each = data.sample.row_weights(firms)
        state = jnp.hstack([part.chart.coefficients(x) for part, x in system.split(end.x)])
        costs, multipliers = self._costs(data, state)
        mean = each @ data.points / each.sum()
        values: dict[str, ArrayLike] = dict(costs.measures(mean, jnp.ones(len(system.parts))))
        if self.revenue:
            by_row = jax.vmap(costs.measures)(data.points, self._on_rows(data, multipliers))
            marginal = jnp.where(rows > 0, by_row["marginal_cost"], 0)
            values["markup"] = rows @ data.sample["revenue"][:, 0] / (rows @ marginal)
        params = jnp.hstack(
            [
                *(values[name] for name in self._headline),
                costs.coefficients(mean),
                multipliers.ravel()[: multipliers.size if self.groups else 0],
                self._heterogeneity(data, rows, end.x),
            ]
        )
        known = jnp.hstack([end.curved, *(part.identified for part in system.parts)]).all()
        return Estimate(params, end.status, known, state=state).settled()

    def _costs(self, data: CostData, state: Array) -> tuple[Costs, Array]:
        """The cost functions in the user's currency, and parts x groups multipliers."""
        others = len(data.system.contrasts)
        parts = [own for _, own in data.system.split(state)]
        coefficients = [each[: len(each) - others].at[0].add(jnp.log(data.unit)) for each in parts]
        extra = jnp.stack([each[len(each) - others :] for each in parts])
        multipliers = 1 + jnp.column_stack([extra, -extra.sum(axis=1)])
        return Costs.build(coefficients, data.points.shape[1], len(self.prices)), multipliers

    def _on_rows(self, data: CostData, multipliers: Array) -> Array:
        groups = data.sample["groups"] if self.groups else jnp.ones_like(data.sample["output"])
        return groups @ multipliers.T

    def _heterogeneity(self, data: CostData, rows: Array, x: Array) -> Array:
        weights = self._weighed(data, rows, power=4) * data.system.mask
        slopes = VarianceRegression.at(data.system, x).slopes(weights)
        return slopes.at[-1].multiply(data.unit**2)

    def _efficient_heterogeneity(self, sample: Sample, solution: Array) -> Inference:
        """The variances, with each row weighed by its precision."""
        data = self.prepare(sample)
        sampled = sample.firm_weights()
        start = _point(data.system, solution)
        precisions, x = efficient_precisions(data.system, sample.row_weights(sampled), start)

        def estimate(weights: Array) -> Estimate:
            rows = sample.row_weights(weights)
            slopes, end = efficient_slopes(data.system, rows, precisions, x)
            return Estimate(slopes.at[-1].multiply(data.unit**2), end.status)

        factor = self.small_sample_factor(self._used(sample))
        return clustered(estimate, sampled, factor, sample.sampling)

    def _by_row(
        self, data: CostData, state: Array
    ) -> tuple[OrderedDict[str, Array], dict[str, Array]]:
        costs, multipliers = self._costs(data, state)
        sample = data.sample
        arguments = data.points, self._on_rows(data, multipliers)
        values = jax.vmap(costs.measures)(*arguments)
        values["markup"] = sample["revenue"].sum(axis=1) / values["marginal_cost"]
        values["marginal_cost"] /= jnp.exp(sample["output"][:, 0])
        values["concave"] = jax.vmap(costs.is_concave)(*arguments)
        statistics = OrderedDict(concave_share=jnp.mean(1.0 * values["concave"], where=sample.mask))
        # The variance regression weighs a row by the fourth power of its size.
        sway = 1.0 * sample.mask if self.relative else data.system.costs[0] ** 4
        statistics["rows_behind_variances"] = sway.sum() ** 2 / (sway**2).sum()
        if self.fixed_cost:
            fixed = jnp.abs(values["fixed_cost"]) * sample.mask
            fixed = jax.ops.segment_sum(fixed / fixed.sum(), sample.firm, sample.nfirms)
            statistics["firms_with_fixed_cost"] = 1 / (fixed @ fixed)
        return statistics, {"measures": jnp.column_stack([values[n] for n in self.measure_names()])}


def _log_regression(data: CostData, rows: Array) -> Array:
    """The variable cost's coefficients by least squares on log cost."""
    terms = data.system.parts[0].terms
    logs = jnp.log(jnp.where(data.sample.mask, data.system.costs[0], 1)) - terms[-1]
    columns = jnp.vstack([terms[:-1], logs])
    return partial_out((columns * rows) @ columns.T, len(terms) - 1).slopes[:, 0]


def _descend(system: System, rows: Array, starts: Array) -> newton.Minimum:
    expand = partial(system.expand, rows)
    return jax.lax.map(lambda start: least_squares.descend(expand, start, MAX_STEPS), starts)


def _point(system: System, state: Array) -> Array:
    return jnp.hstack([part.chart.point(own) for part, own in system.split(state)])
