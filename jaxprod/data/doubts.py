"""Values that can be used, but are probably not what the user takes them for."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from jaxprod.data.categories import is_category, looks_like_codes
from jaxprod.data.expression import ARITHMETIC, COMPARISONS, FUNCTIONS
from jaxprod.data.panel import Floats, Panel
from jaxprod.data.parsing import parse
from jaxprod.errors import listing, setting

_NINES = [10.0**digits - 1 for digits in range(1, 10)]
_CODES = np.array(
    [*_NINES, *(-nines - near for nines in _NINES for near in (-2, -1, 0, 1))]
    + [-(digit * nines) / 9 for nines in _NINES[1:6] for digit in (6, 7, 8)]
    + [sign * (nines + part) for nines in _NINES[1:5] for part in (0.9, 0.99) for sign in (1, -1)]
    + [-1.0]
)
_FEWEST_ROWS, _REPEATS = 20, 3
# No amount has a log this large.
_LARGEST_LOG = 50
# The 95th percentile's distance from the median, over the 5th's. A Pareto's log has 3.6.
_SKEWED, _VERY_SKEWED, _LARGE_LOG = 3, 5, 20


def doubts_about(
    panel: Panel, variables: Iterable[str], logs: Collection[str] = ()
) -> tuple[str, ...]:
    """At most one message for each column behind the variables, of which some should be `logs`."""
    parsed = {text: parse(text, panel.frame.columns) for text in (*variables, *logs)}
    doubts = {}
    numeric = [name for each in parsed.values() for name in each.columns_outside("is", "levels")]
    for name in dict.fromkeys(numeric):
        values = panel._numbers(name)
        if codes := _missing_codes(values):
            doubts[name] = _code_doubt(name, codes, panel._places(np.isin(values.round(2), codes)))
    for text, expression in parsed.items():
        for name in expression.columns_outside("is", "levels", "continuous", *COMPARISONS):
            in_logs = text in logs or expression.uses("log")
            if is_category(panel, name) or (not in_logs and looks_like_codes(panel, name)):
                doubts.setdefault(name, _category_doubt(name))
    for text in logs:
        expression = parsed[text]
        # A lag or a difference of a level is best recognised by the column itself.
        name = text if expression.uses(*ARITHMETIC, *FUNCTIONS) else expression.columns[0]
        if name not in doubts and not expression.uses("log", "is"):
            values = panel._evaluate(text).values if name is text else panel._numbers(name)
            doubts[name] = _level_doubt(name, values)
    return tuple(filter(None, doubts.values()))


def _category_doubt(name: str) -> str:
    return (
        f"Column {name!r} seems to hold categories, but is used as one number. For its dummies, "
        f"write 'i.{name}' in a list such as controls. If it is an amount, write 'c.{name}'."
    )


def _missing_codes(values: Floats) -> list[float]:
    """The usual codes for a missing value that stand apart from a column's other values."""
    values = values[np.isfinite(values)]
    # NumPy's `isin` would sort the column, which took a tenth of a large fit.
    usual = pd.Index(values).isin(np.append(_CODES, _CODES.astype(np.float32)))
    if not usual.any() or np.count_nonzero(~usual) < _FEWEST_ROWS:
        return []
    rest = values[~usual]
    low, high, measured = rest.min(), rest.max(), np.mean(rest % 1 != 0) > 0.9
    codes, counts = np.unique(values[usual], return_counts=True)
    far = (codes < low - (high - low) / 2) | (codes > high + (high - low))
    impossible = (codes < 0) & (low >= 0) & (high > 10)
    heaped = measured & (counts >= _REPEATS) & (np.abs(codes) > 90) & (np.abs(codes) % 10 != 0)
    # Among small counts and signs, -1 and 9 are ordinary.
    telling = (np.abs(codes) > 90) | (measured & (codes != -1)) | impossible
    return np.unique(codes[(far | impossible | heaped) & telling].round(2)).tolist()


def _code_doubt(name: str, codes: list[float], rows: str) -> str:
    plain = [int(code) if code % 1 == 0 else code for code in codes]
    return (
        f"Column {name!r} seems to hold {listing(plain)} as a code for a missing value, for "
        f"{rows}. If so, pass {setting('missing', plain)} with the data: now it is a number."
    )


def _level_doubt(name: str, values: Floats) -> str:
    values = values[np.isfinite(values)]
    if not len(values) or (np.abs(values).max() <= _LARGEST_LOG and not _is_skewed(values)):
        return ""
    return (
        f"{name!r} should be in logs, but looks like a level: it runs from {values.min():.4g} to "
        f"{values.max():.4g}, with a median of {np.median(values):.4g}. If it is, write "
        f"'log({name})'."
    )


def _is_skewed(values: Floats) -> bool:
    positive = values[values > 0]
    if values.min() < 0 or len(positive) < _FEWEST_ROWS:
        return False
    low, middle, high = np.quantile(positive, [0.05, 0.5, 0.95])
    least = _SKEWED if values.max() > _LARGE_LOG else _VERY_SKEWED
    # The logs of small counts are heaped on their lowest values, and so look skewed.
    return bool(np.mean(positive == low) < 0.1 and high - middle > least * (middle - low))
