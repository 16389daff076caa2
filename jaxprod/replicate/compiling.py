"""How programs are compiled."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from jaxprod.machine import memory_bytes, require_room

# On a CPU the older code generator compiles in two thirds of the time. Fits and draws run as fast,
# but Monte Carlo studies a tenth slower. Later releases of JAX reject the option.
OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


def outermost(program: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    """`program(static, *arguments)`, under `OPTIONS`. JAX allows those only outside any trace."""
    code = compiled(_call.lower(program, static, *arguments), OPTIONS)
    advice = "Use fewer variables or periods, or a lower degree."
    require_room(bytes_needed(code), type(static).__name__, advice, device_bytes(jax.devices()[0]))
    return jax.block_until_ready(code(*arguments))


def compiled(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
    """Compile in another thread, since Ctrl-C cannot reach one that is inside XLA."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(lowered.compile, options or None).result()
    finally:
        pool.shutdown(wait=False)


def bytes_needed(code: Compiled) -> int:
    """What one device must hold to run it, as the compiler planned."""
    plan = code.memory_analysis()
    return sum(getattr(plan, f"{part}_size_in_bytes", 0) for part in ("argument", "temp", "output"))


def device_bytes(device: Any) -> int:
    """An accelerator's memory, or the host's."""
    return (device.memory_stats() or {}).get("bytes_limit") or memory_bytes()


@partial(jax.jit, static_argnums=(0, 1))
def _call(program: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    return program(static, *arguments)
