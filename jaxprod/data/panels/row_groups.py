"""Weighted sums, means and quantiles within groups of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxprod.data.panels.panel import Floats, Indices

_SOLVED, _MOST_STEPS = 1e-12, 10_000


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
        """What least squares on the intercepts of all leaves; NaN if that is not found."""
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import

        if not others:
            return self.within(values)
        ends = np.cumsum([each.count for each in others])
        # In these units every level's intercept counts alike, and so the solver is quick.
        units = np.hstack([each._totals for each in others]) ** -0.5

        def fitted(effects: Floats) -> Floats:
            parts = zip(others, np.split(effects * units, ends[:-1]), strict=True)
            return self.within(np.sum([own[each.number] for each, own in parts], axis=0))

        def totals(rows: Floats) -> Floats:
            return np.hstack([each.sum(rows) for each in others]) * units

        left = self.within(values)
        enough = _SOLVED * np.sqrt(self.weights @ values**2)
        if not np.linalg.norm(wanted := totals(left)) > enough:
            return left
        normal = LinearOperator((ends[-1],) * 2, lambda each: totals(fitted(each)), dtype=float)
        effects, failed = cg(normal, wanted, rtol=0, atol=enough, maxiter=_MOST_STEPS)
        return np.full(len(left), np.nan) if failed else left - fitted(effects)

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
