"""Some equations as they were read, and their values under given weights and coefficients.

A row that lacks what a value needs takes that of one that has it, and no weight. So no NaN comes
from a missing lag, and one that comes from a bad coefficient fails that point.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.estimate import is_usable
from jaxprod.numerics.status import Status
from jaxprod.parts.equations.dataflow import ANY, Known
from jaxprod.parts.equations.unknowns import Unknowns
from jaxprod.parts.intercepts import Intercepts

# For one name or several, the number of a value.
Entries: TypeAlias = dict[tuple[str, ...], int]


class Input(NamedTuple):
    """Of the arithmetic within a row: a variable, a coefficient, or a result of a step."""

    name: str
    shape: tuple[int, ...]  # in one row, if it has rows
    by_row: bool
    step: int | None = None


@dataclass(frozen=True)
class Equation:
    """A `Moments`, by the numbers of its values."""

    residual: int
    instruments: int
    has_constant: bool
    moments: int  # 0 for least squares
    place: tuple[str, int] = field(repr=False)  # its file and line


class Solved(NamedTuple):
    """A step under some weights."""

    results: dict[str, Array]  # without rows
    rows: Mapping[str, Array] = {}
    status: ArrayLike | None = None


class Step:
    """An operation that needs more than one row. Its arguments are the numbers of values."""

    # Whether its results depend on the weights, even if its arguments do not.
    is_weighted: ClassVar[bool] = True

    @property
    def arguments(self) -> tuple[int, ...]:
        """All the values that it reads."""
        raise NotImplementedError

    def known(self, number: int, result: Input, of: Callable[[int], Known]) -> Known:
        """What one of its results depends on."""
        whole = Known.of_all(list(map(of, self.arguments)))
        staged = self.is_weighted or not whole.is_fixed
        degree = ANY if whole.coefficients else (0, 1 * staged, 1 * result.by_row)
        rows = whole.rows if result.by_row else frozenset()
        return Known(frozenset({degree}), rows, whole.coefficients, whole.steps, whole.laws)

    def moves(self, equations: "Equations") -> bool:
        """Whether it must be solved again at other coefficients."""
        return any(equations.known[each].moves for each in self.arguments)

    def is_settled(self, equations: "Equations") -> bool:
        """Whether `prepare` serves all weights."""
        return all(equations.known[each].is_fixed for each in self.arguments)

    def prepare(self, values: "Values") -> Any:
        """All the work that no weight would change, if its arguments were fixed."""
        return None

    def solve(self, values: "Values", ready: Any) -> Solved:
        """From what `prepare` gave."""
        return Solved({})

    def result(self, values: "Values", asked: Input, mask: Array | None, lag: int) -> Array:
        """One of its results, as `Values.on` gives it."""
        solved = values.solved[asked.step]  # type: ignore[index]
        if not asked.by_row:
            return solved.results[asked.name]
        return values.taken(solved.rows[asked.name], mask, lag)


class Stated(NamedTuple):
    """What the function said, by the numbers of its values. See `Moments`."""

    steps: tuple[Step, ...]
    equations: tuple[Equation, ...]
    single: dict[str, int]  # productivity, anticipated, persistence
    elasticities: Entries
    means: Entries  # of those
    report: Entries
    tests: Entries
    statistics: Entries
    marginal_effects: Entries


@dataclass(frozen=True, eq=False)
class Equations:
    """A function as it was when it was read. Later changes to what it uses do not reach it."""

    unknowns: Unknowns
    inputs: Sequence[Input]  # the variables, the coefficients, then the steps' results
    stated: Stated
    shapes: Sequence[Input]  # of each value
    known: Sequence[Known]
    of_inputs: Sequence[Known]
    sources: Sequence[int | None]  # for each value, the input that it is
    # From a value's number, a way to get each input, and the count of rows.
    compute: Callable[[int, Callable[[int], Array], int], Array]
    output: int  # the variable that is
    optional: frozenset[int]  # the variables that may be NaN in a usable row
    lags: frozenset[int]  # all at which a value may be wanted
    by_calendar: bool  # whether some may cross a gap
    time_effects: bool
    absorbs: bool

    @property
    def variables(self) -> int:
        """How many there are."""
        return sum(each.by_row and each.step is None for each in self.inputs)

    def width(self, value: int) -> int:
        """The columns of a table."""
        return self.shapes[value].shape[0]

    def steps_in(self, values: Iterable[int]) -> frozenset[int]:
        """All that those values need."""
        return frozenset().union(*(self.known[each].steps for each in values))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Values:
    """Those of some equations on a sample, as far as their steps are solved."""

    sample: Sample  # its variables are those of the equations
    shifted: dict[int, Array]  # by lag: each row's row then, or -1
    ready: dict[int, Any]  # by step: what no weight changes
    weights: Array
    coefficients: Array
    solved: dict[int, Solved]
    equations: Equations = field(metadata={"static": True})
    # If set, output's first stage gives all of output, and this says whether with its noise.
    noisy: bool | None = field(default=None, metadata={"static": True})
    # Whether the weights are the sample's own, for which an iterative stage is solved already.
    is_sampled: bool = field(default=False, metadata={"static": True})

    @staticmethod
    def prepared(equations: Equations, sample: Sample, steps: frozenset[int]) -> "Values":
        """With the work done that no weight changes, and with weights of one."""
        shifted = _shifted(sample, equations.lags, equations.by_calendar)
        middle = jnp.asarray(equations.unknowns.middle)
        values = Values(sample, shifted, {}, jnp.ones(sample.nfirms), middle, {}, equations)
        values = replace(values, is_sampled=True)  # near enough, for units and starts
        for number in sorted(steps):
            if not (step := equations.stated.steps[number]).moves(equations):
                ahead = sample.stages or {}
                ready = ahead[number] if number in ahead else step.prepare(values)
                values = values.with_solved(number, step.solve(values, ready))
                if step.is_settled(equations):
                    values = replace(values, ready=values.ready | {number: ready})
        return replace(values, is_sampled=False)

    def under(self, weights: Array, steps: frozenset[int]) -> "Values":
        """With those of the steps solved that the coefficients do not move."""
        return replace(self, weights=weights, solved={}).solving(steps, False)

    def at(self, coefficients: Array, steps: frozenset[int]) -> "Values":
        """With those solved that they move, unless they are given."""
        return replace(self, coefficients=coefficients).solving(steps - set(self.solved), True)

    def with_solved(self, number: int, solved: Solved) -> "Values":
        """With that step given."""
        return replace(self, solved=self.solved | {number: solved})

    @property
    def status(self) -> ArrayLike:
        """That of the first step that went wrong."""
        status: ArrayLike | None = None
        for own in (each.status for each in self.solved.values() if each.status is not None):
            status = own if status is None else jnp.where(is_usable(status), own, status)
        return Status.CONVERGED.value if status is None else status

    def mask(self, values: Iterable[int], lags: Iterable[int] = (0,)) -> Array:
        """The rows that have those values, at each of those lags."""
        equations, sample = self.equations, self.sample
        own = frozenset[tuple[int, int]]().union(*(equations.known[each].rows for each in values))
        needed = {(variable, lag + further) for variable, lag in own for further in lags}
        mask = sample.mask
        for lag in sorted({lag for _, lag in needed} - {0}):
            mask &= (self.shifted[lag] >= 0) & sample.mask[self.shifted[lag]]
        for variable, lag in sorted(each for each in needed if each[0] in equations.optional):
            missing = jnp.isnan(sample[equations.inputs[variable].name]).reshape(len(mask), -1)
            mask &= ~self.taken(missing.any(axis=1), None, lag)
        return mask

    def rows_of(self, values: Sequence[int]) -> Array:
        """`mask`, within the rows on which any law of motion behind them is fitted."""
        mask = self.mask(values)
        for law in Known.of_all([self.equations.known[each] for each in values]).laws:
            mask &= self.rows_of_law(law)
        return mask

    def rows_of_law(self, number: int) -> Array:
        """Those of the equations that it is in, or else of the last."""
        known, stated = self.equations.known, self.equations.stated
        users = [each for each in stated.equations if number in known[each.residual].laws]
        needed = (n for e in users or stated.equations[-1:] for n in (e.residual, e.instruments))
        return self.mask(needed)

    def on(
        self,
        value: int,
        mask: Array | None = None,
        lag: int = 0,
        given: Mapping[int, Array | float] | None = None,
    ) -> Array:
        """One value, so many periods before each row. It is finite if it is where `mask` holds.

        The inputs that are `given` take the place of their own.
        """
        equations, given = self.equations, given or {}
        rows = 1 if self.sample is None else len(self.sample.firm)
        filled = None if equations.known[value].is_polynomial else mask

        def one_input(number: int) -> Array:
            asked = equations.inputs[number]
            if number in given or 0 in asked.shape:
                return jnp.full((rows,) * asked.by_row + asked.shape, given.get(number, 0.0), float)
            is_plain = asked.step is None and number not in equations.optional
            return self.input(number, filled if is_plain else mask, lag)

        return equations.compute(value, one_input, rows)

    def input(self, number: int, mask: Array | None = None, lag: int = 0) -> Array:
        """The same for an input of the arithmetic."""
        equations, asked = self.equations, self.equations.inputs[number]
        if asked.step is not None:
            return equations.stated.steps[asked.step].result(self, asked, mask, lag)
        if asked.by_row:
            return self.taken(self.sample[asked.name], mask, lag)
        places = equations.unknowns.places(number - equations.variables)
        return self.coefficients[places].reshape(asked.shape)

    def taken(self, rows: Array, mask: Array | None, lag: int) -> Array:
        """Rows x any values, so many periods before each row."""
        if mask is None:
            return rows[self.shifted[lag]] if lag else rows
        if lag:
            return rows[jnp.where(mask, self.shifted[lag], self.shifted[lag][jnp.argmax(mask)])]
        return jnp.where(mask.reshape(-1, *[1] * (rows.ndim - 1)), rows, rows[jnp.argmax(mask)])

    def shares(self, mask: Array) -> Array:
        """Weights for those rows that sum to one."""
        weights = self.weights[self.sample.firm] * mask
        return weights / weights.sum()

    @property
    def intercepts(self) -> Intercepts:
        """Those of any equation, for all rows."""
        sample = self.sample
        if self.equations.time_effects:
            return Intercepts(sample.period_dummies().T, sample.absorbed())
        return Intercepts(jnp.ones((1, len(sample.firm))), sample.absorbed())

    def solving(self, steps: frozenset[int], moving: bool) -> "Values":
        """With those of the steps solved that the coefficients move, or else the others."""
        values = self
        for number in sorted(steps):
            if (step := self.equations.stated.steps[number]).moves(self.equations) == moving:
                ready = self.ready[number] if number in self.ready else step.prepare(values)
                values = values.with_solved(number, step.solve(values, ready))
        return values


def _shifted(sample: Sample, lags: frozenset[int], by_calendar: bool) -> dict[int, Array]:
    shifted = {1: sample.lag}
    for lag in sorted(lags - {0, 1}):
        if not by_calendar:
            shifted[lag] = jnp.where(shifted[lag - 1] < 0, -1, sample.lag[shifted[lag - 1]])
            continue
        firm = sample.firm if sample.owner is None else sample.owner[sample.firm]
        keys = firm.astype(int) * (sample.span + abs(lag)) + sample.elapsed()
        found = jnp.minimum(jnp.searchsorted(keys, keys - lag), len(keys) - 1)
        shifted[lag] = jnp.where(keys[found] == keys - lag, found, -1)
    return shifted
