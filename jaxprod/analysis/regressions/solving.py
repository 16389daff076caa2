"""A design's regressions, for each group and for all rows, as compiled programs."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from jaxprod.analysis.regressions.design import Design
from jaxprod.analysis.regressions.effects import EffectSet, needed
from jaxprod.compiling import cache
from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.data.samples.padding import rung
from jaxprod.numerics.within import TILE, Effects, Problem, Shape, regressions

# Draws go together, up to so many of them or of their rows' values.
_MOST_DRAWS, _BATCH_VALUES = 16, 2**21
_FEW_ROWS = 2**14


class Split:
    """The design's rows, in groups that have a regression each.

    Attributes:
        group: That of each row, below `count`.
        effects: The sets that are needed, with levels of their own in each group.
    """

    def __init__(self, design: Design, group: Indices, count: int) -> None:
        self.group, self.count = group, count
        self.effects = needed([each.on(np.arange(len(group)), group) for each in design.effects])
        tiles = -(-np.bincount(group, minlength=count) // TILE)
        order = np.argsort(group, kind="stable")
        first = np.searchsorted(group[order], np.arange(count))
        self._place = np.empty(len(group), np.intp)
        self._place[order] = (TILE * (np.cumsum(tiles) - tiles) - first)[group[order]] + np.arange(
            len(group)
        )
        self._length = TILE * rung(int(tiles.sum()), 64, steps=2)

        columns, varies = design.columns, np.isin(range(len(design.columns)), list(design.varying))
        spreads = columns.std(axis=1, keepdims=True)
        self._centre = columns.mean(axis=1, keepdims=True)
        # A constant becomes exactly 0, and so is not identified.
        self._scale = np.where(np.ptp(columns, axis=1, keepdims=True) > 0, spreads, np.inf)
        self._varies = varies
        self._shape = Shape(design.endogenous, tuple(varies.tolist()), rung(count, 1))
        of_tile = np.repeat(np.arange(count), tiles)
        self._problem = Problem(
            list(map(self._padded, self.effects)),
            self._spread((columns - self._centre)[~varies] / self._scale[~varies]).T,  # type: ignore[arg-type]
            np.pad(of_tile, (0, self._length // TILE - len(of_tile))),  # type: ignore[arg-type]
        )

    def solve(self, weights: Floats, varying: Floats) -> Floats:
        """Draws x groups x slopes, from draws x rows and draws x the varying columns x rows."""
        return self._run(self._shape, weights, varying)[0]

    def estimate(self, weights: Floats, varying: Floats) -> tuple[Floats, Floats]:
        """The same for one weighting, and rows x what the effects leave of each column."""
        slopes, left = self._run(
            self._shape._replace(keeps_rows=True), weights[None], varying[None]
        )
        return slopes[0], np.asarray(left)[self._place, 0] * np.nan_to_num(self._scale.T, posinf=0)

    def _run(self, shape: Shape, weights: Floats, varying: Floats) -> tuple[Floats, object]:
        standard = (varying - self._centre[self._varies]) / self._scale[self._varies]
        is_brief = shape.keeps_rows and self._length <= _FEW_ROWS
        effort = cache.Effort.LEAST if is_brief else cache.Effort.USUAL
        given = self._problem, self._spread(weights), self._spread(standard)
        slopes, left = cache.run(regressions, shape, *given, effort=effort)
        units = (
            np.nan_to_num(self._scale[0], posinf=0) / self._scale[1 : 1 + len(shape.endogenous), 0]
        )
        return np.asarray(slopes)[:, : self.count] * units, left

    def _padded(self, effects: EffectSet) -> Effects:
        count = rung(int(effects.level.max()) + 1, self._length // 16)
        trend = effects.trend
        if trend is not None:
            trend = self._spread(trend - trend.mean() * effects.has_intercepts)
        level = self._spread(effects.level.astype(np.int32))
        return Effects(level, trend, count, effects.has_intercepts)  # type: ignore[arg-type]

    def _spread(self, values: Floats) -> Floats:
        """Along the last axis, from the rows to their places in the tiles."""
        padded = np.zeros((*values.shape[:-1], self._length), values.dtype)
        padded[..., self._place] = values
        return padded


def splits_of(design: Design) -> list[Split]:
    """By group, if there are groups; and then all rows together."""
    source = design.source
    group = source.group[design.rows]
    together = Split(design, 0 * group, 1)
    return (
        [together]
        if source.groups is None
        else [Split(design, group, source.group_count), together]
    )


def drawn_slopes(design: Design, splits: list[Split]) -> Floats:
    """Draws x the slopes of each group and then of all. NaN for a draw that failed."""
    count = design.source.draw_count
    found = np.full((count, sum(each.count for each in splits) * len(design.names)), np.nan)
    size = int(
        np.clip(2 ** int(np.log2(max(_BATCH_VALUES / design.columns.size, 1))), 1, _MOST_DRAWS)
    )
    draws = _draws(design)
    with cache.scope():
        while batch := list(islice(draws, size)):
            places = [each[0] for each in batch]
            batch += [batch[-1]] * (size - len(batch))
            weights, varying = (np.array([each[part] for each in batch]) for part in (1, 2))
            slopes = np.hstack([each.solve(weights, varying) for each in splits])
            found[places] = slopes.reshape(size, -1)[: len(places)]
    return found


def _draws(design: Design) -> Iterator[tuple[int, Floats, Floats]]:
    """A row has no weight in a draw that leaves one of its variables undefined."""
    source, variables, rows = design.source, design.variables, design.rows
    read = list(design.varying.values())
    assert source.covering is not None
    wanted = variables.wanted(read) or [source.covering]
    own = design.weights * source.weights(rows)
    for place, weights, arrays in source.draws(wanted):
        quantities = dict(zip(wanted, arrays, strict=True))
        values = [variables.values(each, quantities).values[rows] for each in read]
        varying = np.reshape(values, (len(read), len(own)))
        unknown = np.isnan(varying)
        yield place, weights[rows] * own * ~unknown.any(axis=0), np.where(unknown, 0, varying)
