"""A fit's moments at any point, as host arrays."""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np

from jaxprod.compiling import cache
from jaxprod.data.panels.panel import Floats
from jaxprod.data.samples.sample import Sample
from jaxprod.engine import programs
from jaxprod.engine.model import Model
from jaxprod.engine.solving import Solved, padded, running
from jaxprod.engine.structure import Structure
from jaxprod.numerics.conditions import Conditions


class MomentFunction:
    """Of a model that `HasMoments`. Points are given as moves away from the fit's own."""

    def __init__(self, model: Model, sample: Sample, solved: Solved) -> None:
        assert solved.found is not None
        self._model = Structure.of(model).model
        self._sample = padded(model, sample)
        self._found = solved.found
        self._solution = np.asarray(solved.inference.estimate.solution)
        self.unknowns = len(self._solution)
        self._run = running(model, self._sample)
        with cache.scope():
            self._data = self._run(programs.prepare, self._model, self._sample)

    def with_slopes(self, moves: Floats) -> Conditions:
        """As the screens have them. It is the fit's own program, so nothing is compiled."""
        return self._screening(self._solution, moves)

    def solutions_with_slopes(self, most: int) -> Conditions:
        """The same at the first distinct solutions of the search."""
        return self._screening(self._solutions[:most], 0 * self._solutions[:most])

    def at(self, moves: Floats) -> Conditions:
        """With the parameters' variance, and optimised for hundreds of calls."""
        return _in_batches(self._call, self._solution, moves, 1 + self.unknowns)

    def at_solutions(self, most: int) -> Conditions:
        """`at` the first distinct solutions of the search."""
        solutions = self._solutions[:most]
        return _in_batches(self._call, solutions, 0 * solutions, 1 + self.unknowns)

    @property
    def _solutions(self) -> Floats:
        return np.asarray(self._found.solution)[np.asarray(self._found.distinct)]

    def _screening(self, solutions: Floats, moves: Floats) -> Conditions:
        def call(solutions: Floats, moves: Floats, count: int) -> Conditions:
            arguments = self._sample, self._data, solutions, moves, np.arange(len(moves)) < count
            return self._run(programs.conditions, self._model, *arguments)[0]

        with cache.scope():
            return _in_batches(call, solutions, moves, len(self._found.distinct))

    @cached_property
    def _program(self) -> cache.Program[Conditions]:
        batch = np.empty((1 + self.unknowns, self.unknowns))
        shapes = self._sample, self._data, batch, batch
        return cache.program(programs.conditions_to_test, self._model, *shapes)

    def _call(self, solutions: Floats, moves: Floats, count: int) -> Conditions:
        return self._program(self._sample, self._data, solutions, moves)


def standardised(found: Conditions, number: int) -> tuple[Floats, Floats]:
    """The own moments and their slopes, turned so that they have unit variance."""
    assert found.slopes is not None
    own = found.own.shape[1]
    cov = np.nan_to_num(found.cov[number, :own, :own])
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    variances, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = variances > 1e-10
    turn = (axes[:, kept] / np.sqrt(variances[kept])).T / scale
    return turn @ found.own[number], turn @ found.slopes[number, :own]


def _in_batches(
    call: Callable[[Floats, Floats, int], Conditions], solutions: Floats, moves: Floats, size: int
) -> Conditions:
    """A program takes `size` points at a time. All are sent before the first is awaited."""
    solutions = np.broadcast_to(solutions, moves.shape)
    pending = []
    for first in range(0, len(moves), size):
        rows = np.minimum(first + np.arange(size), len(moves) - 1)
        pending.append(call(solutions[rows], moves[rows], len(moves) - first))
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(moves)], *pending)
