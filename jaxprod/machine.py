"""What this computer can hold."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from jaxprod.errors import OptionError

# One of `jax.devices()`, whose class has no usable type.
Device: TypeAlias = Any

_MAPPINGS_LIMIT, _MAPPINGS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_ASSUMED_BYTES = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> int:
    """The host's memory, or a container's share of it."""
    total = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            total = min(total, int(Path(path).read_text()))
    return total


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
