"""Keeping compiled code between runs of the command."""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path

_LEAST_SECONDS = "0.02"


def keep_compiled_code() -> Path | None:
    """Point JAX's persistent cache at the user's cache folder, before JAX is imported.

    It also lets models that compile to the same code, such as OP and LP, share it within one run.
    The result is the folder, if this chose one.
    """
    if os.environ.get("JAXPROD_NO_CACHE") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    with suppress(OSError, RuntimeError):  # without a home, or one to write to, nothing is kept
        folder = _user_cache() / "jaxprod"
        # Whoever can write compiled code there can run code as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            own = folder / _processor_and_source()
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(own)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", _LEAST_SECONDS)
            return own
    return None


def _user_cache() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _processor_and_source() -> str:
    """A cluster's nodes share a home, and code for one processor can crash another."""
    features = platform.machine() + platform.processor()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    digest = hashlib.sha256(features.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
