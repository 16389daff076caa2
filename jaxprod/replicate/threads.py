"""How many batches a CPU runs side by side, and keeping LAPACK out of their way."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from jaxprod.allowance import core_limits

_MOST_THREADS = 8
_LOCK = threading.Lock()
_LIMITS: list[Any] = []


def cores() -> int:
    """How many cores this process may use."""
    return min(core_limits().values())


def cpu_threads(calls: Sequence[str], devices: int) -> int:
    """Batches run side by side because a solver's small steps cannot fill more than one core."""
    return 1 if must_run_alone(calls) else max(1, min(cores() // devices, _MOST_THREADS))


def must_run_alone(calls: Sequence[str]) -> bool:
    """A batched LAPACK call waits for XLA's threads, and several at once deadlock."""
    return any('num_batch_dims="0"' not in line for line in calls)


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
