"""What says whose a row is, and when: keys in several columns, and rows that are totals."""

import re
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxprod.data.grammar.names import find_column, folded
from jaxprod.data.grammar.tokens import Columns
from jaxprod.data.grammar.variables import Flags
from jaxprod.data.panels.ids import as_id, encode_ids
from jaxprod.data.panels.missing import as_text, is_marker
from jaxprod.errors import DataError, OptionError, listing, setting

_SUMMARY = (
    r"(?:grand |sub-? ?)totals?|totals|total g[eé]n[eé]ral|totale|totaal|gesamt|insgesamt|summe"
    r"|all (?:firms|plants|companies)|overall|average|mean|median|合计|总计|合計"
)
# An oil company is called Total, and ALL and SUM are tickers.
_SUMMARY_OR_FIRM = r"(?:.+ )?total|all|sum"
_ROUNDED = 0.005
_MARKS = {r"quarter|qtr|trim|^f?q$": "q", r"month|^f?mo?n?$|^mes$|^mois$": "m", "half|sem": "h"}


def key_columns(option: str, given: object, columns: Columns = ()) -> list[Any]:
    """The one or several that a user gave for the firm or the time."""
    several = isinstance(given, list) or (isinstance(given, tuple) and given not in columns)
    names = list(given) if several and isinstance(given, list | tuple) else [given]
    if not names or not all(map(types.is_hashable, names)) or (option == "time" and names[2:]):
        raise OptionError(
            "firm and time must each name one column or list several, as in firm=['country', "
            "'id'] or time=['year', 'quarter']."
        )
    return names


def with_firm(frame: pd.DataFrame, names: Sequence[Any]) -> tuple[pd.DataFrame, Any]:
    """The frame with one column of ids, and its name."""
    if len(names) == 1:
        return frame, find_column(names[0], frame.columns)
    parts = []
    for name in names:
        codes, ids = encode_ids(one_column(frame, name), as_id)
        texts = (text.replace("#", r"\#") for text in _texts(ids.to_series()))
        parts.append(pd.Series(np.array([*texts, np.nan], object)[codes]))
    return _with(frame, names, reduce(lambda left, right: left + "#" + right, parts))


def with_time(frame: pd.DataFrame, names: Sequence[Any]) -> tuple[pd.DataFrame, Any]:
    """The frame with one column of periods, such as 2011 q1 for a year and a quarter."""
    if len(names) == 1:
        return frame, find_column(names[0], frame.columns)
    texts = {name: _texts(one_column(frame, name)) for name in names}
    first, second = sorted(names, key=lambda name: -texts[name].str.contains("[0-9]{4}").sum())
    year, part = (texts[name].mask(is_marker(texts[name])) for name in (first, second))
    mark = next((m for words, m in _MARKS.items() if re.search(words, folded(second))), "")
    part = part.mask(part.str.fullmatch("[0-9]+", na=False), mark + part.str.lstrip("0"))
    return _with(frame, names, year.str.zfill(2) + " " + part)


def one_column(frame: pd.DataFrame, name: Hashable) -> "pd.Series[Any]":
    """That of this name, which no other may have."""
    found: Any = frame[find_column(name, frame.columns)]
    if found.ndim > 1:
        raise DataError(f"{found.shape[1]} columns are named {name!r}. Rename all but one.")
    return found


def total_rows(frame: pd.DataFrame, firm: Hashable, time: Hashable) -> tuple[Flags, list[str]]:
    """The rows that sum up others, and a note if there are any."""
    ids, times = (one_column(frame, name) for name in (firm, time))
    totals = _named(ids, _SUMMARY) | _named(times, f"{_SUMMARY}|{_SUMMARY_OR_FIRM}")
    if (doubtful := _named(ids, _SUMMARY_OR_FIRM) & ~totals).any():
        firms = ~(totals | doubtful) & ids.notna().to_numpy()
        are_codes = as_text(ids[firms].drop_duplicates()).str.contains("[0-9]").all()
        for name in ids[doubtful].unique():
            own = doubtful & ids.isin([name]).to_numpy()
            if are_codes or times[own].isna().all() or _is_sum(frame, own, firms, ids, times):
                totals |= own
    names = [repr(each) for each in ids[totals].astype(object).unique()]
    note = f"{totals.sum():,} rows of {listing(names, 3)} are totals, and are left out."
    return totals, [note] if totals.any() else []


def _is_sum(
    frame: pd.DataFrame, own: Flags, firms: Flags, ids: "pd.Series[Any]", times: "pd.Series[Any]"
) -> bool:
    """Whether those rows are, in some column, the sum of the firms of their period."""
    numbers = frame.drop(columns=[ids.name, times.name]).select_dtypes("number").astype(float)
    numbers = numbers.loc[:, ((numbers[firms] != 0) & numbers[firms].notna()).mean() > 0.5]
    with np.errstate(over="ignore"):  # a column of logs may hold the log of the sum
        values = pd.DataFrame(np.hstack([numbers, np.exp(numbers.to_numpy())]))
    period = pd.factorize(times)[0]
    sums = values[firms].groupby(period[firms]).sum().reindex(period[own])
    ratios = values[own].div(sums.to_numpy())
    if ((ratios - 1).abs() < _ROUNDED).all().any():
        return True
    name = ids[own].iloc[0]
    if folded(name) == "total" and (ratios.iloc[:, : numbers.shape[1]] > 1).all().any():
        raise DataError(
            f"{name!r} in {ids.name!r} is larger than all firms together, yet is not their sum. If "
            f"it is a total, pass {setting('missing', {ids.name: name})}. If it is a firm, give it "
            "its full name."
        )
    return False


def _named(column: "pd.Series[Any]", pattern: str) -> Flags:
    if types.is_numeric_dtype(column) or types.is_datetime64_any_dtype(column):
        return np.zeros(len(column), bool)
    codes, texts = pd.factorize(column.astype(str))
    fits = pd.Series(texts).str.strip(" :").str.lower().str.fullmatch(pattern)
    return np.append(fits.to_numpy(bool), False)[codes]


def _texts(column: "pd.Series[Any]") -> "pd.Series[str]":
    """A whole number is the same whether or not a gap made its column one of floats."""
    texts = as_text(column).reset_index(drop=True)
    return texts.str.removesuffix(".0") if types.is_float_dtype(column) else texts


def _with(
    frame: pd.DataFrame, names: Sequence[Any], joined: "pd.Series[Any]"
) -> tuple[pd.DataFrame, str]:
    name = "#".join(str(find_column(each, frame.columns)) for each in names)
    return frame.assign(**{name: joined.array}), name
