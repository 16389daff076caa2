"""From one column a year to one row a year."""

import re
from collections.abc import Hashable
from datetime import date
from typing import Any

import pandas as pd

from jaxprod.data.frames import to_frame
from jaxprod.data.missing import as_text, is_marker
from jaxprod.data.names import find_column, folded
from jaxprod.errors import DataError, OptionError, listing, setting

_PERIOD = re.compile(r"(?<![0-9])(?:1[89]|2[01])[0-9]{2}(?:[-_ ]?(?:q[1-4]|m[0-9]{1,2}))?", re.I)
# As in 2001 [YR2001], FY2001 or X2001.
_TRIMMINGS = re.compile(r"\[YR[0-9]{4}\]|^(?:FY|YR|X)$|\(\s*\)|\[\s*\]")


def to_long(
    table: Any, *, firm: str, time: str = "year", variable: str | None = None
) -> pd.DataFrame:
    """Turn a table with years in its column names into one with a row for each firm and year.

    `sales2001`, `sales_2001`, `2001 sales` and `Sales 2001Q1` all give a variable and a period.
    Other columns are repeated in each of a firm's rows. A year in which a firm has no value at
    all gives no row.

    Args:
        table: A pandas, Polars or Arrow table.
        firm: The column of ids.
        time: The name to give the new column of periods.
        variable: For columns named by their year alone, the column that says which variable a
            row holds. Without it, that variable is named `value`.
    """
    frame = to_frame(table, [firm]).reset_index(drop=True)
    keys = [find_column(name, frame.columns) for name in (firm, variable) if name is not None]
    parts = {name: _split(name) for name in frame.columns if name not in keys}
    dated = {name: part for name, part in parts.items() if part is not None}
    _check(frame, keys, dated, time)

    frame = frame[frame[list(dated)].notna().any(axis=1)]
    kinds = (
        [("", frame)] if variable is None else frame.groupby(as_text(frame[keys[1]]), sort=False)
    )
    pieces: dict[str, dict[Hashable, pd.Series[Any]]] = {}
    for kind, rows in kinds:
        for name, (stem, period) in dated.items():
            label = " ".join(filter(None, [str(kind), stem])) or "value"
            own = next((known for known in pieces if folded(known) == folded(label)), label)
            if period in pieces.setdefault(own, {}):
                raise DataError(f"Two columns hold {own!r} for {period}. Drop or rename {name!r}.")
            values = rows[name].set_axis(rows[keys[0]])
            pieces[own][period] = values[~is_marker(as_text(values)).to_numpy(bool)]
    names = [time, keys[0]]
    long = pd.concat({own: pd.concat(each, names=names) for own, each in pieces.items()}, axis=1)

    # A trait that differs between a firm's rows, such as a unit, belongs to no single new row.
    traits = frame.drop(columns=[*dated, *keys[1:]]).groupby(keys[0], observed=True)
    constant = traits.first().loc[:, traits.nunique().max() <= 1]
    if clashes := [name for name in (*constant, *names) if name in long]:
        raise DataError(
            f"{listing(clashes)} would name two columns. Rename the one without a year."
        )
    long = long.reset_index().join(constant, on=keys[0])[[*names[::-1], *long, *constant]]
    return long.sort_values(names[::-1], key=_sortable, ignore_index=True)


def _split(name: Hashable) -> tuple[str, int | str] | None:
    """A column's variable and period."""
    if isinstance(name, date):
        return "", name.isoformat()[:10]
    text = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    matches = [m for m in _PERIOD.finditer(text) if not text[m.end() : m.end() + 1].isdigit()]
    if not matches:
        return None
    # In "sales at 2010 prices 2001", the last is the period.
    match = matches[0] if "[YR" in text else matches[-1]
    stem = f"{text[: match.start()].rstrip('_.- ')} {text[match.end() :].lstrip('_.- ')}"
    stem = " ".join(_TRIMMINGS.sub("", stem.strip()).split())
    return stem, int(match[0]) if match[0].isdigit() else match[0]


def _check(frame: pd.DataFrame, keys: list[Any], dated: dict[Any, Any], time: str) -> None:
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique().tolist()
        raise DataError(
            f"Several columns are named {listing([*map(repr, repeated)])}. Rename them."
        )
    if not dated:
        raise DataError(
            f"No column has a year in its name, such as sales2001: {listing(list(frame.columns))}. "
            "Write years with four digits."
        )
    if time in frame.columns:
        raise OptionError(f"There is a column {time!r} already. Give time another name.")
    held = frame[frame[list(dated)].notna().any(axis=1)]
    if held.empty:
        raise DataError("The columns with a year in their name are empty. Check the table.")
    if (lacking := held[keys].isna().any(axis=1)).any():
        raise DataError(
            f"Rows {listing(held.index[lacking].tolist())} have values but no "
            f"{' or no '.join(map(repr, keys))}. Fill them in, or drop them."
        )
    if (twice := held.duplicated(keys)).any():
        ids = held.loc[twice, keys[0]].unique().tolist()
        raise DataError(
            f"There are several rows for {keys[0]} {listing(ids)}. "
            "If each holds another variable, name the column that says which: variable= in "
            f"to_long, or {setting('wide', 'COLUMN')} for a file."
        )


def _sortable(column: "pd.Series[Any]") -> "pd.Series[Any]":
    return column.astype(str) if column.dtype == object else column
