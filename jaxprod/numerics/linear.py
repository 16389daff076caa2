"""Small symmetric systems, solved by elimination so that `vmap` works across the batch."""

import jax
import jax.numpy as jnp
from jax import Array

# A pivot this small, relative to its yardstick, is rounding error.
_PIVOT_TOLERANCE = 1e-11


@jax.jit
def solve_gram(gram: Array, rhs: Array, yardstick: Array) -> tuple[Array, Array]:
    """Solve normal equations that may be singular.

    Returns the solution, shaped like `rhs` (n or n x k), and which columns were kept. A column
    that depends on earlier ones gets a zero coefficient. Dependence is judged against
    `yardstick`, the size that each pivot, or all of them, should have.
    """
    floor = jnp.broadcast_to(_PIVOT_TOLERANCE * jax.lax.stop_gradient(yardstick), len(gram))
    solution, kept = _solve(gram, rhs.reshape(len(gram), -1), floor)
    return solution.reshape(rhs.shape), kept > 0


@jax.custom_jvp
def _solve(gram: Array, rhs: Array, floor: Array) -> tuple[Array, Array]:
    size = len(gram)

    def eliminate(column: Array, matrix: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(matrix, column, axis=0, allow_negative_indices=False)
        lead = jax.lax.dynamic_index_in_dim(matrix, column, axis=1, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, column, axis=1, allow_negative_indices=False)
        row = jnp.where(pivot > floor[column], row / pivot, 0)
        return jnp.where(jnp.arange(size)[:, None] == column, row, matrix - lead * row)

    matrix = jax.lax.fori_loop(0, size, eliminate, jnp.hstack([gram, rhs]))
    # What is left of `gram` is the identity, with a zero for each column that was passed over.
    return matrix[:, size:], (matrix[:, :size] * jnp.eye(size)).sum(axis=1)


@_solve.defjvp
def _solve_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Differentiating the loop itself gives the same numbers and takes seconds to compile.
    (gram, rhs, floor), (gram_dot, rhs_dot, _) = primals, tangents
    inverse, kept = _solve(gram, jnp.eye(len(gram)), floor)
    solution = inverse @ rhs
    return (solution, kept), (inverse @ (rhs_dot - gram_dot @ solution), jnp.zeros_like(kept))
