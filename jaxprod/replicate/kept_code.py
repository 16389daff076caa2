"""Compiled programs, kept on disk under what they were made from.

JAX's own cache finds a program by its trace, and tracing is most of what a second run would wait
for. So this one is asked first. Only the command line turns it on: in a process that runs other
code, the package's source need not be what is run.
"""

import hashlib
import os
import pickle
import re
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import jax
import jaxlib
import numpy as np
import scipy
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from jaxprod.errors import StoreError
from jaxprod.numerics import backend
from jaxprod.replicate.archive import write_atomically
from jaxprod.specification import Specification

_THREAD = threading.local()


@dataclass(frozen=True)
class KeptCode:
    """The place of one program."""

    path: Path
    # It must belong to one processor and one state of the package's source.
    folder: ClassVar[Path | None] = None

    @classmethod
    def of(cls, key: object, statics: tuple[Any, ...]) -> "KeptCode | None":
        """None unless the package's source and `key` say all that the program does."""
        if cls.folder is None or not backend.on_cpu():
            return None
        models = [each for each in statics if isinstance(each, Specification)]
        functions = [each for each in statics if hasattr(each, "__qualname__")]
        if not models or not all(
            e.__module__.startswith("jaxprod.") for e in (*models, *functions)
        ):
            return None
        text = repr(key)
        for function in functions:
            text = text.replace(repr(function), f"{function.__module__}.{function.__qualname__}")
        if re.search(r" at 0x|\.\.\.", text):  # something that its text does not describe
            return None
        return cls(cls.folder / hashlib.sha256((_versions() + text).encode()).hexdigest())

    def load(self) -> Compiled | None:
        """The program, if it is there and whole."""
        with suppress(Exception):  # whatever is wrong with the file, compiling again mends it
            content = self.path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                _link_lapack()
                payload, inputs, outputs, count = pickle.loads(content[32:])
                devices = jax.local_devices()[:count]
                return deserialize_and_load(payload, inputs, outputs, execution_devices=devices)
        return None

    def compile(self, lowered: Any, options: dict[str, Any] | None) -> Compiled:
        """Compile the program, and keep it if there is room."""
        _listen()
        _THREAD.compiled = False
        compiled = lowered.compile(options)
        # What came from JAX's cache has lost its machine code, and cannot be written again.
        if _THREAD.compiled:
            with suppress(StoreError, ValueError, NotImplementedError, pickle.PicklingError):
                count = len(compiled.runtime_executable().local_devices())
                content = pickle.dumps((*serialize(compiled), count))
                write_atomically(self.path, hashlib.sha256(content).digest() + content)
        return compiled


@cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_misses":
            _THREAD.compiled = True

    jax.monitoring.register_event_listener(note)


@cache
def _versions() -> str:
    libraries = [each.__version__ for each in (jax, jaxlib, np, scipy)]
    settings = sorted(each for each in os.environ.items() if each[0].startswith(("JAX_", "XLA_")))
    return repr((libraries, settings, jax.local_device_count()))


@cache
def _link_lapack() -> None:
    """JAX does that when it lowers a call, and code that was loaded instead would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
