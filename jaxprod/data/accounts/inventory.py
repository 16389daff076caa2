"""A capital stock from the history of investment."""

import numpy as np
import pandas as pd

from jaxprod.data.accounts.preparation import rate
from jaxprod.data.checks.amounts import amount, signed_amount
from jaxprod.data.panels.grouping import places_of
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel, require_panel
from jaxprod.errors import DataError, DataWarning, OptionError, warn_caller
from jaxprod.options import check_integer, check_number

_LONGEST_BRIDGE = 20


def perpetual_inventory(
    panel: Panel,
    investment: str,
    depreciation: str | float,
    initial: str | None = None,
    growth: float = 0.0,
    *,
    bridge: int = 2,
) -> "pd.Series[float]":
    """Capital at the start of each period: what is left of the last, plus its real investment.

    After a gap that is too long to `bridge` the stock starts again, and a warning counts that.
    `attrs["restarts"]` and `attrs["bridged"]` count the restarts and the periods that were filled.

    Args:
        panel: The data.
        investment: Real, and in levels.
        depreciation: A variable or a number.
        initial: The variable from which a stock starts, such as deflated book value. Without one
            it starts from the first positive investment, over depreciation plus `growth`.
        growth: Of investment before that period.
        bridge: Over up to so many periods in a row that lack investment or depreciation, the stock
            goes on with values on a straight line between their neighbours.
    """
    require_panel(panel, "perpetual_inventory")
    bridge = check_integer("bridge", bridge, 0, _LONGEST_BRIDGE)
    added = signed_amount(panel, investment)
    if np.sum(added < 0) > np.sum(added > 0):
        raise DataError(
            f"The investment {investment!r} is negative more often than not, as for "
            f"{panel._places(added < 0)}. If purchases have a minus sign, write '-{investment}'."
        )
    wear = rate(panel, "depreciation", depreciation, 0)
    if initial is not None:
        if growth:
            raise OptionError("growth is for a stock that starts from investment. Leave it out.")
        first = amount(panel, "first stock", initial, zero=True)
    elif (wear + check_number("growth", growth) <= 0).any():
        raise OptionError("depreciation plus growth must be positive, unless initial is given.")
    else:
        first = np.where(added > 0, added / (wear + growth), np.nan)

    # One line holds all firms' periods. Between firms and at a longer gap it is too long to bridge.
    steps = np.where(np.diff(panel._firm) == 0, np.diff(panel._times()), bridge + 2)
    place = np.append(0, np.cumsum(np.minimum(steps, bridge + 2)))
    given = np.full((3, place[-1] + 1), np.nan)
    given[:, place] = added, wear, first
    flows = np.array([_bridged(each, bridge) for each in given[:2]])
    row = np.searchsorted(place, np.arange(place[-1] + 1), side="right") - 1
    time = panel._times()[row] + np.arange(len(row)) - place[row]
    stock, carried = _accumulated(time, flows[0], flows[1], given[2])
    stock = stock[place]

    had_stock = pd.Series(~np.isnan(stock)).groupby(panel._firm).cumsum().to_numpy() > 1
    restarts = ~np.isnan(stock) & ~carried[place] & had_stock
    _warn(panel, restarts, stock < 0, initial)
    result = panel._series(stock, "capital")
    filled = np.isnan(given[:2].sum(axis=0)) & ~np.isnan(flows.sum(axis=0))
    result.attrs |= {"restarts": int(restarts.sum()), "bridged": int(filled.sum())}
    return result


def _bridged(values: Floats, longest: int) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    if len(known) < 2:
        return values
    places = np.arange(len(values))
    after = np.searchsorted(known, places).clip(1, len(known) - 1)
    start, end = known[after - 1], known[after]
    within = (start < places) & (places < end) & (end - start <= longest + 1)
    return np.where(within, np.interp(places, known, values[known]), values)


def _accumulated(time: Indices, added: Floats, wear: Floats, first: Floats) -> tuple[Floats, Flags]:
    """Along the line: the stock, and whether it was carried over from the place before."""
    stock = first.copy()
    carried = np.zeros(len(first), bool)
    for later in places_of(np.unique(time, return_inverse=True)[1]):
        places = later[later > 0] - 1
        left = (1 - wear[places]) * stock[places] + added[places]
        carried[places + 1] = ~np.isnan(left)
        stock[places + 1] = np.where(np.isnan(left), first[places + 1], left)
    return stock, carried


def _warn(panel: Panel, restarts: Flags, negative: Flags, initial: str | None) -> None:
    if restarts.any():
        origin = "that period's investment alone" if initial is None else repr(initial)
        message = (
            f"The stock starts again {restarts.sum():,} times after a gap or a missing value, from "
            f"{origin}: {panel._places(restarts)}. bridge=N carries it over up to N such periods."
        )
        warn_caller(message, DataWarning)
    if negative.any():
        message = (
            f"The stock is negative in {negative.sum():,} rows: {panel._places(negative)}. Check "
            "sales of assets, and the first stock."
        )
        warn_caller(message, DataWarning)
