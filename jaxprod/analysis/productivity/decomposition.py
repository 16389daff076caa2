"""Aggregate productivity, and where it or its growth comes from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxprod.analysis.productivity.bases import Bases
from jaxprod.analysis.productivity.changes import Changes, OlleyPakesSplit, Units, WholeGroups
from jaxprod.analysis.productivity.petrin_levinsohn import petrin_levinsohn
from jaxprod.analysis.sources.row_values import Ahead, Wanted
from jaxprod.analysis.sources.source import By, Result, Source, productivity_kind
from jaxprod.data.checks.doubts import warn_or_refuse
from jaxprod.data.panels.panel import Floats
from jaxprod.errors import DataError, OptionError
from jaxprod.numerics.arrays import namespace, or_zero
from jaxprod.options import check_choice, check_integer
from jaxprod.results.fitted import Rows

_COMPONENTS = {
    "olley-pakes": ("aggregate", "mean", "covariance"),
    "foster-haltiwanger-krizan": ("growth", "within", "between", "cross", "entry", "exit"),
    "griliches-regev": ("growth", "within", "between", "entry", "exit"),
    "melitz-polanec": ("growth", "mean", "covariance", "entry", "exit"),
}
_MEANS = np.array([1.0, 1.0, 0.0])  # among Olley and Pakes's components
_ROUNDING = 1e-12
Method = Literal[
    "olley-pakes",
    "foster-haltiwanger-krizan",
    "griliches-regev",
    "melitz-polanec",
    "petrin-levinsohn",
]


def decompose(
    fit: Result,
    method: Method = "olley-pakes",
    *,
    log_size: str | None = None,
    span: int = 1,
    log: bool = True,
    residual: bool = True,
    by: By = None,
    across: Literal["firms", "groups"] = "firms",
    revenue: str | None = None,
    expenditures: Mapping[str, str] | None = None,
    intermediates: Sequence[str] | None = None,
    rows: Rows = "all",
) -> Any:
    """A row a period: aggregate productivity or its growth, then parts that add up to it.

    Groups have these rows each, and a group `all` is their mean, weighted by their shares. Where
    cells have their own elasticities, the whole economy's figures measure productivity from each
    group's mean in its first period, so that no unit of measurement enters them. Firms
    that change group are no entrants or exits: their part of growth is `switching`. Nor are
    firms that only lack a row or a value at one end: if there are any, their part is `gaps`, and
    `attrs["gaps"]` counts them.

    Args:
        fit: Or its bootstrap, which gives a `Bootstrap` of the same numbers. Either may be grouped.
        method: "olley-pakes" splits the level. "foster-haltiwanger-krizan", "griliches-regev",
            "melitz-polanec" and "petrin-levinsohn" split growth.
        log_size: The log of what shares are shares of, such as employment; by default, output.
        span: The periods over which growth is measured. With windows, both ends take the later
            one's window.
        log: Whether to aggregate log productivity, or its level.
        residual: Whether productivity includes the first stage's residual.
        by: For a fit without cells, the columns of the groups.
        across: With "groups", each whole group takes the place of a firm.
        revenue: For Petrin and Levinsohn, output in levels and constant prices.
        expenditures: For them too, each input's cost in those prices, by the input's name.
        intermediates: The inputs that value added is net of; by default the `flexible` ones.
        rows: "all" that have output and inputs, or only those of the fit's "sample".
    """
    check_choice("method", method, (*_COMPONENTS, "petrin-levinsohn"))
    check_choice("log", log, (True, False))
    check_choice("across", across, ("firms", "groups"))
    grows = method != "olley-pakes"
    if check_integer("span", span, 1) > 1 and not grows:
        raise OptionError("span is for a decomposition of growth. Choose another method.")
    source = Source(fit, by, rows)
    kind = productivity_kind(residual)
    if by is not None and source.has_cells:
        raise OptionError("A grouped result is decomposed by its own groups. Leave out by.")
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
    if method == "petrin-levinsohn":
        if log_size is not None or not log or across != "firms":
            raise OptionError(
                "Petrin and Levinsohn weigh by value added, and their figures for all hold what "
                "moves between groups. Leave out log_size, log and across."
            )
        return petrin_levinsohn(source, kind, span, revenue, expenditures, intermediates)
    if (revenue, expenditures, intermediates) != (None, None, None):
        raise OptionError('revenue, expenditures and intermediates are for "petrin-levinsohn".')

    ends = [source.values(each) for each in quantities]
    # Growth in logs within a group is the one figure that no unit enters.
    rebased = source.has_cells and not (grows and log and across == "firms")
    if rebased and source.window is not None:
        quantities.append(Ahead(kind, 1))
    name = source.roles["output"][0] if log_size is None else log_size
    logs = source.panel._evaluate(name).values
    used = source.rows_with(np.fmax(ends[0], ends[-1]), {name: logs})
    if np.ptp(logs[used]) > 100:
        raise DataError(f"log_size must be a logarithm, and {name!r} is too wide. Use log({name}).")
    warn_or_refuse(source.panel, [], [name] if log_size else [])
    sizes = np.exp(logs[used] - logs[used].max())
    units = Units.firms(source, used, span, ~np.isnan(ends[0][used]), ~np.isnan(ends[-1][used]))
    bases = Bases(units) if rebased else None
    whole = whole_groups(source, units) if across == "groups" else None
    if whole is not None:
        source, units = source.pooled(), whole.units
    parts = Changes(units, method) if grows else OlleyPakesSplit(units)
    columns = (
        *_COMPONENTS[method],
        *(["switching"] if grows and source.groups is not None else []),
    )
    columns += ("gaps",) if isinstance(parts, Changes) and parts.gaps > 0 else ()

    def split(weights: Floats, later: Floats, earlier: Floats) -> tuple[Floats, list[Floats]]:
        xp = namespace(weights)
        given = weights, sizes, *(each if log else xp.exp(each) for each in (later, earlier))
        figures, totals = parts(*(given if whole is None else whole(*given)))
        table = xp.column_stack([figures[name] for name in columns])
        return table.reshape(source.group_count, -1, len(columns)), totals

    def statistic(weights: Floats, *values: Floats) -> Floats:
        xp, own, shifted = (
            namespace(weights),
            (values[0], values[len(ends) - 1]),
            values[len(ends) :],
        )
        if bases is None:
            groups, totals = split(weights, *own)
            table = groups
        elif log and whole is None:  # a base moves a group's two means, and not its covariance
            groups, totals = split(weights, *own)
            table = (
                groups
                - bases.from_means(groups[..., 1], weights, own[0], *shifted)[..., None] * _MEANS
            )
        else:
            table, totals = split(weights, *bases.taken_from(weights, *own, *shifted))
            groups = table if source.groups is None else split(weights, *own)[0]
        if bases is not None:  # the first period's mean is 0, and rounding would give it an error
            table = xp.where(xp.abs(table) < _ROUNDING, 0, table)
        if source.groups is None:
            return table
        return xp.vstack([_where_known(groups), _mean(table, totals)])

    behind = replace(
        (whole or parts).behind(f"{method} decomposition", sizes), subject="productivity"
    )
    result = source.tabulate(quantities, used, statistic, parts.periods.tolist(), columns, behind)
    return parts.counted(result) if isinstance(parts, Changes) else result


def whole_groups(source: Source, firms: Units) -> WholeGroups:
    """Treat each group as one unit of a decomposition, for `across="groups"`."""
    if source.groups is None:
        raise OptionError('across="groups" needs groups. Add by, or give a grouped fit.')
    return WholeGroups(firms)


def _where_known(table: Floats) -> Floats:
    xp = namespace(table)
    return xp.where(xp.isfinite(table).all(axis=2, keepdims=True), table, np.nan)


def _mean(table: Floats, totals: list[Floats]) -> Floats:
    """Of groups x periods x columns. A group's weight is its share, averaged over both ends.

    Moves of output between groups have no part in this.
    """
    xp = namespace(table)
    known = xp.isfinite(table).all(axis=2)
    sizes = xp.where(known, xp.stack(totals).reshape(len(totals), *known.shape), 0)
    shares = (sizes / sizes.sum(axis=1, keepdims=True)).mean(axis=0)
    return (or_zero(_where_known(table)) * shares[..., None]).sum(axis=0, keepdims=True)
