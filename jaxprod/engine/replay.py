"""Going through a bootstrap's draws again, for what each implies about every row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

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
from jaxprod.engine.model import Model
from jaxprod.engine.solving import Solved, padded
from jaxprod.engine.structure import Structure
from jaxprod.machine import usable_devices
from jaxprod.replicate.job import Job
from jaxprod.replicate.schedule import Finished
from jaxprod.replicate.weights import Scheme
from jaxprod.replicate.work import Numbers, Results, Work

_BATCH_ROWS = 2**21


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
        """Of all the draws. They keep only parameters, so any state is solved for again, once."""
        state = self.solved.inference.estimate.state
        if self.given is not None:
            return np.tile(self.solved.inference.estimate.solution, (len(numbers), 1))
        if state is None:
            return params
        if self._states is None:
            job = Job(partial(self._work_for_states, np.asarray(state)))
            self._states = job.run(numbers, usable_devices()).values
        return self._states

    def context(self) -> Record:
        """What it takes to present the draws, beside their values."""
        context = context_of(self.model, self.selection.sample, self.solved, self.scheme)
        given = {} if self.given is None else {"params": self.given}
        return context | {"doubts": list(self.doubts)} | given

    def run(self, placement: Placement) -> Drawn:
        """The draws."""
        given = self.model, self.selection, self.solved, self.scheme
        if self.given is None:
            return run_bootstrap(*given, self.context(), placement)
        count = self.scheme.draws
        results = Results(np.tile(self.given, (count, 1)), np.zeros(count, np.int8))
        return Drawn(self.context(), Finished(np.arange(count), results), count)

    def _work_for_states(self, state: Floats) -> Work:
        work = work_for(self.model, self.selection.sample, state, self.scheme)
        return work._replace(function=programs.draw_solution, preparation=None)

    def firm_weights(self, numbers: Numbers) -> Floats:
        """Draws x the sample's firms, without their sampling weights."""
        room = padded(self.model, self.selection.sample).nfirms
        return np.asarray(self.scheme.weights(numbers, room))[:, : self.selection.sample.nfirms]

    def by_row(
        self, quantity: programs.Quantity, sample: Sample, weights: Floats, solutions: Floats
    ) -> Floats:
        """Draws x rows of the fit's sample, which masked rows may have joined."""
        larger = padded(self.model, sample)
        count = len(weights)
        size = min(2 ** max((_BATCH_ROWS // len(larger.firm)).bit_length() - 1, 0), count)
        weights = np.pad(weights, ((0, 0), (0, larger.nfirms - weights.shape[1])))
        weights = weights * sampling_weights(larger)
        static = Structure.of(self.model).model, quantity
        program = cache.program(
            programs.by_row_of_draws, static, larger, weights[:size], solutions[:size]
        )
        batches = [
            np.resize(np.arange(first, count)[:size], size) for first in range(0, count, size)
        ]
        values = [np.asarray(program(larger, weights[own], solutions[own])) for own in batches]
        return np.concatenate([each[:, : len(sample.firm)] for each in values])[:count]
