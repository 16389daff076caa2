"""From accounts to the variables of a production function. Amounts are levels, not logs."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxprod.data.checks.amounts import amount, measured, price, signed_amount
from jaxprod.data.grammar.lists import listed
from jaxprod.data.panels.panel import Floats, Panel, require_panel
from jaxprod.data.panels.presence import TRIMMED
from jaxprod.errors import DataError, OptionError, listing
from jaxprod.options import check_choice, check_number, variable_names

Deflator: TypeAlias = "str | Mapping[Any, float] | pd.Series[float]"


def deflate(
    panel: Panel, variable: str, deflator: Deflator, base: float = 1.0
) -> "pd.Series[float]":
    """A nominal variable at constant prices, indexed like the rows.

    `deflator` is a variable, or maps each period to a price. `base` is its value in the base
    period: 100 for most published indexes.
    """
    require_panel(panel, "deflate")
    return panel._series(signed_amount(panel, variable) / _prices(panel, deflator, base), variable)


def value_added(
    panel: Panel,
    output: str,
    output_deflator: Deflator,
    intermediates: str,
    intermediates_deflator: Deflator,
    base: float = 1.0,
) -> "pd.Series[float]":
    """Real output less real intermediates, each by its own deflator. It may be negative."""
    require_panel(panel, "value_added")
    made = amount(panel, "output", output, zero=True) / _prices(panel, output_deflator, base)
    bought = amount(panel, "cost of intermediates", intermediates, zero=True)
    real = made - bought / _prices(panel, intermediates_deflator, base)
    return panel._series(real, "value_added")


def implied_investment(panel: Panel, capital: str, depreciation: str | float) -> "pd.Series[float]":
    """Next period's real capital less what is left of this one's. It may be negative."""
    require_panel(panel, "implied_investment")
    stock = amount(panel, "capital", capital, zero=True)
    left = (1 - rate(panel, "depreciation", depreciation, 0)) * stock
    return panel._series(one_period_later(panel, stock) - left, "investment")


def trim(
    panel: Panel, variables: str | Sequence[str], share: float = 0.01, by_period: bool = False
) -> Panel:
    """The panel without the rows in which a variable is among its lowest or highest `share`.

    Those rows stay, with their numbers missing and the new column `trimmed` true, so that
    `fit.sample` counts them. To trim a ratio, add it to the frame first.
    """
    require_panel(panel, "trim")
    check_choice("by_period", by_period, (False, True))
    if not check_number("share", share, 0) < 0.5:
        raise OptionError(f"share is that of each tail, so below 0.5, not {share!r}.")
    group = np.nan_to_num(panel._periods() * by_period)
    frame = panel.frame.copy()
    extreme = np.zeros(len(panel), bool)
    for name in listed(variable_names("variables", variables, 0, None), frame.columns, adds=True):
        values = panel._series(measured(panel, name), name).reset_index(drop=True)
        low, high = (values.groupby(group).transform("quantile", q) for q in (share, 1 - share))
        extreme |= ((values < low) | (values > high)).to_numpy()
    for column in frame.select_dtypes("number").columns.difference(panel._keys):
        frame[column] = frame[column].mask(extreme)
    earlier = frame.get(TRIMMED, pd.Series(False, frame.index))
    if earlier.dtype != bool:
        raise DataError("The panel has a column 'trimmed' of its own. Rename it.")
    return panel._with(frame.assign(**{TRIMMED: earlier.to_numpy() | extreme}))


def one_period_later(panel: Panel, values: Floats) -> Floats:
    """For values in sorted order, the same firm's in the next period."""
    before = panel._lag(1)
    later = np.full(len(values), np.nan)
    later[before[before >= 0]] = values[before >= 0]
    return later


def rate(panel: Panel, name: str, given: str | float, least: float) -> Floats:
    """A variable or a number that is a fraction, in sorted order."""
    if isinstance(given, str):
        values = measured(panel, given)
    else:
        values = np.full(len(panel._rows), check_number(name, given))
    if (odd := (values < least) | (values > 1)).any():
        raise DataError(
            f"{name}={given!r} is not from {least} to 1 for {panel._places(odd)}. Give a fraction: "
            "0.05, not 5."
        )
    return values


def _prices(panel: Panel, deflator: Deflator, base: float) -> Floats:
    """Relative to the base period's."""
    base = check_number("base", base, 1e-12)
    if isinstance(deflator, str):
        return price(panel, "deflator", deflator) / base
    if not isinstance(deflator, Mapping | pd.Series) or not pd.Series(deflator).index.is_unique:
        raise OptionError("A deflator is a variable's name, or maps each period to one price.")
    periods = panel._labels(panel._calendar)
    prices = pd.Series(deflator, dtype=float)
    prices = (prices if periods.dtype.kind == "i" else prices.rename(index=str)).reindex(periods)
    if not (prices > 0).all():
        raise DataError(
            f"The deflator has no positive price for {panel.time} "
            f"{listing(prices.index[~(prices > 0)].tolist())}. Add them, or drop those rows."
        )
    return np.asarray(prices, np.float64)[panel._period] / base
