"""Many fits at once: which cells share their programs, and solving those under `vmap`."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxprod.compiling import cache
from jaxprod.data.samples.padding import Ladder, Sizes, fewer_sizes, snug_sizes
from jaxprod.data.samples.sample import Sample
from jaxprod.engine import programs
from jaxprod.engine.model import Model
from jaxprod.engine.solving import Run, Solved, padded, padding_of, restored, solve, solve_data
from jaxprod.engine.structure import Structure
from jaxprod.machine import is_out_of_memory
from jaxprod.numerics import backend
from jaxprod.replicate.threads import as_finished, cpu_threads, in_this_context, serial_lapack

Result = TypeVar("Result")

# Programs for batches take longer to compile than fewer cells than this, or larger ones, gain.
_FEWEST_CELLS, _MOST_ROWS = 48, 2**14
_CPU_BATCH = 4
# Cells are solved, or sent to a worker, in blocks of up to so many cells, or rows.
_BLOCK_CELLS, _BLOCK_ROWS = 64, 2**17


class Task(NamedTuple):
    """One cell that is to be fitted."""

    model: Model
    sample: Sample
    sizes: Sizes | None = None  # what it is padded to, if it is one of many alike


def sharing_sizes(models: Sequence[Model], samples: Sequence[Sample]) -> list[Sample]:
    """Some take a larger cell's standard size, for their fits and for all that follows."""
    alike: defaultdict[Hashable, dict[int, Sizes]] = defaultdict(dict)
    for number, (model, sample) in enumerate(zip(models, samples, strict=True)):
        padding, bare = padding_of(model), Structure.of(model).model
        if padding is None or sample.one_series:
            continue
        if padding.ladder is not Ladder.CLOSE and not bare._draws_in_turn:  # rows cost these more
            alike[bare, padding.layout(sample)][number] = padding.sizes(sample)
    shared = list(samples)
    for own in alike.values():
        for number, sizes in zip(own, fewer_sizes(list(own.values())), strict=True):
            if sizes != own[number]:
                shared[number] = replace(samples[number], room=sizes)
    return shared


def tasks_for(models: Sequence[Model], samples: Sequence[Sample]) -> list[Task]:
    """Many cells of one standard size are padded only as far as the largest of them needs."""

    def kind(model: Model, sample: Sample) -> Hashable:
        padding = padding_of(model)
        if padding is None or sample.one_series or len(sample.firm) > _MOST_ROWS:
            return None
        return Structure.of(model).model, padding.sizes(sample)

    kinds = list(map(kind, models, samples))
    sizes = {
        each: snug_sizes(
            [sample for sample, own in zip(samples, kinds, strict=True) if own == each]
        )
        for each, count in Counter(kinds).items()
        if each is not None and count >= _FEWEST_CELLS
    }
    return list(map(Task, models, samples, map(sizes.get, kinds)))


def blocks_of(tasks: Sequence[Task]) -> list[list[int]]:
    """The tasks' numbers, in runs of neighbours."""
    blocks: list[list[int]] = []
    rows = 0
    for number, task in enumerate(tasks):
        rows += len(task.sample.firm)
        if not blocks or len(blocks[-1]) == _BLOCK_CELLS or rows > _BLOCK_ROWS:
            blocks.append([])
            rows = len(task.sample.firm)
        blocks[-1].append(number)
    return blocks


def solve_tasks(tasks: Sequence[Task]) -> Iterator[tuple[int, Solved | Exception]]:
    """As each is finished: its number, and what `solve` gave or raised."""
    left = dict(enumerate(tasks))
    alike: defaultdict[Hashable, dict[int, Sample]] = defaultdict(dict)
    for number, task in enumerate(tasks):
        if task.sizes is not None:
            larger = padded(task.model, task.sample, sizes=task.sizes)
            kind = Structure.of(task.model).model, task.sizes, jax.tree.structure(larger)
            alike[kind][number] = larger
    for samples in alike.values():
        model = Structure.of(tasks[next(iter(samples))].model).model
        with suppress(Exception):  # each is tried alone below, so that one cannot stop the rest
            solved = _in_batches_that_fit(model, list(samples.values()))
            for own, (number, larger) in zip(solved, samples.items(), strict=True):
                yield number, restored(own, tasks[number].model, tasks[number].sample, larger)
                del left[number]

    def alone(number: int) -> tuple[int, Solved | Exception]:
        try:
            return number, solve(tasks[number].model, tasks[number].sample)
        except Exception as error:  # a user's estimator can fail in any way
            return number, error

    # The largest go first, so that no core is left with one at the end.
    yield from as_finished(alone, sorted(left, key=lambda n: -len(tasks[n].sample.firm)))


def _in_batches_that_fit(model: Model, samples: list[Sample]) -> Iterator[Solved]:
    # An accelerator takes a whole block at once, and a block has fewer cells if they are large.
    in_a_block = min(_BLOCK_CELLS, -(-_BLOCK_ROWS // len(samples[0].firm)))
    size = _CPU_BATCH if backend.on_cpu() else in_a_block
    done = 0
    while done < len(samples):
        try:
            for members in _in_batches(model, samples[done:], size):
                yield from members
                done += len(members)
        except Exception as error:
            if size == 1 or not is_out_of_memory(error):
                raise
            size //= 2


def _in_batches(model: Model, samples: list[Sample], size: int) -> Iterator[list[Solved]]:
    compiled: dict[Hashable, cache.Program[object]] = {}

    def look_up(function: Callable[..., Result], static: Hashable, /, *given: object) -> Result:
        asked = function, static
        found = cache.program(programs.for_each, asked, *given, effort=cache.Effort.LIGHT)
        compiled[function] = found
        return cast(Result, found.results)

    def call(function: Callable[..., Result], _: Hashable, /, *given: object) -> Result:
        return cast(Result, jax.block_until_ready(compiled[function](*given)))

    def solve_batch(first: int, run: Run = call) -> Solved:
        members = [samples[min(first + each, len(samples) - 1)] for each in range(size)]
        batch = jax.tree.map(lambda *each: np.stack(each), *members)
        data = run(programs.prepare, model, batch)
        return solve_data(model, batch, data, run=run, ahead=run is look_up)

    def members_of(first: int) -> list[Solved]:
        batch = jax.device_get(solve_batch(first))._replace(solution=np.zeros(size, int))
        count = min(size, len(samples) - first)
        return [jax.tree.map(itemgetter(n), batch)._replace(solution=0) for n in range(count)]

    solve_batch(0, look_up)  # all of the programs compile side by side
    # One more than the cores, since each thread spends some of its time waiting for Python.
    with serial_lapack(), ThreadPoolExecutor(cpu_threads() + 1) as pool:
        # When it is interrupted, `map` drops the batches that have not begun.
        yield from pool.map(in_this_context(members_of), range(0, len(samples), size))
