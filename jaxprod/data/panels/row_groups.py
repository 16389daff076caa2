"""Weighted sums, means and quantiles within groups of rows, in NumPy or traced by JAX."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.data.panels.row_quantiles import Ranked
from jaxprod.numerics.arrays import is_traced, namespace, or_zero, totals

_SOLVED, _MOST_STEPS = 1e-12, 10_000
_MANY_ROWS = 2**15


@dataclass(frozen=True)
class Groups:
    """A weight of 2 gives what two copies of the row would give."""

    number: Indices  # rows
    count: int
    weights: Floats  # rows

    def sum(self, values: Floats | None = None) -> Floats:
        """The weighted sum of the values in each group; by default, of the weights."""
        return self._sum_of_weights if values is None else self._weighted(values)

    def mean(self, values: Floats) -> Floats:
        """For each group."""
        return self.sum(values) / self.sum()

    def by(self, sizes: Floats) -> "Groups":
        """The same, with rows also weighed by their sizes."""
        return Groups(self.number, self.count, self.weights * sizes)

    def among(self, rows: Indices) -> "Groups":
        """The same, with only those rows."""
        return Groups(self.number[rows], self.count, self.weights[rows])

    def within(self, values: Floats) -> Floats:
        """Each row's value less its group's mean; as it is in a group with no weight."""
        return values - or_zero(self.sum(values) / self._totals)[self.number]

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

        def summed(rows: Floats) -> Floats:
            return np.hstack([each.sum(rows) for each in others]) * units

        left = self.within(values)
        enough = _SOLVED * np.sqrt(self.weights @ values**2)
        if not np.linalg.norm(wanted := summed(left)) > enough:
            return left
        normal = LinearOperator((ends[-1],) * 2, lambda each: summed(fitted(each)), dtype=float)
        effects, failed = cg(normal, wanted, rtol=0, atol=enough, maxiter=_MOST_STEPS)
        return np.full(len(left), np.nan) if failed else left - fitted(effects)

    def variance(self, values: Floats) -> Floats:
        """The weighted variance of the values in each group."""
        return self.mean(self.within(values) ** 2)

    def quantiles(self, values: Floats, levels: Sequence[float]) -> Floats:
        """Levels x groups, interpolated as NumPy does by default."""
        ranked = Ranked.of(values, self.weights, self.number)
        return ranked.quantiles(np.arange(self.count), self.sum(), levels)

    @cached_property
    def _weighted(self) -> Callable[[Floats], Floats]:
        # A function that held `self` would make a cycle, and keep each draw's arrays after use.
        number, weights, count = self.number, self.weights, self.count
        if is_traced(weights) or len(number) < _MANY_ROWS:
            return lambda values: totals(number, weights * values, count)
        from scipy.sparse import coo_array  # slow to import

        # Its product is twice as fast as NumPy's sums by number, and lets other threads run.
        matrix = coo_array((weights, (number, np.arange(len(number)))), (count, len(number)))
        return lambda values: np.reshape(matrix @ values, count)

    @cached_property
    def _sum_of_weights(self) -> Floats:
        return self._weighted(np.ones(len(self.number)))

    @cached_property
    def _totals(self) -> Floats:
        return namespace(self.weights).where(self.sum() > 0, self.sum(), np.inf)


@dataclass(frozen=True)
class Table:
    """Figures for each group in each period and in all of them; then perhaps for all groups.

    They come as groups x periods, with those totals last. Only the cells' sums pass over the rows.
    """

    cells: Groups  # numbered by group, and within that by period
    periods: int
    pools_groups: bool

    def sum(self, values: Floats | None = None) -> Floats:
        """The weighted sum of the values; by default, of the weights."""
        return self.with_totals(self.cells.sum(values))

    def with_totals(self, of_cells: Floats) -> Floats:
        """From a sum for each cell."""
        return self._arranged(lambda line, count: totals(line, of_cells, count))

    def mean(self, values: Floats) -> Floats:
        """The weighted mean of the values."""
        return self.sum(values) / self.sum()

    def by(self, sizes: Floats) -> "Table":
        """The same, with rows also weighed by their sizes."""
        return Table(self.cells.by(sizes), self.periods, self.pools_groups)

    def ranked(self, values: Floats) -> Ranked:
        """For quantiles and percentiles."""
        return Ranked.of(values, self.cells.weights, self.cells.number)

    def quantiles(self, ranked: Ranked, levels: Sequence[float]) -> Floats:
        """A table for each level, interpolated as NumPy does by default."""
        weights = self.cells.sum()
        return self._arranged(
            lambda line, count: ranked.quantiles(line, totals(line, weights, count), levels)
        )

    def percentiles(self, ranked: Ranked, sizes: Floats, levels: Sequence[float]) -> Floats:
        """A table for each level: the least value up to which rows hold that share of the sizes."""
        held = self.cells.sum(sizes)
        return self._arranged(
            lambda line, count: ranked.percentiles(line, totals(line, held, count), sizes, levels)
        )

    def _arranged(self, figures: Callable[[Indices, int], Floats]) -> Floats:
        """`figures(line, count)` has a last axis for `count` lines, given each cell's line."""
        xp = namespace(self.cells.weights)
        group, period = np.divmod(np.arange(self.cells.count), self.periods)
        groupings = [(group, self.cells.count // self.periods), (0 * group, 1)]
        tables = []
        for own, count in groupings[: 1 + self.pools_groups]:
            yearly = figures(own * self.periods + period, count * self.periods)
            yearly = yearly.reshape(*yearly.shape[:-1], count, self.periods)
            tables.append(xp.concatenate([yearly, figures(own, count)[..., None]], axis=-1))
        return xp.concatenate(tables, axis=-2)
