"""Variables that must be in levels, such as revenue or a wage bill. All are read here."""

from collections.abc import Sequence

import numpy as np

from jaxprod.data.checks.doubts import refuse_bad_values
from jaxprod.data.checks.units import logs_for_levels
from jaxprod.data.panels.panel import Flags, Floats, Panel
from jaxprod.errors import DataError, DataWarning, warn_caller

# A few negative amounts are mistakes. With more, the variable is another than we take it for.
_MOST_NEGATIVE = 0.2
# What a cost with a minus sign may rightly be added to.
_MAY_BE_NET = ("revenue", "output", "amount")


def measured(panel: Panel, variable: str) -> Floats:
    """Any variable in sorted order, unless it takes a code for a missing value as a number."""
    refuse_bad_values(panel, [variable])
    return panel._evaluate(variable).values


def amount(
    panel: Panel, what: str, variable: str, output: Sequence[str] = (), zero: bool = False
) -> Floats:
    """In sorted order, and NaN with a warning where it is negative, or 0 unless that is allowed.

    Any log `output` of the same rows helps to tell whether it is a logarithm.
    """
    refuse_bad_values(panel, [variable], "amount" if what in _MAY_BE_NET else "cost")
    values = panel._evaluate(variable).values
    lacking = values < 0 if zero else values <= 0
    _refuse_wrong_sign(panel, what, variable, values, lacking)
    warn_unless_level(panel, variable, output)
    if lacking.any():
        fault = "negative" if zero else "not positive"
        message = (
            f"{lacking.sum():,} rows are left out as the {what} {variable!r} is {fault}: "
            f"{panel._places(lacking)}."
        )
        warn_caller(message, DataWarning)
    return np.where(lacking, np.nan, values)


def residual_cost(panel: Panel, variable: str) -> Floats:
    """One that may be what revenue leaves, as capital's is. In a bad year that is negative."""
    refuse_bad_values(panel, [variable], "signed")
    values = panel._evaluate(variable).values
    _refuse_wrong_sign(panel, "cost", variable, values, values < 0)
    warn_unless_level(panel, variable)
    if (values < 0).any():
        message = (
            f"The cost {variable!r} is negative for {panel._places(values < 0)}, and is used as it "
            "is. Leave it empty if it is a mistake."
        )
        warn_caller(message, DataWarning)
    return values


def signed_amount(panel: Panel, variable: str) -> Floats:
    """One that may well be negative, such as profit."""
    refuse_bad_values(panel, [variable], "signed")
    warn_unless_level(panel, variable, signed=True)
    return panel._evaluate(variable).values


def warn_unless_level(
    panel: Panel, variable: str, output: Sequence[str] = (), signed: bool = False
) -> None:
    """For an amount that is used as it is. One that is `signed` may well be negative."""
    if doubt := logs_for_levels(panel, variable, output, signed):
        warn_caller(doubt, DataWarning)


def price(panel: Panel, what: str, variable: str) -> Floats:
    """In sorted order. No price is 0, unless it is the logarithm of an index in its base year."""
    values = measured(panel, variable)
    if (values <= 0).any():
        raise DataError(
            f"The {what} {variable!r} is not positive for {panel._places(values <= 0)}. Give it in "
            "levels, not logs, and leave such values empty."
        )
    return values


def _refuse_wrong_sign(panel: Panel, what: str, variable: str, values: Floats, bad: Flags) -> None:
    known = np.count_nonzero(~np.isnan(values))
    if bad.any() and (bad.sum() == known or (values < 0).sum() > _MOST_NEGATIVE * known):
        raise DataError(
            f"The {what} {variable!r} is not positive for {panel._places(bad)}. Give it in levels, "
            f"not logs: for a logarithm, write 'exp({variable})'. If it is stored with a minus "
            f"sign, write 'abs({variable})'."
        )
