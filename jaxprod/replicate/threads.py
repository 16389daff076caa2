"""How many batches a CPU runs side by side, and keeping LAPACK out of their way."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxprod.allowance import core_limits

Each = TypeVar("Each")
Result = TypeVar("Result")

_MOST_THREADS = 8
# With fewer rows, threads would only wait for Python.
_THREADED_ROWS = 2**14
# Over all threads. Each has its own scratch arrays, and the allocator keeps what each has freed.
_ROWS_AT_ONCE = 2**20
_LOCK = threading.Lock()
_LIMITS: list[Any] = []


def cores() -> int:
    """How many cores this process may use."""
    return min(core_limits().values())


def cpu_threads(devices: int = 1) -> int:
    """Batches run side by side because a solver's small steps cannot fill more than one core."""
    return max(1, min(cores() // devices, _MOST_THREADS))


def side_by_side(
    function: Callable[[Each], Result], arguments: Iterable[Each], rows: int
) -> list[Result]:
    """`map` on as many cores as pays for work on that many rows, each in the caller's context."""
    threads = min(cpu_threads(), _ROWS_AT_ONCE // max(rows, 1))
    if rows < _THREADED_ROWS or threads < 2:
        return list(map(function, arguments))
    with serial_lapack(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(in_this_context(function), arguments))


def as_finished(function: Callable[[Each], Result], arguments: Sequence[Each]) -> Iterator[Result]:
    """`map` on every core, in the order in which the results come."""
    if min(cpu_threads(), len(arguments)) < 2:
        yield from map(function, arguments)
        return
    pool, one = ThreadPoolExecutor(cpu_threads()), in_this_context(function)
    try:
        with serial_lapack():
            for done in as_completed([pool.submit(one, each) for each in arguments]):
                yield done.result()
    finally:  # at Ctrl-C, what has finished can be stored without a wait for the rest
        pool.shutdown(wait=False, cancel_futures=True)


def in_this_context(function: Callable[[Each], Result]) -> Callable[[Each], Result]:
    """The function, for another thread to call."""
    context, device = copy_context(), jax.config.values["jax_default_device"]

    def one(each: Each) -> Result:
        with jax.default_device(device), jax.enable_x64(True):  # these belong to the thread
            return context.copy().run(function, each)

    return one


@contextmanager
def serial_lapack() -> Iterator[None]:
    """Its own threads would spin on the cores that other batches need, and halve their speed."""
    with _LOCK:
        _LIMITS.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:  # last in, first out, whichever of several runs ends
            _LIMITS.pop().restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
