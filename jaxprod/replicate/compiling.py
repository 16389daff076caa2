"""Compiling programs, once each, in the background."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled

from jaxprod.machine import memory_bytes, require_room
from jaxprod.numerics import backend
from jaxprod.replicate.kept_code import KeptCode

# On a CPU the older code generator compiles in two thirds of the time. Fits and draws run as fast,
# but Monte Carlo studies a third slower. Later releases of JAX reject the option.
OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
# Such code compiles in a third of the time, and a fit then takes two to four times as long.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_SMALL_BYTES, _MOST_CODES = 2**22, 512


class Code(NamedTuple):
    """A program that is compiled, or soon will be."""

    results: Any  # their shapes
    future: "Future[Compiled]"


class Settings:
    """What only the owner of the process, such as the command line, can know."""

    # No fit is repeated often, so a small one is not worth optimising.
    one_off = False


_CODES: dict[Hashable, Code] = {}
_LOCK = threading.Lock()


def outermost(program: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    """`program(static, *arguments)`, under `OPTIONS`. JAX allows those only outside any trace."""
    code = _code(program, static, *arguments).future.result()
    advice = "Use fewer variables or periods, or a lower degree."
    require_room(bytes_needed(code), type(static).__name__, advice, device_bytes(jax.devices()[0]))
    return jax.block_until_ready(code(*arguments))


def ahead(program: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    """Begin to compile for `outermost`, and give the shapes of the results. Shapes will do."""
    return _code(program, static, *arguments).results


def begin(jitted: Any, statics: tuple[Any, ...], arguments: Any, options: dict[str, Any]) -> Code:
    """Trace `jitted(*statics, *arguments)` here, and compile it in another thread.

    Meanwhile this one can trace the next program, and it notices Ctrl-C, which XLA does not.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((each.shape, each.dtype) for each in map(jax.typeof, leaves))
    place = str(jax.config.values["jax_default_device"])
    key = jitted.__name__, statics, structure, shapes, tuple(options.items()), place
    known = _CODES.get(key)
    if known is not None and not (known.future.done() and known.future.exception()):
        return known

    kept, pool = KeptCode.of(key, statics), ThreadPoolExecutor(1)
    if kept is not None and (loaded := kept.load()) is not None:
        code = Code(shapes_of(loaded.out_info), pool.submit(lambda: loaded))
    else:
        lowered = jitted.lower(*statics, *arguments)
        compile = lowered.compile if kept is None else partial(kept.compile, lowered)
        code = Code(shapes_of(lowered.out_info), pool.submit(compile, options or None))
    pool.shutdown(wait=False)
    with _LOCK:
        _CODES[key] = code
        if len(_CODES) > _MOST_CODES:
            del _CODES[next(iter(_CODES))]
    return code


def forget() -> None:
    """Drop all compiled code, JAX's own too."""
    with _LOCK:
        _CODES.clear()
    jax.clear_caches()


def shapes_of(tree: Any, sharding: Any = None) -> Any:
    """What compiling needs to know of some arrays."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        own = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=sharding)

    return jax.tree.map(shape, tree)


def bytes_needed(code: Compiled) -> int:
    """What one device must hold to run it, as the compiler planned."""
    plan = code.memory_analysis()
    return sum(getattr(plan, f"{part}_size_in_bytes", 0) for part in ("argument", "temp", "output"))


def device_bytes(device: Any) -> int:
    """An accelerator's memory, or the host's."""
    return (device.memory_stats() or {}).get("bytes_limit") or memory_bytes()


def _code(program: Callable[..., Any], static: Hashable, *arguments: Any) -> Code:
    shapes = shapes_of(arguments)
    size = sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(shapes))
    small = Settings.one_off and size < _SMALL_BYTES and backend.on_cpu()
    return begin(_call, (program, static), shapes, OPTIONS | (_UNOPTIMISED if small else {}))


@partial(jax.jit, static_argnums=(0, 1))
def _call(program: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    return program(static, *arguments)
