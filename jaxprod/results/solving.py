"""From a model and a sample to the numbers that a `Fit` presents."""

from typing import NamedTuple

import jax
import numpy as np

from jaxprod.data.panel import Floats
from jaxprod.data.sample import Sample
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.results import programs
from jaxprod.results.model import Model


class Solved(NamedTuple):
    """Everything that estimation gave, as host arrays."""

    estimate: Estimate
    influence: Floats  # firms x parameters
    factor: float  # the covariance's small-sample multiplier
    found: Solutions | None
    solution: int  # which of the distinct solutions this is


def solve(model: Model, sample: Sample, solution: int = 0) -> Solved:
    """Estimate at one of the solutions, by default the selection rule's."""
    weights, start = np.ones(sample.nfirms), np.zeros(len(model.parameter_names()))
    with jax.enable_x64(True):
        data = programs.prepare(model, sample)
        found = jax.device_get(programs.search(model, data, weights))
        if found is not None:
            start = found.params[found.distinct][solution] if solution else found.params[0]
        estimate, influence = jax.device_get(programs.estimate(model, data, weights, start))
        factor = float(programs.small_sample_factor(model, sample))
    return Solved(estimate, influence, factor, found, solution)
