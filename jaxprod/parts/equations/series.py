"""A value of some equations as a function of the solver's point, in its quickest form.

| the value | a draw holds |
| --- | --- |
| linear in the coefficients and in the earlier stages' results | loadings on fixed columns |
| linear in the coefficients, with fixed slopes | a number for each row |
| any other | all that it reads |
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.equations.dataflow import Known
from jaxprod.parts.equations.evaluating import Equations, Solved, Values
from jaxprod.parts.equations.regressions import Regress
from jaxprod.parts.productivity import Combination, CurvedProductivity, LinearProductivity


@jax.tree_util.register_static
@dataclass(frozen=True)
class Series:
    """A sum of values, in which some inputs count as zero."""

    equations: Equations
    terms: tuple[int, ...]
    left_out: frozenset[int] = field(default=frozenset())
    centred: bool = True

    @cached_property
    def known(self) -> Known:
        """What it depends on."""
        whole = reduce(Known.plus, (self.equations.known[each] for each in self.terms))
        inputs = whole.inputs - self.left_out
        rest = Known.of_all([self.equations.of_inputs[each] for each in inputs])
        return whole._replace(inputs=inputs, steps=rest.steps, laws=rest.laws)

    @property
    def is_loaded(self) -> bool:
        """Whether loadings will do. Its only rows that weights move are a sieve's, and added."""
        rows = self._staged(True)
        return self.known.has_fixed_columns and (not rows or self.sieve is not None)

    @property
    def sieve(self) -> int | None:
        """The number of that regression."""
        rows, equations = self._staged(True), self.equations
        if len(rows) != 1 or rows[0] not in self.known.added or not self.centred:
            return None
        name, _, _, number = equations.inputs[rows[0]]
        step = None if number is None else equations.stated.steps[number]
        is_sieve = isinstance(step, Regress) and step.has_loadings(equations)
        return number if is_sieve and name == "fitted" else None

    def rows(self, values: Values, given: Mapping[int, Array | float] | None = None) -> Array:
        """On all rows, at the coefficients that the values are at."""
        given = dict.fromkeys(self.left_out, 0.0) | dict(given or {})
        mask = values.mask(self.terms)
        return reduce(jnp.add, (values.on(each, mask, 0, given) for each in self.terms))

    def at(self, values: Values, coefficients: Array) -> Array:
        """On all rows, at other coefficients."""
        return self.rows(values.at(coefficients, self.known.steps))

    def features(self, values: Values, coefficients: Array) -> Array:
        """Rows x d: how it falls with each coefficient."""
        return -jax.jacfwd(lambda each: self.at(values, each))(coefficients)

    def columns(self, values: Values, coefficients: Array) -> Array:
        """Rows x those on which it has `loadings`, at those coefficients."""
        values, staged = values.at(coefficients, self.known.steps), self._staged(False)
        flat, apart = ravel_pytree([values.input(each) for each in staged])

        def rest(results: Array) -> Array:
            given = dict(zip(staged, apart(results), strict=True))
            return self.rows(values, dict.fromkeys(self._staged(True), 0.0) | given)

        origin = jnp.zeros(len(flat))
        slopes = [jax.jacfwd(rest)(origin)] if staged else []
        own = self.less_mean(values, jnp.column_stack([rest(origin), *slopes]))
        if self.sieve is None:
            return own
        return jnp.hstack([values.ready[self.sieve].stage.regression.rows, own])

    def loadings(self, values: Values) -> Array:
        """Under the weights that the values are solved for."""
        own: list[Array | float] = [
            1.0,
            *(values.input(each).ravel() for each in self._staged(False)),
        ]
        if self.sieve is None:
            return jnp.hstack(own)
        return jnp.hstack([0.0, values.solved[self.sieve].results["fitted"][1:], *own])

    def less_mean(self, values: Values, columns: Array) -> Array:
        """Rows x any columns, centred if the series is."""
        mask = values.mask(self.terms)
        return columns - mask / mask.sum() @ columns if self.centred else columns

    def _staged(self, by_row: bool) -> list[int]:
        equations = self.equations
        results = (n for n in sorted(self.known.inputs) if equations.inputs[n].step is not None)
        own = (n for n in results if equations.inputs[n].by_row == by_row)
        return [n for n in own if not equations.of_inputs[n].is_fixed]


# For each period that a solver needs: a series, and the rows at which it is taken.
Periods: TypeAlias = Sequence[tuple[Series, Array]]


class Linear(NamedTuple):
    """What no weight changes, for each of some `Periods`."""

    slopes: tuple[Array, ...]  # d x pairs
    columns: tuple[Array | None, ...]  # c x pairs

    @staticmethod
    def build(
        values: Values, periods: Periods, coordinates: Coordinates, features: Mapping[Series, Array]
    ) -> "Linear | None":
        """None unless all have fixed slopes. `features` has any that are known already."""
        distinct, centre = dict(periods), coordinates.chart.centre
        if not all(each.known.has_fixed_slopes for each in distinct):
            return None
        slopes, columns = {}, {}
        for each in distinct:
            own = features[each] if each in features else each.features(values, centre)
            slopes[each] = coordinates.slopes(each.less_mean(values, own).T).T
            if each.is_loaded:
                columns[each] = each.columns(values, centre)
        return Linear(
            tuple(slopes[each][rows].T for each, rows in periods),
            tuple(columns[each][rows].T if each in columns else None for each, rows in periods),
        )


def for_solver(
    values: Values,
    periods: Periods,
    coordinates: Coordinates,
    linear: Linear | None,
    step: int | None = None,
) -> LinearProductivity | CurvedProductivity:
    """In productivity's unit. The coefficients are the model's, or those of that earlier stage."""
    if linear is None:
        return CurvedProductivity(Partial(_curved, values, periods, coordinates, _Stage(step)))
    whole = {}
    for series in dict(periods):
        if series.is_loaded:
            whole[series] = series.loadings(values) / coordinates.unit
        else:
            rows = series.at(values, coordinates.chart.centre)
            whole[series] = series.less_mean(values, rows) / coordinates.unit
    centre = [
        Combination.of(whole[series][rows]) if own is None else Combination(whole[series], own)
        for (series, rows), own in zip(periods, linear.columns, strict=True)
    ]
    return LinearProductivity(tuple(centre), linear.slopes)


def moved(values: Values, step: int | None, coefficients: Array, series: Series) -> Array:
    """Its rows at the model's coefficients, or at those of an earlier stage."""
    if step is None:
        return series.at(values, coefficients)
    return series.rows(values.with_solved(step, Solved({"coefficients": coefficients})))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Stage:
    step: int | None


def _curved(
    values: Values, periods: Periods, coordinates: Coordinates, stage: _Stage, x: Array
) -> Array:
    coefficients = coordinates.chart.coefficients(x)
    whole = {each: moved(values, stage.step, coefficients, each) for each in dict(periods)}
    return jnp.stack([whole[each][rows] for each, rows in periods]) / coordinates.unit
