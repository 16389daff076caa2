"""The plot of a grouped result's elasticities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.row_values import fit_of
from jaxprod.data.panels.grouping import label, without_last_level
from jaxprod.errors import OptionError, suggestion
from jaxprod.options import import_extra
from jaxprod.report.figures import COLOURS, legend, line_style, panels, with_doubts
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_LINES = 40, 150
_MARKS: dict[str, dict[str, Any]] = {
    "fallback": {"marker": "o", "color": "white", "markeredgecolor": "black", "markersize": 4.5},
    "doubtful": {"marker": "x", "color": "black", "markersize": 4},
}


def elasticities(
    results: GroupedFit | GroupedBootstrap,
    parameters: Sequence[str] | None = None,
    groups: Sequence[Any] | None = None,
    level: float = 0.95,
) -> Figure:
    """A grouped result's estimates and intervals: by group, and over time if it has windows.

    By default the parameters are the elasticities, and all groups are shown. Doubtful cells and
    fallbacks are marked, and a cell without an estimate leaves a gap.
    """
    if not isinstance(results, GroupedFit | GroupedBootstrap):
        raise OptionError("This plot needs the result of fit(by=...) or window=, or its bootstrap.")
    tidy = results.tidy(level)
    fits = fit_of(results)
    visible = results._visible()
    # A group is named only if the disclosure mode lets one of its cells out.
    listed = visible.any(axis=1)
    if results._index.has_windows and listed.index.nlevels > 1:
        listed = listed.groupby(without_last_level(listed.index).to_flat_index()).transform("any")
    index = results._index.only(listed.to_numpy())
    known = list(visible.columns[visible.any()])
    inputs = [name for name in fits.model.input_names() if name in known] if fits else []
    shown = [parameters] if isinstance(parameters, str) else list(parameters or inputs or known)
    for name in set(shown) - set(known):
        raise OptionError(f"There is no parameter {name!r}. {suggestion(name, known)}")

    keys = index.keys
    cells = pd.DataFrame({"fallback": list(map(bool, index.fallbacks)), "doubtful": False}, keys)
    cells["doubtful"] = np.array(list(map(bool, results._reasons)))[listed.to_numpy()]
    cells["group"] = list(keys)
    if index.has_windows:
        cells["group"] = list(without_last_level(keys)) if keys.nlevels > 1 else ""
    for group in groups or ():
        if group not in set(cells["group"]):
            raise OptionError(f"There is no group {group!r}. {suggestion(group, cells['group'])}")
    if groups is not None:
        cells = cells[cells["group"].isin(groups)]
    most = _MOST_PANELS if index.has_windows else _MOST_LINES
    if not 0 < cells["group"].nunique() <= most or len(shown) > len(COLOURS):
        raise OptionError(
            f"A figure has 1 to {most} groups and up to {len(COLOURS)} parameters. Choose them."
        )
    tables = {
        name: cells.join(tidy.xs(name, level=-1)[["estimate", "lower", "upper"]]) for name in shown
    }
    figure = (_over_time if index.has_windows else _by_group)(tables, level)
    return with_doubts(figure, results.doubts)


def _by_group(tables: dict[str, pd.DataFrame], level: float) -> Figure:
    count = len(next(iter(tables.values())))
    handles: dict[str, Artist] = {}
    with panels(len(tables), 1.1 + 0.2 * count, sharey=True) as (figure, axes):
        for axis, (name, table) in zip(axes, tables.items(), strict=True):
            rows = np.arange(count)
            axis.hlines(rows, table["lower"], table["upper"], color=COLOURS[0])
            axis.plot(table["estimate"], rows, "o", color=COLOURS[0], markersize=4)
            handles |= _mark(axis, table, table["estimate"].to_numpy(), rows)
            axis.set_yticks(rows, list(map(label, table.index)))
            axis.set(title=name, ylim=(count - 0.5, -0.5), xlim=_limits([table]))
            axis.set_xlabel(f"Estimate and {100 * level:g}% interval")
            axis.grid(axis="x", color="0.9")
        axes[0].set_ylabel(": ".join(map(str, table.index.names)))
        if handles:
            legend(figure, handles)
    return figure


def _over_time(tables: dict[str, pd.DataFrame], level: float) -> Figure:
    first = next(iter(tables.values()))
    groups = list(dict.fromkeys(first["group"]))
    lines = {}
    marks: dict[str, Artist] = {}
    ticker = import_extra("matplotlib.ticker", "plots", "A plot")
    height = 3.3 if len(groups) == 1 else 1.7 + 0.8 / -(-len(groups) // 4)
    with panels(len(groups), height, sharex=True, sharey=True) as (figure, axes):
        for axis, group in zip(axes, groups, strict=True):
            for number, (name, table) in enumerate(tables.items()):
                own = table[[each == group for each in table["group"]]]
                periods = _positions(own.index.get_level_values(-1))
                style = line_style(number)
                axis.fill_between(
                    periods, own["lower"], own["upper"], color=style["color"], alpha=0.18, lw=0
                )
                (lines[name],) = axis.plot(periods, own["estimate"], marker=".", ms=2.5, **style)
                marks |= _mark(axis, own, periods, own["estimate"].to_numpy())
            axis.set(title=label(group), ylim=_limits(list(tables.values())))
            axis.tick_params(labelbottom=True)
            axis.xaxis.set_major_locator(
                ticker.MaxNLocator(3 if len(groups) > 2 else 6, integer=True)
            )
        figure.supylabel(f"Estimate and {100 * level:g}% interval", fontsize=9)
        legend(figure, lines | marks)
    return figure


def _positions(periods: pd.Index[Any]) -> Any:
    """Quarters and dates as years."""
    if isinstance(periods, pd.PeriodIndex):
        periods = periods.to_timestamp()
    if isinstance(periods, pd.DatetimeIndex):
        return (periods.year + (periods.dayofyear - 1) / 365.25).to_numpy()
    return periods.to_numpy()


def _mark(axis: Axes, table: pd.DataFrame, across: Any, up: Any) -> dict[str, Artist]:
    flagged = {kind: table[kind].to_numpy() for kind in _MARKS if table[kind].any()}
    return {
        kind: axis.plot(across[own], up[own], linestyle="", **_MARKS[kind])[0]
        for kind, own in flagged.items()
    }


def _limits(tables: list[pd.DataFrame]) -> tuple[float, float] | None:
    """A few wild cells must not flatten all the others."""
    table = pd.concat(tables)
    sound = table[~table["doubtful"]].dropna()
    if sound.empty:
        return None
    low = min(sound["estimate"].min(), sound["lower"].quantile(0.05))
    high = max(sound["estimate"].max(), sound["upper"].quantile(0.95))
    wide = table["estimate"].between(low - (high - low), high + (high - low))
    low = min(low, table["estimate"][wide].min())
    high = max(high, table["estimate"][wide].max())
    return (low - 0.08 * (high - low), high + 0.08 * (high - low)) if high > low else None
