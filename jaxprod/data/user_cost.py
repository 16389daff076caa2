"""The rental price of capital."""

import numpy as np
import pandas as pd

from jaxprod.data.panel import Floats, Panel
from jaxprod.errors import DataError
from jaxprod.options import check_choice, check_number


def user_cost(
    panel: Panel,
    price: str,
    interest: str | float,
    depreciation: str | float,
    foresight: bool = False,
) -> "pd.Series[float]":
    """The cost of using a unit of capital for a period, in levels and indexed like the rows.

    `price` is that of investment goods, in levels. The rates are variables or numbers, as
    fractions. The cost is the price times their sum. With `foresight`, next period's change in the
    price of what remains is taken off, so a firm's last row is NaN and a result may be negative.
    """
    check_choice("foresight", foresight, (False, True))
    prices = panel._evaluate(price).values
    if (prices <= 0).any():
        raise DataError(
            f"The price {price!r} is not positive for {panel._places(prices <= 0)}. Give it in "
            "levels, not logs, and leave such values empty."
        )
    wear = _rate(panel, "depreciation", depreciation, 0)
    cost = prices * (_rate(panel, "interest", interest, -1) + wear)
    if foresight:
        before, later = panel._lag(1), np.full(len(prices), np.nan)
        later[before[before >= 0]] = prices[before >= 0]
        cost -= (1 - wear) * (later - prices)
    result = np.full(len(panel), np.nan)
    result[panel._rows] = cost
    return pd.Series(result, panel.frame.index, name="user_cost")


def _rate(panel: Panel, name: str, given: str | float, least: float) -> Floats:
    if isinstance(given, str):
        values = panel._evaluate(given).values
    else:
        values = np.full(len(panel._rows), check_number(name, given))
    if (odd := (values < least) | (values > 1)).any():
        raise DataError(
            f"{name}={given!r} is not from {least} to 1 for {panel._places(odd)}. Give a fraction: "
            "0.05, not 5."
        )
    return values
