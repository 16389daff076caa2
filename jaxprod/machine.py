"""What this computer can hold."""

import gc
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

from jaxprod.allowance import memory_limits
from jaxprod.errors import OptionError

# One of `jax.devices()`, whose class has no usable type.
Device: TypeAlias = Any

_MAPPINGS_LIMIT = Path("/proc/sys/vm/max_map_count")
_MAPPINGS = Path("/proc/self/maps")
# In the words of XLA, of CUDA's driver and of its libraries.
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED", re.IGNORECASE)


def memory_bytes() -> int:
    """The host's memory, or the share of it that a container or a job has."""
    return _least_memory(int(time.monotonic()))


@lru_cache(1)
def _least_memory(second: int) -> int:
    """Every program asks, and reading the limits takes as long as a small fit."""
    return min(memory_limits().values(), default=sys.maxsize)


def free_bytes() -> int:
    """What is left of that beside all that this process holds."""
    import psutil

    return max(memory_bytes() - psutil.Process().memory_info().rss, 1)


def usable_devices() -> list[Device]:
    """Those of this process, or those that `jax.default_device` names."""
    import jax  # here, so that the command line starts without it

    chosen = jax.config.values["jax_default_device"]
    return (
        jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a device could not allocate what a program needs."""
    said = isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error)))
    return said or isinstance(error, MemoryError)


def device_bytes(device: Device) -> int:
    """An accelerator's memory, or the host's."""
    return (device.memory_stats() or {}).get("bytes_limit") or memory_bytes()


@contextmanager
def collections_paused() -> Iterator[None]:
    """For work that makes many lasting objects, which Python would search for garbage in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def mappings_are_scarce() -> bool:
    """Whether half of the memory mappings that Linux allows a process are in use.

    Each compiled model takes thousands, and XLA aborts the process when none is left.
    """
    with suppress(OSError, ValueError):  # other systems have neither the files nor the limit
        return 2 * _MAPPINGS.read_bytes().count(b"\n") > int(_MAPPINGS_LIMIT.read_text())
    return False


def require_room(needed: int, what: str, advice: str, available: int | None = None) -> None:
    """Refuse work that cannot fit in memory, by default the host's, before it is begun."""
    available = available or memory_bytes()
    if needed > available:
        raise OptionError(
            f"{what} would need about {min(needed, 10**30) / 1e9:,.1f} GB, and there are "
            f"{available / 1e9:,.1f}. {advice}"
        )
