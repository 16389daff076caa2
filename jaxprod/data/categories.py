"""Telling a category from an amount."""

import numpy as np
import pandas as pd
from pandas.api import types

from jaxprod.data.panel import Panel

# Among a frame's `attrs`: the columns whose codes had labels in the file.
LABELLED = "labelled"

_SMALLEST_CODE, _MOST_CODES, _ROWS_A_CODE, _STEADY = 10, 1000, 10, 0.9


def is_category(panel: Panel, name: str) -> bool:
    """Whether a column is stored as one. Two numbers already make a dummy, and stay as they are."""
    column = panel._column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories.astype(object))
        return column.nunique() > 2 or bool(pd.to_numeric(levels, errors="coerce").isna().any())
    return name in panel.frame.attrs.get(LABELLED, ()) and column.nunique() > 2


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
