"""The productivity of firms that did R&D, against that of firms that did none."""

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.releasing import Behind, Subset
from jaxprod.analysis.sources.source import By, Result, Source, productivity_kind
from jaxprod.data.checks.amounts import measured
from jaxprod.data.panels.grouping import places_of
from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.data.panels.row_groups import Groups
from jaxprod.errors import DataError, OptionError
from jaxprod.numerics.arrays import namespace

_FIGURES = ("difference", "ahead", "behind")
# The two distributions are compared at these shares of all the rows.
_LEVELS = np.arange(1, 100) / 100


def research_premium(
    fit: Result, research: str | None = None, *, by: By = None, residual: bool = True
) -> pd.DataFrame:
    """Compare log productivity, less each period's mean, with and without R&D a period earlier.

    `difference` is that of the means. `ahead` and `behind` are Kolmogorov and Smirnov's one-sided
    distances: the most by which the distribution with R&D lies to the right, and to the left. It
    dominates if `ahead` is significant and `behind` is not.

    Args:
        fit: Or its bootstrap, which adds each figure's `pvalue`, and the first's `std_error`.
        research: R&D spending, 0 for none. By default it is the model's own.
        by: A column or several, such as a size class, whose groups are compared apart too.
        residual: Whether productivity includes the noise in output.
    """
    source = Source(fit, by)
    kind = productivity_kind(residual)
    name = research or next(iter(source.roles.get("research", ())), None)
    if name is None:
        raise OptionError("This model has no R&D. Name the variable as research.")
    panel = source.panel
    lag = source.panel._lag(1)
    spending = measured(panel, name)
    if (negative := spending < 0).any():
        raise DataError(
            f"{name!r} is negative in {panel._places(negative)}. Give R&D in levels, 0 for none."
        )
    following = np.where(lag >= 0, source.values(kind), np.nan)
    rows = source.rows_with(following, {f"L.{name}": spending[lag]})
    performs = spending[lag][rows] > 0
    if performs.all() or not performs.any():
        raise DataError(f"There is nothing to compare: {name!r} is 0 in all rows, or in none.")

    intercept = (source.cell * len(panel._calendar) + panel._period)[rows]
    parts = [np.arange(len(performs))]
    if source.groups is not None:
        by_group = places_of(source.group[rows])
        parts = [*by_group, *[np.arange(0)] * (source.group_count - len(by_group)), *parts]

    def gaps(weights: Floats, productivity: Floats) -> Floats:
        centred = Groups(intercept, int(intercept.max()) + 1, weights).within(productivity)
        lines = [_gaps(centred[own], weights[own], performs[own]) for own in parts]
        return namespace(weights).stack(lines)

    estimated = source.estimate([kind], rows, gaps)
    point = pd.Series(_figures(estimated), source.keyed(_FIGURES, None))
    # A draw's departure from the estimate stands for the estimate's from the truth.
    departures = source.by_group(
        [kind],
        rows,
        lambda *given: _figures(gaps(*given) - estimated),
        _FIGURES,
        Behind("R&D premium", subsets=[Subset(performs), Subset(~performs)]),
    )
    if not source.has_draws:
        return point.loc[departures.index].to_frame("estimate")
    draws = departures.draws
    table = point.loc[draws.columns].to_frame("estimate")
    is_mean = table.index.get_level_values(-1) == "difference"
    as_far = (draws.abs() >= table["estimate"].abs()).sum()
    pvalue = ((1 + as_far) / (1 + draws.count())).where(table["estimate"].notna())
    return table.assign(std_error=departures.std_errors.where(is_mean), pvalue=pvalue)


def _gaps(productivity: Floats, weights: Floats, performs: Flags) -> Floats:
    """Between the means, and then between the distribution functions at each of `_LEVELS`."""
    xp = namespace(weights)
    if not len(weights):
        return np.full(1 + len(_LEVELS), np.nan)
    with_research, without = weights * performs, weights * ~performs
    # It is NaN if a draw has no firm of one kind.
    contrast = with_research / with_research.sum() - without / without.sum()
    order = xp.argsort(productivity)
    shares = xp.cumsum(weights[order]) / weights.sum()
    places = xp.minimum(xp.searchsorted(shares, _LEVELS - 1e-12), len(order) - 1)
    last = xp.searchsorted(productivity[order], productivity[order][places], side="right") - 1
    return xp.append(contrast @ productivity, -xp.cumsum(contrast[order])[last])


def _figures(gaps: Floats) -> Floats:
    """`_FIGURES` for each line of `_gaps`."""
    ahead = gaps[:, 1:].max(axis=1).clip(0)
    behind = (-gaps[:, 1:]).max(axis=1).clip(0)
    return namespace(gaps).column_stack([gaps[:, 0], ahead, behind]).ravel()
