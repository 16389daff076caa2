"""Going through a bootstrap's draws again, for what each implies about every row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from jaxprod.compiling import cache
from jaxprod.data.files.encoding import Record
from jaxprod.data.panels.panel import Floats
from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.engine import programs
from jaxprod.engine.drawing import (
    Drawn,
    Placement,
    context_of,
    run_bootstrap,
    sampling_weights,
    work_for,
)
from jaxprod.engine.model import Dependence, Model, Quantity
from jaxprod.engine.solving import Solved, padded, running
from jaxprod.engine.structure import Structure
from jaxprod.machine import usable_devices
from jaxprod.numerics import backend
from jaxprod.replicate.job import Job
from jaxprod.replicate.schedule import Finished
from jaxprod.replicate.weights import Scheme
from jaxprod.replicate.work import Numbers, Results

# From draws x the firms' weights and draws x their solutions, to draws x rows.
OfDraws: TypeAlias = Callable[[Floats, Floats], Floats]

_MOST_COLUMNS = 32
# A CPU is fastest with results that stay in its cache.
_CPU_ROWS, _ACCELERATOR_ROWS = 2**18, 2**23


@dataclass
class Replay:
    """What makes the draws of one bootstrap."""

    model: Model
    selection: Selection
    solved: Solved
    scheme: Scheme
    doubts: Sequence[str] = ()  # the fit's, which a store keeps
    given: Floats | None = None  # the parameters, if every draw keeps them
    _states: Floats | None = None

    def solutions(self, numbers: Numbers, params: Floats) -> Floats:
        """Of all the draws. A store has only parameters, so any state is then solved for again."""
        state = self.solved.inference.estimate.state
        if self.given is not None:
            return np.tile(self.solution, (len(numbers), 1))
        if state is None:
            return params
        if self._states is None:
            sample = self.selection.sample
            job = Job(partial(work_for, self.model, sample, self.solution, self.scheme))
            self._states = job.run(numbers, usable_devices()).values[:, params.shape[1] :]
        return self._states

    def without_states(self, drawn: Drawn) -> Drawn:
        """Its draws' parameters. Their states stay here, for the rows' quantities."""
        numbers, (values, status) = drawn.finished
        count = len(drawn.context["names"])
        if values.shape[1] <= count:
            return drawn
        self._states = values[:, count:]
        return drawn._replace(finished=Finished(numbers, Results(values[:, :count], status)))

    def context(self) -> Record:
        """What it takes to present the draws, beside their values."""
        context = context_of(self.model, self.selection.sample, self.solved, self.scheme)
        given = {} if self.given is None else {"params": self.given}
        return context | {"doubts": list(self.doubts)} | given

    def run(self, placement: Placement) -> Drawn:
        """The draws."""
        given = self.model, self.selection, self.solved, self.scheme
        if self.given is None:
            return self.without_states(run_bootstrap(*given, self.context(), placement))
        count = self.scheme.draws
        results = Results(np.tile(self.given, (count, 1)), np.zeros(count, np.int8))
        return Drawn(self.context(), Finished(np.arange(count), results), count)

    def firm_weights(self, numbers: Numbers) -> Floats:
        """Draws x the sample's firms, without their sampling weights."""
        weights = np.asarray(self.scheme.weights(numbers, self._room))
        return weights[:, : self.selection.sample.nfirms]

    @cached_property
    def _room(self) -> int:
        return padded(self.model, self.selection.sample).nfirms

    @property
    def solution(self) -> Floats:
        """That of the fit itself."""
        return np.asarray(self.solved.inference.estimate.solution)

    def around_solution(self, quantity: Quantity, sample: Sample) -> Floats | None:
        """The rows' values there, and then with each entry 1 higher; if they settle all draws."""
        bare, count = Structure.of(self.model).model, len(self.solution)
        if bare._dependence(quantity) is not Dependence.LINEAR or count > _MOST_COLUMNS:
            return None
        larger = padded(self.model, sample)
        at = partial(running(self.model, larger), programs.by_row, (bare, quantity), larger)
        points = self.solution + np.eye(1 + count, count, -1)
        return np.array([np.asarray(at(each))[: len(sample.firm)] for each in points])

    def by_row(self, quantity: Quantity, sample: Sample, count: int) -> OfDraws:
        """For batches of `count` draws, a power of 2. Masked rows may have joined the sample."""
        larger, rows = padded(self.model, sample), len(sample.firm)
        static = Structure.of(self.model).model, quantity
        sampled = sampling_weights(larger)
        larger = cache.on_devices(larger, usable_devices()[:1], split=False)
        if static[0]._dependence(quantity) is Dependence.STAGES:
            larger = replace(larger, stages=cache.run(programs.stages_for_rows, static, larger))
        room = (_CPU_ROWS if backend.on_cpu() else _ACCELERATOR_ROWS) // len(larger.firm)
        size = min(2 ** max(room.bit_length() - 1, 0), count)
        shapes = np.zeros((size, larger.nfirms)), np.zeros((size, len(self.solution)))
        program = partial(cache.program(programs.by_row_of_draws, static, larger, *shapes), larger)

        def values(weights: Floats, solutions: Floats) -> Floats:
            weights = sampled * np.pad(weights, ((0, 0), (0, larger.nfirms - weights.shape[1])))
            parts = map(program, *(np.split(each, count // size) for each in (weights, solutions)))
            return np.concatenate([np.asarray(each)[:, :rows] for each in parts])

        return values
