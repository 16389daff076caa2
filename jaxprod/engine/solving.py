"""From a model and a panel to the numbers that a `Fit` presents."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import call
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxprod.compiling import cache
from jaxprod.data.doubts import doubts_about
from jaxprod.data.padding import Ladder, Padding
from jaxprod.data.panel import Floats, Panel
from jaxprod.data.sample import Sample
from jaxprod.data.selection import Selection, select
from jaxprod.engine import programs
from jaxprod.engine.model import Model
from jaxprod.engine.structure import Structure, is_built_in
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.inference import Inference

Result = TypeVar("Result")

# Up to this many rows, a pass over them is too quick to be worth optimising.
_FEW_ROWS = 2**16


class Solved(NamedTuple):
    """Everything that estimation gave."""

    inference: Inference
    found: Solutions | None
    solution: int  # which of the distinct solutions this is


class Run(Protocol):
    """A way to call a program: now, within a trace, or only to begin compiling it."""

    def __call__(
        self, function: Callable[..., Result], model: Model, /, *arguments: object
    ) -> Result: ...


def rows_for(model: Model, panel: Panel) -> Selection:
    """The part of a panel that a model uses."""
    selection = select(panel, model.roles(), model.optional_roles(), model.fits_one_series)
    variables = [name for names in model.roles().values() for name in names]
    return replace(selection, doubts=doubts_about(panel, variables, model._in_logs()))


def padding_of(model: Model) -> Padding | None:
    """None for a user's class that has not said that it allows any."""
    allowed = is_built_in(model) or vars(type(model)).get("allows_padding")
    return model._padding() if allowed else None


def padded(model: Model, sample: Sample) -> Sample:
    """What compiled programs are given. Its rows and firms begin with the sample's."""
    padding = padding_of(model)
    return sample if padding is None else padding.apply(sample, model.optional_roles())


def ahead(
    function: Callable[..., Result], model: Model, /, *arguments: object, effort: cache.Effort
) -> Result:
    """Begin to compile a program, and give the shapes of its results."""
    return cache.program(function, model, *arguments, effort=effort).results


def effort_for(model: Model, sample: Sample) -> cache.Effort:
    """For what runs once a fit on a padded sample."""
    padding = padding_of(model)
    iterates_on_rows = padding is None or padding.ladder in (Ladder.ROWS, Ladder.CLOSE)
    brief = len(sample.firm) <= _FEW_ROWS and not iterates_on_rows
    return cache.Effort.LEAST if brief else cache.Effort.USUAL


def solve(model: Model, sample: Sample, solution: int = 0, repeated: bool = False) -> Solved:
    """Estimate at one of the solutions, by default the selection rule's, as host arrays.

    A fit that is `repeated` many times is worth optimising.
    """
    structure, larger = Structure.of(model), padded(model, sample)
    effort = cache.Effort.USUAL if repeated else effort_for(model, larger)
    with cache.scope():
        # All of the programs compile side by side before the first runs.
        for way in (ahead, cache.run):
            run = partial(way, effort=effort)
            data = run(programs.prepare, structure.model, larger)
            solved = solve_data(structure.model, larger, data, solution, run)
        solved = jax.device_get(solved)

    def restored(inference: Inference) -> Inference:
        lengths = {larger.nfirms: sample.nfirms, len(larger.firm): len(sample.firm)}
        arrays = {
            name: values[: lengths.get(len(values))] if np.ndim(values) else values
            for name, values in inference.arrays.items()
        }
        return inference._replace(
            influence=inference.influence[: sample.nfirms],
            tests=structure.with_names(inference.tests),
            arrays=arrays,
            unrestricted=inference.unrestricted and restored(inference.unrestricted),
        )

    return solved._replace(inference=restored(solved.inference), solution=solution)


def solve_data(
    model: Model, sample: Sample, data: object, solution: int = 0, run: Run = call
) -> Solved:
    """`solve` for prepared data. It can be traced for the selection rule's solution."""
    if on_sums(model):
        found = run(programs.search_sums, model, run(programs.reduce, model, sample, data))
    else:
        found = run(programs.search, model, sample, data)
    inference = run(programs.infer_found, model, sample, data, found, np.int64(solution))
    return Solved(inference, found, solution)


def on_sums(model: Model) -> bool:
    """Whether its search and its draws' solver are programs of their own, for any size of panel.

    A user's subclass may have a `search` or a `draw` of its own, and those must run.
    """
    return is_built_in(model) and model._reduces_to_sums


def by_row(model: Model, quantity: programs.Quantity, sample: Sample, solution: Floats) -> Floats:
    """A quantity for each row of the sample."""
    larger, static = padded(model, sample), (Structure.of(model).model, quantity)
    values = cache.run(programs.by_row, static, larger, solution, effort=effort_for(model, larger))
    return np.asarray(values)[: len(sample.firm)]


def criterion_at(model: Model, sample: Sample, solution: Floats, points: Floats) -> Floats:
    """What the search minimises, at each row of `points`."""
    bare, larger = Structure.of(model).model, padded(model, sample)
    with cache.scope():
        data = cache.run(programs.prepare, bare, larger, effort=effort_for(model, larger))
        return np.asarray(cache.run(programs.surface, bare, data, solution, points))


def on_any_rows(
    function: Callable[..., Result],
    model: Model,
    sample: Sample,
    *arguments: object,
) -> Result:
    """`function(sample, *arguments)` of the model's padded sample, as host arrays."""
    larger = padded(model, sample)
    values = cache.run(programs.apply, function, larger, *arguments, effort=cache.Effort.LEAST)
    return jax.tree.map(lambda each: np.asarray(each)[: len(sample.firm)], values)
