"""The text of a file's cells as ids and numbers, whichever way the numbers are written."""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from jaxprod.data.files.formats.request import Request
from jaxprod.data.grammar.names import find_column
from jaxprod.data.panels.ids import ids_from_text
from jaxprod.data.panels.missing import as_text, numbers_if_all
from jaxprod.errors import DataError, setting

_MARKS = ".,"
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"


def _pattern(decimal: str) -> str:
    """A number with this decimal mark. Groups of two digits are India's."""
    group = f"(?:{_SPACES}|[{_MARKS.replace(decimal, '')}])"
    whole = f"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    return f"[-+]?{whole}(?:[{decimal}][0-9]*)?(?:[eE][-+]?[0-9]+)?"


class _Written(NamedTuple):
    """A column's text, and the cells that are numbers under each decimal mark."""

    text: "pd.Series[str]"
    fits: "dict[str, pd.Series[bool]]"

    @staticmethod
    def of(column: "pd.Series[Any]") -> "_Written":
        if column.dtype == object:  # a sheet's numbers are in no doubt
            column = column.where(np.array([isinstance(cell, str) for cell in column], bool))
        text = as_text(column).str.replace("\u2212", "-")
        for negative in (r"^\((.+)\)$", r"^(.+)-$"):
            text = text.str.replace(negative, r"-\1", regex=True)
        digits = text.str.contains("[0-9]")
        return _Written(
            text, {mark: digits & text.str.fullmatch(_pattern(mark)) for mark in _MARKS}
        )

    @property
    def proven(self) -> set[str]:
        """The decimal marks without which some cell is no number."""
        return {
            mark
            for mark, other in permutations(_MARKS, 2)
            if (self.fits[mark] > self.fits[other]).any()
        }

    @property
    def open(self) -> "pd.Series[bool]":
        """Cells such as 1.234 and 1,234, which are numbers either way."""
        return self.fits["."] & self.fits[","] & self.text.str.contains("[.,]")

    def numbers(self, column: "pd.Series[Any]", decimal: str) -> "pd.Series[Any]":
        """Other cells stay as they are, for the error that names them if the column is used."""
        plain = self.text.str.replace(f"{_SPACES}|[{_MARKS.replace(decimal, '')}]", "", regex=True)
        plain = plain.str.replace(",", ".").astype(object)
        fits = self.fits[decimal]
        mixed = numbers_if_all(column.astype(object).mask(fits, plain))
        return mixed if fits.any() or types.is_numeric_dtype(mixed) else column


class _Distinct(NamedTuple):
    """A column of text without its repeats. Ids and years have many, and reading text is slow."""

    cells: "pd.Series[Any]"  # each with the label of its first row
    places: NDArray[np.intp] | slice  # for each row, its place among them

    @staticmethod
    def of(column: "pd.Series[Any]") -> "_Distinct":
        if not types.is_string_dtype(column):  # among other objects, 1 and True would be one
            return _Distinct(column, slice(None))
        places, _ = pd.factorize(column, use_na_sentinel=False)
        return _Distinct(column.iloc[np.unique(places, return_index=True)[1]], places)


def may_be_grouped(column: "pd.Series[Any]") -> bool:
    """Whether every fraction in a column that was read with a decimal point could be thousands."""
    if not types.is_float_dtype(column):
        return False
    values = np.abs(column.to_numpy()[np.isfinite(column)])
    thousands = np.isclose(1000 * values, np.round(1000 * values), rtol=0, atol=1e-7)
    return bool((thousands & ((values == 0) | (values >= 1)) & (values < 1000)).all())


def interpret(
    frame: pd.DataFrame, request: Request, usual: str | None, has_points: bool = False
) -> pd.DataFrame:
    """Ids and numbers from text.

    `usual` is the format's own decimal mark, if it has one. With `has_points`, columns that are
    numbers already were written with a decimal point.
    """
    keys = [find_column(key, frame.columns) for key in request.keys]
    ids = keys[: len(request.firm)]
    read = [_Distinct.of(frame.iloc[:, position]) for position in range(frame.shape[1])]
    columns = [each.cells for each in read]
    written = {
        position: _Written.of(column)
        for position, column in enumerate(columns)
        if column.name not in ids and (column.dtype == object or types.is_string_dtype(column))
    }
    # A date such as 12.2001 says nothing of how numbers are written.
    proven = {m for n, each in written.items() if columns[n].name not in keys for m in each.proven}
    proven |= {"."} if has_points else set()
    for position, column in enumerate(columns):
        if column.name in ids:
            frame.isetitem(position, ids_from_text(column).array[read[position].places])
        elif position in written:
            decimal = _decimal(column, written[position], proven, usual, request)
            if decimal is not None:
                numbers = written[position].numbers(column, decimal)
                frame.isetitem(position, numbers.array[read[position].places])
    return frame


def whole_where_possible(frame: pd.DataFrame) -> pd.DataFrame:
    """Integers, in columns that are floats only because of where they were stored."""
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        if types.is_float_dtype(column) and ((column % 1 == 0) & (column.abs() < 2**53)).all():
            frame.isetitem(position, column.astype(np.int64).array)
    return frame


def _decimal(
    column: "pd.Series[Any]", own: _Written, proven: set[str], usual: str | None, request: Request
) -> str | None:
    """The column's decimal mark: from its own cells, the user, or the other columns."""
    if len(own.proven) == 1:
        return own.proven.pop()
    if not own.open.any():
        return request.decimal or "."
    if request.decimal is not None:
        return request.decimal
    example = own.text[own.open].iloc[0]
    mark = "." if "." in example else ","
    if len(proven) == 1 and mark not in proven and not own.proven:
        return next(iter(proven))
    # Rounding to three places gives every cell a mark, and grouping only the large ones.
    if proven == {mark} and own.open.equals(own.fits[mark]):
        return mark
    if mark == usual and not own.proven:
        return mark
    if mark == "," and not own.text[own.open].str.contains(".", regex=False).any():
        return None  # it stays text, which is refused if the column is used
    raise DataError(
        f"In column {column.name!r} of {request.name!r}, {example!r} (row {own.open.idxmax()}) "
        f"may have a decimal mark or a thousands separator. Pass {setting('decimal', '.')} if "
        "decimals follow a point, or ',' if they follow a comma."
    )
