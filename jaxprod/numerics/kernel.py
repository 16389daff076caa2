"""Kernel regression, a block of rows at a time, so that memory grows only with the rows."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.linear import solve_gram

_BLOCK_ENTRIES = 2**21
# A row with no neighbours has no slopes. This sets them to zero, and is too small to move others.
_RIDGE = 1e-8


def local_linear(points: Array, group: Array, weights: Array, values: Array) -> Array:
    """Fit rows x m `values` at each of rows x d `points`, from the rows of the same group.

    The kernel is the standard normal density, so `points` are in units of the bandwidth.
    """
    rows, size = len(points), points.shape[1] + 1
    design = jnp.column_stack([jnp.ones(rows), points])
    products = design[:, :, None] * jnp.hstack([design, values])[:, None]
    weighted = (products * weights[:, None, None]).reshape(rows, -1).T

    @jax.checkpoint  # a derivative recomputes each block of the kernel, and keeps none
    def sums(block: Array) -> Array:
        distance = ((points[:, None] - points[block]) ** 2).sum(axis=2)
        return (weighted @ (jnp.exp(-distance / 2) * (group[:, None] == group[block]))).T

    def at_point(point: Array, sums: Array) -> Array:
        shift = jnp.eye(size).at[1:, 0].set(-point)
        gram = shift @ sums[:, :size] @ shift.T
        cross = shift @ sums[:, size:]
        ridge = _RIDGE * gram[0, 0] * jnp.diag(jnp.arange(size) > 0)
        return solve_gram(gram + ridge, cross, gram[0, 0])[0][0]

    blocks = -(-rows // max(_BLOCK_ENTRIES // rows, 1))
    numbers = jnp.minimum(jnp.arange(blocks * -(-rows // blocks)), rows - 1).reshape(blocks, -1)
    totals = jax.lax.map(sums, numbers).reshape(numbers.size, size, -1)[:rows]
    return jax.vmap(at_point)(points, totals)
