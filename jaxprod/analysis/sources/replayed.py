"""A bootstrap's draws gone through again, for each row's weight and quantities in them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxprod.analysis.sources.batches import Batch
from jaxprod.data.panels.panel import Floats, Indices, Panel
from jaxprod.engine.model import Quantity
from jaxprod.engine.replay import Replay
from jaxprod.replicate.threads import side_by_side
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.supplies import Supply

# From a draw's number in its batch to a quantity on the rows that one fit serves.
Piece: TypeAlias = Callable[[int], Floats]


class Pieces(NamedTuple):
    """What one fit says of a batch of draws."""

    weights: Floats  # draws x its firms
    values: dict[Quantity, Piece]
    params: Floats  # draws x those behind the values


class Replayed:
    """Some quantities on some of the panel's sorted rows, for batches of one size.

    Each fit gives its own rows, and a draw takes its own from those pieces laid end to end.
    """

    def __init__(
        self,
        boot: Bootstrap | GroupedBootstrap,
        panel: Panel,
        supplies: Mapping[int, Sequence[Supply]],
        wanted: Sequence[tuple[Quantity, int]],
        rows: Indices,
        size: int,
    ) -> None:
        """The `supplies` and the `wanted` are by how many periods ahead a row takes its window."""
        self._boot, self._wanted, self._size, self._rows = boot, wanted, size, len(rows)
        fits = [(ahead, each) for ahead, own in supplies.items() for each in own]
        self._aheads = [ahead for ahead, _ in fits]

        def prepared(fit: tuple[int, Supply]) -> Callable[[Indices], Pieces]:
            return pieces_of(boot, fit[1], [name for name, own in wanted if own == fit[0]], size)

        self._fits = side_by_side(prepared, fits, len(rows))
        self._places = {}
        for ahead, own in supplies.items():
            served = np.concatenate([each.places for each in own])
            places = np.full(len(panel._rows), len(served))  # a last entry is NaN
            places[served] = np.arange(len(served))
            self._places[ahead] = places[rows]

        # The panel's firms come first, for the rows that are in no fit's own sample.
        self._firms, firm = len(panel.firms), panel._firm.astype(np.intp)
        samples = [each.fit._selection.sample for _, each in fits]
        first = self._firms + np.cumsum([0, *(each.nfirms for each in samples)])
        for (_, each), start in zip(fits, first, strict=False):
            own_firm = np.asarray(each.joined.sample.firm)[each.positions[: each.inside]]
            firm[each.places[: each.inside]] = start + own_firm
        self._firm = firm[rows]
        self._others: float | None = None
        if all(each.inside == len(each.places) for _, each in fits):
            self._others = 0.0
        elif all(each.one_series for each in samples):  # periods are drawn
            self._others = 1.0

    def batch(self, places: Indices) -> Batch:
        """Those draws, which are no more than its size."""
        padded = np.resize(places, self._size)
        if self._others is None:
            assert self._boot._origin is not None
            others = self._boot._origin[1].scheme.for_panel(self._boot._numbers.to_numpy()[padded])
        else:
            others = np.broadcast_to(self._others, (self._size, self._firms))
        pieces = side_by_side(lambda each: each(padded), self._fits, self._rows)
        weights = [others, *(each.weights for each in pieces)]
        values = [
            [each.values[name] for each, n in zip(pieces, self._aheads, strict=True) if n == ahead]
            for name, ahead in self._wanted
        ]
        return Batch(places, self._rows, partial(self._draw, weights, values))

    def _draw(
        self, weights: list[Floats], values: list[list[Piece]], number: int
    ) -> tuple[Floats, list[Floats]]:
        arrays = []
        for pieces, (_, ahead) in zip(values, self._wanted, strict=True):
            own = [each(number) for each in pieces]
            own.append(np.full((1, *own[0].shape[1:]), np.nan))
            arrays.append(np.concatenate(own).take(self._places[ahead], axis=0))
        return np.concatenate([each[number] for each in weights]).take(self._firm), arrays


def pieces_of(
    whole: Bootstrap | GroupedBootstrap, supply: Supply, quantities: Sequence[Quantity], size: int
) -> Callable[[Indices], Pieces]:
    """A cell whose draw failed takes another's quantities. Its estimate would add no variance."""
    boot = whole if isinstance(whole, Bootstrap) else whole._boots[supply.number]
    assert boot._origin is not None
    replay, numbers, usable = boot._origin[1], boot._numbers.to_numpy(), boot._usable
    if not usable.any():
        fixed: dict[Quantity, Piece] = {
            name: ([supply.values(name)] * size).__getitem__ for name in quantities
        }
        params = np.tile(boot.params, (size, 1))
        return lambda places: Pieces(replay.firm_weights(numbers[places]), fixed, params)
    solutions, others = replay.solutions(numbers, boot._values), np.flatnonzero(usable)
    ways = {name: _quickest(replay, supply, name, size) for name in quantities}

    def pieces(places: Indices) -> Pieces:
        weights = solved = replay.firm_weights(numbers[places])
        if not usable[places].all():
            places = np.where(usable[places], places, others[places % len(others)])
            solved = replay.firm_weights(numbers[places])
        values = {name: way(solved, solutions[places]) for name, way in ways.items()}
        return Pieces(weights, values, boot._values[places])

    return pieces


def _quickest(
    replay: Replay, supply: Supply, quantity: Quantity, size: int
) -> Callable[[Floats, Floats], Piece]:
    """From a batch's weights and solutions. What is linear in those needs no program of its own."""
    if (around := replay.around_solution(quantity, supply.joined.sample)) is None:
        program = replay.by_row(quantity, supply.joined.sample, size)
        return lambda *given: supply.taken(quantity, program(*given)).__getitem__
    around = supply.taken(quantity, around)
    shape, columns = around.shape[1:], np.vstack([around[:1], around[1:] - around[0]])
    columns = columns.reshape(len(columns), -1)

    def linear(_: Floats, solutions: Floats) -> Piece:
        loadings = np.column_stack([np.ones(len(solutions)), solutions - replay.solution])
        return lambda number: np.dot(loadings[number], columns).reshape(shape)

    return linear
