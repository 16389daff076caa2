"""Many runs of an iterative function, in batches of one fixed shape over the local devices."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxprod.machine import require_room
from jaxprod.numerics.solver import MAX_STEPS
from jaxprod.numerics.status import Status
from jaxprod.replicate.code_space import make_room
from jaxprod.replicate.compiling import OPTIONS, Code, begin, bytes_needed, device_bytes, shapes_of
from jaxprod.replicate.threads import cpu_threads, lapack_calls, serial_lapack

# A batch runs until its slowest member ends, so the few slow runs are set aside and done together.
STEP_BUDGETS = (11, 28)
_CPU_BATCH_BYTES = 2**28
_SPLIT, _COPIED = PartitionSpec("runs"), PartitionSpec()

Numbers = NDArray[np.int64]


class Results(NamedTuple):
    """What some runs gave."""

    values: NDArray[np.float64]  # runs x width
    status: NDArray[np.int8]  # runs


class Work(NamedTuple):
    """`function(static, shared, inputs(numbers), max_steps)` gives values and statuses."""

    function: Callable[..., tuple[Array, Array]]
    static: Hashable
    shared: Any  # a pytree that every run reads
    inputs: Callable[[Numbers], ArrayLike]  # a row a run
    cpu_size: int  # the usual batch of one device
    accelerator_size: int
    budgets: tuple[int, ...] = STEP_BUDGETS  # of the passes before the last
    width: int | None = None  # floats in a row of inputs; None if a row is one integer
    compile_quickly: bool = False  # with `compiling.OPTIONS`


class Runner:
    """`Work`, compiled for some devices. Create it within `jax.enable_x64`.

    Attributes:
        size: Runs in a batch: as asked, or else the usual number as far as memory allows.
        threads: Batches under way at once.
    """

    def __init__(self, work: Work, devices: Sequence[Any], size: int | None = None) -> None:
        make_room()
        self._work, self._mesh = work, _mesh_of(devices)
        self._shared = jax.device_put(work.shared, NamedSharding(self._mesh, _COPIED))
        on_cpu = devices[0].platform == "cpu"
        share = _usual_share(work, devices) if size is None else -(-size // len(devices))
        room = device_bytes(devices[0]) // (len(devices) if on_cpu else 1)
        self._compiled = self._compile(share * len(devices))
        # More than this is no faster on a CPU, and an accelerator's is shared with other batches.
        budget = min(_CPU_BATCH_BYTES, room // 16) if on_cpu else room // 8
        if size is None and share > 1 and (needed := self._batch_bytes(share)) > budget:
            # A power of two, so that usual numbers of runs leave no thread an extra batch.
            share = 2 ** (max(1, share * budget // needed).bit_length() - 1)
            self._compiled = self._compile(share * len(devices))
        self.size = share * len(devices)
        advice = "Lower batch_size." if share > 1 else "Use a smaller model or panel."
        require_room(bytes_needed(self._compiled), f"A batch of {self.size:,}", advice, room)
        # On an accelerator, one batch runs while the host collects the other.
        self._lapack = lapack_calls(self._compiled.as_text() or "")
        threads = cpu_threads(self._lapack, len(devices)) if on_cpu else 2
        self.threads = max(1, min(threads, room // 2 // max(self._batch_bytes(share), 1)))

    def run(self, numbers: Numbers, tick: Callable[[int], object]) -> Results:
        """Do the runs with these numbers, calling `tick` with each count of finished ones.

        A run that has not converged starts afresh in the next pass with more steps, so no result
        depends on the budgets.
        """
        width = self._compiled.out_info[0].shape[1]
        values, status = np.empty((len(numbers), width)), np.empty(len(numbers), np.int8)
        pending = np.arange(len(numbers))
        with serial_lapack() if self._lapack and self.threads > 1 else nullcontext():
            for budget in (*self._work.budgets, MAX_STEPS):
                for rows, results in self._batches(numbers, pending, budget):
                    values[rows], status[rows] = results
                    unfinished = (status[rows] == Status.NOT_CONVERGED) & (budget < MAX_STEPS)
                    tick(int((~unfinished).sum()))
                pending = pending[status[pending] == Status.NOT_CONVERGED]
        return Results(values, status)

    def _batches(
        self, numbers: Numbers, pending: Numbers, budget: int
    ) -> Iterator[tuple[Numbers, Results]]:
        def run(rows: Numbers) -> tuple[Numbers, Results]:
            with jax.enable_x64(True):  # the setting belongs to the thread
                inputs = self._inputs(np.resize(numbers[rows], self.size))
                results = self._compiled(self._shared, inputs, np.int64(budget))
            return rows, Results(*(np.asarray(each)[: len(rows)] for each in results))

        running: deque[Future[tuple[Numbers, Results]]] = deque()
        pool = ThreadPoolExecutor(self.threads)
        try:
            for first in range(0, len(pending), self.size):
                running.append(pool.submit(run, pending[first : first + self.size]))
                if len(running) > self.threads:
                    yield running.popleft().result()
            yield from (future.result() for future in running)
        finally:  # an interrupt does not wait for the batches under way
            pool.shutdown(wait=False, cancel_futures=True)

    def _batch_bytes(self, share: int) -> int:
        """What one device needs for each batch under way, beside the shared data."""
        scratch = getattr(self._compiled.memory_analysis(), "temp_size_in_bytes", 0)
        return scratch + 8 * share * (self._work.width or 1)

    def _inputs(self, numbers: Numbers) -> Array:
        return jax.device_put(self._work.inputs(numbers), NamedSharding(self._mesh, _SPLIT))

    def _compile(self, size: int) -> Compiled:
        return _begin(self._work, self._mesh, size).future.result()


def compile_ahead(work: Work, devices: Sequence[Any]) -> None:
    """Begin what a `Runner` will need first. The shapes of the shared data will do."""
    _begin(work, _mesh_of(devices), _usual_share(work, devices) * len(devices))


def _mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


def _usual_share(work: Work, devices: Sequence[Any]) -> int:
    return work.cpu_size if devices[0].platform == "cpu" else work.accelerator_size


def _begin(work: Work, mesh: Mesh, size: int) -> Code:
    shape, kind = ((size,), np.int64) if work.width is None else ((size, work.width), float)
    inputs = jax.ShapeDtypeStruct(shape, kind, sharding=NamedSharding(mesh, _SPLIT))
    arguments = shapes_of(work.shared, NamedSharding(mesh, _COPIED)), inputs, np.int64(0)
    options = OPTIONS if work.compile_quickly else {}
    return begin(_on_each_device, (work.function, work.static, mesh), arguments, options)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_each_device(
    function: Callable[..., Any], static: Hashable, mesh: Mesh, *arguments: Any
) -> tuple[Array, Array]:
    """Devices take equal shares of a batch, and never wait for each other's loops."""
    specs = (_COPIED, _SPLIT, _COPIED)
    return jax.shard_map(
        partial(function, static), mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
    )(*arguments)
