"""Many runs of an iterative function, in batches of one fixed shape over the local devices."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxprod.compiling import cache
from jaxprod.errors import OptionError
from jaxprod.machine import Device, device_bytes, is_out_of_memory, require_room
from jaxprod.numerics import backend
from jaxprod.numerics.solver import MAX_STEPS
from jaxprod.numerics.status import Status
from jaxprod.replicate.threads import cpu_threads, serial_lapack

# A batch runs until its slowest member ends, so the few slow runs are set aside and done together.
STEP_BUDGETS = (11, 28)
_CPU_BATCH_BYTES = 2**28
# Runs that a CPU core solves together, once they are reduced to sums.
_CPU_SOLVER_BATCH = 64
# With fewer bytes of sums a run, as for one unknown, so small a batch is not worth its call.
_FEW_SUMS = 1024
# Batches whose sums are held at once.
_WAVE_BATCHES, _WAVE_BYTES = 32, 2**27

Numbers = NDArray[np.int64]
Result = TypeVar("Result")


class Results(NamedTuple):
    """The values and the status of some runs."""

    values: NDArray[np.float64]  # runs x width
    status: NDArray[np.int8]  # runs


class Preparation(NamedTuple):
    """A program that makes each run's problem, before the program that solves it.

    `function(static, shared, inputs)` gives a pytree of arrays with a row for each run. For a draw
    those are its sums, so that one solver serves data of any size. For a replication they are its
    panel, so that one simulator serves every estimator.
    """

    function: Callable[..., object]
    static: Hashable
    effort: cache.Effort
    for_solver: object = None  # what the solver reads in place of the work's shared data
    # The most problems that a CPU core solves in one call. By default their size decides.
    cpu_solver_size: int | None = None
    batches_held: int = _WAVE_BATCHES  # the most that wait for the solver at once


class Work(NamedTuple):
    """`function(static, shared, inputs(numbers), max_steps)` gives values and statuses.

    With a `preparation`, the shared data and the inputs go to that, and its results to `function`.
    """

    function: Callable[..., tuple[Array, Array]]
    static: Hashable
    shared: object  # a pytree that every run reads
    inputs: Callable[[Numbers], ArrayLike]  # a row a run
    cpu_size: int  # the usual batch of one device
    accelerator_size: int
    budgets: tuple[int, ...] = STEP_BUDGETS  # of the passes before the last
    width: int | None = None  # floats in a row of inputs; None if a row is one integer
    effort: cache.Effort = cache.Effort.MOST
    preparation: Preparation | None = None


class Batched(Generic[Result]):
    """A function of some shared data and a batch of inputs, compiled for some devices."""

    def __init__(
        self,
        function: Callable[..., Result],
        static: Hashable,
        effort: cache.Effort,
        devices: Sequence[Device],
        share: int,
        shared: object,
        inputs: object,
        *options: ArrayLike,
    ) -> None:
        """Begin to compile for `share` runs a device. `inputs` has the shapes of any batch."""
        self.share = share
        self.size = share * len(devices)
        self._devices = devices
        self._shared = shared
        self._inputs = jax.tree.map(
            lambda each: jax.ShapeDtypeStruct((self.size, *each.shape[1:]), each.dtype), inputs
        )
        arguments = shared, self._inputs, *options
        self.program = cache.program(function, static, *arguments, effort=effort, devices=devices)

    @property
    def batch_bytes(self) -> int:
        """What one device needs for each batch under way, beside the shared data."""
        passed = _bytes(self._inputs) + _bytes(self.program.results)
        return self.program.needs.scratch_bytes + passed // len(self._devices)

    def map(
        self, inputs: Callable[[Numbers], object], runs: Numbers, threads: int, *options: ArrayLike
    ) -> Iterator[tuple[Numbers, Result]]:
        """Each batch of `runs`, in order, and its results on the host."""

        def run(own: Numbers) -> tuple[Numbers, Result]:
            dealt, places = _dealt(own, len(self._devices), self.share)
            batch = inputs(dealt)
            if len(self._devices) > 1 or isinstance(batch, Array):
                batch = cache.on_devices(batch, self._devices, split=True)
            results = self.program(self._shared, batch, *options)
            return own, jax.tree.map(lambda each: np.asarray(each)[places], results)

        running: deque[Future[tuple[Numbers, Result]]] = deque()
        pool = ThreadPoolExecutor(threads)
        try:
            for first in range(0, len(runs), self.size):
                running.append(pool.submit(run, runs[first : first + self.size]))
                if len(running) > threads:
                    yield running.popleft().result()
            yield from (future.result() for future in running)
        finally:  # an interrupt does not wait for the batches under way
            pool.shutdown(wait=False, cancel_futures=True)


class Runner:
    """`Work`, compiled for some devices.

    Attributes:
        size: Runs in a batch: as asked, or else the usual number as far as memory allows.
        threads: Batches under way at once.
    """

    def __init__(self, work: Work, devices: Sequence[Device], size: int | None = None) -> None:
        self._work = work._replace(shared=cache.on_devices(work.shared, devices, split=False))
        self._devices = devices
        self._compile(size)

    def _compile(self, size: int | None) -> None:
        work, devices = self._work, self._devices
        on_cpu = backend.on_cpu(devices[0])
        share_memory = devices[0].platform == "cpu"
        room = device_bytes(devices[0]) // (len(devices) if share_memory else 1)
        # More than this is no faster on a CPU, and an accelerator's is shared with other batches.
        budget = min(_CPU_BATCH_BYTES, room // 16) if on_cpu else room // 8
        self._preparer, self._solver = compile_ahead(work, devices, size)
        first = self._preparer or self._solver
        # On a CPU, the solver of prepared problems has a batch size of its own.
        needed = first.batch_bytes if on_cpu else max(first.batch_bytes, self._solver.batch_bytes)
        if size is None and first.share > 1 and needed > budget:
            # A power of two, so that usual numbers of runs leave no thread an extra batch.
            share = 2 ** (max(1, first.share * budget // needed).bit_length() - 1)
            self._preparer, self._solver = compile_ahead(work, devices, share * len(devices))
            first = self._preparer or self._solver
        self.size = first.size
        advice = "Lower batch_size." if first.share > 1 else "Use a smaller model or panel."
        for each in (first, self._solver):
            require_room(each.program.needs.total_bytes, f"A batch of {each.size:,}", advice, room)

        self._lapack = first.program.needs.lapack_calls + self._solver.program.needs.lapack_calls
        # On an accelerator, one batch runs while the host collects the other.
        threads = cpu_threads(self._lapack, len(devices)) if share_memory else 2
        largest = max(first.batch_bytes, self._solver.batch_bytes, 1)
        self.threads = max(1, min(threads, room // 2 // largest))

    def run(self, numbers: Numbers, tick: Callable[[int], object]) -> Results:
        """Do the runs with these numbers, calling `tick` with each count of finished ones.

        If a device runs out of memory, they are begun again in batches of half the size.
        """
        while True:
            counts: list[int] = []
            try:
                return self._run(numbers, partial(_noted, counts, tick))
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                share = self.size // len(self._devices)
                if share == 1 and self.threads == 1:
                    raise OptionError(
                        "The device ran out of memory for a single run. Free some of it, or use a "
                        "smaller model or panel."
                    ) from error
            tick(-sum(counts))
            self._compile(max(share // 2, 1) * len(self._devices))
            self.threads = 1

    def _run(self, numbers: Numbers, tick: Callable[[int], object]) -> Results:
        with serial_lapack() if self._lapack and self.threads > 1 else nullcontext():
            if self._preparer is None or self._work.preparation is None:
                return self._solve(lambda own: self._work.inputs(numbers[own]), len(numbers), tick)
            batches = _WAVE_BYTES // _bytes(self._preparer.program.results)
            batches = min(batches, self._work.preparation.batches_held)
            wave = self.size * max(batches, self.threads)
            waves = [
                self._solve(self._prepare(self._preparer, own), len(own), tick)
                for own in np.split(numbers, range(wave, len(numbers), wave))
            ]
        return Results(*map(np.concatenate, zip(*waves, strict=True)))

    def _prepare(self, preparer: Batched[object], numbers: Numbers) -> Callable[[Numbers], object]:
        """Prepare these runs once, for all passes. The result looks problems up by position."""
        batches = preparer.map(self._work.inputs, numbers, self.threads)
        return _rows_of([problems for _, problems in batches])

    def _solve(
        self, inputs: Callable[[Numbers], object], count: int, tick: Callable[[int], object]
    ) -> Results:
        """A run that has not converged starts afresh in the next pass with more steps.

        So no result depends on the budgets.
        """
        width = self._solver.program.results[0].shape[1]
        values = np.empty((count, width))
        status = np.empty(count, np.int8)
        pending = np.arange(count)
        for budget in (*self._work.budgets, MAX_STEPS):
            for own, results in self._solver.map(inputs, pending, self.threads, np.int64(budget)):
                values[own], status[own] = results
                unfinished = (status[own] == Status.NOT_CONVERGED) & (budget < MAX_STEPS)
                tick(int((~unfinished).sum()))
            pending = pending[status[pending] == Status.NOT_CONVERGED]
        return Results(values, status)


def run_together(
    works: Sequence[Callable[[], Work]],
    numbers: Numbers,
    devices: Sequence[Device],
    size: int | None,
    tick: Callable[[int], object],
) -> list[Results]:
    """The same runs of several works. `tick` counts a run once all of the works have done it.

    Works that are reduced to sums share their solver's batches, so that few are part-empty.
    """
    counts: list[int] = []
    try:
        return _run_together(works, numbers, devices, size, partial(_noted, counts, tick))
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    with cache.scope():  # on its own, each finds a batch that fits
        results = [Runner(prepare(), devices, size).run(numbers, int) for prepare in works]
    tick(len(numbers) - sum(counts))
    return results


def _run_together(
    works: Sequence[Callable[[], Work]],
    numbers: Numbers,
    devices: Sequence[Device],
    size: int | None,
    tick: Callable[[int], object],
) -> list[Results]:
    results: dict[int, Results] = {}
    waiting: dict[int, tuple[Runner, Future[Callable[[Numbers], object]]]] = {}
    done, held = 0, 0

    def count(more: int) -> None:
        nonlocal done
        tick((done + more) // len(works) - done // len(works))
        done += more

    def solve_waiting() -> None:
        sums = [reduced.result()(np.arange(len(numbers))) for _, reduced in waiting.values()]
        runner, _ = next(iter(waiting.values()))
        solved = runner._solve(_rows_of(sums), len(waiting) * len(numbers), count)
        pieces = (np.split(each, len(waiting)) for each in solved)
        results.update(zip(waiting, map(Results, *pieces), strict=True))
        waiting.clear()

    with cache.scope(), serial_lapack(), ThreadPoolExecutor(1) as pool:
        for number, prepare in enumerate(works):
            runner = Runner(prepare(), devices, size)
            preparer, needed = runner._preparer, 0
            if preparer is not None:
                needed = _bytes(preparer.program.results) // preparer.size * len(numbers)
            alike = all(
                other._solver.program is runner._solver.program for other, _ in waiting.values()
            )
            if waiting and (not alike or held + needed > _WAVE_BYTES):
                solve_waiting()
                held = 0
            if preparer is None or needed > _WAVE_BYTES:
                results[number] = runner.run(numbers, count)
            else:
                # This thread prepares the next work meanwhile.
                waiting[number] = runner, pool.submit(runner._prepare, preparer, numbers)
                held += needed
                if runner.threads == 1:  # memory or LAPACK allows nothing beside it
                    waiting[number][1].result()
        if waiting:
            solve_waiting()
    return [results[number] for number in range(len(works))]


def compile_ahead(
    work: Work, devices: Sequence[Device], size: int | None = None
) -> tuple[Batched[object] | None, Batched[tuple[Array, Array]]]:
    """Begin to compile any preparation and the solver. The shapes of the shared data will do."""
    solver = partial(Batched, work.function, work.static, work.effort, devices)
    if work.preparation is None:
        return None, solver(_share(work, devices, size), work.shared, _inputs(work), np.int64(0))
    preparer = prepare_ahead(work, devices, size)
    problems = preparer.program.results
    share = preparer.share
    if backend.on_cpu(devices[0]):
        few_sums = _bytes(problems) < _FEW_SUMS * preparer.size
        share = 4 * _CPU_SOLVER_BATCH if few_sums else _CPU_SOLVER_BATCH
        if work.preparation.cpu_solver_size is not None:
            share = min(work.preparation.cpu_solver_size, preparer.share)
    return preparer, solver(share, work.preparation.for_solver, problems, np.int64(0))


def prepare_ahead(
    work: Work, devices: Sequence[Device], size: int | None = None
) -> Batched[object]:
    """Begin to compile a work's preparation alone."""
    assert work.preparation is not None
    function, static, effort, *_ = work.preparation
    share = _share(work, devices, size)
    return Batched(function, static, effort, devices, share, work.shared, _inputs(work))


def _share(work: Work, devices: Sequence[Device], size: int | None) -> int:
    """Each device's part of a batch of that size, or of the usual batch."""
    if size is not None:
        return -(-size // len(devices))
    return work.cpu_size if backend.on_cpu(devices[0]) else work.accelerator_size


def _inputs(work: Work) -> NDArray[np.generic]:
    """An empty batch of inputs, for its shape."""
    return np.empty(0, np.int64) if work.width is None else np.empty((0, work.width))


def _dealt(runs: Numbers, devices: int, share: int) -> tuple[Numbers, Numbers]:
    """A whole batch in which each device has its own share of the runs, and their places in it.

    A batch has a fixed size, so a device fills up its share with repeats of its own runs.
    """
    parts = np.array_split(runs, devices)
    batch = [np.resize(own if len(own) else runs[:1], share) for own in parts]
    places = [device * share + np.arange(len(own)) for device, own in enumerate(parts)]
    return np.concatenate(batch), np.concatenate(places)


def _noted(counts: list[int], tick: Callable[[int], object], count: int) -> None:
    counts.append(count)
    tick(count)


def _rows_of(batches: Sequence[object]) -> Callable[[Numbers], object]:
    """From pytrees of arrays with a row a run, to a function that gives some of all their rows."""
    leaves, layout = jax.tree.flatten(jax.tree.map(lambda *x: np.concatenate(x), *batches))
    return lambda own: jax.tree.unflatten(layout, [each[own] for each in leaves])


def _bytes(shapes: object) -> int:
    return sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(shapes))
