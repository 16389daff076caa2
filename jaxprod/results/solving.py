"""From a model and a sample to the numbers that a `Fit` presents."""

from typing import NamedTuple

import jax
import numpy as np

from jaxprod.data.panel import Panel
from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection, select
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.inference import Inference
from jaxprod.results import programs
from jaxprod.results.model import Model


class Solved(NamedTuple):
    """Everything that estimation gave."""

    inference: Inference
    found: Solutions | None
    solution: int  # which of the distinct solutions this is


def rows_for(model: Model, panel: Panel) -> Selection:
    """The part of a panel that a model uses."""
    return select(panel, model.roles(), model.optional_roles(), model.fits_one_series)


def solve(model: Model, sample: Sample, solution: int = 0) -> Solved:
    """Estimate at one of the solutions, by default the selection rule's, as host arrays."""
    with jax.enable_x64(True):
        return jax.device_get(solve_data(model, sample, programs.prepare(model, sample), solution))


def solve_data(model: Model, sample: Sample, data: object, solution: int = 0) -> Solved:
    """`solve` for prepared data. It can be traced for the selection rule's solution."""
    found = programs.search(model, data, np.ones(sample.nfirms))
    start: jax.typing.ArrayLike = np.zeros(len(model.parameter_names()))
    if found is not None:
        start = programs.pick(found, solution)
    return Solved(programs.infer(model, sample, data, start), found, solution)
