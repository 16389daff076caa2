"""The arithmetic of a share-weighted mean and of its change, over firms or over whole groups."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.releasing import Behind, Subset
from jaxprod.analysis.sources.source import Source
from jaxprod.data.panels.panel import Flags, Floats, Indices
from jaxprod.data.panels.row_groups import Groups
from jaxprod.errors import DataError
from jaxprod.results.bootstrap import Bootstrap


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
            means.append(np.nan_to_num(groups.mean(np.nan_to_num(values), sizes)))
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
        covariance = groups.sum(groups.within(sizes) * groups.within(values)) / groups.sum(sizes)
        means = {"aggregate": groups.mean(values, sizes), "mean": groups.mean(values)}
        return Parts(means | {"covariance": covariance}, [groups.sum(sizes)])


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
        later = weights.copy()
        earlier = weights.copy()
        later[self.now] *= weights[self.before] > 0
        earlier[self.before] *= weights[self.now] > 0
        count = self._count + 1
        survivors = Groups(self._end[self.now], count, later[self.now])
        return Ends(Groups(self._end, count, later), Groups(self._start, count, earlier), survivors)

    def turnover(self, ends: Ends, coming: Floats, going: Floats) -> dict[str, Floats]:
        """The sums of what each unit adds if it comes, and if it goes."""
        end, start, _ = ends
        units = self._units
        return {
            "entry": end.sum(self._entrant * coming),
            "exit": start.sum(self._leaver * going),
            "switching": end.sum(units.arrives * coming) + start.sum(units.departs * going),
            "gaps": end.sum(self._returning * coming) + start.sum(self._pausing * going),
        }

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
        last = end.mean(later, sizes)
        first = start.mean(earlier, sizes)
        new = sizes / end.sum(sizes)[self._end]
        old = sizes / start.sum(sizes)[self._start]
        rise = later[now] - earlier[before]
        gain = new[now] - old[before]
        # Those who come and go are measured against `to` and `since`.
        if self._method == "melitz-polanec":
            to = survivors.mean(later[now], sizes[now])
            since = survivors.mean(earlier[before], sizes[before])
            parts = {"mean": survivors.mean(rise), "covariance": to - since - survivors.mean(rise)}
        elif self._method == "griliches-regev":
            to = since = (first + last) / 2
            lead = earlier[before] + rise / 2 - to[survivors.number]
            within = survivors.sum((old[before] + gain / 2) * rise)
            parts = {"within": within, "between": survivors.sum(gain * lead)}
        else:
            to = since = first
            parts = {
                "within": survivors.sum(old[before] * rise),
                "between": survivors.sum(gain * (earlier[before] - first[survivors.number])),
                "cross": survivors.sum(gain * rise),
            }
        coming = new * (later - to[self._end])
        going = old * (since[self._start] - earlier)
        figures = {"growth": last - first} | parts | self.turnover(ends, coming, going)
        totals = [each.sum(sizes)[:-1] for each in (start, end)]
        return Parts({name: values[:-1] for name, values in figures.items()}, totals)

    def _numbered(self, time: Indices, known: Flags) -> Indices:
        """Each row's place among the groups' periods, or one past the last."""
        number = self._units.group * len(self.periods) + np.searchsorted(self.periods, time)
        return np.where(known & np.isin(time, self.periods), number, self._count)
