"""Weighted quantiles within groups of rows. The values are sorted once for all groupings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.numerics.arrays import is_traced, namespace


class Ranked(NamedTuple):
    """Rows from the least value up. A row without weight is left out, where shapes allow."""

    values: Floats  # of all rows, as they were
    order: Indices
    weights: Floats
    number: Indices  # of each one's group

    @staticmethod
    def of(values: Floats, weights: Floats, number: Indices) -> "Ranked":
        """From an entry for each row."""
        xp = namespace(weights)
        if is_traced(weights):
            values, order = xp.asarray(values), xp.argsort(values)
        else:
            order = np.flatnonzero(weights > 0)
            order = order[np.argsort(values[order])] if len(order) else np.zeros(1, np.intp)
        return Ranked(values, order, weights[order], xp.asarray(number)[order])

    def quantiles(self, line: Indices, totals: Floats, levels: Sequence[float]) -> Floats:
        """Levels x lines, interpolated as NumPy does by default.

        Each group belongs to a `line`, and `totals` are the lines' weights.
        """
        xp = namespace(self.weights)
        number, places = self._by_line(line, len(totals))
        passed = xp.cumsum(self.weights[places])
        ranks = xp.outer(np.array(levels), xp.maximum(totals - 1, 0))
        ends = xp.searchsorted(
            number, np.arange(len(totals) + 1, dtype=number.dtype), sorter=places
        )

        def at(rank: Floats) -> Floats:
            place = xp.searchsorted(passed, xp.cumsum(totals) - totals + rank, side="right")
            return self.values[self.order[places[xp.clip(place, ends[:-1], ends[1:] - 1)]]]

        low = xp.floor(ranks)
        return xp.where(totals > 0, at(low) + (ranks - low) * (at(low + 1) - at(low)), np.nan)

    def percentiles(
        self, line: Indices, totals: Floats, sizes: Floats, levels: Sequence[float]
    ) -> Floats:
        """The least value up to which rows hold each share of the `totals` of their sizes."""
        xp = namespace(self.weights)
        number, places = self._by_line(line, len(totals))
        # Shares, so that a small group is not lost in the rounding of a large one's total.
        shares = self.weights * xp.asarray(sizes)[self.order] / xp.append(totals, 1)[number]
        before = xp.cumsum(totals > 0) - (totals > 0)
        wanted = np.array(levels)[:, None] + before - 1e-12
        place = xp.searchsorted(xp.cumsum(shares[places]), wanted)
        place = xp.minimum(place, xp.sum(number < len(totals)) - 1)
        return xp.where(totals > 0, self.values[self.order[places[place]]], np.nan)

    def _by_line(self, line: Indices, count: int) -> tuple[Indices, Indices]:
        """Each row's line, and the rows' places by line and value. Those without weight go last."""
        xp = namespace(self.weights)
        # NumPy sorts short integers in linear time.
        number = xp.asarray(line.astype(np.min_scalar_type(count)))[self.number]
        if is_traced(number):
            number = xp.where(self.weights > 0, number, count)
        return number, xp.argsort(number, stable=True)
