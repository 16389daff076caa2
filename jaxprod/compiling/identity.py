"""Telling, without tracing it, whether a program is one that was compiled before.

That is safe only if all of its code is this package's own. Anything else has no description here,
and is known by what it traces to.
"""

import dataclasses
import hashlib
import operator
import os
import platform
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from itertools import chain
from pathlib import Path
from types import CodeType, FunctionType, MethodType

import jax
import jaxlib
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

_PACKAGE = Path(__file__).parents[1]
# The layers whose code can be part of a program.
_TRACED = tuple(
    f"jaxprod.{layer}"
    for layer in (
        *("numerics", "data.samples.sample", "data.samples.rectangle"),
        *("data.grammar.expression", "data.grammar.parsing", "analysis.market_power.melitz"),
        *("replicate", "parts", "engine", "estimators", "dgp", "montecarlo"),
    )
)
# Known by name, since a package can be in any folder: a user's own, or a cluster's module.
_LIBRARIES = {"jaxprod", "jax", "jaxlib", "numpy", "pandas", "scipy", "threadpoolctl", "tqdm"}
_LIBRARIES |= sys.stdlib_module_names - {"unittest"}  # a mock can stand for anything
_PLAIN = (type(None), bool, int, float, str, range, np.generic, np.dtype)
# Settings of JAX that change what is logged or kept, or where, and not what is computed.
_IDLE_SETTINGS = ("_log", "cache", "traceback", "dump", "debug_info", "default_device")


class ForeignCodeError(Exception):
    """A value holds code from outside the package."""


def digest(text: str) -> str:
    """A name of fixed length."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _files() -> dict[str, str]:
    digests = {}
    for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.csv")]):
        with suppress(OSError):
            source = hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n"))
            digests[path.relative_to(_PACKAGE).as_posix()] = source.hexdigest()[:12]
    return digests


# Read at import: a file that is edited later is not the code that runs.
FILES = _files()
_LIBRARY_VERSIONS = [each.__version__ for each in (jax, jaxlib, np, scipy)]
VERSION = digest(repr((FILES, _LIBRARY_VERSIONS, sys.version)))[:16]


def describe(value: object) -> str:
    """Text that differs whenever the value could trace to another program."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, PyTreeDef):
        return describe((value.node_data(), value.children()))
    if isinstance(value, type | FunctionType):
        library = value.__module__.partition(".")[0]
        if library not in ("builtins", "collections") and not _is_current(value):
            raise ForeignCodeError
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, tuple | list):
        parts = list(value)
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, each.name) for each in dataclasses.fields(value)]
    else:
        raise ForeignCodeError
    return f"{describe(type(value))}({', '.join(map(describe, parts))})"


def _is_current(value: type | FunctionType) -> bool:
    """Whether it is ours, and is what its name stands for now. After a reload it may not be."""
    module = sys.modules.get(value.__module__) if value.__module__.startswith("jaxprod.") else None
    return getattr(module, value.__qualname__, None) is value


def environment() -> str:
    """The processor, and the settings of JAX and XLA in this thread."""
    settings = [
        (name, value)
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IDLE_SETTINGS)
    ]
    return repr((_processor(), settings, os.environ.get("XLA_FLAGS")))


@cache
def _processor() -> str:
    """A cluster's nodes share a home, and code for one processor can crash another."""
    features = platform.machine() + (platform.processor() if sys.platform != "linux" else "")
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return features


class LoadedCode:
    """The package as it is in memory, which a reload or a patch makes differ from its files."""

    def __init__(self) -> None:
        self._definitions: list[object] = []
        self._digest: str | None = None
        self._namespaces: list[Mapping[str, object]] = []
        self._functions: list[FunctionType] = []
        self._seen: list[object] = []

    def digest(self) -> str | None:
        """None if a function from elsewhere has taken the place of one of ours."""
        if not _are_the_same(self._glance(), self._seen):
            self._read()
        return self._digest

    def _glance(self) -> list[object]:
        """All that a change must touch. Reading the definitions takes as long as a small fit."""
        values = map(operator.methodcaller("values"), (sys.modules, *self._namespaces))
        return [*chain.from_iterable(values), *(each.__code__ for each in self._functions)]

    def _read(self) -> None:
        modules = sorted(name for name in list(sys.modules) if name.startswith(_TRACED))
        definitions = [e for name in modules for e in _members(vars(sys.modules[name]), name)]
        classes = (each for each in definitions if isinstance(each, type))
        self._namespaces = list(map(vars, [*map(sys.modules.get, modules), *set(classes)]))
        self._functions = list({each for each in definitions if isinstance(each, FunctionType)})
        if not _are_the_same(definitions, self._definitions):
            if self._definitions:  # JAX's own traces of our inner functions are of the code before
                jax.clear_caches()
            try:
                self._digest = digest("".join(map(_spell, definitions)))
            except ForeignCodeError:
                self._digest = None
            self._definitions = definitions
        self._seen = self._glance()


def _are_the_same(these: list[object], those: list[object]) -> bool:
    return len(these) == len(those) and all(map(operator.is_, these, those))


def _members(namespace: Mapping[str, object], module: str) -> Iterator[object]:
    for name, value in list(namespace.items()):
        if name.startswith("__") and name not in ("__call__", "__getitem__"):
            continue
        if isinstance(value, property):
            value = value.fget
        yield from _layers(value)
        if isinstance(value, type) and value.__module__ == module:
            yield from _members(vars(value), module="")


def _layers(value: object) -> Iterator[object]:
    """A value and whatever it wraps. A function comes with its code."""
    may_wrap = callable(value) and not isinstance(value, type)
    wrapped = getattr(value, "__wrapped__", None) if may_wrap else None
    if isinstance(value, FunctionType):
        yield from (value.__code__, value)
    elif wrapped is None:
        yield value
    if wrapped is not None:
        yield from _layers(wrapped)


def _spell(definition: object) -> str:
    if isinstance(definition, _PLAIN):
        return f"{definition!r},"
    if isinstance(definition, tuple):
        return f"({''.join(_spell(each) for part in definition for each in _layers(part))})"
    if isinstance(definition, CodeType):
        constants = "".join(map(_spell, definition.co_consts))
        return f"{definition.co_code.hex()}{definition.co_names}{constants}"
    if callable(definition) and not _is_known(definition):
        raise ForeignCodeError
    return ""


def _is_known(value: object) -> bool:
    """For something callable that `_layers` gives whole: whether it cannot hide other code."""
    if isinstance(value, FunctionType):  # its `__module__` may be that of a function it wraps
        return value.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES
    cls = value if isinstance(value, type) else type(value)
    library = cls.__module__.partition(".")[0]
    if library == "jaxprod":
        return _is_current(cls)
    return library in _LIBRARIES and not isinstance(value, partial | MethodType)
