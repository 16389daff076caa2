"""What two inputs' markups say together: labour's markdown, and Raval's test that they agree."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxprod.analysis.market_power.markups import (
    corrects,
    logs_of,
    markup_wedge,
    require_positive,
    warn_unless_flexible,
)
from jaxprod.analysis.market_power.wedge import Wedge
from jaxprod.analysis.sources.releasing import Behind
from jaxprod.analysis.sources.source import By, Result, Source
from jaxprod.analysis.sources.trimming import Tails
from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.data.panels.row_groups import Groups, Table
from jaxprod.errors import OptionError
from jaxprod.numerics.arrays import namespace
from jaxprod.results.fitted import Rows


def markdowns(
    fit: Result,
    *,
    labor: str,
    flexible: str,
    labor_expenditure: str,
    flexible_expenditure: str,
    trim: float | None = None,
    winsorize: float | None = None,
    rows: Rows = "sample",
) -> Any:
    """Labour's marginal revenue product over its wage, after Yeh, Macaluso and Hershbein (2022).

    It is labour's markup over a flexible input's, so revenue and its noise cancel. The result is
    indexed like the panel's rows, and NaN outside the sample.

    Args:
        fit: As for `markups`.
        labor: The fit's input.
        flexible: One that firms choose freely, at a price that they take as given.
        labor_expenditure: The wage bill, nominal and in levels.
        flexible_expenditure: Likewise.
        trim: The share of each period's markdowns to leave out at each end.
        winsorize: Or the share to set to those limits.
        rows: As for `markups`.
    """
    wedge = _wedge(Source(fit, rows=rows), labor, flexible, labor_expenditure, flexible_expenditure)
    return wedge.by_row(trim, winsorize)


def aggregate_markdowns(
    fit: Result,
    *,
    labor: str,
    flexible: str,
    labor_expenditure: str,
    flexible_expenditure: str,
    measures: Sequence[str] = ("mean", "median", "aggregate"),
    trim: float | None = None,
    winsorize: float | None = None,
    by: By = None,
    rows: Rows = "all",
) -> Any:
    """A row a period and a row `all`, as `aggregate_markups` has them.

    The "aggregate" is the markdown of each group's totals at its mean elasticities, and is averaged
    over groups and periods by the wage bill. Other `measures` are "by_wage_bill", and percentiles
    of the distribution weighted by it, such as "p90". Other arguments are those of `markdowns`.
    """
    source = Source(fit, by, rows)
    wedge = _wedge(source, labor, flexible, labor_expenditure, flexible_expenditure)
    used = wedge.rows()
    wages = wedge.amounts[labor_expenditure][used]
    columns = source.column_of(labor), source.column_of(flexible)

    def aggregate(table: Table, values: Floats, quantities: Sequence[Floats]) -> Floats:
        xp, markets = namespace(values), table.cells
        of_labour, of_flexible = (quantities[0][:, column] for column in columns)
        # The flexible input's cost, as the markdown implies it, so that winsorising reaches it too.
        bought = xp.where(markets.weights > 0, values * wages * of_flexible / of_labour, 0)
        ratio = markets.mean(of_labour) / markets.mean(of_flexible)
        return table.with_totals(xp.nan_to_num(ratio * markets.sum(bought))) / table.sum(wages)

    tails = Tails(source, used, trim, winsorize)
    own = {"aggregate": aggregate}
    return wedge.aggregate(used, measures, {"by_wage_bill": wages}, own, wages, tails)


def raval_test(
    fit: Result,
    expenditures: Mapping[str, str],
    *,
    revenue: str,
    correct: bool | None = None,
    trim: float | None = None,
    winsorize: float | None = None,
) -> Any:
    """Raval's (2023) test that two flexible inputs give the same markup.

    `slope` is that of the first input's log markup on the second's, within each cell and period.
    `gap` is the slope less 1, so a bootstrap's `tidy()` tests it. `correlation` is theirs. Groups
    have these rows each, and a group `all` pools them. Other arguments are those of `markups`.

    Args:
        expenditures: The two inputs' names, and what each costs: {"l": "wages", "m": "materials"}.
    """
    if not isinstance(expenditures, Mapping) or len(expenditures) != 2:
        raise OptionError(
            'expenditures names two inputs, such as {"l": "wages", "m": "materials"}.'
        )
    source = Source(fit)
    correct = correct if corrects(source, correct, expenditures) else False
    both = [markup_wedge(source, *each, revenue, correct, True) for each in expenditures.items()]
    for wedge, name in zip(both, expenditures, strict=True):
        require_positive(wedge, name)
    rows = both[0].rows(both[1].amounts)
    tails = Tails(source, rows, trim, winsorize)
    group = source.group[rows]
    keys = source.cell * len(source.panel._calendar) + source.panel._period
    cell = np.unique(keys[rows], return_inverse=True)[1]
    markups = [each.on(rows) for each in both]

    def statistic(weights: Floats, *quantities: Floats) -> Floats:
        xp = namespace(weights)
        first, second = (tails(weights, logs_of(at(*quantities))) for at in markups)
        weights = xp.minimum(first.weights, second.weights)
        left, right = (
            Groups(cell, int(cell.max()) + 1, weights).within(e.values) for e in (first, second)
        )
        sums = xp.stack(
            [
                Groups(group, source.group_count, weights).sum(e)
                for e in (left * right, right**2, left**2)
            ]
        )
        if source.groups is not None:
            sums = xp.column_stack([sums, sums.sum(axis=1)])
        slope = sums[0] / sums[1]
        return xp.column_stack([slope, slope - 1, sums[0] / xp.sqrt(sums[1] * sums[2])]).ravel()

    affected = both[0].treated(rows, tails).affected | both[1].treated(rows, tails).affected
    behind = Behind("Raval's test", both[0].amounts[revenue][rows], affected, tails.trims)
    names = ["slope", "gap", "correlation"]
    return tails.counted(
        source.by_group(both[0].quantities, rows, statistic, names, behind), affected
    )


def _wedge(source: Source, labor: str, flexible: str, wage_bill: str, expenditure: str) -> Wedge:
    if labor == flexible:
        raise OptionError("labor and flexible must be two inputs of the fit.")
    of_labour = source.column_of(labor)
    of_flexible = source.column_of(flexible)
    wages, bought = (source.amount("expenditure", name) for name in (wage_bill, expenditure))
    for name in (labor, flexible):
        warn_unless_flexible(source, name)

    def on(rows: Flags | slice) -> Callable[..., Floats]:
        costs = bought[rows] / wages[rows]

        def at(elasticities: Floats) -> Floats:
            below = elasticities[:, of_flexible]
            below = namespace(below).where(below == 0, np.inf, below)
            return elasticities[:, of_labour] / below * costs

        return at

    return Wedge("markdown", source, ["elasticities"], on, {wage_bill: wages, expenditure: bought})
