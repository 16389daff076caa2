"""Getting many cells' fits done: from a store, on this machine, or on a cluster."""

import time
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from operator import itemgetter

from tqdm import tqdm

from jaxprod.compiling import cache
from jaxprod.engine.batching import Task, blocks_of, solve_tasks
from jaxprod.engine.encoding import decode_several, encode_several
from jaxprod.engine.solving import Solved
from jaxprod.errors import PendingError
from jaxprod.machine import Device
from jaxprod.replicate.cluster import run_on_cluster
from jaxprod.replicate.shards import WHOLE, Shard
from jaxprod.replicate.store import Chunk, Store
from jaxprod.replicate.termination import postponed_termination
from jaxprod.replicate.work import Numbers

Outcomes = list[Solved | Exception]

_SECONDS_UNSTORED = 2


@dataclass(frozen=True)
class _Block:
    """Some cells, as one job for a worker."""

    tasks: list[Task]

    def run(self, numbers: Numbers, devices: Sequence[Device]) -> Outcomes:
        with cache.scope():
            return [each for _, each in sorted(solve_tasks(self.tasks), key=itemgetter(0))]


def solve_cells(
    tasks: Mapping[int, Task],
    store: Store | None,
    client: object,
    progress: bool | None,
    shard: Shard = WHOLE,
) -> dict[int, Solved | Exception]:
    """For each numbered task. A store keeps all but those that raised an error."""
    done = _stored(store, tasks)
    # With more shards than cells, some do the same one, so that each has a result to give.
    mine = list(tasks)[shard.place % max(len(tasks), 1) :: shard.total]
    left = [number for number in mine if number not in done]
    blocks = [[left[n] for n in block] for block in blocks_of([tasks[number] for number in left])]
    hidden = None if progress is None else not progress
    unstored: dict[int, Solved] = {}

    def keep() -> None:
        if store is not None and unstored:
            records, arrays = encode_several(list(unstored.values()))
            store.write_record(min(unstored), {"cells": list(unstored), "fits": records}, arrays)
        unstored.clear()

    with (
        tqdm(total=len(mine), initial=len(mine) - len(left), unit="cell", disable=hidden) as bar,
        postponed_termination(store is not None and client is None) as end_if_asked,
        cache.scope(),
    ):
        jobs = [_Block([tasks[number] for number in block]) for block in blocks]
        due = time.monotonic() + _SECONDS_UNSTORED
        try:
            with closing(_compute(jobs, client)) as finished:
                for block, place, outcome in finished:
                    number = blocks[block][place]
                    done[number] = outcome
                    if isinstance(outcome, Solved):
                        unstored[number] = outcome
                    bar.update()
                    # The next cell of a cluster may be long in coming.
                    ends_block = client is not None and number == blocks[block][-1]
                    if ends_block or time.monotonic() > due:
                        keep()
                        end_if_asked()
                        due = time.monotonic() + _SECONDS_UNSTORED
        finally:  # also at Ctrl-C
            keep()
    if len(done) < len(tasks):
        done = _stored(store, tasks) | done
    pending = PendingError("Another shard has yet to fit this cell.")
    return {number: done.get(number, pending) for number in tasks}


def _stored(store: Store | None, tasks: Mapping[int, Task]) -> dict[int, Solved | Exception]:
    done: dict[int, Solved | Exception] = {}
    for header, arrays in store.read_records() if store else ():
        solved = zip(header["cells"], decode_several(header["fits"], arrays), strict=True)
        done |= {number: each for number, each in solved if number in tasks}
    return done


def _compute(jobs: list[_Block], client: object) -> Generator[tuple[int, int, Solved | Exception]]:
    """Each cell as it is finished, by its block and its place in that."""
    if client is None:
        for block, job in enumerate(jobs):
            yield from ((block, *each) for each in solve_tasks(job.tasks))
        return
    chunks = [Chunk(part, 0, len(job.tasks)) for part, job in enumerate(jobs)]
    for chunk, outcomes in run_on_cluster(client, jobs, chunks):
        yield from ((chunk.part, *each) for each in enumerate(outcomes))
