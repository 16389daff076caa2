"""The bootstraps of many cells as one run: each draw has a value for every cell."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxprod.data.files.encoding import Record
from jaxprod.data.panels.panel import Floats
from jaxprod.engine.batching import Task, blocks_of, tasks_for
from jaxprod.engine.drawing import Drawn, Placement, kept_values, require_same_estimates, work_for
from jaxprod.engine.replay import Replay
from jaxprod.machine import Device, require_room
from jaxprod.replicate.runner import run_together
from jaxprod.replicate.schedule import Finished, check_placement, run_jobs, stored_runs
from jaxprod.replicate.sizing import Demand, check_batch_size
from jaxprod.replicate.store import Store
from jaxprod.replicate.weights import Scheme
from jaxprod.replicate.work import Numbers, Results

KIND = "grouped bootstrap"
_CHUNK = 1024


class Stored(NamedTuple):
    """What a store of these draws must find unchanged, and what it keeps to show them."""

    specification: Mapping[str, Any]
    context: Mapping[str, Any]


@dataclass
class _Block:
    """A job whose values are each cell's `kept_values` and status, cell after cell."""

    cells: list[tuple[Task, Floats, Scheme]]
    widths: list[int]
    batch_size: int | None
    expected: int = 0

    def expect(self, runs: int, devices: Sequence[Device]) -> int:
        """A chunk for each device is batch enough, since the cells share the solver's."""
        most = self.batch_size or _CHUNK * len(devices)
        self.expected = max(self.expected, min(runs, most))
        return self.expected

    def run(
        self, numbers: Numbers, devices: Sequence[Device], tick: Callable[[int], object] = int
    ) -> Results:
        works = [
            partial(work_for, task.model, task.sample, solution, scheme, task.sizes)
            for task, solution, scheme in self.cells
        ]
        demand = Demand(self.expect(len(numbers), devices), self.batch_size)
        results = run_together(works, numbers, devices, demand, tick)
        each = zip(results, self.widths, strict=True)
        values = np.hstack([np.column_stack([e.values[:, :n], 1.0 * e.status]) for e, n in each])
        return Results(values, np.zeros(len(numbers), np.int8))

    def release(self) -> None:
        """Do nothing, since a block keeps nothing on a device."""


def draw_cells(
    cells: Sequence[Replay], placement: Placement, stored: Callable[[], Stored] | None = None
) -> list[Drawn]:
    """For each cell, under its own scheme. All have the same number of draws."""
    if all(cell.given is not None for cell in cells):
        return [cell.run(placement) for cell in cells]
    batch_size, folder, client, progress, share = placement
    shard = check_placement(folder, client, share, progress)
    draws = cells[0].scheme.draws
    batch_size = check_batch_size(batch_size, draws)
    contexts = [cell.context() for cell in cells]
    widths = [kept_values(cell.solved, placement) for cell in cells]
    numbers = draws * sum(width + 1 for width in widths)
    require_room(24 * numbers, f"{draws:,} draws of {len(cells):,} cells", "Ask for fewer.")
    tasks = tasks_for([cell.model for cell in cells], [cell.selection.sample for cell in cells])
    blocks, store = blocks_of(tasks), None
    if folder is not None and stored is not None:
        specification, context = stored()
        # Every firm's influence in every cell would be most of the store, and only BCa needs it.
        light = [{k: v for k, v in each.items() if k != "influence"} for each in contexts]
        context = {**context, "cells": light, "blocks": blocks}
        store = Store.open(folder, KIND, specification, context, shard.chunk_size(draws, _CHUNK))
        require_same_estimates(store, store.manifest["context"]["cells"], contexts)
        blocks = store.manifest["context"]["blocks"]

    def member(number: int) -> tuple[Task, Floats, Scheme]:
        solution = np.asarray(cells[number].solved.inference.estimate.solution)
        return tasks[number], solution, cells[number].scheme

    jobs = [_Block(list(map(member, e)), [widths[n] for n in e], batch_size) for e in blocks]
    finished = run_jobs(
        jobs, draws, _CHUNK, store=store, client=client, shard=shard, progress=progress
    )
    return list(
        map(Replay.without_states, cells, _by_cell(contexts, widths, blocks, finished, draws))
    )


def stored_cell_draws(store: Store) -> list[Drawn]:
    """The draws that a store holds."""
    cells, blocks = (store.manifest["context"][name] for name in ("cells", "blocks"))
    contexts = [each | {"influence": np.full((1, len(each["names"])), np.nan)} for each in cells]
    widths = [len(each["names"]) for each in cells]
    return _by_cell(contexts, widths, blocks, stored_runs(store, len(blocks)), store.requested)


def _by_cell(
    contexts: list[Record],
    widths: list[int],
    blocks: list[list[int]],
    finished: list[Finished],
    draws: int,
) -> list[Drawn]:
    drawn = {}
    for block, (numbers, results) in zip(blocks, finished, strict=True):
        ends = np.cumsum([widths[number] + 1 for number in block])
        pieces = np.split(results.values.reshape(len(numbers), ends[-1]), ends[:-1], axis=1)
        for number, own in zip(block, pieces, strict=True):
            own_results = Results(own[:, :-1], own[:, -1].astype(np.int8))
            drawn[number] = Drawn(contexts[number], Finished(numbers, own_results), draws)
    return [drawn[number] for number in range(len(contexts))]
