"""De Loecker and Warzynski (2012): a flexible input's elasticity over its share of revenue."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxprod.analysis.market_power.wedge import Wedge
from jaxprod.analysis.productivity.changes import Changes, Units
from jaxprod.analysis.productivity.decomposition import whole_groups
from jaxprod.analysis.sources.source import By, Result, Source
from jaxprod.analysis.sources.trimming import Tails
from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.data.panels.row_groups import Table
from jaxprod.engine.model import Quantity
from jaxprod.errors import IdentificationWarning, OptionError, setting, warn_caller
from jaxprod.numerics.arrays import namespace, or_zero
from jaxprod.options import check_choice, check_integer
from jaxprod.results.fitted import Rows
from jaxprod.sealing import Public


def markups(
    fit: Result,
    *,
    input: str,
    expenditure: str,
    revenue: str,
    correct: bool | None = None,
    quantity: bool = False,
    trim: float | None = None,
    winsorize: float | None = None,
    rows: Rows = "sample",
) -> Any:
    """Price over marginal cost, indexed like the panel's rows and NaN outside the sample.

    Args:
        fit: Or its bootstrap, which gives a `Bootstrap` of the rows that have a markup. Either
            may be grouped, or be `CostShares`.
        input: An input of the fit that firms choose freely, at a price that they take as given.
        expenditure: What it costs, nominal and in levels.
        revenue: Likewise.
        correct: Whether to take the first stage's residual out of revenue; by default, if the
            method has one and the input is not its proxy.
        quantity: Say that the fit's output is a quantity. Else a warning recalls that revenue
            elasticities do not identify the level of markups.
        trim: The share of each period's markups to leave out at each end, such as 0.01.
        winsorize: Or the share to set to those limits. `attrs["affected"]` counts the rows.
        rows: Those of the fit's "sample", or "all" that have output and inputs.
    """
    wedge = markup_wedge(Source(fit, rows=rows), input, expenditure, revenue, correct, quantity)
    return wedge.by_row(trim, winsorize)


def aggregate_markups(
    fit: Result,
    *,
    input: str,
    expenditure: str,
    revenue: str,
    correct: bool | None = None,
    quantity: bool = False,
    measures: Sequence[str] = ("mean", "median", "by_revenue", "by_expenditure"),
    cost: str | None = None,
    trim: float | None = None,
    winsorize: float | None = None,
    by: By = None,
    rows: Rows = "all",
) -> Any:
    """A row a period and a row `all`, with a column for each of `measures`.

    A bootstrap gives a `Bootstrap` of the same numbers. Groups have these rows each, and a group
    `all` pools their firms. Other arguments are those of `markups`.

    Args:
        measures: Also "harmonic", weighted by revenue; "by_cost"; and percentiles of the
            distribution weighted by revenue, such as "p90".
        cost: Total cost in levels, for "by_cost".
        by: The columns of the groups; by default, a grouped fit's.
    """
    wedge = markup_wedge(Source(fit, by, rows), input, expenditure, revenue, correct, quantity)
    if ("by_cost" in np.atleast_1d(measures).tolist()) != (cost is not None):
        raise OptionError('cost and the measure "by_cost" go together. Give both or neither.')
    costs = {} if cost is None else {cost: wedge.source.amount("cost", cost)}
    used = wedge.rows(costs)
    sales = wedge.amounts[revenue][used]
    weighted = {
        "by_revenue": sales,
        "by_expenditure": wedge.amounts[expenditure][used],
        "by_cost": sales if cost is None else costs[cost][used],
    }

    def harmonic(table: Table, values: Floats, _: Sequence[Floats]) -> Floats:
        # Where a draw has no firm, cost shares give a markup of 0, which has no weight.
        inverses = namespace(values).where(table.cells.weights > 0, 1 / values, 0)
        return 1 / table.by(sales).mean(inverses)

    tails = Tails(wedge.source, used, trim, winsorize)
    return wedge.aggregate(used, measures, weighted, {"harmonic": harmonic}, sales, tails)


def decompose_markups(
    fit: Result,
    *,
    input: str,
    expenditure: str,
    revenue: str,
    correct: bool | None = None,
    quantity: bool = False,
    across: Literal["firms", "groups"] = "firms",
    span: int = 1,
    trim: float | None = None,
    winsorize: float | None = None,
    by: By = None,
    rows: Rows = "all",
) -> Any:
    """The `change` in the mean by revenue, as `within`, `reallocation` and `net_entry`.

    It is De Loecker, Eeckhout and Unger's (2020) split, with a row a period. Groups have these rows
    each, and a group `all` pools their firms. `switching` and `gaps` are as in `decompose`. Other
    arguments are those of `aggregate_markups`.

    Args:
        across: With "groups", each whole group takes the place of a firm.
        span: The periods over which the change is measured.
    """
    check_choice("across", across, ("firms", "groups"))
    wedge = markup_wedge(Source(fit, by, rows), input, expenditure, revenue, correct, quantity)
    source, used = wedge.source, wedge.rows()
    tails = Tails(source, used, trim, winsorize)
    sales = wedge.amounts[revenue][used]
    span = check_integer("span", span, 1)
    known = used[used]
    units = [Units.firms(source, used, span, known, known)]
    whole = None
    if across == "groups":
        whole = whole_groups(source, units[0])
        source = source.pooled()
        units = [whole.units]
    elif source.groups is not None:
        units.append(Units.firms(source.pooled(), used, span, known, known))
    periods = Changes(units[-1], "foster-haltiwanger-krizan").periods
    changes = [Changes(each, "foster-haltiwanger-krizan", periods) for each in units]
    further = [
        *(["switching"] if len(units) > 1 else []),
        *(["gaps"] if any(e.gaps for e in changes) else []),
    ]
    columns = ["change", "within", "reallocation", "net_entry", *further]
    at = wedge.on(used)

    def statistic(weights: Floats, *quantities: Floats) -> Floats:
        xp = namespace(weights)
        weights, values, _ = tails(weights, at(*quantities))
        given = weights, sales, values, values
        tables = []
        for each in changes:
            parts = each(*(given if whole is None else whole(*given))).figures
            moved = parts["between"] + parts["cross"]
            turnover = parts["entry"] + parts["exit"]
            figures = [parts["growth"], parts["within"], moved, turnover]
            tables.append(xp.column_stack([*figures, *(parts[name] for name in further)]))
        return xp.vstack(tables)

    _, treated, affected = wedge.treated(used, tails)
    behind = replace(
        (whole or changes[0]).behind("change in markups", sales),
        subject=wedge.name,
        affected=affected,
        trims=tails.trims,
        shares=[np.abs(sales * treated)],
    )
    result = source.tabulate(wedge.quantities, used, statistic, periods.tolist(), columns, behind)
    return changes[-1].counted(tails.counted(result, affected))


def markup_wedge(
    source: Source, input: str, expenditure: str, revenue: str, correct: bool | None, quantity: bool
) -> Wedge:
    """Check the arguments of `markups`, and warn of what they leave in doubt."""
    check_choice("quantity", quantity, (False, True))
    if source.roles.get("industry_output"):
        raise OptionError("This model estimates the markup itself. Read it from fit.params.")
    column = source.column_of(input)
    spent = source.amount("expenditure", expenditure)
    earned = source.amount("revenue", revenue)
    quantities: list[Quantity] = ["elasticities"]
    if corrects(source, correct, [input]) and _has_first_stage(source):
        quantities += ["productivity", "anticipated"]
    elif correct:
        raise OptionError("This method has no first stage to correct by. Leave out correct.")
    if not quantity and source.roles:  # cost shares use no output
        message = Public(
            "If output is revenue, elasticities are those of revenue, and they do not identify "
            f"the level of markups. If it is a quantity, say {setting('quantity', True)}."
        )
        warn_caller(message, IdentificationWarning)
    warn_unless_flexible(source, input)

    def on(rows: Flags | slice) -> Callable[..., Floats]:
        inverse_share = earned[rows] / spent[rows]

        def at(elasticities: Floats, *productivities: Floats) -> Floats:
            markups = elasticities[:, column] * inverse_share
            if not productivities:
                return markups
            # A row outside the first stage has no residual, and counts with their mean of 0.
            return markups * namespace(markups).exp(or_zero(productivities[1] - productivities[0]))

        return at

    return Wedge("markup", source, quantities, on, {expenditure: spent, revenue: earned})


def corrects(source: Source, correct: bool | None, inputs: Iterable[str]) -> bool:
    """By default, not for the proxy.

    Whatever moves its markup moves the proxy, and so ends in the first stage's residual. Corrected,
    that markup would be a function of the first stage's variables alone.
    """
    check_choice("correct", correct, (None, True, False))
    return (
        not set(inputs) & set(source.input_roles.get("proxy", ())) if correct is None else correct
    )


def warn_unless_flexible(source: Source, input: str) -> None:
    """A wedge needs an input that firms choose freely, and an elasticity that did not assume it."""
    roles = source.roles
    if roles.get("log_share") and input in (roles.get("flexible") or roles.get("free", ())):
        message = f"The elasticity of {input!r} came from its share, which assumes a markup of 1."
        warn_caller(message, IdentificationWarning)
    if input in source.input_roles.get("state", ()):
        message = f"{input!r} is a state input, and the formula holds only for a flexible one."
        warn_caller(message, IdentificationWarning)


def require_positive(wedge: Wedge, input: str) -> None:
    """Refuse markups that have no logarithm."""
    if (wedge.everywhere() <= 0).any():
        raise OptionError(
            f"The elasticity of {input!r} is not positive in every row, so markups have no "
            "logarithm. Use a Cobb-Douglas, or another input."
        )


def logs_of(values: Floats) -> Floats:
    """An exact 0 is that of cost shares where a draw has no firm, and so has no weight."""
    xp = namespace(values)
    return xp.log(xp.where(values == 0, 1, values))


def _has_first_stage(source: Source) -> bool:
    try:
        source.values("anticipated")
    except OptionError:
        return False
    return True
