"""When each firm exists. That follows from the panel, not from the rows that a model can use."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel

Roles = Mapping[str, Sequence[str]]

# The column in which `trim` marks the rows that it has blanked.
TRIMMED = "trimmed"

# Only a firm that is at work has these.
_ACTIVITY = ("output", "size", "free", "flexible", "labor", "proxy")
# These may go on after it has closed, as its age or a computed capital stock does.
_STOCKS = ("state", "capital", "observed")
# The columns of `Panel._elsewhere`.
_EARLIER, _LATER, _CLOSES = range(3)


class Presence:
    """Of a panel's firms, as the variables of some roles show it. Rows are in sorted order.

    Attributes:
        rows: Whether the firm exists in each.
        first: For each firm, its first period; minus infinity if it existed before, elsewhere.
        last: Likewise.
        activity: The variables that always show that a firm exists.
        carried: Those that show nothing, since most firms still have them when they have left.
    """

    def __init__(self, panel: Panel, roles: Roles) -> None:
        self._panel = panel
        self._time = panel._times()
        self.activity = _named(roles, _ACTIVITY)
        stocks = {n: _known(panel, n) for n in _named(roles, _STOCKS) if n not in self.activity}
        active = np.logical_or.reduce([trimmed(panel), *(_known(panel, n) for n in self.activity)])
        self.carried = [name for name, known in stocks.items() if self._outlasts(known, active)]
        self.rows: Flags = np.logical_or.reduce(
            [active, *(known for name, known in stocks.items() if name not in self.carried)]
        )
        self.first, self.last = self.ends(self.rows)
        self._is_last = self._time == self.last[panel._firm]
        self._is_after = self._time > self.last[panel._firm]
        if (elsewhere := panel._elsewhere) is not None:
            is_first = self._time == self.first[panel._firm]
            self.first[panel._firm[is_first & elsewhere[:, _EARLIER]]] = -np.inf
            self.last[panel._firm[self._is_last & elsewhere[:, _LATER]]] = np.inf

    def ends(self, rows: Flags) -> tuple[Floats, Floats]:
        """For each firm, the first and last period of some rows; reversed infinities for none."""
        first, last = (np.full(len(self._panel.firms), each) for each in (np.inf, -np.inf))
        np.minimum.at(first, self._panel._firm[rows], self._time[rows].astype(float))
        np.maximum.at(last, self._panel._firm[rows], self._time[rows].astype(float))
        return first, last

    def exits_in_last_period(self, flags: Floats) -> Floats:
        """An exit column, with each 1 that comes after the firm's last period moved to that."""
        late = self._is_after & (flags == 1)
        closes = self._is_last & np.isin(self._panel._firm, self._panel._firm[late])
        if self._panel._elsewhere is not None:
            closes |= self._panel._elsewhere[:, _CLOSES]
        return np.where(closes, 1, np.where(late, np.nan, flags))

    def outside(self, group: Indices, exit: Sequence[str] = ()) -> Flags | None:
        """What a part of the panel would not know of its firms: see `Panel._elsewhere`.

        Each row is in the part with its `group`. None if no part would miss anything.
        """
        panel = self._panel
        earlier = _after_another_group(panel._firm, group, self.rows)
        later = _after_another_group(panel._firm[::-1], group[::-1], self.rows[::-1])[::-1]
        closes = np.zeros(len(group), bool)
        last_group = np.full(len(panel.firms), -1)
        last_group[panel._firm[self._is_last]] = group[self._is_last]
        for name in exit:
            late = self._is_after & (panel._evaluate(name).values == 1)
            unseen = late & (group != last_group[panel._firm])
            closes = self._is_last & np.isin(panel._firm, panel._firm[unseen])
        found = np.column_stack([earlier, later, closes])
        if panel._elsewhere is not None:
            found |= panel._elsewhere
        return found if found.any() else None

    def _outlasts(self, known: Flags, active: Flags) -> bool:
        """Whether most firms that stop early have it a period later, or so for late starts."""
        if not (known & ~active).any() or not active.any():
            return False
        first, last = self.ends(active)
        firm = self._panel._firm
        time = self._time
        stops = (time == last[firm]) & (time < time[active].max())
        starts = (time == first[firm]) & (time > time[active].min())
        return any(
            np.append(known, False)[self._panel._lag(periods)[rows]].sum() > rows.sum() / 2
            for rows, periods in ((stops, -1), (starts, 1))
        )


def trimmed(panel: Panel) -> Flags:
    """The sorted rows that `trim` has blanked. Their firms exist."""
    marks = panel.frame.get(TRIMMED)
    if not isinstance(marks, pd.Series) or marks.dtype != bool:
        return np.zeros(len(panel._rows), bool)
    return marks.to_numpy(bool)[panel._rows]


def _named(roles: Roles, kinds: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(name for kind in kinds for name in roles.get(kind, ())))


def _known(panel: Panel, variable: str) -> Flags:
    """A growth rate is undefined in a firm's first period, and so its columns stand in for it."""
    expression = parse(variable, panel.frame.columns)
    if expression.uses("lag", "difference"):
        return np.logical_or.reduce([panel._codes(name) >= 0 for name in expression.columns])
    return ~np.isnan(panel._evaluate(variable).values)


def _after_another_group(firm: Indices, group: Indices, present: Flags) -> Flags:
    """For each row, whether its firm is `present` in another group in some row above it."""
    lowest = pd.Series(np.where(present, group, np.inf)).groupby(firm).cummin()
    highest = pd.Series(np.where(present, group, -np.inf)).groupby(firm).cummax()
    return (lowest.to_numpy() < group) | (highest.to_numpy() > group)
