"""Keeping compiled code between runs of the command."""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path

_LEAST_SECONDS = "0.1"


def keep_compiled_code() -> None:
    """Point JAX's persistent cache at the user's cache folder, before JAX is imported.

    It also lets models that compile to the same code, such as OP and LP, share it within one run.
    """
    if os.environ.get("JAXPROD_NO_CACHE") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if "jax" in sys.modules:  # the settings are those of the program that called
        return
    with suppress(OSError, RuntimeError):  # without a home, or one to write to, nothing is kept
        folder = _user_cache() / "jaxprod"
        # Whoever can write compiled code there can run code as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder / _processor())
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", _LEAST_SECONDS)


def _user_cache() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _processor() -> str:
    """A cluster's nodes share a home, and code for one processor can crash another."""
    features = platform.machine() + platform.processor()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]
