"""Minimising by optax's L-BFGS."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics.newton import Criterion

# Near enough for one Newton step to reach the last digits.
_SMALL_GRADIENT = 1e-8


def descend(criterion: Criterion, start: Array, max_steps: ArrayLike) -> tuple[Array, Array]:
    """Where it ended, and whether `max_steps` cut it short. The unknowns should be of order one."""
    import optax  # here, because it is slow to import and few estimators need it

    def finite(x: Array) -> Array:
        value = criterion(x)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    solver = optax.lbfgs()
    evaluate = optax.value_and_grad_from_state(finite)

    def steep(state: Any) -> Array:
        slope = jnp.linalg.norm(optax.tree.get(state, "grad"))
        return (optax.tree.get(state, "count") == 0) | (slope > _SMALL_GRADIENT)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, slope = evaluate(x, state=state)
        move, state = solver.update(slope, state, x, value=value, grad=slope, value_fn=finite)
        return x + move, state

    def unfinished(carry: tuple[Array, Any]) -> Array:
        return steep(carry[1]) & (optax.tree.get(carry[1], "count") < max_steps)

    x, state = jax.lax.while_loop(unfinished, step, (start, solver.init(start)))
    return x, steep(state)
