"""Variables that must be in levels, such as revenue or a wage bill."""

from collections.abc import Sequence

import numpy as np

from jaxprod.data.doubts import refuse_missing_codes
from jaxprod.data.panel import Floats, Panel
from jaxprod.data.units import logs_for_levels
from jaxprod.errors import DataError, DataWarning, warn_caller

# A few negative amounts are mistakes. With more, the variable is another than we take it for.
_MOST_NEGATIVE = 0.2


def amount(panel: Panel, what: str, variable: str, output: Sequence[str] = ()) -> Floats:
    """In sorted order, and NaN with a warning where it is not positive.

    Any log `output` of the same rows helps to tell whether it is a logarithm.
    """
    refuse_missing_codes(panel, [variable], positive=True)
    values = panel._evaluate(variable).values
    lacking = values <= 0
    known = np.count_nonzero(~np.isnan(values))
    if lacking.any() and (lacking.sum() == known or (values < 0).sum() > _MOST_NEGATIVE * known):
        raise DataError(
            f"The {what} {variable!r} is not positive for {panel._places(lacking)}. Give it in "
            f"levels, not logs: for a logarithm, write 'exp({variable})'."
        )
    warn_unless_level(panel, variable, output)
    if lacking.any():
        message = (
            f"{lacking.sum():,} rows are left out as the {what} {variable!r} is not positive: "
            f"{panel._places(lacking)}."
        )
        warn_caller(message, DataWarning)
    return np.where(lacking, np.nan, values)


def warn_unless_level(
    panel: Panel, variable: str, output: Sequence[str] = (), signed: bool = False
) -> None:
    """For an amount that is used as it is. One that is `signed` may well be negative."""
    if doubt := logs_for_levels(panel, variable, output, signed):
        warn_caller(doubt, DataWarning)


def price(panel: Panel, what: str, variable: str) -> Floats:
    """In sorted order. No price is 0, unless it is the logarithm of an index in its base year."""
    values = panel._evaluate(variable).values
    if (values <= 0).any():
        raise DataError(
            f"The {what} {variable!r} is not positive for {panel._places(values <= 0)}. Give it in "
            "levels, not logs, and leave such values empty."
        )
    return values
