"""The rental price of capital."""

import pandas as pd

from jaxprod.data.accounts.preparation import one_period_later, rate
from jaxprod.data.checks import amounts
from jaxprod.data.panels.panel import Panel
from jaxprod.errors import DataWarning, warn_caller
from jaxprod.options import check_choice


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
    prices = amounts.price(panel, "price", price)
    wear = rate(panel, "depreciation", depreciation, 0)
    cost = prices * (rate(panel, "interest", interest, -1) + wear)
    if foresight:
        cost -= (1 - wear) * (one_period_later(panel, prices) - prices)
    if (free := cost <= 0).any():
        message = (
            f"The user cost is not positive in {free.sum():,} rows, where gains outweigh interest "
            f"and depreciation: {panel._places(free)}. Its logarithm will lose them."
        )
        warn_caller(message, DataWarning)
    return panel._series(cost, "user_cost")
