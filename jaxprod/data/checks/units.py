"""Rules of thumb that tell logs from levels. Each gives a message, or nothing."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Floats, Panel
from jaxprod.errors import setting

_FEWEST_ROWS, _FEWEST_FIRMS = 20, 10
# No amount has a log of 50, and few of 35.
_LARGEST_LOG, _USUAL_LARGEST_LOG, _LARGE_LOG = 50, 35, 20
# The 95th percentile's distance from the median, over the 5th's. A Pareto's log has 3.6. In real
# panels, logs have 0.7 to 1.9, and levels over 5.
_SYMMETRIC = 1.6
_NEARLY_SYMMETRIC = 2
_SKEWED = 3
_VERY_SKEWED = 5
# Firms' amounts differ by more than this standard deviation of their log, or this part of output's.
_LEAST_SPREAD, _LEAST_PART_OF_OUTPUTS = 0.2, 0.4
# With a lower correlation, output says nothing about an amount.
_RELATED = 0.3
# Zeros that are this many times as frequent as any other value were not measured.
_HEAP = 10


def levels_for_logs(name: str, values: Floats) -> str:
    """For a variable that should be a logarithm."""
    values = values[np.isfinite(values)]
    if not len(values) or (np.abs(values).max() <= _LARGEST_LOG and not _is_skewed(values)):
        return ""
    return (
        f"{name!r} should be in logs, but looks like a level: {_range(values)}. If it is, write "
        f"'log({name})'."
    )


def zeros_for_logs(panel: Panel, name: str) -> str:
    """For a column of logarithms, which some files set to 0 where the level is 0."""
    values = panel._numbers(name)
    zeros = values == 0
    rest = values[np.isfinite(values) & (values != 0)]
    if not zeros.any() or len(rest) < _FEWEST_ROWS or _is_base_of_index(panel, values):
        return ""
    # A count of 1 has a log of 0, and the next count is near.
    apart = np.abs(rest).min() > max(1.5, 1.5 * rest.std())
    heaped = zeros.sum() > _HEAP * pd.Series(rest).value_counts().iloc[0]
    if not (apart or heaped):
        return ""
    return (
        f"Column {name!r} is a logarithm, and seems to hold 0 where the level is zero or unknown, "
        f"for {panel._places(zeros)}. If so, pass {setting('missing', {name: 0})} with the data: "
        "now each counts as a level of 1."
    )


def logs_for_levels(
    panel: Panel, variable: str, output: Sequence[str] = (), signed: bool = False
) -> str:
    """For an amount that should be a level. Any log `output` shows how much amounts differ."""
    expression = parse(variable, panel.frame.columns)
    if expression.operation == "log":
        return (
            f"{variable!r} should be a level, but is a logarithm. Write "
            f"{expression.operands[0].text!r}."
        )
    values = panel._evaluate(variable).values
    logs = panel._evaluate(output[0]).values if output else None
    if expression.uses("exp") or not looks_logged(panel, values, logs, signed):
        return ""
    return (
        f"{variable!r} should be a level, but looks like a logarithm: "
        f"{_range(values[np.isfinite(values)])}. If it is, write 'exp({variable})'."
    )


def logged_twice(panel: Panel, variable: str) -> str:
    """For a variable such as log(y), in case y is a logarithm already."""
    expression = parse(variable, panel.frame.columns)
    if expression.operation != "log" or expression.operands[0].operation != "column":
        return ""
    name = expression.operands[0].value
    if not looks_logged(panel, values := panel._numbers(name)):
        return ""
    return (
        f"Column {name!r} looks like a logarithm already: {_range(values[np.isfinite(values)])}. "
        f"If it is, write {name!r} in place of {variable!r}."
    )


def looks_logged(
    panel: Panel, values: Floats, output: Floats | None = None, signed: bool = False
) -> bool:
    """Firms' amounts lie far apart and are skewed. Their logs are small, close and symmetric."""
    rows = np.isfinite(values) & (values != 0)
    if output is not None:
        rows &= np.isfinite(output)
        if rows.any() and np.allclose(values[rows], output[rows]):
            return True
    own = values[rows]
    if len(own) < _FEWEST_ROWS or np.abs(own).max() > _USUAL_LARGEST_LOG:
        return False
    # One firm's history is narrow in levels too. Logs are seldom whole, or the same in many rows.
    few_firms = len(np.unique(panel._firm[rows])) < _FEWEST_FIRMS
    if few_firms or not (own % 1).any() or len(np.unique(own)) < _FEWEST_ROWS:
        return False
    if np.mean(own < 0) > 0.05:
        return not signed and _skew(own) < _NEARLY_SYMMETRIC
    logs = np.log(own[own > 0])
    beside = None if output is None or not output[rows].std() > 0 else output[rows]
    together = 0 if beside is None else np.corrcoef(own, beside)[0, 1]
    if beside is None or together < _RELATED:
        return bool(np.median(own) > 2 and (logs.std() < _LEAST_SPREAD or _skew(own) < _SYMMETRIC))
    if np.median(own) > 2 and logs.std() < _LEAST_PART_OF_OUTPUTS * beside.std():
        return True
    # Near 1 a variable and its log are spread alike. The one that is linear in output is the log.
    return bool(together > max(0.8, np.corrcoef(logs, beside[own > 0])[0, 1] + 0.01))


def _is_base_of_index(panel: Panel, values: Floats) -> bool:
    """A log index is 0 for all firms in one period, or for each in one, such as its first."""
    known = np.isfinite(values)
    zeros = values[known] == 0
    period = panel._period[known]
    firm = panel._firm[known]
    in_base_period = np.bincount(period, zeros) > 0.9 * np.bincount(period)
    rows = np.bincount(firm)
    once = np.bincount(firm, zeros)[rows > 0] == 1
    at_start = (np.diff(firm, prepend=-1) != 0)[zeros].mean() > 0.9 and zeros.sum() >= _FEWEST_FIRMS
    return bool(in_base_period[period[zeros]].mean() > 0.5 or once.mean() > 0.8 or at_start)


def _is_skewed(values: Floats) -> bool:
    positive = values[values > 0]
    if values.min() < 0 or len(positive) < _FEWEST_ROWS:
        return False
    least = _SKEWED if values.max() > _LARGE_LOG else _VERY_SKEWED
    # The logs of small counts are heaped on their lowest values, and so look skewed.
    return bool(np.mean(positive == np.quantile(positive, 0.05)) < 0.1 and _skew(positive) > least)


def _skew(values: Floats) -> float:
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return float((high - middle) / (middle - low)) if middle > low else np.inf


def _range(values: Floats) -> str:
    return (
        f"it runs from {values.min():.4g} to {values.max():.4g}, with a median of "
        f"{np.median(values):.4g}"
    )
