"""Refusing a set of instruments that is too large, before anything is allocated."""

from jaxprod.errors import DataError, OptionError
from jaxprod.estimators.dynamic.layout import Layout
from jaxprod.machine import memory_bytes

_LONGEST_SPAN = 1000
# Time grows with the cube of the count, and the fit solves such a system for each test.
_MOST_INSTRUMENTS = 5000
# How many arrays of each shape a fit holds at its peak, from measurements.
_COPIES, _SQUARE_COPIES = 6, 12


def check_size(layout: Layout, firms: int, regressors: int, standard: int) -> None:
    """`regressors` and `standard` count the columns beside the GMM-style instruments."""
    if layout.span > _LONGEST_SPAN:
        raise DataError(
            f"The panel spans {layout.span:,} periods, and the limit for GMM is {_LONGEST_SPAN:,}. "
            "Look for a mistyped period, or number the periods 1, 2, 3 and so on."
        )
    pooled = standard + sum(lag.collapsed for lag in layout.lags)
    single = sum(len(lag.periods) for lag in layout.lags if not lag.collapsed)
    count = pooled + single
    by_firm = count + layout.rows * (pooled + regressors + 1)
    needed = 8 * (_COPIES * firms * by_firm + _SQUARE_COPIES * count**2)
    advice = "Use collapse=True, or a last lag for each variable."
    if count > _MOST_INSTRUMENTS:
        raise OptionError(
            f"There would be {count:,} instruments; the limit is {_MOST_INSTRUMENTS:,}. {advice}"
        )
    if needed > memory_bytes():
        raise OptionError(
            f"{count:,} instruments for {firms:,} firms over {layout.periods} periods would need "
            f"about {needed / 1e9:,.1f} GB, and there are {memory_bytes() / 1e9:,.1f}. {advice}"
        )
