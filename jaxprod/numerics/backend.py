"""The one switch between a CPU's way of computing and an accelerator's."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar, cast

import jax

from jaxprod.machine import Device, usable_devices

Result = TypeVar("Result")
Tree = TypeVar("Tree")

# JAX's own traces depend on this context too, so one that was made for a CPU serves no GPU.
_TRACED_FOR_CPU = jax.make_user_context(default_value=None)
_forced = False


def on_cpu(device: Device | None = None) -> bool:
    """Whether work takes a CPU's way on `device`. By default, that which it is being traced for."""
    if _forced:
        return False
    if device is None and _TRACED_FOR_CPU.value is not None:
        return bool(_TRACED_FOR_CPU.value)
    return bool((device or usable_devices()[0]).platform == "cpu")


def tracing_for(device: Device) -> AbstractContextManager[None]:
    """What is traced within will run on that device."""
    return cast(AbstractContextManager[None], _TRACED_FOR_CPU(on_cpu(device)))


@contextmanager
def accelerator_ways() -> Iterator[None]:
    """Take an accelerator's ways on any device and in every thread, so that a CPU can test them."""
    global _forced
    before, _forced = _forced, True
    try:
        yield
    finally:
        _forced = before


def for_each(function: Callable[[Tree], Result], arguments: Tree) -> Result:
    """Along their first axis: on a CPU one by one, so that no loop waits for another's."""
    return jax.lax.map(function, arguments) if on_cpu() else jax.vmap(function)(arguments)


def in_turn(function: Callable[..., Result]) -> Callable[..., Result]:
    """Under `vmap`, a CPU takes a batch's members one by one, so that each stays in its cache.

    The function then has no reverse derivative.
    """
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function
