"""How programs are compiled."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax

# On a CPU the older code generator compiles these programs in two thirds of the time, and they run
# no slower. Later releases of JAX have only the newer one, and reject the option.
OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


@partial(jax.jit, static_argnums=(0, 1), compiler_options=OPTIONS or None)
def outermost(program: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    """`program(static, *arguments)`, under `OPTIONS`. JAX allows those only outside any trace."""
    return program(static, *arguments)
