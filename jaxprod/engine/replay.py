"""Going through a bootstrap's draws again, for what each implies about every row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxprod.compiling import cache
from jaxprod.data.panel import Floats
from jaxprod.data.selection import Selection
from jaxprod.engine import programs
from jaxprod.engine.drawing import work_for
from jaxprod.engine.model import Model
from jaxprod.engine.solving import Solved, padded
from jaxprod.engine.structure import Structure
from jaxprod.replicate.batches import Numbers
from jaxprod.replicate.job import Job
from jaxprod.replicate.weights import Scheme

_BATCH_ROWS, _LARGEST_BATCH = 2**21, 128


@dataclass
class Replay:
    """What makes the draws of one bootstrap."""

    model: Model
    selection: Selection
    solved: Solved
    scheme: Scheme
    _states: Floats | None = field(default=None, init=False)

    def rows(
        self, quantities: Sequence[programs.Quantity], numbers: Numbers, params: Floats
    ) -> Iterator[tuple[Floats, list[Floats]]]:
        """For each of the usable draws: every row's weight, and the quantities on those rows."""
        sample, count = padded(self.model, self.selection.sample), len(self.selection.rows)
        solutions, firm = self._solutions(numbers, params), np.asarray(self.selection.sample.firm)
        size = int(np.clip(_BATCH_ROWS // len(sample.firm), 1, _LARGEST_BATCH))
        shapes = sample, np.empty((size, sample.nfirms)), np.empty((size, solutions.shape[1]))
        model = Structure.of(self.model).model
        by_row = [cache.program(programs.by_row_of_draws, (model, q), *shapes) for q in quantities]
        for first in range(0, len(numbers), size):
            own = np.arange(first, min(first + size, len(numbers)))
            batch = np.resize(own, size)
            weights = np.asarray(self.scheme.weights(numbers[batch], sample.nfirms))
            values = [np.asarray(each(sample, weights, solutions[batch])) for each in by_row]
            for draw in range(len(own)):
                yield weights[draw, firm], [each[draw, :count] for each in values]

    def _solutions(self, numbers: Numbers, params: Floats) -> Floats:
        """Draws keep only their parameters, so a model with a state has them solved again, once."""
        state = self.solved.inference.estimate.state
        if state is None:
            return params
        if self._states is None:
            arguments = self.model, self.selection.sample, np.asarray(state), self.scheme
            job = Job(
                lambda: work_for(*arguments)._replace(function=programs.draw_solution, reduce=None)
            )
            self._states = job.run(numbers, jax.local_devices()).values
        return self._states
