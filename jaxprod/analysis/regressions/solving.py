"""A design's regressions, for each group and for all rows, as compiled programs."""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxprod.analysis.regressions.design import Design
from jaxprod.analysis.regressions.effects import EffectSet, is_nested, needed, weakly_linked
from jaxprod.analysis.sources.batches import Batch
from jaxprod.compiling import cache
from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.data.samples.padding import rung
from jaxprod.machine import usable_devices
from jaxprod.numerics import backend
from jaxprod.numerics.within import Clusters, Effects, Problem, Shape, regressions
from jaxprod.replicate.threads import side_by_side

Number = TypeVar("Number", bound=np.generic)

# Draws go together, up to so many of them or of their rows' values.
_MOST_DRAWS, _CPU_VALUES, _ACCELERATOR_VALUES = 16, 2**20, 2**25
# A tile holds about this share of a group's rows, within these limits.
_TILES_A_GROUP, _SMALLEST_TILE, _LARGEST_TILE = 16, 32, 512
_FEW_ROWS = 2**14


class Split:
    """The design's rows, in groups that have a regression each.

    Attributes:
        group: That of each row, below `count`.
        effects: The sets that are needed, with levels of their own in each group.
        pools: Whether a draw's slopes end with those of all rows, under those same effects.
    """

    def __init__(self, design: Design, group: Indices, count: int, pools: bool = False) -> None:
        self.group, self.count, self.pools = group, count, pools
        self.effects = needed([each.on(np.arange(len(group)), group) for each in design.effects])
        tile = rung(len(group) // count // _TILES_A_GROUP, _SMALLEST_TILE, 1)
        tile = min(tile, _LARGEST_TILE)
        tiles = -(-np.bincount(group, minlength=count) // tile)
        order = np.argsort(group, kind="stable")
        first = tile * (np.cumsum(tiles) - tiles) - np.searchsorted(group[order], np.arange(count))
        self._place = np.empty(len(group), np.intp)
        self._place[order] = first[group[order]] + np.arange(len(group))
        self._length = tile * rung(
            int(tiles.sum()), 2048 // tile, steps=2 if len(group) <= _FEW_ROWS else 8
        )

        columns, varies = design.columns, np.isin(range(len(design.columns)), list(design.varying))
        centre, spreads = columns.mean(axis=1, keepdims=True), columns.std(axis=1, keepdims=True)
        # A constant becomes exactly 0, and so is not identified.
        self._scale = np.where(np.ptp(columns, axis=1, keepdims=True) > 0, spreads, np.inf)
        self._shape = Shape(design.endogenous, tuple(varies.tolist()), rung(count, 1), pools)
        of_tile = np.repeat(np.arange(count), tiles)
        problem = (
            list(map(self._padded, self.effects)),
            self._clusters(),
            self._spread((columns - centre)[~varies] / self._scale[~varies]),
            np.pad(of_tile, (0, self._length // tile - len(of_tile))),
            centre[varies],
            self._scale[varies],
        )
        self._problem = Problem(*cache.on_devices(problem, usable_devices()[:1], split=False))  # type: ignore[arg-type]
        # A place without a row takes any row's values, and no weight.
        self._row = self._spread(np.flatnonzero(design.rows))
        self._weights = self._spread(design.weights * design.source.weights(design.rows))

    def solve(self, weights: Sequence[Floats], varying: Sequence[Sequence[Floats]]) -> Floats:
        """Draws x groups x slopes, from the weights and varying columns on all the panel's rows."""
        own = np.empty((len(weights), self._length))
        columns = np.empty((len(weights), len(varying[0]), self._length))
        for draw, given in enumerate(zip(weights, varying, strict=True)):
            for values, out in zip((given[0], *given[1]), (own[draw], *columns[draw]), strict=True):
                values.take(self._row, out=out, mode="clip")
        own *= self._weights
        return self._run(self._shape, own, columns)[0]

    def estimate(self, varying: Floats) -> tuple[Floats, Floats]:
        """Groups x slopes under the fit itself, and rows x what effects leave of each column."""
        shape = self._shape._replace(keeps_rows=True, pools_groups=False)
        slopes, left = self._run(shape, self._weights[None], self._spread(varying)[None])
        scale = np.nan_to_num(self._scale.T, posinf=0)
        return slopes[0], np.asarray(left)[0].T[self._place] * scale

    def _run(self, shape: Shape, weights: Floats, varying: Floats) -> tuple[Floats, object]:
        is_brief = shape.keeps_rows and self._length <= _FEW_ROWS
        effort = cache.Effort.LEAST if is_brief else cache.Effort.USUAL
        slopes, left = cache.run(regressions, shape, self._problem, weights, varying, effort=effort)
        units = (
            np.nan_to_num(self._scale[0], posinf=0) / self._scale[1 : 1 + len(shape.endogenous), 0]
        )
        return np.asarray(slopes)[:, [*range(self.count), *[-1] * shape.pools_groups]] * units, left

    def _clusters(self) -> Clusters | None:
        cluster = weakly_linked(*self.effects[:2]) if len(self.effects) > 1 else None
        if cluster is None:
            return None
        crossed = self.effects[0].on(np.arange(len(cluster)), cluster).level
        return Clusters(*(self._padded(EffectSet((), each)) for each in (cluster, crossed)))

    def _padded(self, effects: EffectSet) -> Effects:
        count = rung(int(effects.level.max()) + 1, self._length // 16)
        trend = effects.trend
        if trend is not None:
            trend = self._spread(trend - trend.mean() * effects.has_intercepts)
        level = self._spread(effects.level.astype(np.int32))
        return Effects(level, trend, count, effects.has_intercepts)  # type: ignore[arg-type]

    def _spread(self, values: NDArray[Number]) -> NDArray[Number]:
        """Along the last axis, from the rows to their places in the tiles."""
        padded = np.zeros((*values.shape[:-1], self._length), values.dtype)
        padded[..., self._place] = values
        return padded


def splits_of(design: Design) -> list[Split]:
    """By group, if there are groups; and then all rows together."""
    source = design.source
    group = source.group[design.rows]
    together = Split(design, 0 * group, 1)
    if source.groups is None:
        return [together]
    is_within = all(is_nested(each.level, group) for each in together.effects)
    return [Split(design, group, source.group_count, is_within), together]


def drawn_slopes(design: Design, splits: list[Split]) -> Floats:
    """Draws x the slopes of each group and then of all. NaN for a draw that failed."""
    source, variables, read = design.source, design.variables, list(design.varying.values())
    width = sum(each.count for each in splits) * len(design.names)
    found = np.full((source.draw_count, width), np.nan)
    splits = splits[:1] if splits[0].pools else splits
    room = (_CPU_VALUES if backend.on_cpu() else _ACCELERATOR_VALUES) // design.columns.size
    size = min(2 ** max(room.bit_length() - 1, 0), _MOST_DRAWS)
    assert source.covering is not None
    wanted = variables.wanted(read) or [source.covering]

    def solved(batch: Batch, first: int) -> None:
        numbers = np.arange(first, min(first + size, len(batch.places)))
        weights, varying = [], []
        for own, arrays in map(batch.assemble, np.resize(numbers, size).tolist()):
            quantities = dict(zip(wanted, arrays, strict=True))
            weights.append(own)
            varying.append([variables.values(each, quantities).values for each in read])
        slopes = np.hstack([each.solve(weights, varying) for each in splits])
        found[batch.places[numbers]] = slopes.reshape(size, -1)[: len(numbers)]

    with cache.scope(), np.errstate(divide="ignore", invalid="ignore"):
        for batch in source.draws(wanted, np.ones(len(design.rows), bool)):
            side_by_side(partial(solved, batch), range(0, len(batch.places), size), batch.rows)
    return found
