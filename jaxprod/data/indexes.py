"""Index numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxprod.data.amounts import amount, warn_unless_level
from jaxprod.data.panel import Floats, Panel
from jaxprod.errors import DataError, DataWarning, JaxprodWarning, OptionError, warn_caller


def tornqvist(panel: Panel, quantities: Sequence[str], costs: Sequence[str]) -> pd.DataFrame:
    """The Törnqvist index of several inputs, or outputs, indexed like the panel's rows.

    `quantities` and `costs` name one variable for each, in levels and in the same order.
    Column `growth` is the log change of each quantity, weighted by the mean of its cost share now
    and one period earlier. Column `index` chains it from 1, anew after a gap or a missing value.
    """
    if (
        isinstance(quantities, str)
        or isinstance(costs, str)
        or not 0 < len(costs) == len(quantities)
    ):
        raise OptionError("quantities and costs must be two lists of variables, equally long.")
    amounts = np.column_stack([amount(panel, "quantity", name) for name in quantities])
    outlays = np.column_stack([panel._evaluate(name).values for name in costs])
    for name in costs:
        warn_unless_level(panel, name)
    total = outlays.sum(axis=1)
    if (total <= 0).any():
        raise DataError(
            f"The costs do not have a positive sum for {panel._places(total <= 0)}. Give costs in "
            "levels, not logs, and leave such values empty."
        )
    for name, values in zip(costs, outlays.T, strict=True):
        if (values < 0).any():
            message = (
                f"The cost {name!r} is negative for {panel._places(values < 0)}, and is used as it "
                "is. Leave it empty if it is a mistake."
            )
            warn_caller(message, JaxprodWarning)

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
