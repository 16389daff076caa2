"""Refusing revenue shares that were not given in logs."""

from collections.abc import Sequence

import numpy as np

from jaxprod.data.selection import Selection
from jaxprod.errors import DataError


def check_log_shares(selection: Selection, names: Sequence[str]) -> None:
    """A share is below 1 in the typical row, so its logarithm is negative."""
    values = np.asarray(selection.sample["log_share"])[np.asarray(selection.sample.mask)]
    for name, median in zip(names, np.median(values, axis=0), strict=True):
        if median >= 0:
            raise DataError(
                f"log_share must be the logarithm of cost over revenue, but the median of {name!r} "
                f'is {median:.3g}. If it is a share, write "log({name})".'
            )
