"""What a user's function gave, as named numbers."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxprod.errors import OptionError
from jaxprod.results.bootstrap import Bootstrap


def terms_of(found: object) -> "pd.Series[float]":
    """What a figure gave, as a Series. A frame's columns become the last level of its index."""
    if isinstance(found, Bootstrap):
        found = found.params
    elif isinstance(found, pd.DataFrame):
        found = found.stack(future_stack=True)
    elif not isinstance(found, Mapping | pd.Series) and np.ndim(found) == 0:  # type: ignore[arg-type]
        found = {"value": found}
    try:
        terms = pd.Series(found, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(
            "A figure must give a number, a list, a dict, a Series, a frame or a Bootstrap of "
            f"numbers, not {found!r:.60}."
        ) from error
    return terms.rename_axis([*terms.index.names[:-1], "term"])
