"""Bootstrap confidence intervals."""

import numpy as np
from scipy.special import ndtr, ndtri

from jaxprod.data.panel import Floats

METHODS = ("percentile", "basic", "normal", "bca")


def interval(
    method: str, level: float, estimate: Floats, draws: Floats, influence: Floats
) -> Floats:
    """2 x parameters lower and upper limits. `influence` has a row for each unit that is drawn."""
    tails = np.array([1 - level, 1 + level]) / 2
    limits: Floats
    if method == "percentile":
        limits = np.quantile(draws, tails, axis=0)
    elif method == "basic":
        limits = 2 * estimate - np.quantile(draws, tails[::-1], axis=0)
    elif method == "normal":
        limits = estimate + np.outer(ndtri(tails), draws.std(axis=0, ddof=1))
    else:
        columns = zip(estimate, draws.T, influence.T, strict=True)
        limits = np.column_stack([_bca(tails, *column) for column in columns])
    return limits


def _bca(tails: Floats, estimate: float, draws: Floats, influence: Floats) -> Floats:
    """Efron's (1987) interval, its acceleration from the influence. NaN where it is undefined."""
    below = (np.mean(draws < estimate) + np.mean(draws <= estimate)) / 2
    variance = np.sum(influence**2)
    if not (0 < below < 1 and variance > 0):
        return np.full(2, np.nan)
    acceleration = np.sum(influence**3) / (6 * variance**1.5)
    shifted = ndtri(below) + ndtri(tails)
    stretch = 1 - acceleration * shifted
    if (stretch <= 0).any():
        return np.full(2, np.nan)
    limits: Floats = np.quantile(draws, ndtr(ndtri(below) + shifted / stretch))
    return limits
