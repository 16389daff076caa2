"""What equations are written with: `d`, `b` and `Moments`.

Nothing is computed here. An operation across rows or periods is noted as a `Step`, and its results
are further inputs of the function. What is left is arithmetic within a row.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprod.errors import OptionError, suggestion
from jaxprod.numerics.polynomial import exponents, term_count
from jaxprod.options import check_choice, check_integer, check_number
from jaxprod.parts.equations import forecasts, laws, regressions, steps
from jaxprod.parts.equations.dataflow import Mistake
from jaxprod.parts.equations.evaluating import Equation, Input, Step
from jaxprod.parts.equations.systems import EarlierStage
from jaxprod.parts.equations.unknowns import Coefficients, Unknowns
from jaxprod.parts.first_stage import FirstStage
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE, LawOfMotion, complete_terms

# One column, a table with a row for each row, or a list of either.
Columns: TypeAlias = ArrayLike | Sequence[ArrayLike]
# A tuple of names goes with a vector, or with a table.
ByName: TypeAlias = Mapping[Any, ArrayLike]

_LONGEST_LAG, _MOST_LAGS, _HIGHEST_SIEVE, LONGEST_FORECAST = 1000, 5, 2000, 30


@dataclass(frozen=True, eq=False)
class Moments:
    """One equation: its residual has mean zero, and is unrelated to its instruments.

    Args:
        residual: A value for each row.
        instruments: A list of such values, or of tables; none for least squares. They are centred,
            so the equation has an intercept of its own unless `1` is among them.
        productivity: Each row's, in logs. It brings the screens and the decompositions.
        anticipated: The same without noise, unless `d.fitted` of output already says what that is.
        persistence: What the screens take for productivity's, in place of its autocorrelation.
        elasticities: By input, a coefficient or a value for each row. They bring markups.
        report: Further parameters by name. A value for each row is reported by its mean.
        tests: By name, numbers that a Wald test compares with zero.
        statistics: By name, numbers that are shown without errors.
        marginal_effects: By name, a value for each row, for `fit.marginal_effects()`.
    """

    residual: ArrayLike
    instruments: Columns = ()
    productivity: ArrayLike | None = field(default=None, kw_only=True)
    anticipated: ArrayLike | None = field(default=None, kw_only=True)
    persistence: ArrayLike | None = field(default=None, kw_only=True)
    elasticities: ByName | None = field(default=None, kw_only=True)
    report: ByName | None = field(default=None, kw_only=True)
    tests: ByName | None = field(default=None, kw_only=True)
    statistics: ByName | None = field(default=None, kw_only=True)
    marginal_effects: ByName | None = field(default=None, kw_only=True)
    _place: tuple[str, int] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        frame: Any = inspect.currentframe()
        caller = frame.f_back.f_back
        object.__setattr__(self, "_place", (caller.f_code.co_filename, caller.f_lineno))


class Regression(NamedTuple):
    """What `d.regress` gives."""

    fitted: Array  # rows: less any effects of the model
    residual: Array  # rows
    slopes: Array  # of the `linear` columns


class Centred(NamedTuple):
    """What `d.centre` gives."""

    values: Array
    mean: Array
    spread: Array  # the standard deviation; 1 for a constant
    firms: Array  # how many there are


class Forecast(NamedTuple):
    """What `d.forecast` gives: rows, for each number of periods."""

    expected: list[Array]
    # 0 where the path needs an effect of the model, and the law was fitted on no row that has it.
    is_known: list[Array]


class Law(NamedTuple):
    """What `d.law_of_motion` gives. Its variables are the lags, then the shifters."""

    form: LawOfMotion
    is_complete: bool
    innovation: Array  # rows
    slopes: Array  # rows x variables
    persistence: Array  # the correlation with the first lag
    # The terms' coefficients and means, in units of order one that suit a test but not a report.
    standardised: Array
    means: Array
    unit: Array  # productivity's
    per_unit: Array  # for each variable: from a slope in those units to one in the data's

    @property
    def coefficients(self) -> Array:
        """Of its terms in the data's units, with each variable measured from its mean."""
        if not self.standardised.size:
            return self.standardised
        own, terms = jnp.append(0, self.standardised), self.terms
        for shifter in range(self.form.lags, terms.shape[1]) if self.is_complete else ():
            own @= self.form.shift(shifter, self.means[shifter])
        sizes = jnp.prod(self.per_unit**terms, axis=1) * self.unit ** (1.0 - terms.sum(axis=1))
        return own[1:] * sizes

    @property
    def terms(self) -> np.ndarray:
        """Terms x variables: their powers."""
        return np.array(self.form.terms)

    def mean_slope(self, variable: int) -> Array:
        """The mean derivative in the variable of that number."""
        slopes = self.standardised @ self.form.slope_matrix(variable)
        return slopes @ jnp.append(1, self.means) * self.per_unit[variable]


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

    def __init__(
        self,
        variables: Mapping[str, Array],
        earlier: "tuple[Data, Sequence[Array]] | None",
    ) -> None:
        """In the first call zeros stand in for the steps' results, and shapes are learnt."""
        super().__init__("variable", variables)
        self._earlier = earlier
        self._rows = len(next(iter(variables.values())))
        self._steps: list[Step] = []
        self._results: list[Input] = []
        self._noted: list[Array] = []
        self._shapes: list[Input] = []
        self._is_solving = False

    def table(self, *columns: Columns) -> Array:
        """Columns and tables side by side."""
        return self._table(columns, "A column")

    def lag(self, x: Columns, periods: int = 1) -> Array:
        """The same firm's value so many periods earlier; or later, if they are negative."""
        periods = check_integer("periods", periods, -_LONGEST_LAG, _LONGEST_LAG)
        subject, shape = self._any(x, "What is lagged")
        return self._step(steps.Lag(subject, periods), {"lag": shape})[0]

    def mean(self, x: Columns, power: float = 1) -> Array:
        """Over the rows that have it, under the firms' weights. The power 0 is the geometric."""
        subject, shape = self._any(x, "What is averaged")
        return self._step(steps.Mean(subject, check_number("power", power)), {}, mean=shape)[0]

    def centre(self, x: Columns, where: ArrayLike | None = None) -> Centred:
        """`x` less its plain mean in the sample, which is the same in every draw."""
        subject, shape = self._any(x, "What is centred")
        step = steps.Centre(subject, None if where is None else self._note(where, "where"))
        return Centred(*self._step(step, {"values": shape}, mean=shape, spread=shape, firms=()))

    def polynomial(self, variables: Columns, degree: int) -> list[Array]:
        """The terms of a complete polynomial without its constant, as for instruments."""
        columns = list(self._table(variables, "A polynomial's variable").T)
        terms: dict[tuple[int, ...], Array] = {}
        degree = check_integer("degree", degree, 1, HIGHEST_DEGREE)
        for powers in exponents(len(columns), degree)[1:]:
            last = np.flatnonzero(powers)[-1]
            lower = tuple(powers - (np.arange(len(powers)) == last))
            terms[tuple(powers)] = terms[lower] * columns[last] if any(lower) else columns[last]
        return list(terms.values())

    def basis(self, on: Columns, degree: int = 1, linear: Columns = ()) -> Array:
        """A centred, orthonormal table that spans a polynomial and any `linear` columns."""
        curved, straight = (self._note_table(each, "A column") for each in (on, linear))
        degree = check_integer("degree", degree, 1, _HIGHEST_SIEVE)
        width = term_count(self._width(curved), degree) - 1 + self._width(straight)
        return self._step(steps.Basis(curved, straight, degree), {"terms": (width,)})[0]

    def net_of(self, x: Columns, on: Columns = ()) -> Array:
        """What least squares on the model's intercepts and on those columns leaves of `x`."""
        subject, shape = self._any(x, "The outcome")
        step = steps.NetOf(subject, self._note_table(on, "A regressor"))
        return self._step(step, {"left": shape})[0]

    def regress(
        self,
        y: ArrayLike,
        on: Columns = (),
        degree: int = 1,
        linear: Columns = (),
        *,
        beside: Columns = (),
        knots: int = 0,
        kernel: bool = False,
        bandwidth: float | None = None,
        by_period: bool = False,
        instrumented: tuple[ArrayLike, Columns] | None = None,
    ) -> Regression:
        """Least squares on a polynomial, on `linear` columns and on the model's effects.

        Args:
            y: The outcome.
            on: The polynomial's variables.
            degree: The polynomial's.
            linear: Regressors whose slopes are wanted.
            beside: Others.
            knots: Of a spline in each of the polynomial's variables.
            kernel: Whether Robinson's kernel estimator takes the polynomial's place.
            bandwidth: The kernel's, in standard deviations; by default, by Scott's rule.
            by_period: Whether each period has a function of its own.
            instrumented: A mismeasured regressor and its instruments, if all is linear.
        """
        degree = check_integer("degree", degree, 1, _HIGHEST_SIEVE)
        tables = [self._note_table(each, "A regressor") for each in (on, beside, linear)]
        others: tuple[int, ...] = ()
        if instrumented is not None:
            if degree > 1 or knots or kernel or by_period:
                raise OptionError("With instrumented, the regression must be linear.")
            others = tuple(self._note_table(each, "An instrument") for each in instrumented)
        if not sum(map(self._width, (*tables, *others))):
            raise OptionError("A regression needs at least one regressor.")
        knots = check_integer("knots", knots, 0, 50)
        form = FirstStage(kernel, degree, knots, bandwidth, by_period)
        subject, (curved, unwanted, wanted) = self._note(y, "The outcome"), tables
        step = regressions.Regress(subject, curved, unwanted, wanted, form, others)
        slopes = (self._width(wanted),)
        return Regression(*self._step(step, {"fitted": (), "residual": ()}, slopes=slopes))

    def fitted(self, y: ArrayLike, on: Columns, degree: int = 1, linear: Columns = ()) -> Array:
        """Least squares on a complete polynomial and any `linear` columns, less any effects."""
        return self.regress(y, on, degree, linear).fitted

    def probit(self, y: ArrayLike, on: Columns, degree: int = 1, linear: Columns = ()) -> Array:
        """The chance that `y` is 1. It is fitted where `y` is known, and given for all rows."""
        degree = check_integer("degree", degree, 1, HIGHEST_DEGREE)
        curved, straight = (self._note_table(each, "A regressor") for each in (on, linear))
        step = regressions.Probit(self._note(y, "The outcome"), curved, straight, degree)
        return self._step(step, {"chance": ()})[0]

    def log_polynomial(self, y: ArrayLike, on: Columns, degree: int) -> tuple[Array, Array]:
        """Least squares on the log of a polynomial: the residuals, and its coefficients."""
        degree = check_integer("degree", degree, 0, _HIGHEST_SIEVE)
        curved = self._note_table(on, "A regressor")
        step = regressions.LogPolynomial(self._note(y, "The outcome"), curved, degree)
        count = term_count(self._width(curved), degree)
        residual, coefficients = self._step(step, {"residual": ()}, coefficients=(count,))
        return residual, coefficients

    def law_of_motion(
        self,
        x: ArrayLike,
        degree: int = 3,
        shifters: Columns = (),
        *,
        lags: int = 1,
        lag_of: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        terms: Sequence[Sequence[int]] | None = None,
        fit: laws.LawFit = "least-squares",
        bandwidth: float | None = None,
        by_period: bool = False,
        fixed_centre: bool = False,
    ) -> Law:
        """A polynomial in the lag of `x` and in the `shifters`, which are dated as typed.

        Args:
            x: Productivity.
            degree: The polynomial's.
            shifters: Its other variables.
            lags: How many of them it has.
            lag_of: Another measure of productivity, whose lags take the place of those of `x`.
            noise: What is added to `x` before the law is fitted.
            terms: The powers of the variables in each term, if it is not complete. The first is
                the lag itself. The shifters are then not centred.
            fit: With "moments" the instruments settle its coefficients too. "minimum-distance"
                adds, as instruments, the polynomial in lagged data that it expands to.
            bandwidth: For a local polynomial in one lag, in its standard deviations.
            by_period: Whether the lag is centred within the model's effects.
            fixed_centre: Whether it is centred on its plain mean, whatever the weights.
        """
        check_choice("fit", fit, get_args(laws.LawFit))
        lags = check_integer("lags", lags, 1, _MOST_LAGS)
        subject, shifting = self._note(x, "Productivity"), self._note_table(shifters, "A shifter")
        count = lags + self._width(shifting)
        if bandwidth is not None and (count > 1 or terms is not None or fit != "least-squares"):
            raise OptionError("A local law is a function of one lag alone, by least squares.")
        powers = complete_terms(count, check_integer("degree", degree, 1, HIGHEST_DEGREE))
        powers = powers if terms is None else _checked_terms(terms, count)
        form = LawOfMotion(powers, lags, by_period, bandwidth, fixed_centre=fixed_centre)
        lagged = subject if lag_of is None or lag_of is x else self._note(lag_of, "lag_of")
        added = () if noise is None else (self._note(noise, "The noise"),)
        step = laws.Law(subject, lagged, shifting, added, form, fit, terms is None)
        rows, each = {"innovation": (), "slopes": (count,)}, (len(powers) * (bandwidth is None),)
        others = {"persistence": (), "standardised": each, "means": each, "unit": ()}
        return Law(form, terms is None, *self._step(step, rows, **others, per_unit=(count,)))

    def innovation(self, x: ArrayLike, degree: int = 3, shifters: Columns = ()) -> Array:
        """`x` less a polynomial in its lag and the `shifters`, which are dated as typed."""
        return self.law_of_motion(x, degree, shifters).innovation

    def forecast(self, x: ArrayLike, periods: int, where: ArrayLike, degree: int = 3) -> Forecast:
        """What a law of motion, fitted `where` a value is 1, expected of `x` so long ago."""
        periods = check_integer("periods", periods, 1, LONGEST_FORECAST)
        degree = check_integer("degree", degree, 1, HIGHEST_DEGREE)
        step = forecasts.Forecasting(
            self._note(x, "x"), self._note(where, "where"), periods, degree
        )
        both = self._step(step, {str(ahead): (2,) for ahead in range(1, periods + 1)})
        return Forecast([each[:, 0] for each in both], [each[:, 1] for each in both])

    def solve(self, equations: Callable[[Named], object], coefficients: Coefficients) -> Named:
        """An earlier stage's coefficients. Its `equations` take them, and return `Moments`."""
        number, unknowns = len(self._steps), Unknowns.of(coefficients)
        step = EarlierStage(number, unknowns)
        (solved,) = self._step(step, {}, coefficients=(len(unknowns.names),))
        entries = enumerate(zip(unknowns.given, unknowns.shapes, strict=True))
        parts = {
            name: solved[unknowns.places(n)].reshape(shape) for n, ((name, _), shape) in entries
        }
        self._is_solving = True
        stated = self._equations(equations(own := Named("coefficient", parts)))
        self._is_solving = False
        self._steps[number] = replace(step, equations=stated)
        return own

    def _step(
        self, step: Step, rows: Mapping[str, tuple[int, ...]], **others: tuple[int, ...]
    ) -> list[Array]:
        """Note it, and give its results: those with rows, then the others."""
        if self._is_solving and not isinstance(step, steps.Lag):
            raise OptionError("Within solve, only d.lag can be used. Call the others before.")
        first = len(self._results)
        for by_row, shapes in ((True, rows), (False, others)):
            self._results += (Input(n, e, by_row, len(self._steps)) for n, e in shapes.items())
        self._steps.append(step)
        if self._earlier is not None:
            return list(self._earlier[1][first : len(self._results)])
        return [jnp.zeros((self._rows,) * e.by_row + e.shape) for e in self._results[first:]]

    def _equations(self, returned: object) -> tuple[Equation, ...]:
        return tuple(map(self._equation, all_moments(returned)))

    def _equation(self, moments: Moments) -> Equation:
        given = moments.instruments
        listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
        others = [each for each in listed if not (isinstance(each, Real) and each == 1)]
        try:
            residual = self._note(moments.residual, "The residual")
            instruments = self._note_table(others, "An instrument")
        except OptionError as error:
            raise Mistake(str(error), moments._place) from None
        has_constant = len(others) < len(listed)
        count = self._width(instruments) + has_constant
        return Equation(residual, instruments, has_constant, count, moments._place)

    def _keep(self, value: object) -> int:
        """Give a value its number."""
        array = jnp.asarray(value, float)
        by_row = array.shape[:1] == (self._rows,)
        shape = Input("", array.shape[by_row:], by_row)
        self._shapes.append(self._earlier[0]._shapes[len(self._noted)] if self._earlier else shape)
        self._noted.append(array)
        return len(self._noted) - 1

    def _note(self, value: object, what: str) -> int:
        self._require_rows(value, what, 1)
        return self._keep(value)

    def _note_table(self, values: Columns, what: str) -> int:
        return self._keep(self._table(values, what))

    def _any(self, values: Any, what: str) -> tuple[int, tuple[int, ...]]:
        """A column stays one. Beside its number, its shape in one row."""
        is_column = getattr(values, "ndim", None) == 1
        number = self._note(values, what) if is_column else self._note_table(values, what)
        return number, self._shapes[number].shape

    def _width(self, table: int) -> int:
        return self._shapes[table].shape[0]

    def _table(self, values: Any, what: str) -> Array:
        if not isinstance(values, list | tuple):
            self._require_rows(values, what, 2)
            return values if values.ndim == 2 else values[:, None]
        tables = [table for each in values if (table := self._table(each, what)).size]
        if len(tables) == 1:
            return tables[0]
        return jnp.concatenate(tables, axis=1) if tables else jnp.zeros((self._rows, 0))

    def _require_rows(self, value: object, what: str, most_axes: int) -> None:
        shape = getattr(value, "shape", () if isinstance(value, Real) else None)
        if not shape or shape[0] != self._rows or len(shape) > most_axes:
            sizes = ", ".join("rows" if n == self._rows else str(n) for n in shape or ())
            found = f"has the shape ({sizes})" if shape else "is one number"
            found = f"is a {type(value).__name__}" if shape is None else found
            raise OptionError(f"{what} must have one value for each row, but {found}.")


def all_moments(returned: object) -> list[Moments]:
    """One equation, or a system."""
    listed: list[Any] = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not listed or not all(isinstance(each, Moments) for each in listed):
        raise OptionError(
            "Equations must return Moments(residual, instruments), or a list of them, not "
            f"{type(returned).__name__}."
        )
    return listed


def _checked_terms(given: Sequence[Sequence[int]], variables: int) -> tuple[tuple[int, ...], ...]:
    terms = tuple(tuple(check_integer("A power", e, 0, HIGHEST_DEGREE) for e in t) for t in given)
    lag, known = (1, *[0] * (variables - 1)), {*terms, (0,) * variables}
    is_sound = all(len(e) == variables and (max(e[0] - 1, 0), *e[1:]) in known for e in terms)
    if terms and not (is_sound and terms[0] == lag):
        raise OptionError(
            f"terms must begin with {lag}, and hold each lower power of the lag that a term has."
        )
    return terms
