"""Keeping compiled code within the memory mappings that Linux allows a process.

Each compiled model takes thousands, and XLA aborts the process when none is left.
"""

import gc
from contextlib import suppress
from pathlib import Path

from jaxprod.replicate.compiling import forget

_LIMIT, _IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")


def make_room() -> None:
    """Drop JAX's compiled functions once half of the mappings are in use. They compile again."""
    with suppress(OSError, ValueError):  # other systems have neither the files nor the limit
        if 2 * _IN_USE.read_bytes().count(b"\n") > int(_LIMIT.read_text()):
            forget()
            gc.collect()
