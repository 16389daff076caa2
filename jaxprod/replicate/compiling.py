"""How programs are compiled."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax

# On a CPU the older code generator compiles in two thirds of the time. Fits and draws run as fast,
# but Monte Carlo studies a tenth slower. Later releases of JAX reject the option.
OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


@partial(jax.jit, static_argnums=(0, 1), compiler_options=OPTIONS or None)
def outermost(program: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    """`program(static, *arguments)`, under `OPTIONS`. JAX allows those only outside any trace."""
    return program(static, *arguments)
