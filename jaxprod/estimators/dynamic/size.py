"""Refusing a set of instruments that is too large, before anything is allocated."""

from jaxprod.errors import OptionError
from jaxprod.estimators.dynamic.layout import Layout
from jaxprod.machine import require_room

# Time grows with the cube of the count, and the fit solves such a system for each test.
_MOST_INSTRUMENTS = 5000
# How many arrays of each shape a fit holds at its peak, from measurements.
_COPIES, _SQUARE_COPIES = 6, 12


def check_size(layout: Layout, firms: int, regressors: int, standard: int) -> None:
    """`regressors` and `standard` count the columns beside the GMM-style instruments."""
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
    what = f"{count:,} instruments for {firms:,} firms over {layout.periods} periods"
    require_room(needed, what, advice)
