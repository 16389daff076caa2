"""Productivity's slopes in some traits under each estimator, for the command and the report."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial

import pandas as pd

from jaxprod.analysis.comparisons.comparison import Comparison
from jaxprod.analysis.conclusions.bounds import bounds
from jaxprod.analysis.regressions.regress import regress_productivity
from jaxprod.data.panels.grouping import EVERYONE
from jaxprod.errors import JaxprodError


def trait_slopes(comparison: Comparison, traits: Sequence[str], with_bounds: bool) -> pd.DataFrame:
    """What `Comparison.robustness` gives, and perhaps each estimator's bounds."""
    figure = partial(regress_productivity, traits=traits)
    slopes = comparison.robustness(figure)
    ends = {}
    for name in slopes.index.unique(0) if with_bounds else ():
        with suppress(JaxprodError):  # an estimator that has none leaves its lines empty
            ends[name] = bounds(comparison._whole(name).fit, figure).add_suffix("_bound")
    if not ends:
        return slopes
    whole = slopes.join(pd.concat(ends, names=["estimator"]))
    whole.attrs = slopes.attrs
    return whole[[*whole.columns.drop("doubts"), "doubts"]]


def for_all_groups(slopes: pd.DataFrame) -> pd.DataFrame:
    """Its lines for the whole panel, without the columns that are empty."""
    groups = list[Hashable](range(1, slopes.index.nlevels - 1))
    if groups:
        slopes = slopes[slopes.index.get_level_values(1) == EVERYONE].droplevel(groups)
    return slopes.loc[:, (slopes.notna() & (slopes != "")).any()]
