"""The values of some equations on a sample, under given weights and coefficients.

A row that lacks what a value needs takes that of one that has it, and no weight. So no NaN comes
from a missing lag, and one that comes from a bad coefficient fails that point.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular
from jax.tree_util import Partial

from jaxprod.data.sample import Sample, time_dummies
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.estimate import is_usable
from jaxprod.numerics.regression import Regression
from jaxprod.numerics.single_index import fit_binary, probit_loss
from jaxprod.numerics.solver import Chart, Problem, Solver
from jaxprod.numerics.special import normal_cdf
from jaxprod.numerics.status import Status
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.equations.language import Equation, Ranges, Step
from jaxprod.parts.equations.reading import Equations
from jaxprod.parts.first_stage import sieve
from jaxprod.parts.intercepts import Intercepts
from jaxprod.parts.last_stage.residuals import Residuals
from jaxprod.parts.law_of_motion import LawOfMotion, LawOnRows, complete_terms

# Keeps a chart's axes finite where the residuals do not tell coefficients apart at the start.
_RIDGE = 1e-4


class Fitted(NamedTuple):
    """A regression, ready for any weights."""

    regression: Regression
    columns: Array  # rows x (1 + p): a constant, then its own, centred; no effects
    totals: Array  # firms x (2 + p): sums of those, and of the outcome


class Probit(NamedTuple):
    """Likewise. A draw starts from the sample's coefficients."""

    columns: Array
    outcome: Array
    start: Array


class Solved(NamedTuple):
    """A step under some weights."""

    coefficients: Array  # for an innovation, its rows
    columns: Array | None = None  # rows x those
    noise: Array | None = None  # a regression's residuals
    status: Array | int = Status.CONVERGED.value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Values:
    """Steps are solved when a value first needs them. `solved` holds those that are given."""

    sample: Sample
    variables: Array  # variables x rows
    shifted: dict[int, Array]  # by lag: each row's row then, or -1
    ready: dict[int, Fitted | Probit | Coordinates]  # by step: what no weight changes
    weights: Array
    coefficients: Array
    solved: dict[int, Solved]
    equations: Equations = field(metadata={"static": True})
    time_effects: bool = field(metadata={"static": True})
    # The variable whose regression gives it whole, as for productivity; and whether with noise.
    whole: tuple[int, bool] | None = field(default=None, metadata={"static": True})

    @staticmethod
    def of(equations: Equations, sample: Sample, variables: Array, time_effects: bool) -> "Values":
        """At the middle of each coefficient's range."""
        shifted = {lag: _shifted(sample, lag) for lag in lags_in(equations)}
        given = sample.firm_weights(), _middle(equations.ranges)
        return Values(sample, variables, shifted, {}, *given, {}, equations, time_effects)

    def prepared(self) -> "Values":
        """With the work done that no weight changes."""
        values = self
        for number, step in enumerate(self.equations.stated.steps):
            is_fixed = all(self.equations.known[each].is_fixed for each in step.arguments)
            if step.kind == "solve" or (is_fixed and step.kind in ("fitted", "slopes", "probit")):
                values = replace(values, ready=values.ready | {number: values._ready(number)})
        return values

    def under(self, weights: Array) -> "Values":
        """With every step solved that the coefficients do not move."""
        values = replace(self, weights=weights, solved={})
        for number, step in enumerate(self.equations.stated.steps):
            if step.kind != "lag" and not self.equations.of_steps[number].coefficients:
                values = replace(values, solved=values.solved | {number: values._solved(number)})
        return values

    def at(self, coefficients: Array) -> "Values":
        """With the steps solved that they move."""
        values = replace(self, coefficients=coefficients)
        for number, step in enumerate(self.equations.stated.steps):
            if step.kind != "lag" and self.equations.of_steps[number].coefficients:
                values = replace(values, solved=values.solved | {number: values._solved(number)})
        return values

    @property
    def status(self) -> Array:
        """That of the first step that went wrong."""
        status = jnp.array(Status.CONVERGED.value)
        for each in self.solved.values():
            status = jnp.where(is_usable(status), each.status, status)
        return status

    def mask(self, values: Iterable[int], further: Iterable[int] = ()) -> Array:
        """The rows that have those values, and a usable row at any `further` lags."""
        lags = set(further).union(*(self.equations.known[each].lags for each in values))
        usable = jnp.append(self.sample.mask, False)
        return jnp.all(jnp.stack([usable[self.shifted[lag]] for lag in sorted(lags | {0})]), axis=0)

    def on(self, values: Sequence[int], mask: Array, lag: int = 0) -> Array:
        """Values x rows. They are those of the rows where `mask` holds."""
        rows = jnp.where(mask, jnp.arange(len(mask)), jnp.argmax(mask))
        return jnp.array([self.of_rows(each, rows, lag) for each in values]).reshape(-1, len(mask))

    def of_rows(self, value: int, rows: Array, lag: int = 0) -> Array:
        """One value, so many periods before those rows."""
        equations = self.equations
        inputs = {n: self._input(n, rows, lag) for n in equations.known[value].inputs}
        return equations.compute(value, inputs, len(rows))

    def shares(self, mask: Array) -> Array:
        """Weights for those rows that sum to one."""
        weights = self.weights[self.sample.firm] * mask
        return weights / weights.sum()

    def mean(self, value: int) -> Array:
        """Over the rows that have it."""
        if not self.equations.known[value].rows:
            return self.of_rows(value, jnp.zeros(1, int))[0]
        mask = self.mask([value])
        return self.on([value], mask)[0] @ self.shares(mask)

    @property
    def intercepts(self) -> Intercepts:
        """Those of any equation, for all rows."""
        sample = self.sample
        ones = jnp.ones((1, len(sample.firm)))
        return Intercepts(
            sample.period_dummies().T if self.time_effects else ones, sample.absorbed()
        )

    def masks(self, equations: Sequence[Equation]) -> list[Array]:
        """Each one's rows."""
        return [self.mask([each.residual, *each.instruments]) for each in equations]

    def residuals(self, equations: Sequence[Equation]) -> Array:
        """One equation's rows after another's, less their effects."""
        parts = []
        for each, mask in zip(equations, self.masks(equations), strict=True):
            (residual,), shares = self.on([each.residual], mask), self.shares(mask)
            level = residual @ shares if each.has_constant or not each.moments else 0
            parts.append(self.intercepts.within(residual, shares) + level)
        return jnp.hstack(parts)

    def stacked(self, equations: Sequence[Equation], columns: Partial) -> Residuals:
        """The system's weights and instruments, for those `columns`."""
        masks, blocks = self.masks(equations), []
        for each, mask in zip(equations, masks, strict=True):
            given = _standardised(self.on(each.instruments, mask), mask)
            centred = self.intercepts.within(given, self.shares(mask)) if len(given) else given
            blocks.append(jnp.vstack([centred, jnp.ones((each.has_constant * 1, len(mask)))]))
        weights = jnp.hstack([self.weights[self.sample.firm] * mask for mask in masks])
        instruments = block_diag(*blocks) if equations[0].moments else None
        return Residuals(columns, weights / weights.sum(), instruments)

    def coordinates(self, step: int | None) -> Coordinates:
        """For the model's equations or a step's. A unit's move changes the residuals by theirs."""
        equations, ranges = self._system(step)
        middle, counts = _middle(ranges), jnp.hstack(self.masks(equations))

        def residuals(coefficients: Array) -> Array:
            return self.moved(step, coefficients).residuals(equations)

        both = jnp.column_stack([residuals(middle), jax.jacfwd(residuals)(middle)])
        both = jnp.where(counts[:, None] & jnp.isfinite(both), both, 0)
        products = both.T @ both / counts.sum()
        unit = jnp.sqrt(jnp.where(products[0, 0] > 0, products[0, 0], 1))
        form = products[1:, 1:] / unit**2
        widths = np.array([high - low for _, (low, high) in ranges])
        inverse = jnp.linalg.cholesky(form + _RIDGE * jnp.diag(jnp.diagonal(form) + widths**-2)).T
        chart = Chart(middle, solve_triangular(inverse, jnp.eye(len(middle))), inverse)
        return Coordinates(chart, unit, jnp.ones(len(middle), bool), jnp.ones(0, bool))

    def moved(self, step: int | None, coefficients: Array) -> "Values":
        """At the model's coefficients, or at those of an earlier stage that is being solved."""
        if step is None:
            return self.at(coefficients)
        return replace(self, solved=self.solved | {step: Solved(coefficients)})

    def system(self, step: int | None, coordinates: Coordinates) -> Residuals:
        """The model's equations or a step's, as a function of a point of the chart."""
        columns = Partial(_columns, self, _Which(step), coordinates)
        return self.stacked(self._system(step)[0], columns)

    def _system(self, step: int | None) -> tuple[Sequence[Equation], Ranges]:
        if step is None:
            return self.equations.stated.equations, self.equations.ranges
        own = self.equations.stated.steps[step]
        return own.equations, own.ranges

    def _input(self, number: int, rows: Array, lag: int) -> Array:
        if number < len(self.variables):
            return self.variables[number][self.shifted[lag][rows]]
        if number < self.equations.first_step:
            return self.coefficients[number - len(self.variables)]
        number -= self.equations.first_step
        step = self.equations.stated.steps[number]
        if step.kind == "lag":
            return self.of_rows(step.subject, rows, lag + step.order)
        solved = self.solved[number] if number in self.solved else self._solved(number)
        if step.kind in ("mean", "slopes", "solve"):
            return solved.coefficients
        then = self.shifted[lag][rows]
        if self.whole and is_of_variable(self.equations, step, self.whole[0]):
            assert solved.noise is not None
            given = self.variables[self.whole[0]][then]
            return given if self.whole[1] else given - solved.noise[then]
        if solved.columns is None:
            return solved.coefficients[then]
        index = solved.columns[then] @ solved.coefficients
        return normal_cdf(index) if step.kind == "probit" else index

    def _ready(self, number: int) -> Fitted | Probit | Coordinates:
        step, sample = self.equations.stated.steps[number], self.sample
        if step.kind == "solve":
            return self.coordinates(number)
        mask, known = self.mask(step.arguments), self.mask((*step.on, *step.linear))
        terms = self.on(step.linear, known).T
        if step.on:
            terms = jnp.hstack([sieve(self.on(step.on, known).T, mask, step.order), terms])
        (outcome,), ones = self.on([step.subject], mask), jnp.ones(len(mask))
        if step.kind == "probit":
            columns = jnp.column_stack([ones, orthonormal_basis(terms, mask)(terms)])
            unfitted = Probit(columns, outcome, jnp.zeros(columns.shape[1]))
            start = self._probit(step, unfitted).coefficients
            return unfitted._replace(start=jax.lax.stop_gradient(start))
        # The effects come first, so that a linear relation shows in the user's own columns.
        regressors = jnp.hstack([time_dummies(sample, self.time_effects), terms])
        units = sample.firm, sample.nfirms, mask, sample.absorbed()
        columns = jnp.column_stack([ones, terms - mask @ terms / mask.sum()])
        summed = jnp.column_stack([columns, outcome]) * mask[:, None]
        totals = jax.ops.segment_sum(summed, sample.firm, sample.nfirms)
        return Fitted(Regression.build(outcome, regressors, *units), columns, totals)

    def _solved(self, number: int) -> Solved:
        step = self.equations.stated.steps[number]
        if step.kind == "mean":
            return Solved(self.mean(step.subject))
        if step.kind == "innovation":
            return Solved(self._innovation(number))
        ready = self.ready[number] if number in self.ready else self._ready(number)
        if isinstance(ready, Probit):
            return self._probit(step, ready)
        if isinstance(ready, Coordinates):
            return self._earlier_stage(number, ready)
        found = ready.regression.solve(self.weights)
        if step.kind == "slopes":
            own = slice(-len(step.linear), None)
            is_known = (ready.regression.basis.identified & found.kept)[own].all()
            status = jnp.where(is_known, Status.CONVERGED, Status.NOT_IDENTIFIED)
            return Solved(found.slopes[own], status=status)
        slopes, totals = found.slopes[1 - ready.columns.shape[1] :], self.weights @ ready.totals
        constant = (totals[-1] - totals[1:-1] @ slopes) / totals[0]
        return Solved(jnp.append(constant, slopes), ready.columns, found.rows @ found.residual)

    def _probit(self, step: Step, ready: Probit) -> Solved:
        shares = self.shares(self.mask(step.arguments))
        found = fit_binary(probit_loss, ready.columns, ready.outcome, shares, ready.start)
        return Solved(found.x, ready.columns, status=found.status)

    def _earlier_stage(self, number: int, coordinates: Coordinates) -> Solved:
        rows = self.system(number, coordinates)
        criterion = Partial(Residuals.criterion, rows, rows.plain_weighting(), None)
        problem, solver = Problem(criterion, coordinates.chart), Solver(wants_root=False)
        found = solver.run(problem, coordinates.chart.centre).estimate
        estimate = solver.refine(problem, found.params).estimate
        return Solved(estimate.params, status=jnp.asarray(estimate.status))

    def _innovation(self, number: int) -> Array:
        """Its law is fitted on the rows of the equations that it is in."""
        equations = self.equations
        step, lags = equations.stated.steps[number], equations.of_steps[number].lags
        known = self.mask((), lags)
        users = [e for e in equations.stated.equations if number in equations.steps_in(e.residual)]
        final = jnp.all(jnp.stack([known, *self.masks(users)]), axis=0)
        (now,), before = (self.on([step.subject], known, lag) for lag in (0, 1))
        unit = jax.lax.stop_gradient(jnp.std(before, where=final))
        shifters = _standardised(self.on(step.on, known), final)
        law = LawOnRows(law_of(step), self.shares(final), self.intercepts, shifters)
        return unit * law.innovation(now / unit, before / unit)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Which:
    step: int | None


def _columns(values: Values, which: _Which, coordinates: Coordinates, x: Array) -> Array:
    moved = values.moved(which.step, coordinates.chart.coefficients(x))
    return moved.residuals(values._system(which.step)[0])[None] / coordinates.unit


def law_of(step: Step) -> LawOfMotion:
    """That of an innovation."""
    return LawOfMotion(complete_terms(1 + len(step.on), step.order))


def is_of_variable(equations: Equations, step: Step, variable: int) -> bool:
    """Whether it takes the noise out of that very variable."""
    return step.kind == "fitted" and equations.sources[step.subject] == variable


def lags_in(equations: Equations) -> set[int]:
    """All at which a value may be wanted. Productivity's persistence needs one more."""
    lags = {0}.union(*(each.lags for each in (*equations.known, *equations.of_steps)))
    of_productivity = equations.stated.productivity
    own = set() if of_productivity is None else equations.known[of_productivity].lags
    return lags | {lag + 1 for lag in own} | {1}


def _shifted(sample: Sample, lag: int) -> Array:
    """By the calendar, so a longer lag may cross a gap."""
    if lag in (0, 1):
        return sample.lag if lag else jnp.arange(len(sample.firm))
    firm = sample.firm if sample.owner is None else sample.owner[sample.firm]
    keys = firm.astype(int) * (sample.span + abs(lag)) + sample.elapsed()
    found = jnp.minimum(jnp.searchsorted(keys, keys - lag), len(keys) - 1)
    return jnp.where(keys[found] == keys - lag, found, -1)


def _middle(ranges: Ranges) -> Array:
    return jnp.array([(low + high) / 2 for _, (low, high) in ranges])


def _standardised(values: Array, mask: Array) -> Array:
    """Variables x rows, with mean 0 and variance 1 where `mask` holds; 0 for a constant."""
    mean = (values @ mask / mask.sum())[:, None]
    variance = ((values - mean) ** 2 @ mask / mask.sum())[:, None]
    varies = variance > 1e-24 * (1 + mean**2)
    return varies * (values - mean) / jnp.sqrt(jnp.where(varies, variance, 1))
