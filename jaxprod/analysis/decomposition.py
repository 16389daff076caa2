"""Aggregate productivity, and where it or its growth comes from."""

from typing import Any, Literal

import numpy as np

from jaxprod.analysis.groups import Groups
from jaxprod.analysis.source import Ahead, Result, Source, Wanted, productivity_kind
from jaxprod.data.panel import Flags, Floats, Indices
from jaxprod.errors import DataError, OptionError
from jaxprod.options import check_choice, check_integer

_COMPONENTS = {
    "olley-pakes": ("aggregate", "mean", "covariance"),
    "foster-haltiwanger-krizan": ("growth", "within", "between", "cross", "entry", "exit"),
    "melitz-polanec": ("growth", "mean", "covariance", "entry", "exit"),
}


def decompose(
    fit: Result,
    method: Literal["olley-pakes", "foster-haltiwanger-krizan", "melitz-polanec"] = "olley-pakes",
    *,
    log_size: str | None = None,
    span: int = 1,
    log: bool = True,
    residual: bool = True,
) -> Any:
    """A row a period: share-weighted productivity or its growth, then parts that add up to it.

    Groups have these rows each, and a group `all` is their mean, weighted by their shares. Firms
    that change group are no entrants or exits: their part of growth is `switching`.

    Args:
        fit: Or its bootstrap, which gives a `Bootstrap` of the same numbers. Either may be grouped.
        method: Olley and Pakes split the level, and the other two its growth.
        log_size: The log of what shares are shares of, such as employment; by default, output.
        span: The periods over which growth is measured. A firm enters or exits if it has a
            productivity at only one end. With windows, both ends take the later one's window.
        log: Whether to aggregate log productivity, or its level.
        residual: Whether productivity includes the first stage's residual.
    """
    check_choice("method", method, _COMPONENTS)
    check_choice("log", log, (True, False))
    grows = method != "olley-pakes"
    if check_integer("span", span, 1) > 1 and not grows:
        raise OptionError("span is for a decomposition of growth. Choose another method.")
    source, kind = Source(fit), productivity_kind(residual)
    quantities: list[Wanted] = [kind]
    if grows and source.window is not None:
        # Otherwise a change in the elasticities would pass for growth, by an amount that depends
        # on the units of the inputs.
        quantities.append(Ahead(kind, span))
        if span > (source.window - 1) // 2:
            raise OptionError(
                f"Growth over {span} periods needs both ends in the later one's window, so a "
                f"window of at least {2 * span + 1}. Use a shorter span, or a longer window."
            )
    name = source.model.roles()["output"][0] if log_size is None else log_size
    logs, ends = source.panel._evaluate(name).values, [source.values(each) for each in quantities]
    rows = source.rows_with(np.fmax(ends[0], ends[-1]), {name: logs})
    if np.ptp(logs[rows]) > 100:
        raise DataError(f"log_size must be a logarithm, and {name!r} is too wide. Use log({name}).")
    sizes = np.exp(logs[rows] - logs[rows].max())
    parts: _Levels | _Changes = _Levels(source, rows)
    if grows:
        parts = _Changes(source, rows, span, method, *(~np.isnan(ends[n][rows]) for n in (0, -1)))
    columns = (*_COMPONENTS[method], *["switching"] * (grows and source.groups is not None))

    def statistic(weights: Floats, *productivities: Floats) -> Floats:
        values = productivities if log else [np.exp(each) for each in productivities]
        figures, totals = parts(weights, sizes, values[0], values[-1])
        table = np.column_stack(figures[: len(columns)]).reshape(
            source.group_count, -1, len(columns)
        )
        return table if source.groups is None else _with_their_mean(table, totals)

    return source.tabulate(quantities, rows, statistic, parts.periods.tolist(), columns)


def _with_their_mean(table: Floats, totals: list[Floats]) -> Floats:
    """Of groups x periods x columns. A group's weight is its share, averaged over both ends.

    Groups differ in their elasticities, so their levels of productivity cannot be compared, and
    moves of output between them have no part in this.
    """
    known = np.asarray(np.isfinite(table).all(axis=2))
    sizes = np.where(known, np.reshape(totals, (len(totals), *known.shape)), 0)
    shares = (sizes / sizes.sum(axis=1, keepdims=True)).mean(axis=0)
    table = np.where(known[..., None], table, np.nan)
    return np.vstack([table, (np.nan_to_num(table) * shares[..., None]).sum(axis=0)[None]])


class _Levels:
    def __init__(self, source: Source, rows: Flags) -> None:
        self.periods, period = np.unique(source.panel._times()[rows], return_inverse=True)
        self._number = source.group[rows] * len(self.periods) + period
        self._count = source.group_count * len(self.periods)

    def __call__(
        self, weights: Floats, sizes: Floats, productivity: Floats, _: Floats
    ) -> tuple[list[Floats], list[Floats]]:
        """The parts, and the total size, for each group and period."""
        groups = Groups(self._number, self._count, weights)
        covariance = groups.sum(groups.within(sizes) * groups.within(productivity))
        means = [groups.mean(productivity, sizes), groups.mean(productivity)]
        return [*means, covariance / groups.sum(sizes)], [groups.sum(sizes)]


class _Changes:
    """Each period in which a firm survives, beside the one `span` earlier."""

    def __init__(
        self, source: Source, rows: Flags, span: int, method: str, ends: Flags, starts: Flags
    ) -> None:
        """`ends` and `starts` say which rows have a productivity as the later and the earlier."""
        panel, group = source.panel, source.group[rows]
        self._method, time = method, panel._times()[rows]
        lag = np.append(np.where(rows, np.cumsum(rows) - 1, -1), -1)[panel._lag(span)[rows]]
        survives = (lag >= 0) & ends & starts[lag] & (group == group[lag])
        self._now, self._before = np.flatnonzero(survives), lag[survives]
        self.periods = np.unique(time[survives])
        if not len(self.periods):
            raise DataError(f"No firm has a productivity in two periods {span} apart. Change span.")
        self._count = source.group_count * len(self.periods)
        self._end = self._numbered(group, time, ends)
        self._start = self._numbered(group, time + span, starts)

        elsewhere = (np.append(source.group, -1)[panel._lag(each)[rows]] for each in (span, -span))
        self._arrives, self._departs = ((other >= 0) & (other != group) for other in elsewhere)
        self._entrant = ~survives & ~self._arrives
        self._leaver = ~np.isin(np.arange(len(lag)), self._before) & ~self._departs

    def __call__(
        self, weights: Floats, sizes: Floats, later: Floats, earlier: Floats
    ) -> tuple[list[Floats], list[Floats]]:
        """The parts, and the total size at both ends, for each group and period."""
        count, now, before = self._count + 1, self._now, self._before
        end, start = Groups(self._end, count, weights), Groups(self._start, count, weights)
        survivors = Groups(self._end[now], count, weights[now])
        last, first = end.mean(later, sizes), start.mean(earlier, sizes)
        new, old = sizes / end.sum(sizes)[self._end], sizes / start.sum(sizes)[self._start]
        rise = later[now] - earlier[before]
        # Those who come and go are measured against `to` and `since`.
        if self._method == "melitz-polanec":
            to = survivors.mean(later[now], sizes[now])
            since = survivors.mean(earlier[before], sizes[before])
            parts = [survivors.mean(rise), to - since - survivors.mean(rise)]
        else:
            to, since, gain = first, first, new[now] - old[before]
            lead = earlier[before] - first[self._end[now]]
            parts = [survivors.sum(each) for each in (old[before] * rise, gain * lead, gain * rise)]
        coming, going = new * (later - to[self._end]), old * (since[self._start] - earlier)
        parts += [
            end.sum(self._entrant * coming),
            start.sum(self._leaver * going),
            end.sum(self._arrives * coming) + start.sum(self._departs * going),
        ]
        totals = [each.sum(sizes)[:-1] for each in (start, end)]
        return [part[:-1] for part in (last - first, *parts)], totals

    def _numbered(self, group: Indices, time: Indices, known: Flags) -> Indices:
        """Each row's place among the groups' periods, or one past the last."""
        number = group * len(self.periods) + np.searchsorted(self.periods, time)
        return np.where(known & np.isin(time, self.periods), number, self._count)
