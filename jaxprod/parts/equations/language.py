"""What a user's equations are written with: `d`, `b` and `Moments`.

Nothing is computed here. An operation across rows or periods is noted as a `Step`, and its result
is a further input of the function. What is left is arithmetic within a row.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.errors import OptionError, suggestion
from jaxprod.numerics.polynomial import exponents
from jaxprod.options import check_integer
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE

Kind = Literal["lag", "mean", "fitted", "slopes", "probit", "innovation", "solve"]
Ranges = tuple[tuple[str, tuple[float, float]], ...]
Columns = ArrayLike | Sequence[ArrayLike]

_LONGEST_LAG = 1000


@dataclass(frozen=True, eq=False)
class Moments:
    """One equation: its residual has mean zero, and is unrelated to its instruments.

    Args:
        residual: A value for each row.
        instruments: A list of such values; none for least squares. They are centred, so the
            equation has an intercept of its own unless `1` is among them.
        productivity: Each row's, in logs. It brings the screens and the decompositions.
        elasticities: By input, a coefficient or a value for each row. They bring markups.
        report: Further parameters by name. A value for each row is reported by its mean.
    """

    residual: ArrayLike
    instruments: Columns = ()
    productivity: ArrayLike | None = field(default=None, kw_only=True)
    elasticities: Mapping[str, ArrayLike] | None = field(default=None, kw_only=True)
    report: Mapping[str, ArrayLike] | None = field(default=None, kw_only=True)
    _place: tuple[str, int] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        frame: Any = inspect.currentframe()
        caller = frame.f_back.f_back
        object.__setattr__(self, "_place", (caller.f_code.co_filename, caller.f_lineno))


class Equation(NamedTuple):
    """A `Moments`, by the numbers of its values."""

    residual: int
    instruments: tuple[int, ...]
    has_constant: bool
    place: tuple[str, int]  # its file and line

    @property
    def moments(self) -> int:
        """None for least squares."""
        return len(self.instruments) + self.has_constant


class Step(NamedTuple):
    """An operation that needs more than one row. Its arguments are the numbers of values."""

    kind: Kind
    subject: int = -1
    on: tuple[int, ...] = ()  # a polynomial's variables, or a law's shifters
    linear: tuple[int, ...] = ()
    order: int = 1  # the degree, or a lag's periods
    equations: tuple[Equation, ...] = ()
    ranges: Ranges = ()

    @property
    def arguments(self) -> tuple[int, ...]:
        """All the values that it reads."""
        if self.kind == "solve":
            return tuple(n for each in self.equations for n in (each.residual, *each.instruments))
        return self.subject, *self.on, *self.linear

    def shape(self, rows: int) -> tuple[int, ...]:
        """That of its result."""
        sizes = {"mean": (), "slopes": (len(self.linear),), "solve": (len(self.ranges),)}
        return sizes.get(self.kind, (rows,))


class Named:
    """Values by name, as `b.l` or `b["l"]`."""

    def __init__(self, kind: str, values: Mapping[str, Array]) -> None:
        self._kind, self._values = kind, values

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise OptionError(
                f"There is no {self._kind} {name!r}. {suggestion(name, self._values)}"
            )
        return self._values[name]


class Data(Named):
    """The `d` of a model's equations: each variable's rows, and what can be done across rows."""

    def __init__(self, variables: Mapping[str, Array], results: Sequence[Array] | None) -> None:
        """Without the steps' `results`, zeros of their shapes stand in."""
        super().__init__("variable", variables)
        self._results = results
        self._rows = len(next(iter(variables.values())))
        self._steps: list[Step] = []
        self._noted: list[Array] = []
        self._is_solving = False

    def lag(self, x: ArrayLike, periods: int = 1) -> Array:
        """The same firm's value so many periods earlier; or later, if they are negative."""
        periods = check_integer("periods", periods, -_LONGEST_LAG, _LONGEST_LAG)
        return self._step(Step("lag", self._note(x, "What is lagged"), order=periods))

    def mean(self, x: ArrayLike) -> Array:
        """Over the rows that have it, under the firms' weights."""
        return self._step(Step("mean", self._note(x, "What is averaged")))

    def fitted(self, y: ArrayLike, on: Columns, degree: int = 1, linear: Columns = ()) -> Array:
        """Least squares on a complete polynomial and any `linear` columns, less any effects."""
        return self._step(self._regression("fitted", y, on, degree, linear))

    def slopes(self, y: ArrayLike, on: Columns, degree: int = 1, *, linear: Columns) -> Array:
        """The coefficients of the `linear` columns in that regression."""
        return self._step(self._regression("slopes", y, on, degree, linear))

    def probit(self, y: ArrayLike, on: Columns, degree: int = 1) -> Array:
        """The chance that `y` is 1, by a probit on a complete polynomial."""
        return self._step(self._regression("probit", y, on, degree, ()))

    def innovation(self, x: ArrayLike, degree: int = 3, shifters: Columns = ()) -> Array:
        """`x` less a polynomial in its lag and the `shifters`, which are dated as typed."""
        degree = check_integer("degree", degree, 1, HIGHEST_DEGREE)
        on = self._note_all(shifters, "A shifter")
        return self._step(Step("innovation", self._note(x, "Productivity"), on, order=degree))

    def solve(
        self, equations: Callable[[Named], object], coefficients: Mapping[str, Sequence[float]]
    ) -> Named:
        """An earlier stage's coefficients. Its `equations` take them, and return `Moments`."""
        number, ranges = len(self._steps), check_ranges(coefficients)
        solved = self._step(Step("solve", ranges=ranges))
        own = Named("coefficient", {name: solved[n] for n, (name, _) in enumerate(ranges)})
        self._is_solving = True
        stated = self._equations(equations(own))
        self._is_solving = False
        self._steps[number] = self._steps[number]._replace(equations=stated)
        return own

    def polynomial(self, variables: Columns, degree: int) -> list[Array]:
        """The terms of a complete polynomial without its constant, as for instruments."""
        columns = self._columns(variables, "A polynomial's variable")
        powers = exponents(len(columns), check_integer("degree", degree, 1, HIGHEST_DEGREE))
        terms = (zip(columns, each.tolist(), strict=True) for each in powers[1:])
        return [jnp.asarray(math.prod(x**power for x, power in each if power)) for each in terms]

    def _regression(
        self, kind: Kind, y: ArrayLike, on: Columns, degree: int, linear: Columns
    ) -> Step:
        degree = check_integer("degree", degree, 1, HIGHEST_DEGREE)
        curved, straight = (self._note_all(each, "A regressor") for each in (on, linear))
        if not straight and (kind == "slopes" or not curved):
            raise OptionError(f"{kind} needs at least one regressor.")
        return Step(kind, self._note(y, "The outcome"), curved, straight, degree)

    def _step(self, step: Step) -> Array:
        if self._is_solving and step.kind != "lag":
            raise OptionError(f"Within solve, d.{step.kind} cannot be used. Call it before.")
        self._steps.append(step)
        if self._results is None:
            return jnp.zeros(step.shape(self._rows))
        return self._results[len(self._steps) - 1]

    def _equations(self, returned: object) -> tuple[Equation, ...]:
        return tuple(map(self._equation, all_moments(returned)))

    def _equation(self, moments: Moments) -> Equation:
        given = moments.instruments
        listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
        others = [each for each in listed if not (isinstance(each, Real) and each == 1)]
        try:
            residual = self._note(moments.residual, "The residual")
            instruments = self._note_all(others, "An instrument")
        except OptionError as error:
            raise Mistake(str(error), moments._place) from None
        return Equation(residual, instruments, len(others) < len(listed), moments._place)

    def _note(self, value: object, what: str, may_be_one: bool = False) -> int:
        """Keep a value, and give its number."""
        shape = getattr(value, "shape", () if isinstance(value, Real) else None)
        if shape != (self._rows,) and not (may_be_one and shape == ()):
            sizes = ", ".join("rows" if n == self._rows else str(n) for n in shape or ())
            found = f"has the shape ({sizes})" if shape else "is one number"
            found = f"is a {type(value).__name__}" if shape is None else found
            raise OptionError(f"{what} must have one value for each row, but {found}.")
        self._noted.append(jnp.asarray(value, float))
        return len(self._noted) - 1

    def _note_all(self, values: Columns, what: str) -> tuple[int, ...]:
        return tuple(self._note(each, what) for each in self._columns(values, what))

    def _columns(self, values: Any, what: str) -> list[Any]:
        """From one, a list, or a table with a row for each row."""
        if isinstance(values, list | tuple):
            return [column for each in values for column in self._columns(each, what)]
        is_table = getattr(values, "ndim", 0) == 2 and len(values) == self._rows
        return list(values.T) if is_table else [values]


class Mistake(Exception):
    """In a user's equations. Its arguments are the message, and the files and lines behind it."""


def all_moments(returned: object) -> list[Moments]:
    """One equation, or a system."""
    listed: list[Any] = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not listed or not all(isinstance(each, Moments) for each in listed):
        raise OptionError(
            "Equations must return Moments(residual, instruments), or a list of them, not "
            f"{type(returned).__name__}."
        )
    return listed


def check_ranges(given: object) -> Ranges:
    """Each coefficient's name, and the range in which it is looked for."""
    try:
        ranges = tuple((name, (float(a), float(b))) for name, (a, b) in dict(given).items())  # type: ignore[call-overload]
    except (TypeError, ValueError):
        ranges = ()
    if not ranges or not all(isinstance(n, str) and 0 < b - a < math.inf for n, (a, b) in ranges):
        raise OptionError(
            'coefficients gives each a plausible range, from low to high, as in {"l": (0, 1)}, '
            f"not {given!r:.80}."
        )
    return ranges
