"""Many runs of an iterative function, in batches of one fixed shape."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled
from numpy.typing import NDArray
from tqdm.auto import tqdm

from jaxprod.numerics.solver import MAX_STEPS
from jaxprod.numerics.status import Status

# A batch runs until its slowest member ends, so the few slow runs are set aside and done together.
_STEP_BUDGETS = (11, 28, MAX_STEPS)
_CPU_BATCH, _ACCELERATOR_BATCH = 256, 4096
_CPU_BATCH_BYTES = 2**28
_MOST_THREADS = 8

Numbers = NDArray[np.int64]
Results = tuple[NDArray[np.float64], NDArray[np.int8]]
Batch = Callable[[Numbers, int], tuple[Array, Array]]


class Plan(NamedTuple):
    """A compiled batch, its size, and how many of them run at once."""

    compiled: Compiled
    size: int
    threads: int


def plan_batches(compile_for: Callable[[int], Compiled], size: int | None) -> Plan:
    """Compile for batches of `size`, or of the usual size as far as memory allows."""
    compiled, size = _fit_memory(compile_for) if size is None else (compile_for(size), size)
    return Plan(compiled, size, _thread_count(compiled))


def _fit_memory(compile_for: Callable[[int], Compiled]) -> tuple[Compiled, int]:
    on_cpu = jax.default_backend() == "cpu"
    size = _CPU_BATCH if on_cpu else _ACCELERATOR_BATCH
    device_bytes = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    budget = max(_CPU_BATCH_BYTES, device_bytes // 8)
    compiled = compile_for(size)
    needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
    if needed <= budget:
        return compiled, size
    size = max(1, size * budget // needed)
    return compile_for(size), size


def run_in_passes(
    batch: Batch, count: int, width: int, plan: Plan, progress: bool | None
) -> Results:
    """The count x width values of runs 0 .. count - 1, and their statuses.

    `batch(numbers, max_steps)` does `plan.size` runs. One that has not converged starts afresh
    in the next pass, so no result depends on the budgets. A `progress` of None shows a bar only
    on a terminal.
    """
    values, status = np.empty((count, width)), np.empty(count, np.int8)
    pending = np.arange(count)
    hidden = None if progress is None else not progress
    with tqdm(total=count, unit="draw", disable=hidden) as bar:
        for budget in _STEP_BUDGETS:
            for numbers, results in _batches(batch, pending, budget, plan):
                values[numbers], status[numbers] = results
                unfinished = (status[numbers] == Status.NOT_CONVERGED) & (budget < MAX_STEPS)
                bar.update(int((~unfinished).sum()))
            pending = pending[status[pending] == Status.NOT_CONVERGED]
    return values, status


def _batches(
    batch: Batch, numbers: Numbers, budget: int, plan: Plan
) -> Iterator[tuple[Numbers, Results]]:
    _, size, threads = plan

    def run(wanted: Numbers) -> tuple[Numbers, Results]:
        with jax.enable_x64(True):  # the setting belongs to the thread
            values, status = batch(np.resize(wanted, size), budget)
        return wanted, (np.asarray(values)[: len(wanted)], np.asarray(status)[: len(wanted)])

    running: deque[Future[tuple[Numbers, Results]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(numbers), size):
            running.append(pool.submit(run, numbers[first : first + size]))
            if len(running) > threads:  # a short queue lets an interrupt end the run promptly
                yield running.popleft().result()
        yield from (future.result() for future in running)


def _thread_count(compiled: Compiled) -> int:
    """Batches run side by side because a solver's small steps cannot fill more than one core."""
    if jax.default_backend() != "cpu":
        return 2  # one batch runs while the host collects the other
    if "lapack_" in (compiled.as_text() or ""):
        return 1  # a batched LAPACK call waits for XLA's threads, and several at once deadlock
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)
