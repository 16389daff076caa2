"""The arithmetic of a share-weighted mean and of its change, over firms or over whole groups."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.releasing import Behind, Subset
from jaxprod.analysis.sources.source import Source
from jaxprod.data.panels.panel import Flags, Floats, Indices
from jaxprod.data.panels.row_groups import Groups
from jaxprod.errors import DataError
from jaxprod.numerics.arrays import or_zero
from jaxprod.results.bootstrap import Bootstrap

# From some rows' places to a value for each.
OfRows: TypeAlias = Callable[[Indices], Floats]


class Units(NamedTuple):
    """What a mean is taken over: one unit in one period each."""

    group: Indices
    groups: int
    time: Indices
    lag: Indices  # the same unit `span` periods earlier, or -1
    span: int
    # Whether it has a value as the later end of a change, and as the earlier.
    ends: Flags
    starts: Flags
    # Whether the firm is in another group `span` periods earlier, and later.
    arrives: Flags
    departs: Flags
    # Whether it has entered by `span` periods earlier, and has not left by `span` periods later.
    is_old: Flags
    lives_on: Flags

    @staticmethod
    def firms(source: Source, rows: Flags, span: int, ends: Flags, starts: Flags) -> "Units":
        """The firms in those `rows`, as the units of a decomposition."""
        panel = source.panel
        group = source.group[rows]
        lag = np.append(np.where(rows, np.cumsum(rows) - 1, -1), -1)[panel._lag(span)[rows]]
        presence = source.presence
        firm = panel._firm[rows]
        time = panel._times()[rows]
        groups = np.append(np.where(presence.rows, source.group, -1), -1)
        elsewhere = (groups[panel._lag(each)[rows]] for each in (span, -span))
        arrives, departs = ((other >= 0) & (other != group) for other in elsewhere)
        lives = presence.first[firm] <= time - span, presence.last[firm] >= time + span
        count = source.group_count
        return Units(group, count, time, lag, span, ends, starts, arrives, departs, *lives)


class WholeGroups:
    """Each group in each period as one unit, whose value is its firms' share-weighted mean."""

    def __init__(self, firms: Units) -> None:
        self._firms = firms
        width = int(np.ptp(firms.time)) + 1 + firms.span
        keys = firms.group * width + firms.time - firms.time.min()
        keys, first, self._number = np.unique(keys, return_index=True, return_inverse=True)
        found = np.searchsorted(keys, keys - firms.span)
        lag = np.where(keys[found] == keys - firms.span, found, -1)
        never = keys < 0
        ends, starts = (np.bincount(self._number, each) > 0 for each in (firms.ends, firms.starts))
        time = pd.Series(firms.time[first])
        group = firms.group[first]
        is_old = time.groupby(group).transform("min") <= time - firms.span
        lives_on = time.groupby(group).transform("max") >= time + firms.span
        lives = never, never, is_old.to_numpy(), lives_on.to_numpy()
        self.units = Units(0 * keys, 1, time.to_numpy(), lag, firms.span, ends, starts, *lives)

    def behind(self, name: str, sizes: Floats) -> Behind:
        """Every group's own mean stands behind each line, at both ends."""
        firms = self._firms
        groups = [firms.group == each for each in np.unique(firms.group)]
        subsets = [
            Subset(rows, later) for rows in [firms.ends, *groups] for later in (0, firms.span)
        ]
        return Behind(f"{name} across groups", sizes, subsets=subsets)

    def __call__(
        self, weights: Floats, sizes: Floats, later: Floats, earlier: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The same four for the groups. One that a draw leaves empty has no weight."""
        count, means = len(self.units.time), []
        for known, values in ((self._firms.ends, later), (self._firms.starts, earlier)):
            groups = Groups(self._number, count, weights * known)
            means.append(or_zero(groups.by(sizes).mean(or_zero(values))))
        totals = Groups(self._number, count, weights).sum(sizes)
        return (totals > 0).astype(np.float64), totals, means[0], means[1]


class Parts(NamedTuple):
    """A decomposition's parts and totals, with a value for each group and period."""

    figures: dict[str, Floats]
    totals: list[Floats]  # of the sizes, at each end


class OlleyPakesSplit:
    """Olley and Pakes's split of the mean."""

    def __init__(self, units: Units) -> None:
        self.periods, period = np.unique(units.time, return_inverse=True)
        self._number = units.group * len(self.periods) + period
        self._count = units.groups * len(self.periods)

    def behind(self, name: str, sizes: Floats) -> Behind:
        """Which firms are behind each figure, for the disclosure mode. The units must be firms."""
        return Behind(name, sizes)

    def __call__(self, weights: Floats, sizes: Floats, values: Floats, _: Floats) -> Parts:
        groups = Groups(self._number, self._count, weights)
        shares = groups.by(sizes)
        aggregate, mean = shares.mean(values), groups.mean(values)
        parts = {"aggregate": aggregate, "mean": mean, "covariance": aggregate - mean}
        return Parts(parts, [shares.sum()])


class Ends(NamedTuple):
    """The units of each change, by group and period. A last group takes those of none."""

    end: Groups
    start: Groups
    survivors: Groups


class Changes:
    """Each period in which a unit survives, beside the one `span` earlier.

    Attributes:
        now: The survivors' later rows.
        before: Their earlier ones.
        gaps: How often a unit that neither enters nor leaves has a value at only one end.
    """

    def __init__(self, units: Units, method: str, periods: Indices | None = None) -> None:
        group = units.group
        lag = units.lag
        self._units = units
        self._method = method
        survives = (lag >= 0) & units.ends & units.starts[lag] & (group == group[lag])
        self.now = np.flatnonzero(survives)
        self.before = lag[survives]
        self.periods = np.unique(units.time[survives]) if periods is None else periods
        if not len(self.periods):
            raise DataError(f"No firm has a value in two periods {units.span} apart. Change span.")
        self._count = units.groups * len(self.periods)
        self._end = self._numbered(units.time, units.ends)
        self._start = self._numbered(units.time + units.span, units.starts)
        appears = ~survives & ~units.arrives
        vanishes = ~np.isin(np.arange(len(lag)), self.before) & ~units.departs
        self._entrant = appears & ~units.is_old
        self._returning = appears & units.is_old
        self._leaver = vanishes & ~units.lives_on
        self._pausing = vanishes & units.lives_on
        counted = (
            self._returning & (self._end < self._count),
            self._pausing & (self._start < self._count),
        )
        self.gaps = int(np.sum(counted))
        # Each row's other end, or the row itself.
        self._earlier, self._later = np.arange(len(lag)), np.arange(len(lag))
        self._earlier[self.now], self._later[self.before] = self.before, self.now
        coming = {"entry": self._entrant, "switching": units.arrives, "gaps": self._returning}
        going = {"exit": self._leaver, "switching": units.departs, "gaps": self._pausing}
        self._coming, self._going = (
            {name: np.flatnonzero(rows) for name, rows in each.items()} for each in (coming, going)
        )
        self._surviving = self._end[self.now]

    def behind(self, name: str, sizes: Floats) -> Behind:
        """Of units that are firms. Each kind that comes or goes stands behind a part."""
        units = self._units
        survives = np.isin(np.arange(len(sizes)), self.now)
        ends, starts = units.ends, units.starts
        coming = self._entrant, units.arrives, self._returning
        going = self._leaver, units.departs, self._pausing
        return Behind(
            name,
            sizes,
            subsets=[Subset(ends), Subset(starts, units.span), Subset(survives, kind="survivors")],
            parts=[
                *(Subset(ends & each) for each in coming),
                *(Subset(starts & each, units.span) for each in going),
            ],
        )

    def ends(self, weights: Floats) -> Ends:
        """A survivor without weight at one end, as after trimming, counts at neither."""
        present, count = weights > 0, self._count + 1
        later, earlier = weights * present[self._earlier], weights * present[self._later]
        survivors = Groups(self._surviving, count, later[self.now])
        return Ends(Groups(self._end, count, later), Groups(self._start, count, earlier), survivors)

    def turnover(
        self, ends: Ends, coming: OfRows, going: OfRows, known: Floats
    ) -> dict[str, Floats]:
        """The sums of what some rows add if they come, and if they go.

        A line has none unless `known` is finite there, though nobody comes or goes.
        """
        parts = dict.fromkeys([*self._coming, *self._going], 0 * known)
        sides = (ends.end, coming, self._coming), (ends.start, going, self._going)
        for groups, added, kinds in sides:
            for name, rows in kinds.items():
                parts[name] = parts[name] + groups.among(rows).sum(added(rows))
        return parts

    def counted(self, result: Any) -> Any:
        """The result with the count of gaps: in `attrs["gaps"]`, or in a bootstrap's notes."""
        if not isinstance(result, Bootstrap):
            result.attrs["gaps"] = self.gaps
        elif self.gaps:
            result._cautions += (
                f"{self.gaps:,} rows have no value to compare with, though the firm neither enters "
                "nor leaves. Their part is that of gaps.",
            )
        return result

    def __call__(self, weights: Floats, sizes: Floats, later: Floats, earlier: Floats) -> Parts:
        now, before = self.now, self.before
        ends = end, start, survivors = self.ends(weights)
        at_end, at_start = end.by(sizes), start.by(sizes)
        last, first = at_end.mean(later), at_start.mean(earlier)
        ending, starting = later[now], earlier[before]
        rise = ending - starting

        def new(rows: Indices) -> Floats:
            return sizes[rows] / at_end.sum()[self._end[rows]]

        def old(rows: Indices) -> Floats:
            return sizes[rows] / at_start.sum()[self._start[rows]]

        # Those who come and go are measured against `to` and `since`.
        if self._method == "melitz-polanec":
            to = survivors.by(sizes[now]).mean(ending)
            since = survivors.by(sizes[before]).mean(starting)
            mean = survivors.mean(rise)
            parts = {"mean": mean, "covariance": to - since - mean}
        else:
            to = since = (first + last) / 2 if self._method == "griliches-regev" else first
            shares = old(before)
            gains = survivors.by(new(now) - shares)
            within, cross = survivors.sum(shares * rise), gains.sum(rise)
            between = gains.sum(starting - to[survivors.number])
            parts = {"within": within, "between": between, "cross": cross}
            if self._method == "griliches-regev":
                parts = {"within": within + cross / 2, "between": between + cross / 2}
        parts |= self.turnover(
            ends,
            lambda rows: new(rows) * (later[rows] - to[self._end[rows]]),
            lambda rows: old(rows) * (since[self._start[rows]] - earlier[rows]),
            last + first + to + since,
        )
        figures = {"growth": last - first} | parts
        totals = [each.sum()[:-1] for each in (at_start, at_end)]
        return Parts({name: values[:-1] for name, values in figures.items()}, totals)

    def _numbered(self, time: Indices, known: Flags) -> Indices:
        """Each row's place among the groups' periods, or one past the last."""
        number = self._units.group * len(self.periods) + np.searchsorted(self.periods, time)
        return np.where(known & np.isin(time, self.periods), number, self._count)
