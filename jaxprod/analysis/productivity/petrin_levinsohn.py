"""Petrin and Levinsohn (2012): the growth of value added that primary inputs do not account for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.analysis.productivity.changes import Changes, Units
from jaxprod.analysis.sources.row_values import Ahead, Wanted
from jaxprod.analysis.sources.source import Source
from jaxprod.data.panels.panel import Floats
from jaxprod.engine.model import Quantity
from jaxprod.errors import DataWarning, OptionError, listing, warn_caller
from jaxprod.numerics.arrays import namespace


def petrin_levinsohn(
    source: Source,
    kind: Quantity,
    span: int,
    revenue: str | None,
    expenditures: Mapping[str, str] | None,
    intermediates: Sequence[str] | None,
) -> Any:
    """See `decompose`. The figures for all are the sums of the groups' parts in the economy's."""
    inputs, panel = source.inputs, source.panel
    if revenue is None or not isinstance(expenditures, Mapping) or set(expenditures) != set(inputs):
        raise OptionError(
            "Petrin and Levinsohn's decomposition needs revenue, and expenditures with the cost of "
            f"each of {listing(list(map(repr, inputs)), 20)}, by its name."
        )
    bought = source.roles.get("flexible", ()) if intermediates is None else intermediates
    primary = np.ones(len(inputs), bool)
    primary[[source.column_of(name) for name in np.atleast_1d(bought).tolist()]] = False
    quantities: list[Wanted] = [kind, "elasticities"]
    if source.window is not None:
        quantities += [Ahead(kind, span), Ahead("elasticities", span)]
    amounts = {name: source.amount("amount", name) for name in (revenue, *expenditures.values())}
    later = source.values(kind)
    earlier = source.values(quantities[-2])
    rows = source.rows_with(np.fmax(later, earlier), amounts)
    logs = np.array([panel._evaluate(source.variables[name]).values[rows] for name in inputs])
    sales = amounts[revenue][rows]
    costs = np.array([amounts[expenditures[n]][rows] for n in inputs])
    value_added = sales - costs[~primary].sum(axis=0)
    totals = (
        pd.Series(value_added * source.weights(rows))
        .groupby([source.group[rows], panel._period[rows]])
        .sum()
    )
    if (totals <= 0).any():
        message = (
            f"Total value added is not positive in {np.sum(totals <= 0):,} of {len(totals):,} "
            "periods and groups, so growth there means nothing. Check that revenue and the "
            "expenditures are in the same units."
        )
        warn_caller(message, DataWarning)
    surplus = value_added - costs[primary].sum(axis=0)
    units = Units.firms(source, rows, span, ~np.isnan(later[rows]), ~np.isnan(earlier[rows]))
    changes = Changes(units, "petrin-levinsohn")
    now = changes.now
    before = changes.before
    groups = source.group_count
    input_growth = logs[:, now] - logs[:, before]
    shares = (costs[:, now] / sales[now] + costs[:, before] / sales[before]) / 2
    grouped = source.groups is not None

    def table(weights: Floats, values: Sequence[Floats], economy: bool) -> Floats:
        xp = namespace(weights)
        ends = end, start, survivors = changes.ends(weights)

        def summed(figures: Floats) -> Floats:
            by_group = figures[:-1].reshape(groups, -1)
            return by_group.sum(axis=0, keepdims=True) if economy else by_group

        last = summed(end.sum(value_added))
        first = summed(start.sum(value_added))
        of_end, of_start = (
            xp.append(xp.resize(each, groups * last.shape[1]), 1) for each in (last, first)
        )
        new = 1 / of_end[end.number]
        old = 1 / of_start[start.number]

        def over_value_added(amount: Floats) -> Floats:
            return (amount[..., now] * new[now] + amount[..., before] * old[before]) / 2

        domar = over_value_added(sales)
        elasticities = (values[1][now] + values[-1][before]).T / 2

        def turnover(amount: Floats) -> dict[str, Floats]:
            return changes.turnover(
                ends,
                lambda rows: amount[rows] * new[rows],
                lambda rows: -amount[rows] * old[rows],
                1 / (of_end * of_start),
            )

        moved, paid = turnover(surplus), turnover(value_added - surplus)
        used = survivors.sum((over_value_added(costs) * input_growth)[primary].sum(axis=0))
        parts = [
            survivors.sum(domar * (values[0][now] - values[-2][before])),
            *map(survivors.sum, domar * (elasticities - shares) * input_growth),
            moved["entry"] + moved["exit"],
            *([moved["switching"]] if grouped else []),
            *([moved["gaps"]] if changes.gaps else []),
        ]
        found = list(map(summed, parts))
        growth = xp.log(last / first) - summed(used + sum(paid.values()))
        return xp.stack([growth, *found, growth - sum(found)], axis=-1)

    def statistic(weights: Floats, *values: Floats) -> Floats:
        tables = [table(weights, values, each) for each in (False, True)[: 1 + grouped]]
        return namespace(weights).vstack(tables)

    columns = ["growth", "efficiency", *(f"reallocation: {name}" for name in inputs), "net_entry"]
    columns += [*(["switching"] if grouped else []), *(["gaps"] if changes.gaps else []), "other"]
    behind = changes.behind("petrin-levinsohn decomposition", sales)
    periods = changes.periods.tolist()
    return changes.counted(source.tabulate(quantities, rows, statistic, periods, columns, behind))
