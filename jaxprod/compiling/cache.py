"""From a function and the shapes of its arguments to a program, compiled at most once.

A program is looked for in memory, then on disk. Failing that it is traced here and compiled in
another thread, so that this one can trace the next, and notices Ctrl-C, which XLA does not.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum
from functools import lru_cache, partial
from itertools import count
from typing import Generic, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered
from jax.tree_util import PyTreeDef

from jaxprod.compiling import identity
from jaxprod.compiling.disk import Folder
from jaxprod.compiling.executable import Executable, Needs
from jaxprod.machine import (
    Device,
    collections_paused,
    device_bytes,
    mappings_are_scarce,
    require_room,
    usable_devices,
)
from jaxprod.numerics import backend

Result = TypeVar("Result")
Static = TypeVar("Static", bound=Hashable)
Tree = TypeVar("Tree")

_MOST_IN_MEMORY = 512
# Held by a program that `runs_alone`, whichever of the process's threads calls it.
_ALONE = threading.Lock()


class Effort(Enum):
    """How hard the compiler works for a CPU. It never changes a result beyond rounding."""

    # Compiles soonest, and runs several times slower.
    LEAST = "least"
    # Compiles sooner than usual, and runs as fast on a few thousand rows.
    LIGHT = "light"
    # With JAX 0.10, XLA's older code generator: it compiles sooner, and estimators run as fast.
    USUAL = "usual"
    # Simulators gain a third from the newer one, which is all that later releases have.
    MOST = "most"

    def options(self, device: Device) -> dict[str, bool | int | str]:
        """The options that ask XLA for this effort on that device."""
        if device.platform == "gpu":
            return {
                # Its own kernels for products of matrices fail to compile for some small ones.
                "xla_gpu_enable_triton_gemm": False,
                # Trying kernels out takes time and a batch's memory, and depends on other jobs.
                "xla_gpu_autotune_level": 0,
            }
        if device.platform != "cpu" or self is Effort.MOST:
            return {}
        options: dict[str, bool | int | str] = {}
        if jax.__version_info__ < (0, 11):  # later releases reject it
            options["xla_cpu_use_fusion_emitters"] = False
        if self is Effort.USUAL:
            return options
        return options | {
            "xla_backend_optimization_level": int(self is Effort.LIGHT),
            "xla_llvm_disable_expensive_passes": True,
            # Splitting so little work over threads only adds to it.
            "xla_cpu_parallel_codegen_split_count": 1,
            # Compiling takes as long as there are kernels, and this would make several of a sum.
            "xla_disable_hlo_passes": "tree_reduction_rewriter",
        }


@dataclass(frozen=True)
class Program(Generic[Result]):
    """A function that is compiled, or soon will be."""

    _future: "Future[Executable]"
    _layout: PyTreeDef
    _shapes: Sequence[jax.ShapeDtypeStruct]

    @property
    def results(self) -> Result:
        """Their shapes, from which the next program can be compiled without waiting."""
        return cast(Result, self._layout.unflatten(self._shapes))

    @property
    def needs(self) -> Needs:
        """The memory and the LAPACK calls that a run takes. This waits for the compiler."""
        return self._future.result().needs

    def __call__(self, *arguments: object) -> Result:
        code, needs, _ = self._future.result()
        with jax.enable_x64(True):  # the setting belongs to the thread
            if needs.runs_alone:
                with _ALONE:
                    leaves = jax.block_until_ready(code(*jax.tree.leaves(arguments)))
            else:
                leaves = code(*jax.tree.leaves(arguments))
        return cast(Result, self._layout.unflatten(leaves))

    def _failed(self) -> bool:
        return self._future.done() and self._future.exception() is not None


@dataclass
class _Scope:
    package: str | None  # the digest of the package's code in memory
    environment: str
    traced: dict[Hashable, Program[object]] = field(default_factory=dict)
    # A fit asks for each program twice, and describing one takes milliseconds.
    keys: dict[Hashable, str] = field(default_factory=dict)
    number: int = field(default_factory=count().__next__)


_SCOPE: ContextVar[_Scope | None] = ContextVar("scope", default=None)
# The package's digest and the scope's number, as the last scope found them.
_LATEST: list[Hashable] = ["", -1]
_LOADED_CODE = identity.LoadedCode()
_MEMORY: OrderedDict[str, Program[object]] = OrderedDict()
# Held while tracing too, so that two threads never make the same program.
_LOCK = threading.RLock()


@contextmanager
def scope() -> Iterator[_Scope]:
    """Double precision, for one piece of work during which no code is edited.

    Users' own code is traced once in each scope, since only that shows whether it has changed.
    """
    # The second setting is JAX's default. Without it a key would give other random numbers.
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        if (outer := _SCOPE.get()) is not None:
            yield outer
            return
        with _LOCK:
            own = _Scope(_LOADED_CODE.digest(), identity.environment())
            _LATEST[:] = own.package, own.number
        token = _SCOPE.set(own)
        try:
            yield own
        finally:
            _SCOPE.reset(token)


def program(
    function: Callable[..., Result],
    static: Hashable,
    *arguments: object,
    effort: Effort = Effort.USUAL,
    devices: Sequence[Device] | None = None,
) -> Program[Result]:
    """`function(static, *arguments)` as a program. The arguments' shapes will do.

    With several `devices`, each has a copy of the first argument and a share of the others' rows.
    """
    leaves, layout = jax.tree.flatten(arguments)
    with scope() as current, _LOCK:
        shapes = [(each.shape, each.dtype) for each in map(jax.typeof, leaves)]
        request = _Request(function, static, layout, tuple(shapes), effort, _placed(devices))
        if current.package is not None:
            with suppress(identity.ForeignCodeError):
                is_new = request not in current.keys
                if is_new:
                    description = current.package + request.description()
                    current.keys[request] = request.key(description, current)
                return cast(Program[Result], _kept(current.keys[request], request, None, is_new))
        if request not in current.traced:
            current.traced[request] = _by_trace(request, current)
        return cast(Program[Result], current.traced[request])


def run(
    function: Callable[..., Result],
    static: Hashable,
    *arguments: object,
    effort: Effort = Effort.USUAL,
) -> Result:
    """Compile if need be, refuse what cannot fit in memory, and call."""
    compiled = program(function, static, *arguments, effort=effort)
    advice = "Use fewer variables or periods, or a lower degree."
    room = device_bytes(_placed(None)[0])
    require_room(compiled.needs.total_bytes, type(static).__name__, advice, room)
    return jax.block_until_ready(compiled(*arguments))


def remembered(function: Callable[[Static], Result], static: Static) -> Result:
    """`function(static)` on the host. With a user's code in it, it is called in each scope."""
    current = _SCOPE.get()
    package, number = _LATEST if current is None else (current.package, current.number)
    is_ours = package is not None and _is_ours(static)
    return cast(Result, _called(function, static, package if is_ours else number))


@lru_cache(_MOST_IN_MEMORY)
def _is_ours(static: Hashable) -> bool:
    with suppress(identity.ForeignCodeError):
        return bool(identity.describe(static))
    return False


@lru_cache(_MOST_IN_MEMORY)
def _called(function: Callable[[Static], object], static: Static, code: Hashable) -> object:
    return function(static)


def on_devices(tree: Tree, devices: Sequence[Device], split: bool) -> Tree:
    """Arrays where a program for those devices expects them: copied to each, or split by rows."""
    with jax.enable_x64(True):
        return cast(Tree, jax.device_put(tree, _sharding(devices, split)))


def forget() -> None:
    """Drop the programs in memory."""
    with _LOCK:
        _MEMORY.clear()
    gc.collect()


@dataclass(frozen=True)
class _Request:
    function: Callable[..., object]
    static: Hashable
    layout: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype[np.generic]], ...]
    effort: Effort
    devices: tuple[Device, ...]

    def description(self) -> str:
        return identity.describe((self.function, self.static, self.layout, self.shapes))

    def key(self, code: str, current: _Scope) -> str:
        devices = [(d.id, d.device_kind, d.client.platform_version) for d in self.devices]
        way = backend.on_cpu(self.devices[0])
        return identity.digest(repr((code, self.effort.value, devices, way, current.environment)))

    def trace(self) -> tuple[Lowered, PyTreeDef]:
        """The program on flat lists of arrays, and the layout of its results."""
        layouts = []
        copied = self.layout.children()[0].num_leaves if self.layout.children() else 0
        shardings = [
            _sharding(self.devices, split=number >= copied and bool(shape))
            for number, (shape, _) in enumerate(self.shapes)
        ]

        # A new function each time, so that JAX neither reuses an old trace nor keeps this one.
        def flat(*leaves: Array) -> list[Array]:
            results = self.function(self.static, *self.layout.unflatten(leaves))
            values, layout = jax.tree.flatten(results)
            layouts.append(layout)
            return values

        flat.__name__ = self.function.__name__
        whole = jax.jit(flat)
        if len(self.devices) > 1:  # devices then never wait for each other's loops
            split = cast(NamedSharding, _sharding(self.devices, split=True))
            specs = tuple(cast(NamedSharding, each).spec for each in shardings)
            shared_out = jax.shard_map(
                flat, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
            )
            # Otherwise an empty result is copied to all, and the next program refuses it.
            whole = jax.jit(shared_out, out_shardings=split)
        shapes = [
            jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)
            for (shape, dtype), sharding in zip(self.shapes, shardings, strict=True)
        ]
        with collections_paused(), backend.tracing_for(self.devices[0]):
            return whole.lower(*shapes), layouts[-1]


def _by_trace(request: _Request, current: _Scope) -> Program[object]:
    lowered, layout = request.trace()
    text = lowered.as_text()
    if "callback" in text:  # the text does not say which Python function that calls
        return _compile(request, lowered, layout, keep=None)
    # Arguments that the program does not use are missing from its text.
    used = sorted(lowered._lowering.compile_args["kept_var_idx"])
    key = request.key(repr((text, used, request.shapes)), current)
    found = _kept(key, request, (lowered, layout), retry=True)
    return Program(found._future, layout, found._shapes)


def _kept(
    key: str, request: _Request, traced: tuple[Lowered, PyTreeDef] | None, retry: bool
) -> Program[object]:
    """Without `retry` a failure stands, so that many cells do not each wait for the same one."""
    if key in _MEMORY and not (retry and _MEMORY[key]._failed()):
        _MEMORY.move_to_end(key)
        return _MEMORY[key]
    if mappings_are_scarce():
        forget()

    folder = Folder.open(identity.VERSION)
    content = folder.read(key) if folder else None
    loaded = Executable.from_bytes(content, request.devices) if content else None
    if loaded is not None:
        executable, layout = loaded
        ready: Future[Executable] = Future()
        ready.set_result(executable)
        own = cast(PyTreeDef, traced[1] if traced else layout)
        found: Program[object] = Program(ready, own, _plain(executable.code.out_info))
    else:
        lowered, layout = traced or request.trace()
        # The layout of a user's results may hold their classes, and their next trace gives it.
        keep = partial(_write, folder, key, None if traced else layout) if folder else None
        found = _compile(request, lowered, layout, keep)
    _MEMORY[key] = found
    if len(_MEMORY) > _MOST_IN_MEMORY:
        _MEMORY.popitem(last=False)
    return found


def _compile(
    request: _Request,
    lowered: Lowered,
    layout: PyTreeDef,
    keep: Callable[[Executable], None] | None,
) -> Program[object]:
    def in_background() -> Executable:
        with jax.enable_x64(True):
            executable = Executable.compile(lowered, request.effort.options(request.devices[0]))
        if keep is not None:
            keep(executable)
        return executable

    pool = ThreadPoolExecutor(1)
    future = pool.submit(in_background)
    pool.shutdown(wait=False)
    return Program(future, layout, _plain(lowered.out_info))


def _write(folder: Folder, key: str, layout: PyTreeDef | None, executable: Executable) -> None:
    if (content := executable.to_bytes(layout)) is not None:
        folder.write(key, content)


def _plain(shapes: Sequence[jax.ShapeDtypeStruct]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in shapes]


def _placed(devices: Sequence[Device] | None) -> tuple[Device, ...]:
    return tuple(usable_devices()[:1] if devices is None else devices)


def _sharding(devices: Sequence[Device], split: bool) -> jax.sharding.Sharding:
    if len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    mesh = Mesh(np.array(devices), ("runs",))
    return NamedSharding(mesh, PartitionSpec("runs") if split else PartitionSpec())
