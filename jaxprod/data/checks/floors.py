"""A proxy that is set to a small constant where it is zero, as in `log(investment + 1)`.

A proxy reveals productivity only where it rises with it, so such rows are as those without one.
"""

import copy
from collections.abc import Iterable

import numpy as np

from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Floats, Panel

_FEWEST_ROWS, _FEWEST_ON_FLOOR = 20, 3
# Winsorising heaps up to this share of the rows on the lowest value, next to the others.
_WINSORISED = 0.1
# A floor holds this many times the rows of any other value. The lowest of some counts does not.
_HEAP = 10


def with_floors(panel: Panel, proxies: Iterable[str]) -> Panel:
    """The panel, in which those variables are undefined at any floor. `c.x` has none."""
    found = {}
    for text in proxies:
        expression = parse(text, panel.frame.columns)
        if text not in panel._floors and not expression.uses("continuous", "dummies"):
            found[text] = _floor(panel._evaluate(text).values)
    if not (floors := {text: low for text, low in found.items() if low is not None}):
        return panel
    other = copy.copy(panel)
    other._floors = {**panel._floors, **floors}
    return other


def _floor(values: Floats) -> float | None:
    values = values[~np.isnan(values)]
    if not len(values) or (heap := int(np.sum(values == values.min()))) < _FEWEST_ON_FLOOR:
        return None
    low = float(values.min())
    if len(rest := values[values > low]) < _FEWEST_ROWS or not np.ptp(rest):
        return None
    others, counts = np.unique(rest, return_counts=True)
    stands_out = heap > _HEAP * counts.max()
    # The logs of the counts 1 and 2 lie far apart too, but so do those of 2 and 3.
    is_apart = others[0] - low > max(rest.std(), 0 if stands_out else 3 * np.ptp(others[:2]))
    is_large = low == 0 or heap > 1.05 * _WINSORISED * len(values)
    return low if is_apart or (stands_out and is_large) else None
