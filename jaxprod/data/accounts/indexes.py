"""Index numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxprod.data.checks.amounts import amount, residual_cost
from jaxprod.data.grammar.lists import listed
from jaxprod.data.panels.panel import Floats, Panel
from jaxprod.errors import DataError, DataWarning, OptionError, warn_caller
from jaxprod.options import variable_names


def tornqvist(panel: Panel, quantities: Sequence[str], costs: Sequence[str]) -> pd.DataFrame:
    """The Törnqvist index of several inputs, or outputs, indexed like the panel's rows.

    `quantities` and `costs` name one variable for each, in levels and in the same order.
    Column `growth` is the log change of each quantity, weighted by the mean of its cost share now
    and one period earlier. Column `index` chains it from 1, anew after a gap or a missing value.
    """
    quantities, costs = (
        listed(variable_names(name, given, 0, None), panel.frame.columns, adds=True)
        for name, given in (("quantities", quantities), ("costs", costs))
    )
    if not 0 < len(costs) == len(quantities):
        raise OptionError("quantities and costs must be two lists of variables, equally long.")
    amounts = np.column_stack([amount(panel, "quantity", name) for name in quantities])
    outlays = np.column_stack([residual_cost(panel, name) for name in costs])
    total = outlays.sum(axis=1)
    if (total <= 0).any():
        raise DataError(
            f"The costs do not have a positive sum for {panel._places(total <= 0)}. Give costs in "
            "levels, not logs, and leave such values empty."
        )

    before = panel._lag(1)
    shares = outlays / total[:, None]
    logs = np.log(amounts)
    growth = ((shares + shares[before]) / 2 * (logs - logs[before])).sum(axis=1)
    growth[before < 0] = np.nan
    index = np.where(np.isnan(total + logs.sum(axis=1)), np.nan, np.exp(_chain(growth)))
    has_index = ~np.isnan(index)
    earlier = pd.Series(has_index).groupby(panel._firm).cumsum().to_numpy() > 1
    result = np.full((len(panel), 2), np.nan)
    result[panel._rows] = np.column_stack([growth, index])
    table = pd.DataFrame(result, panel.frame.index, ["growth", "index"])
    table.attrs["restarts"] = int((restarts := has_index & earlier & np.isnan(growth)).sum())
    if restarts.any():
        message = (
            f"The index starts again from 1 after {restarts.sum():,} gaps or missing values: "
            f"{panel._places(restarts)}. Compare its level only between them."
        )
        warn_caller(message, DataWarning)
    return table


def _chain(growth: Floats) -> Floats:
    """Running sums, which start again from zero at each NaN."""
    spell = np.cumsum(np.isnan(growth))
    return np.asarray(pd.Series(np.nan_to_num(growth)).groupby(spell).cumsum(), np.float64)
