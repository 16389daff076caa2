"""A firm panel in long form."""

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from jaxprod.data.grammar.expression import levels_of
from jaxprod.data.grammar.lists import category_sets, crossing
from jaxprod.data.grammar.names import find_column
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.grammar.variables import Flags, Floats, Indices, Variable, evaluate
from jaxprod.data.panels.frames import StoredColumn, to_frame
from jaxprod.data.panels.ids import Meaning, as_id, as_label, encode_ids, id_doubt, respelt
from jaxprod.data.panels.keys import key_columns, one_column, total_rows, with_firm, with_time
from jaxprod.data.panels.missing import Missing, are_codes, as_text, is_marker, without_codes
from jaxprod.data.panels.periods import FREQUENCIES, TimeColumn
from jaxprod.errors import DataError, DataWarning, OptionError, listing, setting, warn_caller
from jaxprod.options import check_choice, check_integer
from jaxprod.sealing import with_safe_counts

__all__ = ["Flags", "Floats", "Indices", "Panel", "require_panel"]


class Panel:
    """Rows identified by a firm and a period, in any order and with any gaps.

    Lags follow the calendar: a row whose previous period is absent has no lag.

    Args:
        frame: A pandas, Polars or Arrow table.
        firm: A column or index level of ids of any type; or a list, such as country and number.
        time: One of whole numbers, dates, quarters or months; or a list of the year and its part.
        missing: Codes for a missing value, such as -1000; or a dict of them by column.
        step: The distance between consecutive periods, such as 5 for a census.
        frequency: What a period is: "year", "fiscal", "half", "quarter", "month", "week" or
            "day"; by default, as the dates suggest. "count" takes numbers as they are.
        date_format: How dates are written, such as "%d/%m/%Y".

    Attributes:
        frame: The data as given, without the `missing` codes.
        firm: The name of the firm column. Several are joined in a new one, such as `country#id`.
        time: The same for time.
        firms: The distinct ids, sorted. Columns of bootstrap weights follow this order.
        notes: How the file and its dates were read, where that was not plain.
    """

    # Sorted rows x 3, in a part of a larger panel: outside this part the firm exists earlier, it
    # exists later, or its exit after this row is flagged.
    _elsewhere: Flags | None = None
    # Set for a fit saved before format 4, whose rows must read as they did: no spellings are
    # merged, no century or total is inferred, and comparisons are exact.
    _literal = False
    # By a proxy's text, the value that stands for none: see `with_floors`.
    _floors: Mapping[str, float] = {}
    # The periods as a Stata file stores them.
    _stored_time: "StoredColumn | None" = None

    def __init__(
        self,
        frame: Any,
        *,
        firm: str | Sequence[str],
        time: str | Sequence[str],
        missing: Missing = (),
        step: int = 1,
        frequency: str | None = None,
        date_format: str | None = None,
    ) -> None:
        step = check_integer("step", step, 1, 10**15)
        check_choice("frequency", frequency, (None, *FREQUENCIES))
        if not isinstance(date_format, str | None):
            raise OptionError(f"date_format must be text such as '%d/%m/%Y', not {date_format!r}.")
        columns = frame.columns if isinstance(frame, pd.DataFrame) else ()
        firms, times = key_columns("firm", firm, columns), key_columns("time", time, columns)
        table = to_frame(frame, [*times, *firms])
        if shared := [name for name in firms if name in times]:
            raise OptionError(f"firm and time both name {shared[0]!r}. They must be two columns.")
        self._keys = [find_column(name, table.columns) for name in (*firms, *times)]
        table, firm = with_firm(without_codes(table, missing, self._keys[: len(firms)]), firms)
        self.frame, time = with_time(table, times)
        self.firm, self.time = cast(str, firm), cast(str, time)
        self.notes: list[str] = []
        if not self._literal:
            totals, self.notes = total_rows(self.frame, firm, time)
            if totals.any():
                self.frame[firm] = self.frame[firm].mask(totals)

        codes, self.firms = self._ids()
        cite = partial(self._cite, name=self.time)
        column = TimeColumn(self._column(self.time), codes, cite, self._literal)
        periods, self._clock = column.read(frequency, step, date_format)
        self._date_format = date_format
        self._locate(codes, periods)

        if frequency is None and self._clock.frequency != "count":
            self.notes.append(
                f"A period of {self.time!r} is taken to be a {self._clock.frequency}{column.how}."
            )
        for doubt in filter(None, [id_doubt(self.frame[self.firm], self.firms), column.doubt]):
            warn_caller(doubt, DataWarning)

    def _ids(self) -> "tuple[Indices, pd.Index[Any]]":
        return encode_ids(self._column(self.firm), None if self._literal else as_id)

    def _locate(self, codes: Indices, periods: Floats) -> None:
        firm, time = self.firm, self.time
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
        first, last = self._labels(self._calendar[[0, -1]])
        return with_safe_counts(
            f"Panel({len(self):,} rows, {len(self.firms):,} values of {self.firm!r}, "
            f"{self.time!r} from {first} to {last})"
        )

    def variable(self, expression: str) -> "pd.Series[float]":
        """Evaluate a variable expression, indexed like `frame`, NaN where it is undefined."""
        return self._series(self._evaluate(expression).values, expression)

    def _series(self, values: Floats, name: str) -> "pd.Series[float]":
        """Values in sorted order, indexed like `frame`."""
        full = np.full(len(self), np.nan)
        full[self._rows] = values
        return pd.Series(full, index=self.frame.index, name=name)

    def _with(self, frame: pd.DataFrame, rows: Flags | slice = slice(None)) -> "Panel":
        """Other columns, or only some `rows`, with the same ids and periods."""
        other = copy.copy(self)
        other.frame = frame.iloc[rows].copy()
        other.notes = []
        codes, other.firms = other._ids()
        other._locate(codes, self._periods()[rows])
        if self._elsewhere is not None:
            other._elsewhere = self._elsewhere[np.isin(self._rows, np.arange(len(self))[rows])]
        return other

    def _part(self, places: Indices, frame: pd.DataFrame | None = None) -> "Panel":
        """The rows at some rising places of the sorted order, at a cost that only they decide.

        A `frame` has the same rows, and fewer columns.
        """
        other = copy.copy(self)
        rows = np.sort(self._rows[places])
        other.frame = (self.frame if frame is None else frame).take(rows)
        other.notes = []
        firms, other._firm = np.unique(self._firm[places], return_inverse=True)
        periods, other._period = np.unique(self._period[places], return_inverse=True)
        other.firms = self.firms[firms]
        other._calendar = self._calendar[periods]
        other._rows = np.searchsorted(rows, self._rows[places])
        other._key = other._firm * len(periods) + other._period
        other._elsewhere = None if self._elsewhere is None else self._elsewhere[places]
        return other

    def _reading(self) -> dict[str, Any]:
        """The options under which `frame` gives these periods again."""
        frequency, step, _ = self._clock
        return {"frequency": frequency, "step": step, "date_format": self._date_format}

    def _times(self) -> Indices:
        """Each sorted row's period number. Consecutive periods differ by 1."""
        return self._calendar.astype(np.intp)[self._period]

    def _periods(self) -> Floats:
        """The same for each row of `frame`, NaN if it has no firm or no period."""
        return np.asarray(self._series(self._calendar[self._period], self.time), np.float64)

    def _labels(self, numbers: ArrayLike) -> "pd.Index[Any]":
        """Period numbers as the user knows them."""
        return self._clock.labels(numbers).rename(self.time)

    def _step_advice(self) -> str:
        """A sentence to end an error with, if no firm has two consecutive periods."""
        gaps = np.diff(self._times())[np.diff(self._firm) == 0]
        if not len(gaps) or gaps.min() == 1:
            return ""
        common = int(np.gcd.reduce(np.diff(self._calendar.astype(np.intp))))
        if np.mean(gaps == common) > 0.5:
            step = common * self._clock.step
            fix = setting("step", step)
            return f" Values of {self.time!r} are {step} apart: read them with {fix}."
        # Firms may also take turns, as in a survey that rotates.
        in_waves = (np.diff(self._period)[np.diff(self._firm) == 0] == 1).any()
        column = "frame" + (f".groupby({self.firm!r})" if not in_waves else "") + f"[{self.time!r}]"
        return (
            f" No firm has consecutive values of {self.time!r}. If they are day numbers, write "
            f"them as dates. Otherwise number the waves 1, 2, 3, as {column}.rank(method='dense') "
            "does, and give no step."
        )

    def _column(self, name: str) -> "pd.Series[Any]":
        return one_column(self.frame, name)

    def _evaluate(self, text: str) -> Variable:
        variable = evaluate(parse(text, self.frame.columns), self)
        if text not in self._floors:
            return variable
        low = variable.values <= self._floors[text]
        lost = variable.lost | {f"{text} at its floor": low}
        return Variable(np.where(low, np.nan, variable.values), lost)

    def _lag(self, periods: int) -> Indices:
        """For each sorted row, the same firm's row `periods` earlier (later if negative), or -1."""
        wanted = self._calendar - periods
        period = np.searchsorted(self._calendar[:-1], wanted)
        key = self._firm * len(self._calendar) + period[self._period]
        row = np.searchsorted(self._key[:-1], key)
        found = (self._calendar[period] == wanted)[self._period] & (self._key[row] == key)
        return np.where(found, row, -1)

    def _codes(self, text: str) -> Indices:
        """For each sorted row, the rank of its level of a category or of crossed ones, or -1."""
        columns = self.frame.columns
        if text not in columns:
            sets = category_sets(text, columns)
            if len(sets) > 1:
                crossed = crossing([name for each in sets for name in each], columns)
                raise OptionError(
                    f"{text!r} names {len(sets)} groupings, and there can be only one here. Choose "
                    f"one, or write {crossed!r} for each of their combinations."
                )
            levels = self._evaluate(levels_of(crossing(sets[0], columns))).values
            return pd.factorize(levels, sort=True)[0]
        return self._firm if text == self.firm else self._category(text)[0]

    def _category(self, text: str) -> "tuple[Indices, pd.Index[Any]]":
        """Of one column or variable: each sorted row's rank or -1, and the values in that order."""
        if (name := parse(text, self.frame.columns)).operation != "column":
            values = pd.Series(self._evaluate(text).values, name=text).convert_dtypes()
            return encode_ids(values)
        meaning = None if self._literal else self._meaning(name.value)
        codes, keys = encode_ids(self._column(name.value), meaning)
        return codes[self._rows], keys

    def _meaning(self, name: str) -> Meaning:
        return as_id if name in self._keys or name == self.firm else as_label

    def _blanks(self, name: str) -> Flags:
        """The sorted rows in which a column of any type is missing."""
        column = self._column(name)
        blank = column.isna() if types.is_numeric_dtype(column) else is_marker(as_text(column))
        return blank.to_numpy(bool)[self._rows]

    def _is_single(self, name: str) -> bool:
        return "float32" in str(self._column(name).dtype).lower() and not self._literal

    def _holds_codes(self, name: str) -> bool:
        column = self._column(name)
        return not (self._literal or types.is_numeric_dtype(column)) and are_codes(column)

    def _matches(self, name: str, text: str) -> Floats:
        """1 in the sorted rows in which a column holds that text, and NaN where it is blank."""
        codes, texts = self._texts(name)
        meaning = str if self._literal else self._meaning(name)
        return np.array([*(meaning(each) == meaning(text) for each in texts), np.nan])[codes]

    def _texts(self, name: str) -> tuple[Indices, list[str]]:
        """A column's distinct texts, and each sorted row's place among them or -1."""
        column = self._column(name)
        if types.is_numeric_dtype(column):
            raise DataError(f"Column {name!r} holds numbers. Compare it with one, without quotes.")
        # A category keeps the order that the user gave its levels.
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.codes.to_numpy()
            values = column.cat.categories.tolist()
        else:
            codes, found = pd.factorize(column)
            values = found.tolist()
        if not self._literal:
            codes, values = respelt(codes.astype(np.intp), values, self._meaning(name))
        texts = [str(value).strip() for value in values]
        levels = [text for text in dict.fromkeys(texts) if text]
        levels = levels if isinstance(column.dtype, pd.CategoricalDtype) else sorted(levels)
        places = np.append(pd.Index(levels, dtype=object).get_indexer(pd.Index(texts)), -1)
        return places[codes[self._rows]], levels

    def _numbers(self, name: str) -> Floats:
        """A column in sorted order."""
        column = self._column(name)
        if column.dtype == np.float64:  # the usual case, asked for in each of a thousand cells
            return np.asarray(column, np.float64)[self._rows]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if types.is_object_dtype(column) or types.is_string_dtype(column):
            numbers = pd.to_numeric(column, errors="coerce")
            odd = numbers.isna().to_numpy(bool) & ~np.isnan(self._periods())
            odd[odd] = ~is_marker(as_text(column[odd]))
            if odd.any():
                example = str(column[odd].iloc[0]).strip()[:20]
                fix = f"pass {setting('missing', example)} if that stands for a missing value"
                if any(map(str.isdigit, example)) and "," in example:
                    fix = f"give read_panel the decimal mark, as {setting('decimal', ',')} or '.'"
                advice = f"Write numbers like 1234.5, or {fix}."
                if example.startswith("="):
                    advice = (
                        "These are formulas that were never calculated. Open the file in a "
                        "spreadsheet program, recalculate all, and save it."
                    )
                elif numbers.isna().all() and not any(map(str.isdigit, example)):
                    advice = f"For its dummies, write 'i.{name}' in a list such as controls."
                elif numbers.isna().all():
                    advice += f" If they are categories, 'i.{name}' gives their dummies."
                raise DataError(
                    f"Column {name!r} must be numeric, but has text in {self._cite(odd, name)}. "
                    + advice
                )
            column = numbers
        if not types.is_numeric_dtype(column) or types.is_complex_dtype(column):
            raise DataError(
                f"Column {name!r} must hold real numbers, not {column.dtype}. Convert it first; "
                f"for dates, frame[{name!r}].dt.year gives the year."
            )
        return column.to_numpy(np.float64, na_value=np.nan)[self._rows]

    def _refuse_duplicates(self) -> None:
        repeated = np.unique(self._key[1:][np.diff(self._key) == 0])
        if not len(repeated):
            return
        cases = []
        for key in repeated[:5]:
            rows = self._rows[self._key == key]
            firm, period = divmod(key, len(self._calendar))
            (when,) = self._labels(self._calendar[[period]])
            cases.append(
                f"{self.firm} {self.firms[int(firm)]} in {self.time} {when} "
                f"(rows {listing(self.frame.index[rows].tolist())})"
            )
        dated = self._clock.frequency != "count"
        raise DataError(
            f"Duplicate rows for one {self.firm!r} and {self.time!r}: "
            f"{listing(cases, total=len(repeated))}. Drop or merge the duplicates, or use an id "
            "that tells them apart."
            + (
                f" Each date counts for its {self._clock.frequency}: frequency changes that."
                if dated
                else ""
            )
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
