"""The earlier stages that are regressions: least squares, a probit, and a polynomial's log."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import time_dummies
from jaxprod.numerics.basis import Basis, orthonormal_basis
from jaxprod.numerics.polynomial import monomials
from jaxprod.numerics.single_index import (
    BINARY_RIDGE,
    IndexFit,
    Loss,
    fit_index,
    probit_loss,
    with_derivative,
)
from jaxprod.numerics.special import log, normal_cdf
from jaxprod.parts.equations.dataflow import Known
from jaxprod.parts.equations.evaluating import Equations, Input, Solved, Step, Values
from jaxprod.parts.first_stage import FirstStage, KernelRegression, SieveRegression, sieve
from jaxprod.parts.instrumented_stage import InstrumentedRegression


class Fitted(NamedTuple):
    """A regression, ready for any weights."""

    stage: SieveRegression | KernelRegression | InstrumentedRegression
    level: Array  # the outcome's mean
    outcome: Array | None  # rows, less that; None where fitted values are loadings
    dummies: Array  # periods x rows, centred; or x loadings


def with_blocks(values: Values) -> Values:
    """The same, with each firm's cross-products stored so that draws are faster."""
    ready = {
        number: each._replace(stage=each.stage.with_blocks()) if type(each) is Fitted else each
        for number, each in values.ready.items()
    }
    return replace(values, ready=ready)


@dataclass(frozen=True)
class Regress(Step):
    """See `Data.regress`."""

    subject: int
    on: int
    beside: int
    linear: int
    form: FirstStage
    instrumented: tuple[int, ...] = ()  # a mismeasured variable, and its instruments

    @property
    def arguments(self) -> tuple[int, ...]:
        return self.subject, self.on, self.beside, self.linear, *self.instrumented

    def has_loadings(self, equations: Equations) -> bool:
        """Whether its fitted values combine columns that no weight changes."""
        is_sieve = not self.form.kernel and not self.instrumented
        return is_sieve and not equations.absorbs and self.is_settled(equations)

    def is_of_output(self, equations: Equations) -> bool:
        """Whether it takes the noise out of that very variable."""
        return equations.sources[self.subject] == equations.output

    def prepare(self, values: Values) -> Fitted:
        equations, mask = values.equations, values.mask(self.arguments)
        sample, share = replace(values.sample, mask=mask), mask / mask.sum()
        outcome, on, beside, linear, *others = (values.on(each, mask) for each in self.arguments)
        dummies = time_dummies(sample, equations.time_effects and not self.form.by_period)
        # The effects come first, so that a linear relation shows in the user's own columns.
        linear = jnp.hstack([dummies, beside, linear])
        stage: SieveRegression | KernelRegression | InstrumentedRegression
        if others:
            stage = InstrumentedRegression.build(sample, outcome, on, linear, *others)
        else:
            stage = self.form.build(sample, outcome, on, linear)
        level, dummies = share @ outcome, (dummies - share @ dummies).T
        if not self.has_loadings(equations):
            return Fitted(stage, level, outcome - level, dummies)
        assert isinstance(stage, SieveRegression)
        # The sieve's columns are orthonormal, so means of products are loadings on them.
        return Fitted(stage, level, None, dummies @ stage.regression.rows / mask.sum())

    def solve(self, values: Values, ready: Fitted) -> Solved:
        first = ready.stage.solve(values.weights)
        effects, noise = first.slopes[: len(ready.dummies)] @ ready.dummies, first.noise.values
        own = slice(len(first.slopes) - values.equations.width(self.linear), None)
        results = {"slopes": first.slopes[own], "identified": first.identified[own]}
        if ready.outcome is None:  # the last column is the outcome
            loadings = jnp.append(-(first.noise.loadings + effects)[:-1], 0)
            results |= {"fitted": loadings, "residual": first.noise.loadings}
            fitted = loadings @ first.noise.columns
        else:
            fitted = (
                ready.outcome - noise if first.explained is None else first.explained
            ) - effects
        return Solved(results, {"fitted": fitted + ready.level, "residual": noise})

    def result(self, values: Values, asked: Input, mask: Array | None, lag: int) -> Array:
        if (
            asked.name != "fitted"
            or values.noisy is None
            or not self.is_of_output(values.equations)
        ):
            return super().result(values, asked, mask, lag)
        output = values.on(self.subject, mask, lag)
        if values.noisy:
            return output
        return output - super().result(values, asked._replace(name="residual"), mask, lag)


class Index(NamedTuple):
    """A regression on a linear index, ready for any weights."""

    columns: Array  # rows x p: a constant, then orthonormal terms
    outcome: Array  # less `level`
    mask: Array
    ridge: Array
    basis: Basis
    level: Array | float
    sampled: IndexFit  # under the sample's own weights; any others start from there

    @staticmethod
    def build(
        loss: Loss,
        values: Values,
        terms: Array,
        outcome: Array,
        masks: tuple[Array, Array],
        level: Array | None,
    ) -> "Index":
        """It is fitted on the first mask's rows, and shown on the second's. See `LogPolynomial`."""
        (mask, shown), sample = masks, values.sample
        basis = orthonormal_basis(terms, mask)
        columns = jnp.column_stack([jnp.ones(len(mask)), basis(terms)]) * shown[:, None]
        start, ridge = np.zeros(columns.shape[1]), jnp.full(columns.shape[1], BINARY_RIDGE)
        if level is not None:
            start[0], ridge, outcome = 1, jnp.append(0.0, ~basis.independent), outcome - level
        shares = replace(values, weights=replace(sample, weights=None).firm_weights()).shares(mask)
        found = fit_index(
            loss, columns, outcome, shares, ridge, jnp.array(start), sample._extent()[0]
        )
        return Index(columns, outcome, mask, ridge, basis, 0.0 if level is None else level, found)

    def solve(self, loss: Loss, values: Values) -> IndexFit:
        """Under the weights of the values."""
        given = loss, self.columns, self.outcome, values.shares(self.mask)
        if values.is_sampled:
            return with_derivative(*given, self.sampled)
        return fit_index(*given, self.ridge, self.sampled.x, values.sample._extent()[0])


@dataclass(frozen=True)
class Probit(Step):
    """See `Data.probit`."""

    subject: int
    on: int
    linear: int
    degree: int

    @property
    def arguments(self) -> tuple[int, ...]:
        return self.subject, self.on, self.linear

    def known(self, number: int, result: Input, of: Callable[[int], Known]) -> Known:
        rows = of(self.on).rows | of(self.linear).rows
        return super().known(number, result, of)._replace(rows=rows)

    def prepare(self, values: Values) -> Index:
        mask, shown = values.mask(self.arguments), values.mask((self.on, self.linear))
        curved = sieve(values.on(self.on, shown), shown, self.degree)
        terms, outcome = (
            jnp.hstack([curved, values.on(self.linear, shown)]),
            values.on(self.subject, mask),
        )
        return Index.build(probit_loss, values, terms, outcome, (mask, shown), None)

    def solve(self, values: Values, ready: Index) -> Solved:
        found = ready.solve(probit_loss, values)
        return Solved({}, {"chance": normal_cdf(found.x @ ready.columns.T)}, found.status)


@dataclass(frozen=True)
class LogPolynomial(Step):
    """See `Data.log_polynomial`. Less its level, the outcome starts from a polynomial of 1."""

    subject: int
    on: int
    degree: int

    @property
    def arguments(self) -> tuple[int, ...]:
        return self.subject, self.on

    def prepare(self, values: Values) -> Index:
        mask = values.mask(self.arguments)
        terms, outcome = (
            monomials(values.on(self.on, mask), self.degree),
            values.on(self.subject, mask),
        )
        # A constant has no terms; one that is always zero keeps the shapes plain.
        terms = jnp.pad(terms[:, 1:], ((0, 0), (0, int(self.degree == 0))))
        level = jnp.mean(outcome, where=mask)
        return Index.build(_squared_error, values, terms, outcome, (mask, mask), level)

    def solve(self, values: Values, ready: Index) -> Solved:
        found, basis = ready.solve(_squared_error, values), ready.basis
        # A firm that a draw leaves out may lie where the polynomial is not positive.
        index = jnp.where(values.shares(ready.mask) > 0, found.x @ ready.columns.T, 1)
        slopes = basis.transform @ found.x[1:]
        raw = jnp.append(found.x[0] - basis.mean @ slopes, slopes)[: None if self.degree else 1]
        rows = {"residual": ready.outcome - log(index)}
        return Solved({"coefficients": raw * jnp.exp(ready.level)}, rows, found.status)


def _squared_error(index: Array, outcome: Array) -> Array:
    return (log(index) - outcome) ** 2
