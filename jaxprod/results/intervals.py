"""Bootstrap confidence intervals, each with the p-value that inverts it."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from jaxprod.data.panels.panel import Floats
from jaxprod.data.samples.survey import MANY_CLUSTERS

METHODS = (None, "percentile", "basic", "normal", "bca")

# Beyond all draws a p-value is the normal's, but at most one over this many draws or more.
_FEWEST_TO_RESOLVE = 200


class Drawn(NamedTuple):
    """Some figures and their draws, none of which is missing."""

    estimate: Floats
    draws: Floats  # draws x figures
    influence: Floats  # a row for each unit that is drawn
    units: Floats  # how many of those are behind each figure

    def inferred(self, method: str | None, level: float) -> Floats:
        """3 x figures: the lower and upper limits, and the p-value of zero.

        The default is the percentile interval, expanded where the units are few.
        """
        estimate, draws = self.estimate, self.draws
        tails = np.outer(np.array([1 - level, 1 + level]) / 2, np.ones(len(estimate)))
        error = draws.std(axis=0, ddof=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            normal = 2 * ndtr(-np.abs(estimate) / error)
            if method == "normal":
                return np.vstack([estimate + ndtri(tails) * error, normal])
            if method == "basic":
                draws = 2 * estimate - draws
            shares = np.array([_share_to_zero(draws), 1 - _share_to_zero(-draws)])
            if method == "bca":
                tails, shares = self._corrected(tails, shares)
            elif method is None:
                tails, shares = self._expanded(tails, shares)
        pvalue = np.minimum(2 * np.minimum(shares[0], 1 - shares[1]), 1)
        beyond = np.fmin(normal, 1 / max(len(draws), _FEWEST_TO_RESOLVE))
        return np.vstack([_quantiles(draws, tails), np.where(pvalue == 0, beyond, pvalue)])

    def _expanded(self, tails: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Hesterberg's (2015): the tails at which a normal mean would get Student's interval."""
        few = (self.units > 1) & (self.units < MANY_CLUSTERS)
        if not few.any():
            return tails, shares
        df = np.where(few, self.units - 1, 1)
        wider = np.sqrt(1 + 1 / df)
        return (
            np.where(few, ndtr(wider * stdtrit(df, tails)), tails),
            np.where(few, stdtr(df, ndtri(shares) / wider), shares),
        )

    def _corrected(self, tails: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Efron's (1987), with its acceleration from the influence. NaN where it is undefined."""
        below = ((self.draws < self.estimate) * 0.5 + (self.draws <= self.estimate) * 0.5).mean(0)
        bias = np.where((below > 0) & (below < 1), ndtri(below), np.nan)
        acceleration = (self.influence**3).sum(0) / (6 * (self.influence**2).sum(0) ** 1.5)
        shifted = bias + ndtri(tails)
        stretch = 1 - acceleration * shifted
        tails = np.where((stretch > 0).all(axis=0), ndtr(bias + shifted / stretch), np.nan)
        gap = ndtri(shares) - bias
        reached = np.isfinite(gap) & (1 + acceleration * gap > 0)
        shares = np.where(reached, ndtr(gap / (1 + acceleration * gap) - bias), gap > 0)
        return tails, np.where(np.isnan(tails), np.nan, shares)


def _quantiles(draws: Floats, tails: Floats) -> Floats:
    """As NumPy interpolates them, at other shares for each column."""
    ordered, place = np.sort(draws, axis=0), np.nan_to_num(tails) * (len(draws) - 1)
    low = np.minimum(place.astype(np.intp), len(draws) - 2)
    below, above = (np.take_along_axis(ordered, each, axis=0) for each in (low, low + 1))
    return np.where(np.isnan(tails), np.nan, below + (place - low) * (above - below))


def _share_to_zero(draws: Floats) -> Floats:
    """The largest share whose quantile is not above zero."""
    count = (draws <= 0).sum(axis=0)
    below = np.where(draws <= 0, draws, -np.inf).max(axis=0)
    above = np.where(draws > 0, draws, np.inf).min(axis=0)
    return np.where(count > 0, (count - 1 - below / (above - below)) / (len(draws) - 1), 0)
