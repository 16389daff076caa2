"""Regressions of what a fit says about each row on the traits of firms."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.analysis.groups import Groups
from jaxprod.analysis.source import Source, productivity_kind
from jaxprod.data.doubts import doubts_about
from jaxprod.data.dummies import Dummies
from jaxprod.data.ids import encode_ids
from jaxprod.data.panel import Floats
from jaxprod.engine.programs import Quantity
from jaxprod.errors import DataWarning, IdentificationError, listing, warn_caller
from jaxprod.options import check_choice, variable_names
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit

_DEPENDENT = 1e-10


def regress_productivity(
    fit: Fit | Bootstrap,
    traits: str | Sequence[str],
    *,
    time_effects: bool = True,
    absorb: str | None = None,
    residual: bool = True,
) -> Any:
    """The slopes of log productivity in some variables, by least squares.

    Args:
        fit: Or its bootstrap, which gives a `Bootstrap` of the slopes.
        traits: The variables.
        time_effects: Whether each period has an intercept.
        absorb: A column, such as the industry or the firm, whose every value has an intercept.
        residual: Whether productivity includes the first stage's residual.
    """
    source, kind = Source(fit), productivity_kind(residual)
    return regress(source, [kind], lambda _, values: values, traits, time_effects, absorb)


def regress(
    source: Source,
    quantities: Sequence[Quantity],
    outcome: Callable[..., Floats],
    traits: str | Sequence[str],
    time_effects: bool,
    absorb: str | None,
) -> Any:
    """`outcome` takes some of the panel's sorted rows, and the quantities on them."""
    check_choice("time_effects", time_effects, (True, False))
    panel, names = source.panel, variable_names("traits", traits, 1, None)
    whole = outcome(slice(None), *(source.values(each) for each in quantities))
    dummies = Dummies(panel, by_storage=True)
    if any(map(dummies.terms, names)):
        usable = ~np.isnan(whole)
        for name in (name for name in names if not dummies.terms(name)):
            usable &= ~np.isnan(panel._evaluate(name).values)
        usable = dummies.among_defined(usable, names)
        names = dummies.written_out(names, usable, intercepts=panel._period * time_effects)
    for doubt in doubts_about(panel, names):
        warn_caller(doubt, DataWarning)
    needed = {name: panel._evaluate(name).values for name in names}
    codes = np.zeros(len(panel._rows), np.intp)
    if absorb is not None:
        codes = encode_ids(panel._column(absorb))[0][panel._rows]
    rows = source.rows_with(whole, needed | {str(absorb): np.where(codes < 0, np.nan, 0)})
    columns = np.array([needed[name][rows] for name in names])
    spreads = np.where(np.ptp(columns, axis=1) > 0, columns.std(axis=1), np.inf)
    periods = np.unique(panel._period[rows])[1:] if time_effects else np.zeros(0)
    standard = (columns - columns.mean(axis=1, keepdims=True)) / spreads[:, None]
    design = np.vstack([periods[:, None] == panel._period[rows], standard])

    def statistic(weights: Floats, *values: Floats) -> Floats:
        groups = Groups(codes[rows], codes.max() + 1, weights)
        left = np.array([groups.within(each) for each in (*design, outcome(rows, *values))])
        gram = (left * weights) @ left.T / weights.sum()
        # A slope is identified if it has no part in a relation between the columns.
        variances, directions = np.linalg.eigh(gram[:-1, :-1])
        kept = variances > _DEPENDENT
        slopes = directions[:, kept] @ (gram[-1, :-1] @ directions[:, kept] / variances[kept])
        known = np.linalg.norm(directions[:, ~kept], axis=1) < 1e-4
        return np.where(known, slopes, np.nan)[len(periods) :] / spreads

    if (
        unknown := np.isnan(
            statistic(np.ones(rows.sum()), *(source.values(q)[rows] for q in quantities))
        )
    ).any():
        raise IdentificationError(
            f"The slope of {listing([repr(names[n]) for n in np.flatnonzero(unknown)])} is not "
            "identified. It is constant, absorbed, or a combination of other traits."
        )
    return source.summarise(quantities, rows, statistic, pd.Index(names))
