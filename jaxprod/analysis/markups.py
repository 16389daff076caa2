"""De Loecker and Warzynski (2012): a flexible input's elasticity over its share of revenue."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxprod.analysis.groups import Groups
from jaxprod.analysis.source import Result, Source
from jaxprod.analysis.traits import regress
from jaxprod.data.panel import Flags, Floats, Indices
from jaxprod.data.preparation import positive
from jaxprod.engine.programs import Quantity
from jaxprod.errors import IdentificationWarning, OptionError, suggestion
from jaxprod.options import check_choice


def markups(
    fit: Result,
    *,
    input: str,
    expenditure: str,
    revenue: str,
    correct: bool | None = None,
    quantity: bool = False,
) -> Any:
    """Price over marginal cost, indexed like the panel's rows and NaN outside the sample.

    Args:
        fit: Or its bootstrap, which gives a `Bootstrap` of the rows that have a markup. Either
            may be grouped.
        input: An input of the fit that firms choose freely, at a price that they take as given.
        expenditure: What it costs, nominal and in levels.
        revenue: Likewise.
        correct: Whether to take the first stage's residual out of revenue; by default, if the
            method has one.
        quantity: Say that the fit's output is a quantity. Else a warning recalls that revenue
            elasticities do not identify the level of markups.
    """
    own = _Markups(fit, input, expenditure, revenue, correct, quantity)
    panel, values = own.source.panel, own.everywhere()
    if own.source.boot is None:
        return panel._series(values, "markup")
    rows = ~np.isnan(values)
    index = panel.frame.index[panel._rows[rows]]
    return own.source.summarise(own.quantities, rows, lambda _, *each: own.at(rows, *each), index)


def aggregate_markups(
    fit: Result,
    *,
    input: str,
    expenditure: str,
    revenue: str,
    correct: bool | None = None,
    quantity: bool = False,
) -> Any:
    """A row a period and a row `all`: the mean, the median, and means by revenue and expenditure.

    The arguments are those of `markups`. A bootstrap gives a `Bootstrap` of the same numbers.
    Groups have these rows each, and a group `all` pools their firms.
    """
    own = _Markups(fit, input, expenditure, revenue, correct, quantity)
    rows = own.rows()
    periods, period = np.unique(own.source.panel._times()[rows], return_inverse=True)
    sizes = own.amounts[revenue][rows], own.amounts[expenditure][rows]

    def statistic(weights: Floats, *quantities: Floats) -> Floats:
        values = own.at(rows, *quantities)

        def means(number: Indices, count: int) -> Floats:
            groups = Groups(number, count, weights)
            weighted = (groups.mean(values, each) for each in sizes)
            return np.column_stack(
                [groups.mean(values), *groups.quantiles(values, [0.5]), *weighted]
            )

        return own.source.by_group_and_period(means, rows, period, len(periods))

    columns = ("mean", "median", "by_revenue", "by_expenditure")
    return own.source.tabulate(own.quantities, rows, statistic, [*periods.tolist(), "all"], columns)


def regress_markups(
    fit: Result,
    traits: str | Sequence[str],
    *,
    input: str,
    expenditure: str,
    revenue: str,
    correct: bool | None = None,
    time_effects: bool = True,
    absorb: str | None = None,
) -> Any:
    """The slopes of the log markup in some variables: see `markups` and `regress_productivity`.

    A common error in the level of markups leaves these alone, so there is no warning about it.
    """
    own = _Markups(fit, input, expenditure, revenue, correct, quantity=True)
    own.rows()
    if (own.everywhere() <= 0).any():
        raise OptionError(
            f"The elasticity of {input!r} is not positive in every row, so markups have no "
            "logarithm. Use a Cobb-Douglas, or another input."
        )

    def outcome(rows: Flags, *quantities: Floats) -> Floats:
        return np.log(own.at(rows, *quantities))

    return regress(own.source, own.quantities, outcome, traits, time_effects, absorb)


class _Markups:
    def __init__(
        self,
        fit: Result,
        input: str,
        expenditure: str,
        revenue: str,
        correct: bool | None,
        quantity: bool,
    ) -> None:
        check_choice("correct", correct, (None, True, False))
        check_choice("quantity", quantity, (False, True))
        self.source = source = Source(fit)
        inputs, roles = list(source.model.input_names()), source.model.roles()
        if roles.get("industry_output"):
            raise OptionError("This model estimates the markup itself. Read it from fit.params.")
        if input not in inputs:
            raise OptionError(f"{input!r} is no input of this fit. {suggestion(input, inputs)}")
        self._column = inputs.index(input)
        spent = positive(source.panel, "expenditure", expenditure)
        earned = positive(source.panel, "revenue", revenue)
        self.amounts, self._ratio = {expenditure: spent, revenue: earned}, earned / spent
        self.quantities: list[Quantity] = ["elasticities"]
        if correct is not False and _has_first_stage(source):
            self.quantities += ["productivity", "anticipated"]
        elif correct:
            raise OptionError("This method has no first stage to correct by. Leave out correct.")

        from_shares = roles.get("flexible") or roles.get("free", ())
        uncorrected = 0
        if "anticipated" in self.quantities:
            lacking = np.isnan(source.values("anticipated")) != np.isnan(
                source.values("productivity")
            )
            uncorrected = int(lacking.sum())
        for applies, message in [
            (
                uncorrected,
                f"{uncorrected:,} rows take another window's estimates, and so have no first-stage "
                "residual to correct by, and no markup. correct=False gives them one.",
            ),
            (
                not quantity,
                "If output is revenue, elasticities are those of revenue, and they do not identify "
                "the level of markups. If it is a quantity, say quantity=True.",
            ),
            (
                roles.get("log_share") and input in from_shares,
                f"The elasticity of {input!r} came from its share, which assumes a markup of 1.",
            ),
            (
                input in roles.get("state", ()),
                f"{input!r} is a state input, and the formula holds only for a flexible one.",
            ),
        ]:
            if applies:
                warnings.warn(message, IdentificationWarning, stacklevel=3)

    def rows(self) -> Flags:
        """Those that have a markup. It warns of the others that have elasticities."""
        kind = "anticipated" if "anticipated" in self.quantities else "productivity"
        return self.source.rows_with(self.source.values(kind), self.amounts)

    def at(self, rows: Flags | slice, elasticities: Floats, *productivities: Floats) -> Floats:
        noise = productivities[0] - productivities[1] if productivities else 0
        return elasticities[:, self._column] * self._ratio[rows] * np.exp(-noise)

    def everywhere(self) -> Floats:
        return self.at(slice(None), *(self.source.values(each) for each in self.quantities))


def _has_first_stage(source: Source) -> bool:
    try:
        source.values("anticipated")
    except OptionError:
        return False
    return True
