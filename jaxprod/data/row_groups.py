"""Weighted sums, means and quantiles within groups of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxprod.data.panel import Floats, Indices

_SOLVED, _MOST_STEPS = 1e-24, 10_000


@dataclass(frozen=True)
class Ranked:
    """Values that are sorted once, however many groupings want their quantiles."""

    values: Floats

    @cached_property
    def order(self) -> Indices:
        """The positions of the values, from the least up."""
        return np.argsort(self.values)


@dataclass(frozen=True)
class Groups:
    """A weight of 2 gives what two copies of the row would give."""

    number: Indices  # rows
    count: int
    weights: Floats  # rows

    def sum(self, values: Floats | float = 1.0) -> Floats:
        """The weighted sum of the values in each group."""
        return np.asarray(np.bincount(self.number, self.weights * values, self.count), np.float64)

    def mean(self, values: Floats, sizes: Floats | float = 1.0) -> Floats:
        """For each group, with rows also weighed by their `sizes`."""
        return self.sum(values * sizes) / self.sum(sizes)

    def within(self, values: Floats) -> Floats:
        """Each row's value less its group's mean; as it is in a group with no weight."""
        return values - self._means(values)

    def within_all(self, others: Sequence["Groups"], values: Floats) -> Floats:
        """What least squares on the intercepts of all leaves, by conjugate gradients."""
        left = self.within(values)
        enough = _SOLVED * (self.weights @ values**2)
        direction, size = np.zeros(len(left)), 1.0
        for _ in range(_MOST_STEPS):
            means = sum((each._means(left) for each in others), 0 * left)
            size, before = float(means @ (self.weights * left)), size
            if not size > enough:
                return left
            direction = means + size / before * direction
            move = self.within(direction)
            left = left - size / (self.weights @ move**2) * move
        return np.full(len(left), np.nan)

    def sd(self, values: Floats) -> Floats:
        """The weighted standard deviation of the values in each group."""
        return np.sqrt(self.mean(self.within(values) ** 2))

    def percentiles(self, values: Ranked, sizes: Floats, levels: Sequence[float]) -> Floats:
        """Levels x groups: the least value up to which rows hold that share of the sizes."""
        order = self._order(values)
        totals = self.sum(sizes)
        # Shares, so that a small group is not lost in the rounding of a large one's total.
        shares = (self.weights * sizes)[order] / totals[self.number[order]]
        before: Indices = np.cumsum(totals > 0) - (totals > 0)
        place = np.searchsorted(np.cumsum(shares), np.add.outer(levels, before) - 1e-12)
        return np.where(totals > 0, values.values[order[np.minimum(place, len(order) - 1)]], np.nan)

    def _means(self, values: Floats) -> Floats:
        """Each row's group's; 0 if it has no weight or no mean."""
        return np.nan_to_num(self.sum(values) / self._totals)[self.number]

    @cached_property
    def _totals(self) -> Floats:
        totals = self.sum()
        return np.where(totals > 0, totals, np.inf)

    def _order(self, ranked: Ranked) -> Indices:
        """The rows that have weight, by group and value."""
        order = ranked.order[self.weights[ranked.order] > 0]
        number = self.number[order]
        # NumPy sorts short integers in linear time.
        return order[
            np.argsort(number.astype(np.uint16) if self.count < 2**16 else number, kind="stable")
        ]

    def quantiles(self, ranked: Ranked, levels: Sequence[float]) -> Floats:
        """Levels x groups, interpolated as NumPy does by default."""
        values = ranked.values
        order = self._order(ranked)
        totals = self.sum()
        passed = np.cumsum(self.weights[order])
        ranks = np.outer(levels, np.maximum(totals - 1, 0))
        ends = np.searchsorted(self.number[order], np.arange(self.count + 1))

        def at(rank: Floats) -> Floats:
            place = np.searchsorted(passed, np.cumsum(totals) - totals + rank, side="right")
            return values[order[np.clip(place, ends[:-1], ends[1:] - 1)]]

        low = np.floor(ranks)
        return np.where(totals > 0, at(low) + (ranks - low) * (at(low + 1) - at(low)), np.nan)
