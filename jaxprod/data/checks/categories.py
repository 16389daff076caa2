"""Telling a category from an amount."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Flags, Indices, Panel
from jaxprod.data.samples.selection import Selection

# Among a frame's `attrs`: the columns whose codes had labels in the file.
LABELLED = "labelled"

_SMALLEST_CODE = 10
_MOST_CODES = 1000
_ROWS_A_CODE = 10
_STEADY = 0.9


def is_category(panel: Panel, name: str) -> bool:
    """Whether a column is stored as one. Two numbers already make a dummy, and stay as they are."""
    column = panel._column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories.astype(object))
        return column.nunique() > 2 or bool(pd.to_numeric(levels, errors="coerce").isna().any())
    return name in panel.frame.attrs.get(LABELLED, ()) and column.nunique() > 2


def is_stored_as_category(panel: Panel, name: str) -> bool:
    """The same, whatever its levels. In a product, two codes such as 311 and 321 are no dummy."""
    column = panel._column(name)
    stored = isinstance(column.dtype, pd.CategoricalDtype)
    return stored or name in panel.frame.attrs.get(LABELLED, ())


def looks_like_codes(panel: Panel, name: str) -> bool:
    """Few whole numbers that a firm seldom changes, and that are large or are written as text."""
    values = panel._numbers(name)
    known = values[np.isfinite(values)]
    if not len(known) or (known[:100] % 1).any() or (known % 1).any():
        return False
    large = known.min() >= _SMALLEST_CODE or not types.is_numeric_dtype(panel._column(name))
    few = 2 < len(pd.unique(known)) <= min(_MOST_CODES, len(known) / _ROWS_A_CODE)
    changes = np.diff(values)[np.diff(panel._firm) == 0]
    changes = changes[np.isfinite(changes)]
    return bool(large and few and np.sum(changes == 0) >= _STEADY * len(changes))


def new_levels(
    variables: Iterable[str], fitted: Selection, panel: Panel, places: Indices
) -> dict[str, Flags]:
    """By category or interaction: the rows at those `places` whose level is new to a fit."""
    families = Counter(
        tuple(
            (part.operands[0].text, part.operation == "is")
            for part in parse(text, panel.frame.columns).parts()
            if part.operation in ("is", "==") and part.operands[1].operation in ("text", "number")
        )
        for text in variables
    )
    del families[()]  # variables that are no dummies
    if not families:
        return {}
    used = np.isin(fitted.panel._rows, fitted.rows[np.asarray(fitted.sample.mask)])
    found = {}
    for family, dummies in families.items():
        known, values = (
            pd.concat([_levels(each, *factor) for factor in family], axis=1, ignore_index=True)
            for each in (fitted.panel, panel)
        )
        seen = pd.MultiIndex.from_frame(known[used].drop_duplicates())
        own, new = values.iloc[places], np.zeros(len(values), bool)
        new[places] = own.notna().all(axis=1) & ~pd.MultiIndex.from_frame(own).isin(seen)
        # An amount that is compared with a number, as in `exports == 0`, has no levels.
        if new.any() and len(seen) <= 2 ** len(family) * dummies:
            found["#".join(name for name, _ in family)] = new
    return found


def _levels(panel: Panel, name: str, is_text: bool) -> "pd.Series[Any]":
    """A category's value in each row, in the panel's sorted order."""
    if not is_text:
        return pd.Series(panel._evaluate(name).values)
    codes, texts = panel._texts(parse(name, panel.frame.columns).value)
    return pd.Series(np.array([*texts, None], object)[codes])
