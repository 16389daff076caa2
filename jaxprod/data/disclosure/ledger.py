"""What the disclosure mode has released, so that no later figure gives a firm away beside it.

A line is a sum over rows. Rows that lie in just the same lines form a part, and every sum or
difference of lines is one of parts. A new line is refused if, with the earlier ones, it would
cancel all parts but some that fail the rules together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxprod.data.disclosure.backing import Backing
from jaxprod.data.panels.grouping import places_of
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.sealing import Rules

BESIDE_EARLIER = "would give firms away beside an earlier figure"

# The weight of each part in a combination of lines.
_Sum = dict[int, float]
_ROUNDING = 1e-9


class Rows(NamedTuple):
    """Rows by numbers that follow from their firm and period, and so hold in any panel."""

    keys: Indices
    firms: Indices
    sizes: Floats

    @staticmethod
    def of(panel: Panel, places: Indices | Flags, sizes: Floats) -> "Rows":
        """Some of a panel's sorted rows."""
        present, number = np.unique(panel._firm[places], return_inverse=True)
        firms = _hashed(np.array([str(e).removesuffix(".0") for e in panel.firms[present]], object))
        return Rows(_hashed(firms[number] + panel._times()[places]), firms[number], sizes)

    def at(self, places: Indices | Flags) -> "Rows":
        """Some of these."""
        return Rows(self.keys[places], self.firms[places], self.sizes[places])

    def capped(self, rows: Flags) -> "Rows":
        """Winsorised rows no longer hold their own values, and all hold those of the limits."""
        keys = np.where(rows, _hashed(self.keys + rows.sum()), self.keys)
        return Rows(keys, np.where(rows, 0, self.firms), self.sizes)


def admitted(rules: Rules, subject: str, lines: Sequence[Sequence[Rows]]) -> Flags:
    """Which lines may follow those on the same subject, in turn. They are then on record.

    A line may hold several sums. It is refused if any of them is.
    """
    record = rules.sums.setdefault(subject, {})
    given = [[each for each in line if len(each.keys)] for line in lines]
    if all(_name(each) in record for line in given for each in line):
        return np.ones(len(lines), bool)
    parts = _Parts([*record.values(), *(each for line in given for each in line)], rules)
    sums = iter(parts.sums)
    known: dict[int, _Sum] = {}
    for _ in record:
        parts.add(known, next(sums))
    allowed = np.zeros(len(lines), bool)
    for number, line in enumerate(given):
        trial = known.copy()
        if all([parts.add(trial, next(sums)) for _ in line]):  # noqa: C419  (each takes its sum)
            known, allowed[number] = trial, True
            record |= {_name(each): each for each in line}
    return allowed


def admitted_sample(rules: Rules, subject: str, rows: Rows) -> bool:
    """The same for a fit. Fits do not add up, so only those of nearly the same firms matter."""
    firms = np.unique(rows.firms)[: rules.min_firms]
    for earlier in rules.sums.setdefault(subject, {}).values():
        if np.isin(firms, earlier.firms).any():
            one = rows.at(~np.isin(rows.keys, earlier.keys))
            other = earlier.at(~np.isin(earlier.keys, rows.keys))
            if Backing.together([Backing.of(*one[1:]), Backing.of(*other[1:])]).fault(rules):
                return False
    rules.sums[subject][_name(rows)] = rows
    return True


class _Parts:
    """The parts of some sums, numbered so that those which pass the rules come first."""

    def __init__(self, sums: Sequence[Rows], rules: Rules) -> None:
        rows = Rows(*map(np.concatenate, zip(*sums, strict=True)))
        _, first, row = np.unique(rows.keys, return_index=True, return_inverse=True)
        ends = np.cumsum([len(each.keys) for each in sums])
        marks = np.zeros(len(first), np.intp)
        np.add.at(marks, row, _hashed(np.searchsorted(ends, np.arange(len(row)), side="right") + 1))
        part = np.unique(marks, return_inverse=True)[1]
        backings = [Backing.of(*rows.at(first[own])[1:]) for own in places_of(part)]
        fails = np.array([bool(each.fault(rules)) for each in backings])
        order = np.argsort(fails, kind="stable")
        number = np.argsort(order)[part][row]
        self._backings = [backings[each] for each in order]
        self._passing, self._rules = int((~fails).sum()), rules
        self.sums = [dict.fromkeys(e.tolist(), 1.0) for e in np.split(number, ends[:-1])]

    def add(self, known: dict[int, _Sum], new: _Sum) -> bool:
        """Gaussian elimination, with each sum under its first part. False if it shows too much."""
        while new and (first := min(new)) in known:
            new = _less(new, known[first], first)
        if not new:
            return True
        if first < self._passing:
            known[first] = new
            return True
        # Only failing parts are left. Sums of those are kept as short as they can be.
        for other in sorted(new.keys() & known.keys()):
            new = _less(new, known[other], other) if other in new else new
        holding = (n for n, each in known.items() if n >= self._passing and first in each)
        changed = {n: _less(known[n], new, first) for n in holding} | {first: new}
        known |= changed
        return self._is_spread(known, first) and not any(
            Backing.together([self._backings[n] for n in each]).fault(self._rules)
            for each in changed.values()
        )

    def _is_spread(self, known: dict[int, _Sum], first: int) -> bool:
        """Whether no firm has over 1 / `min_firms` of any combination of the sums linked to one.

        Then none of them is about fewer firms, although those are too many to go through.
        """
        others = [each for n, each in known.items() if n >= self._passing]
        parts, before = set(known[first]), 0
        while len(parts) > before:
            linked, before = [each for each in others if not parts.isdisjoint(each)], len(parts)
            parts = parts.union(*linked)
        firms = np.array([len(self._backings[n].firms) for n in parts])
        table = np.array([[each.get(n, 0) for each in linked] for n in parts])
        basis = np.linalg.qr(table * np.sqrt(firms)[:, None])[0]
        return bool(((basis**2).sum(axis=1) / firms).max() < 1 / self._rules.min_firms + _ROUNDING)


def _less(one: _Sum, other: _Sum, part: int) -> _Sum:
    """The first sum, less as much of the other as cancels that part."""
    factor, left = one[part] / other[part], one.copy()
    for number, weight in other.items():
        left[number] = left.get(number, 0) - factor * weight
        if abs(left[number]) < _ROUNDING:
            del left[number]
    return left


def _name(rows: Rows) -> int:
    return int(rows.keys.sum())


def _hashed(values: NDArray[np.generic]) -> Indices:
    return pd.util.hash_array(values).view(np.intp)
