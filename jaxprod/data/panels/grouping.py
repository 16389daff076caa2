"""Cutting a panel into cells: one for each group of firms, window of periods, or both."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxprod.data.grammar.lists import category_sets
from jaxprod.data.grammar.tokens import Columns
from jaxprod.data.panels.panel import Indices, Panel
from jaxprod.data.panels.spells import most_frequent
from jaxprod.errors import DataError, OptionError, listing, setting
from jaxprod.machine import free_bytes, require_room
from jaxprod.options import check_choice, check_integer

NEAREST, EVERYONE = "nearest-window", "all"
MOST_CELLS, _FEW_GROUPS = 100_000, 1000
# What a fit of a few variables keeps of each of its rows.
_BYTES_A_ROW = 200


@dataclass(frozen=True)
class Grouping:
    """The options of `Estimator.fit` that make cells, and say what to do with a bad one."""

    by: Sequence[str] = ()
    window: int | None = None
    movers: Literal["split", "most-frequent"] = "split"
    min_firms: int | None = None
    fallback: Sequence[str] = ()
    fallback_for: Literal["failed", "doubtful"] = "failed"
    ladder: Sequence[str] = ()  # the names of the models that a cell tries in turn, if several

    def __post_init__(self) -> None:
        for name in ("by", "fallback", "ladder"):
            object.__setattr__(self, name, column_names(name, getattr(self, name)))
        for name in ("window", "min_firms"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_integer(name, getattr(self, name), 1))
        check_choice("movers", self.movers, ("split", "most-frequent"))
        check_choice("fallback_for", self.fallback_for, ("failed", "doubtful"))
        for option, given, needed, present in [
            ("movers", self.movers != "split", "by", self.by),
            ("min_firms", self.min_firms, "by or window", self.has_cells),
            (f"fallback={NEAREST!r}", self.takes_nearest, "window", self.window),
            ("A coarser fallback", self.fallback and not self.takes_nearest, "by", self.by),
            (
                "fallback_for",
                self.fallback_for != "failed",
                "fallback",
                self.fallback or self.ladder,
            ),
            ("A ladder of models", self.ladder, "by or window", self.has_cells),
        ]:
            if given and not present:
                raise OptionError(f"{option} needs {needed}. Add that, or leave it out.")

    def among(self, columns: Columns) -> "Grouping":
        """With an entry for each category, where one text lists or crosses several."""

        def apart(texts: Sequence[str]) -> list[str]:
            return [name for text in texts for e in category_sets(text, columns) for name in e]

        coarser = apart(self.coarser_columns) or self.fallback
        return replace(self, by=apart(self.by), fallback=coarser)

    @property
    def has_cells(self) -> bool:
        """Whether there are groups or windows. A plain fit has neither."""
        return bool(self.by or self.window)

    @property
    def takes_nearest(self) -> bool:
        """Whether the fallback is the nearest window."""
        return tuple(self.fallback) == (NEAREST,)

    @property
    def coarser_columns(self) -> Sequence[str]:
        """The columns by which the fallback groups the firms, if any."""
        return () if self.takes_nearest or tuple(self.fallback) == (EVERYONE,) else self.fallback


class Cell(NamedTuple):
    """The rows of one fit."""

    key: Hashable
    places: Indices  # in the panel's sorted order
    group: int = 0
    periods: tuple[int, int, int] | None = None  # of a window: the first, the centre and the last

    @property
    def signature(self) -> tuple[int, ...]:
        """What tells it from the other cells, however the groups are named and sorted."""
        return int(self.places[0]), *(self.periods or ())


class Cells:
    """A panel's cells, in the order of their keys.

    Attributes:
        group: For each of the panel's sorted rows, the number of its group, or -1.
        groups: Their keys; None without `by`.
        members: The cells.
        index: Their keys.
    """

    def __init__(self, panel: Panel, grouping: Grouping) -> None:
        grouping = grouping.among(panel.frame.columns)
        self.panel, self.grouping = panel, grouping
        self._stated, self.groups = _groups(panel, grouping.by)
        self.group = self._stated
        if grouping.movers == "most-frequent":
            self.group = most_frequent(panel._firm, self._stated)
        if (self.group < 0).all():
            raise DataError(f"No row has a value of {self._columns}. Check the data.")
        self._times = panel._times()
        if (length := grouping.window) is not None:
            check_integer("window", length, 1, int(np.ptp(self._times)) + 1)
            self._require_room(length)

        self.members: list[Cell] = []
        for group, places in enumerate(places_of(self.group)):
            if len(places):
                self.members += self._cells_of(group, places)
        names = [*grouping.by, *([panel.time] if grouping.window else [])]
        if len(set(names)) < len(names):
            raise OptionError(f"by and window both divide by {panel.time!r}. Give one of them.")
        self.index = index_of([cell.key for cell in self.members], names)

    def serving(self, ahead: int = 0) -> Indices:
        """For each sorted row, the cell whose results it takes, or -1.

        With `ahead`, it is the cell that its group takes so many periods later, if that holds it.
        """
        serving = np.full(len(self.group), -1)
        of_cell = np.array([cell.group for cell in self.members])
        for group, places in enumerate(places_of(self.group)):
            numbers = np.flatnonzero(of_cell == group)
            if len(numbers) and self.grouping.window:
                first, centre, last = np.array(
                    [self.members[number].periods for number in numbers]
                ).T
                found = np.searchsorted(centre[:-1], self._times[places] + ahead)
                holds = (self._times[places] >= first[found]) & (self._times[places] <= last[found])
                serving[places] = np.where(holds, numbers[found], -1)
            elif len(numbers):
                serving[places] = numbers[0]
        return serving

    def coarser(self, number: int) -> Cell:
        """What a cell falls back on: its coarser group, over the same periods."""
        group, periods = self.coarser_key(number)
        _, keys, places = self._coarser_groups
        key = (EVERYONE,) if keys is None else as_tuple(keys[group])
        return self._cell(group, key, places[group], periods)

    def coarser_key(self, number: int) -> tuple[int, tuple[int, int, int] | None]:
        """The same for cells that fall back on the same one."""
        cell = self.members[number]
        return int(self._coarser_groups[0][cell.group]), cell.periods

    @property
    def without_group(self) -> str:
        """A message if some rows are in none."""
        if not (lacking := self.group < 0).any():
            return ""
        places = self.panel._places(lacking)
        return f"{lacking.sum():,} rows have no {self._columns}, and are in no group: {places}."

    @property
    def notes(self) -> list[str]:
        """What became of firms that change group, and of rows that have none."""
        known = self._stated >= 0
        firm = self.panel._firm[known]
        group = self._stated[known]
        movers = len(np.unique(firm[1:][(np.diff(firm) == 0) & (np.diff(group) != 0)]))
        fate = "All rows of each are in its most frequent one."
        if self.grouping.movers == "split":
            fate = (
                "Each row is in its own group, so no lag crosses a change, and a change is no "
                f"exit. {setting('movers', 'most-frequent')} keeps each firm in one group."
            )
        notes = [f"{movers:,} firms change their {self._columns}. {fate}" if movers else ""]
        return [note for note in (*notes, self.without_group) if note]

    def _require_room(self, window: int) -> None:
        """Each window that is fitted has a copy of its rows."""
        periods = len(self.panel._calendar)
        windows = max(periods - window + 1, 1)
        if (cells := windows * (int(self.group.max()) + 1)) > MOST_CELLS and window > 1:
            raise _too_many(cells, self.grouping.by)
        rows = int(len(self.group) * windows * min(window / periods, 1))
        what = f"{windows:,} windows with {rows:,} rows in all"
        advice = "Use shorter windows, or fit some of the periods at a time."
        require_room(_BYTES_A_ROW * rows * (window > 1), what, advice, free_bytes())

    @property
    def _columns(self) -> str:
        return " and ".join(map(repr, self.grouping.by))

    def _cells_of(self, group: int, places: Indices) -> list[Cell]:
        """Windows lie within the group's own periods, if it has enough."""
        key = () if self.groups is None else as_tuple(self.groups[group])
        if (length := self.grouping.window) is None:
            return [self._cell(group, key, places, None)]
        times = np.unique(self._times[places])
        before = (length - 1) // 2
        after = length // 2
        latest = max(int(times[-1]) - after, int(self.panel._calendar[0]) + before)
        centres = np.unique(np.minimum(np.maximum(times, times[0] + before), latest)).tolist()
        return [self._cell(group, key, places, (c - before, c, c + after)) for c in centres]

    def _cell(
        self,
        group: int,
        key: tuple[Hashable, ...],
        places: Indices,
        periods: tuple[int, int, int] | None,
    ) -> Cell:
        if periods is not None:
            times = self._times[places]
            places = places[(times >= periods[0]) & (times <= periods[2])]
            key = (*key, self.panel._labels([periods[1]]).item())
        return Cell(key if len(key) > 1 else key[0], places, group, periods)

    @cached_property
    def _coarser_groups(self) -> "tuple[Indices, pd.Index[Any] | None, list[Indices]]":
        """For each group its coarser one; those groups' keys; and their rows."""
        columns = self.grouping.coarser_columns
        coarser, keys = _groups(self.panel, columns)
        known = (self._stated >= 0) & (coarser >= 0)
        of_group = np.full(self._stated.max() + 1, -1)
        of_group[self._stated[known]] = coarser[known]
        odd = {
            *self._stated[known & (of_group[self._stated] != coarser)],
            *np.flatnonzero(of_group < 0),
        }
        if odd and self.groups is not None:
            raise DataError(
                f"The fallback {listing([repr(name) for name in columns])} must have one value in "
                f"each group, unlike in {listing(self.groups[sorted(odd)].tolist())}. Name a "
                f"coarser grouping, or {EVERYONE!r} for all firms."
            )
        return of_group, keys, places_of(np.where(self.group >= 0, of_group[self.group], -1))


def places_of(codes: Indices) -> list[Indices]:
    """For each code from 0 up, where it stands."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(codes.max() + 1)))[1:]


def as_tuple(key: Hashable) -> tuple[Hashable, ...]:
    """The parts of a key."""
    return key if isinstance(key, tuple) else (key,)


def label(key: Hashable) -> str:
    """A key as text. A code that was stored as 311.0 is 311."""
    return ": ".join(
        str(each).removesuffix(".0") if isinstance(each, float | np.floating) else str(each)
        for each in as_tuple(key)
    )


def index_of(keys: Sequence[Any], names: Sequence[str]) -> "pd.Index[Any]":
    """An index of those keys, with a level for each name."""
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(list(map(tuple, keys)), names=list(names))
    return pd.Index(keys, name=names[0])


def without_last_level(index: "pd.Index[Any]") -> "pd.Index[Any]":
    """From cells' keys to their groups', or from those of cells and parameters to the cells'."""
    assert isinstance(index, pd.MultiIndex)
    return index.droplevel(index.nlevels - 1)


def column_names(option: str, given: object) -> tuple[str, ...]:
    """Those that a user gave for an option."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(each, str) for each in names)):
        raise OptionError(
            f"{option} must name a column or list several, not {type(given).__name__}."
        )
    return tuple(dict.fromkeys(names))


def _too_many(cells: int, columns: Sequence[str]) -> DataError:
    by = listing([repr(name) for name in columns]) or "window"
    return DataError(
        f"Dividing by {by} gives {cells:,} cells. The limit is {MOST_CELLS:,}, and beyond "
        f"{_FEW_GROUPS:,} groups they need two rows each on average. Use coarser groups; for those "
        "of an amount, write a condition such as 'size > 50'."
    )


def _groups(panel: Panel, columns: Sequence[str]) -> "tuple[Indices, pd.Index[Any] | None]":
    """Each sorted row's group, or -1; and the groups' keys."""
    group = np.zeros(len(panel._rows), np.intp)
    if not columns:
        return group, None
    encoded = [panel._category(name) for name in columns]
    codes = np.array([own for own, _ in encoded])
    known = (codes >= 0).all(axis=0)
    for own in codes:
        _, first, group[known] = np.unique((group * len(panel) + own)[known], True, True)
    if len(first) > min(MOST_CELLS, max(_FEW_GROUPS, known.sum() / 2)) and not panel._literal:
        raise _too_many(len(first), columns)
    values = [
        keys[own[known][first]].tolist() for own, (_, keys) in zip(codes, encoded, strict=True)
    ]
    keys = list(zip(*values, strict=True)) if len(columns) > 1 else values[0]
    return np.where(known, group, -1), index_of(keys, columns) if keys else None
