"""From a model and a sample to the numbers that a `Fit` presents."""

import time
from collections.abc import Callable
from dataclasses import replace
from operator import call
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxprod.data.doubts import doubts_about
from jaxprod.data.panel import Panel
from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection, select
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.inference import Inference
from jaxprod.replicate.code_space import make_room
from jaxprod.replicate.compiling import ahead, outermost
from jaxprod.results import programs
from jaxprod.results.model import Model

# A quicker fit has compiled next to nothing, and looking for room would slow it.
_COMPILING_SECONDS = 0.2


class Solved(NamedTuple):
    """Everything that estimation gave."""

    inference: Inference
    found: Solutions | None
    solution: int  # which of the distinct solutions this is


def rows_for(model: Model, panel: Panel) -> Selection:
    """The part of a panel that a model uses."""
    selection = select(panel, model.roles(), model.optional_roles(), model.fits_one_series)
    variables = [name for names in model.roles().values() for name in names]
    return replace(selection, doubts=doubts_about(panel, variables, model._in_logs()))


def solve(model: Model, sample: Sample, solution: int = 0) -> Solved:
    """Estimate at one of the solutions, by default the selection rule's, as host arrays."""
    began = time.perf_counter()
    with jax.enable_x64(True):
        solve_ahead(model, sample)
        data = outermost(programs.prepare, model, sample)
        solved = jax.device_get(solve_data(model, sample, data, solution, outermost))
    if time.perf_counter() - began > _COMPILING_SECONDS:
        make_room()
    return solved


def solve_ahead(model: Model, sample: Sample) -> Solved:
    """Begin to compile all that `solve` needs, and give the shapes of its results."""
    return solve_data(model, sample, ahead(programs.prepare, model, sample), run=ahead)


def solve_selection(model: Model, selection: Selection, solution: int = 0) -> Solved:
    """`solve`, with any padding taken off the results."""
    solved, sample = solve(model, selection.traced, solution), selection.sample

    def trimmed(inference: Inference) -> Inference:
        rows = len(selection.traced.firm)
        arrays = {
            name: values[: len(sample.firm)] if np.shape(values)[:1] == (rows,) else values
            for name, values in inference.arrays.items()
        }
        inner = inference.unrestricted and trimmed(inference.unrestricted)
        influence = inference.influence[: sample.nfirms]
        return inference._replace(influence=influence, arrays=arrays, unrestricted=inner)

    return solved._replace(inference=trimmed(solved.inference))


def solve_data(
    model: Model, sample: Sample, data: object, solution: int = 0, run: Callable[..., Any] = call
) -> Solved:
    """`solve` for prepared data. It can be traced for the selection rule's solution."""
    found = run(programs.search, model, data, np.ones(sample.nfirms))
    inference = run(programs.infer_found, model, sample, data, found, np.int64(solution))
    return Solved(inference, found, solution)
