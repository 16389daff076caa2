"""A firm panel in long form."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from jaxprod.data.expression import parse
from jaxprod.errors import DataError, OptionError, listing, suggestion

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

# Beyond this, floats no longer tell one period from the next.
_LARGEST_PERIOD = 2.0**52


class Variable(NamedTuple):
    """An evaluated expression, and why it is undefined where it is."""

    values: Floats  # in the panel's sorted order, NaN where undefined
    lost: dict[str, Flags]  # reason -> rows


class Panel:
    """Rows identified by a firm and a period, in any order and with any gaps.

    `firm` names a column of ids of any type and `time` a column of whole numbers. Lags follow
    the calendar: a row whose previous period is absent has no lag.

    Attributes:
        frame: The data as given.
        firm: The name of the firm column.
        time: The name of the time column.
        firms: The distinct ids, sorted. Columns of bootstrap weights follow this order.
    """

    def __init__(self, frame: pd.DataFrame, *, firm: str, time: str) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"Panel takes a pandas DataFrame, not {type(frame).__name__}. "
                "To read a file, use read_panel."
            )
        if firm == time:
            raise OptionError(f"firm and time both name {firm!r}. They must be two columns.")
        self.frame = frame.copy()
        self.firm = firm
        self.time = time
        codes, self.firms = encode_ids(self._column(firm))
        periods = self._periods()

        # Everything below is in one canonical order, so that no result depends on the user's.
        located = np.flatnonzero((codes >= 0) & ~np.isnan(periods))
        if not len(located):
            raise DataError(f"No row has both a {firm!r} and a {time!r}. Check the two columns.")
        self._rows: Indices = located[np.lexsort((periods[located], codes[located]))]
        self._firm: Indices = codes[self._rows]
        self._calendar, self._period = np.unique(periods[self._rows], return_inverse=True)
        self._key = self._firm * len(self._calendar) + self._period
        self._refuse_duplicates()

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        first, last = self._calendar[[0, -1]]
        return (
            f"Panel({len(self):,} rows, {len(self.firms):,} values of {self.firm!r}, "
            f"{self.time!r} from {first:.0f} to {last:.0f})"
        )

    def variable(self, expression: str) -> "pd.Series[float]":
        """Evaluate a variable expression, indexed like `frame`, NaN where it is undefined."""
        return self._series(self._evaluate(expression).values, expression)

    def _series(self, values: Floats, name: str) -> "pd.Series[float]":
        """Values in sorted order, indexed like `frame`."""
        full = np.full(len(self), np.nan)
        full[self._rows] = values
        return pd.Series(full, index=self.frame.index, name=name)

    def _with(self, frame: pd.DataFrame) -> "Panel":
        """Other rows or columns, with the same ids."""
        return Panel(frame, firm=self.firm, time=self.time)

    def _times(self) -> Indices:
        """Each sorted row's value of the time column."""
        return self._calendar.astype(np.intp)[self._period]

    def _column(self, name: str) -> "pd.Series[Any]":
        matches = list(self.frame.columns).count(name)
        if not matches:
            raise DataError(f"There is no column {name!r}. {suggestion(name, self.frame.columns)}")
        if matches > 1:
            raise DataError(f"{matches} columns are named {name!r}. Rename all but one.")
        return self.frame[name]

    def _evaluate(self, text: str) -> Variable:
        expression = parse(text, list(self.frame.columns))
        values = self._numbers(expression.column)[self._rows]
        lost = {
            f"missing {expression.column}": np.isnan(values),
            f"infinite {expression.column}": np.isinf(values),
        }
        values = np.where(np.isfinite(values), values, np.nan)
        for step in expression.steps:
            if step.operation == "log":
                lost[f"non-positive {step.operand} in a logarithm"] = values <= 0
                values = np.log(np.where(values > 0, values, np.nan))
                continue
            source = self._lag(step.periods)
            earlier = np.where(source >= 0, values[source], np.nan)
            when = "one period" if step.periods == 1 else f"{step.periods} periods"
            inherited = {
                f"{reason}, {when} earlier": rows[source] & (source >= 0)
                for reason, rows in lost.items()
            }
            inherited[f"no row {when} earlier"] = source < 0
            if step.operation == "lag":
                values, lost = earlier, inherited
            else:
                values = values - earlier
                lost |= {why: rows | lost.get(why, False) for why, rows in inherited.items()}
        return Variable(values, lost)

    def _lag(self, periods: int) -> Indices:
        """For each sorted row, the same firm's row `periods` earlier, or -1."""
        wanted = self._calendar - periods
        period = np.searchsorted(self._calendar, wanted)
        key = self._firm * len(self._calendar) + period[self._period]
        row = np.searchsorted(self._key, key)
        found = (self._calendar[period] == wanted)[self._period] & (self._key[row] == key)
        return np.where(found, row, -1)

    def _numbers(self, name: str) -> Floats:
        column = self._column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if types.is_object_dtype(column) or types.is_string_dtype(column):
            numbers = pd.to_numeric(column, errors="coerce")
            text = (numbers.isna() & column.notna() & ~_is_blank(column)).to_numpy(bool)
            if text.any():
                raise DataError(
                    f"Column {name!r} must be numeric, but has text in {self._cite(text, name)}. "
                    "Replace the text with numbers written like 1234.5, or leave missing values "
                    "empty."
                )
            column = numbers
        if not types.is_numeric_dtype(column) or types.is_complex_dtype(column):
            raise DataError(
                f"Column {name!r} must hold real numbers, not {column.dtype}. Convert it first; "
                f"for dates, frame[{name!r}].dt.year gives the year."
            )
        return column.to_numpy(np.float64, na_value=np.nan)

    def _periods(self) -> Floats:
        periods = self._numbers(self.time)
        whole = (periods == np.round(periods)) & (np.abs(periods) < _LARGEST_PERIOD)
        if (odd := ~whole & ~np.isnan(periods)).any():
            raise DataError(
                f"Column {self.time!r} must count periods in whole numbers, but does not in "
                f"{self._cite(odd, self.time)}. Number the periods so that consecutive ones "
                "differ by 1, such as 4 * year + quarter."
            )
        return periods

    def _refuse_duplicates(self) -> None:
        repeated = np.unique(self._key[1:][np.diff(self._key) == 0])
        if not len(repeated):
            return
        cases = []
        for key in repeated[:5]:
            rows = self._rows[self._key == key]
            firm, period = divmod(key, len(self._calendar))
            cases.append(
                f"{self.firm} {self.firms[firm]} in {self.time} {self._calendar[period]:.0f} "
                f"(rows {listing(self.frame.index[rows].tolist())})"
            )
        raise DataError(
            f"Duplicate rows for one {self.firm!r} and {self.time!r}: "
            f"{listing(cases, total=len(repeated))}. Drop or merge the duplicates, or use an id "
            "that tells them apart."
        )

    def _cite(self, flagged: Flags, name: str) -> str:
        """Name the first flagged rows of `frame` by label and firm, with their value of `name`."""
        head = self.frame[flagged].head()
        rows = [
            f"row {label} ({self.firm} {firm}: {value!r})"
            for label, firm, value in zip(head.index, head[self.firm], head[name], strict=True)
        ]
        return listing(rows, total=int(flagged.sum()))

    def _places(self, flagged: Flags) -> str:
        """Name the first flagged rows, in sorted order, by firm and period."""
        rows = self.frame.iloc[self._rows[flagged][:5]]
        places = zip(rows[self.firm], rows[self.time], strict=True)
        named = [f"{self.firm} {firm} in {time}" for firm, time in places]
        return listing(named, total=int(flagged.sum()))


def require_panel(given: object, taker: str) -> None:
    """Refuse anything else, such as a bare frame."""
    if not isinstance(given, Panel):
        raise DataError(
            f"{taker} takes a Panel, not {type(given).__name__}. "
            "Wrap a frame as Panel(frame, firm=..., time=...)."
        )


def encode_ids(column: "pd.Series[Any]") -> tuple[Indices, "pd.Index[Any]"]:
    """Number the ids of a column in sorted order, with -1 for a missing or blank one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if not types.is_numeric_dtype(column):
        column = column.mask(_is_blank(column))
    try:
        codes, ids = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"Column {column.name!r} cannot serve as an id: {error}.") from error
    try:
        order = ids.argsort()
    except TypeError:  # ids of several types
        order = np.argsort([repr(value) for value in ids])
    rank = np.append(np.argsort(order), -1)
    return rank[codes], ids[order].set_names(column.name)


def _is_blank(column: "pd.Series[Any]") -> "pd.Series[bool]":
    return column.astype(str).str.strip() == ""
