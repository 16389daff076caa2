"""Where the best way to compute differs between a CPU and an accelerator."""

from collections.abc import Callable
from typing import TypeVar

import jax

Result = TypeVar("Result")


def on_cpu() -> bool:
    """Whether what is being traced will run on one."""
    return jax.default_backend() == "cpu"


def in_turn(function: Callable[..., Result]) -> Callable[..., Result]:
    """Under `vmap`, a CPU takes a batch's members one by one, so that each stays in its cache.

    The function then has no reverse derivative.
    """
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function
