"""Aggregate productivity, and where it or its growth comes from."""

from typing import Any, Literal

import numpy as np

from jaxprod.analysis.groups import Groups
from jaxprod.analysis.source import Source, productivity_kind
from jaxprod.data.panel import Flags, Floats, Indices, Panel
from jaxprod.errors import DataError, OptionError
from jaxprod.options import check_choice, check_integer
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit

_COMPONENTS = {
    "olley-pakes": ("aggregate", "mean", "covariance"),
    "foster-haltiwanger-krizan": ("growth", "within", "between", "cross", "entry", "exit"),
    "melitz-polanec": ("growth", "mean", "covariance", "entry", "exit"),
}


def decompose(
    fit: Fit | Bootstrap,
    method: Literal["olley-pakes", "foster-haltiwanger-krizan", "melitz-polanec"] = "olley-pakes",
    *,
    log_size: str | None = None,
    span: int = 1,
    log: bool = True,
    residual: bool = True,
) -> Any:
    """A row a period: share-weighted productivity or its growth, then parts that add up to it.

    Args:
        fit: Or its bootstrap, which gives a `Bootstrap` of the same numbers.
        method: Olley and Pakes split the level, and the other two its growth.
        log_size: The log of what shares are shares of, such as employment; by default, output.
        span: The periods over which growth is measured. A firm enters or exits if it has a
            productivity at only one end.
        log: Whether to aggregate log productivity, or its level.
        residual: Whether productivity includes the first stage's residual.
    """
    check_choice("method", method, _COMPONENTS)
    check_choice("log", log, (True, False))
    if check_integer("span", span, 1) > 1 and method == "olley-pakes":
        raise OptionError("span is for a decomposition of growth. Choose another method.")
    source, kind = Source(fit), productivity_kind(residual)
    panel, values = source.panel, source.values(kind)
    name = source.fit.model.roles()["output"][0] if log_size is None else log_size
    logs = panel._evaluate(name).values
    rows = source.rows_with(values, {name: logs})
    if np.ptp(logs[rows]) > 100:
        raise DataError(f"log_size must be a logarithm, and {name!r} is too wide. Use log({name}).")
    sizes = np.exp(logs[rows] - logs[rows].max())
    parts = _Levels(panel, rows) if method == "olley-pakes" else _Changes(panel, rows, span, method)

    def statistic(weights: Floats, productivity: Floats) -> Floats:
        return np.column_stack(parts(weights, sizes, productivity if log else np.exp(productivity)))

    return source.tabulate([kind], rows, statistic, parts.periods.tolist(), _COMPONENTS[method])


class _Levels:
    def __init__(self, panel: Panel, rows: Flags) -> None:
        self.periods, self._period = np.unique(panel._times()[rows], return_inverse=True)

    def __call__(self, weights: Floats, sizes: Floats, productivity: Floats) -> list[Floats]:
        groups = Groups(self._period, len(self.periods), weights)
        covariance = groups.sum(groups.within(sizes) * groups.within(productivity))
        return [
            groups.mean(productivity, sizes),
            groups.mean(productivity),
            covariance / groups.sum(sizes),
        ]


class _Changes:
    """Each period in which a firm survives, beside the one `span` earlier."""

    def __init__(self, panel: Panel, rows: Flags, span: int, method: str) -> None:
        self._method, time = method, panel._times()[rows]
        lag = np.append(np.where(rows, np.cumsum(rows) - 1, -1), -1)[panel._lag(span)[rows]]
        self._now = np.flatnonzero(lag >= 0)
        self._before, self.periods = lag[self._now], np.unique(time[self._now])
        if not len(self.periods):
            raise DataError(f"No firm has a productivity in two periods {span} apart. Change span.")
        self._end, self._start = (self._numbered(time + shift) for shift in (0, span))
        self._entrant, self._leaver = lag < 0, ~np.isin(np.arange(len(lag)), self._before)

    def __call__(self, weights: Floats, sizes: Floats, productivity: Floats) -> list[Floats]:
        count, now, before = len(self.periods) + 1, self._now, self._before
        end, start = Groups(self._end, count, weights), Groups(self._start, count, weights)
        survivors = Groups(self._end[now], count, weights[now])
        last, first = end.mean(productivity, sizes), start.mean(productivity, sizes)
        if self._method == "melitz-polanec":
            later, earlier = (survivors.mean(productivity[e], sizes[e]) for e in (now, before))
            mean = survivors.mean(productivity[now] - productivity[before])
            parts = [mean, later - earlier - mean, last - later, earlier - first]
        else:
            new, old = sizes / end.sum(sizes)[self._end], sizes / start.sum(sizes)[self._start]
            gain, rise = new[now] - old[before], productivity[now] - productivity[before]
            lead = productivity - first[self._start]
            parts = [
                survivors.sum(old[before] * rise),
                survivors.sum(gain * lead[before]),
                survivors.sum(gain * rise),
                end.sum(self._entrant * new * (productivity - first[self._end])),
                0 - start.sum(self._leaver * old * lead),
            ]
        return [part[:-1] for part in (last - first, *parts)]

    def _numbered(self, time: Indices) -> Indices:
        """Each time's place among the periods, or one past the last."""
        return np.where(
            np.isin(time, self.periods), np.searchsorted(self.periods, time), len(self.periods)
        )
