"""From one column a year to one row a year."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from jaxprod.data.files.period_names import Dated, read_names
from jaxprod.data.grammar.names import find_column, folded
from jaxprod.data.panels.frames import to_frame
from jaxprod.data.panels.grouping import column_names
from jaxprod.data.panels.missing import as_text, is_marker
from jaxprod.errors import DataError, DataWarning, OptionError, listing, setting, warn_caller


def to_long(
    table: Any, *, firm: str, time: str = "year", variable: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Turn a table with years in its column names into one with a row for each firm and year.

    `sales2001`, `sales_2001`, `2001 sales` and `Sales 2001Q1` all give a variable and a period.
    Other columns are repeated in each of a firm's rows. A year in which a firm has no value at
    all gives no row. A column for a span, such as `2001-2003`, is skipped with a warning.

    Args:
        table: A pandas, Polars or Arrow table.
        firm: The column of ids.
        time: The name to give the new column of periods.
        variable: For columns named by their year alone, the column that says which variable a
            row holds. Without it, that variable is named `value`. The texts of several such
            columns are joined by a space.
    """
    long, skipped = reshaped(table, firm, time, variable)
    for note in skipped:
        warn_caller(note, DataWarning)
    return long


def reshaped(
    table: Any, firm: str, time: str, variable: str | Sequence[str] | None
) -> tuple[pd.DataFrame, list[str]]:
    """`to_long`, and a note of any columns that it skipped."""
    frame = to_frame(table, [firm]).reset_index(drop=True)
    keys = [find_column(n, frame.columns) for n in (firm, *column_names("variable", variable))]
    dated, spans = read_names(name for name in frame.columns if name not in keys)
    skipped = listing(list(map(repr, spans)))
    if spans and not dated:
        raise DataError(
            f"The columns {skipped} each hold a span of years. If those are the periods, name each "
            "by its first year, and read them with a step."
        )
    once = _in_one_period(dated)
    periods = {each.period for name, each in dated.items() if name not in once}
    # A name such as rd2003 may be a variable of that year too, and "NAICS 2012 code" is none.
    for name in once:
        if dated[name].period not in periods or not str(name).endswith(str(dated[name].period)):
            del dated[name]
    _check(frame.drop(columns=spans), keys, dated, time)

    frame = frame.drop(columns=spans)[frame[list(dated)].notna().any(axis=1)]
    kinds = frame.groupby(_kinds(frame, keys[1:]), sort=False)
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
    traits = frame.drop(columns=[*(dated.keys() - once), *keys[1:]]).groupby(keys[0], observed=True)
    constant = traits.first().loc[:, traits.nunique().max() <= 1]
    if clashes := [name for name in (*constant, *names) if name in long]:
        raise DataError(
            f"{listing(clashes)} would name two columns. Rename the one without a year."
        )
    long = long.reset_index().join(constant, on=keys[0])[[*names[::-1], *long, *constant]]
    notes = [f"Skipped {skipped}: a span of years is no period."] if spans else []
    return long.sort_values(names[::-1], key=_sortable, ignore_index=True), notes


def _in_one_period(dated: dict[Hashable, Dated]) -> set[Hashable]:
    """The columns whose year no like column changes, while others have many. They are traits."""
    counts = Counter(folded(each.variable) for each in dated.values())
    is_panel = max(counts.values(), default=0) > 1
    return {name for name, each in dated.items() if is_panel and counts[folded(each.variable)] == 1}


def _kinds(frame: pd.DataFrame, columns: Sequence[Hashable]) -> "pd.Series[str]":
    """The name of each row's variable; empty without such columns."""
    names = pd.Series("", frame.index, dtype=str)
    for column in columns:
        names = (names + " " + as_text(frame[column])).str.strip()
    return names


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
    kinds = _kinds(held, keys[1:])
    if (lacking := held[keys[0]].isna() | ((kinds == "") & (len(keys) > 1))).any():
        raise DataError(
            f"Rows {listing(held.index[lacking].tolist())} have values but no "
            f"{' or no '.join(map(repr, keys))}. Fill them in, or drop them."
        )
    if (twice := pd.concat([held[keys[0]], kinds], axis=1).duplicated()).any():
        ids = held.loc[twice, keys[0]].unique().tolist()
        others = [name for name in frame.columns if name not in (*keys, *dated)]
        fix = "No other column tells them apart. Drop or merge the repeated rows."
        if len(telling := _telling_apart(held, keys, others)) > len(keys):
            given = telling[1] if len(telling) == 2 else telling[1:]
            fix = (
                f"If each holds another variable, name what says which: {setting('wide', given)} "
                f"for a file, or variable={given!r} in to_long."
            )
        raise DataError(f"There are several rows for {keys[0]} {listing(ids)}. {fix}")


def _telling_apart(rows: pd.DataFrame, keys: list[Any], others: list[Any]) -> list[Any]:
    """The keys, and the fewest further columns that leave no row repeated; if there are such."""
    found = list(keys)
    # A row's own number tells all apart, and names no variable.
    others = [
        name for name in others if rows[name].nunique() < len(rows) or rows[keys[0]].nunique() == 1
    ]
    while repeats := rows.duplicated(found).sum():
        left = {name: rows.duplicated([*found, name]).sum() for name in others}
        if min(left.values(), default=repeats) == repeats:
            return keys
        found.append(min(left, key=left.__getitem__))
    return found


def _sortable(column: "pd.Series[Any]") -> "pd.Series[Any]":
    return column.astype(str) if column.dtype == object else column
