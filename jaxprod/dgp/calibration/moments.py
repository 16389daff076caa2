"""The moments by which a calibrated economy is held against its data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxprod.data.panels.panel import Floats

MOMENTS = ("mean", "spread", "spread within firms", "persistence", "correlation with productivity")


def moments_of(series: Floats, names: Sequence[str]) -> "pd.Series[float]":
    """Of series x periods x firms, whose first is productivity."""
    rows: dict[tuple[str, str], float] = {}
    for name, values in zip(names, series, strict=True):
        known = values[np.isfinite(values)]
        persistence = _correlation(values[1:], values[:-1])
        firm_means = np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
        spreads = known.std(), np.nanstd(values - firm_means)
        figures = known.mean(), *spreads, persistence, _correlation(values, series[0])
        rows |= {(name, moment): value for moment, value in zip(MOMENTS, figures, strict=True)}
    del rows[names[0], MOMENTS[-1]]
    return pd.Series(rows, dtype=float).rename_axis(["variable", "moment"])


def _correlation(one: Floats, other: Floats) -> float:
    both = np.isfinite(one) & np.isfinite(other)
    if both.sum() < 2 or not (one[both].std() and other[both].std()):
        return np.nan
    return float(np.corrcoef(one[both], other[both])[0, 1])
