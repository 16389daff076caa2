"""Small symmetric systems, solved by elimination so that `vmap` works across the batch."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics import backend

# A pivot this small, relative to its yardstick, is rounding error.
_PIVOT_TOLERANCE = 1e-11
_LARGEST_UNBLOCKED, _BLOCK = 32, 8
_LARGEST_UNROLLED = 12


@partial(jax.jit, static_argnames="definite")
def solve_gram(
    gram: Array, rhs: Array, yardstick: Array, definite: bool = True
) -> tuple[Array, Array]:
    """Solve normal equations that may be singular.

    Returns the solution, shaped like `rhs` (n or n x k), and which columns were kept. A column
    that depends on earlier ones gets a zero coefficient. Dependence is judged against
    `yardstick`, the size that each pivot, or all of them, should have. A negative pivot counts as
    dependence too, unless `definite` is False.
    """
    floor = jnp.broadcast_to(_PIVOT_TOLERANCE * jax.lax.stop_gradient(yardstick), len(gram))
    solution, kept = _solve(definite, gram, rhs.reshape(len(gram), -1), floor)
    return solution.reshape(rhs.shape), kept > 0


class Partialled(NamedTuple):
    """The last m columns of a Gram matrix, regressed on the first n."""

    slopes: Array  # n x m
    kept: Array  # n
    rest: Array  # m x m: the Gram matrix of the residuals


def partial_out(gram: Array, count: int, yardstick: Array | None = None) -> Partialled:
    """Regress on the first `count` columns. Their yardstick is by default their own diagonal."""
    if not count:
        return Partialled(gram[:0], jnp.ones(0, bool), gram)
    yardstick = jnp.diagonal(gram) if yardstick is None else yardstick
    slopes, kept = solve_gram(gram[:count, :count], gram[:count, count:], yardstick[:count])
    return Partialled(slopes, kept, gram[count:, count:] - gram[count:, :count] @ slopes)


def wald(value: Array, cov: Array) -> tuple[Array, Array]:
    """The quadratic form of `value` in a generalised inverse of `cov`, and that matrix's rank."""
    solution, kept = solve_gram(cov, value, jnp.diagonal(cov))
    return value @ solution, kept.sum()


def orthonormalise(rows: Array, metric: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on a few rows; and their lengths, whose product is the volume they span."""
    done: list[Array] = []
    lengths = []
    for row in rows:
        for earlier in done:
            row -= (earlier @ metric @ row) * earlier
        lengths.append(jnp.sqrt(row @ metric @ row))
        done.append(row / lengths[-1])
    return jnp.stack(done), jnp.stack(lengths)


def reciprocal(totals: Array) -> Array:
    """1 / totals, and 0 with a finite derivative for a group that a draw leaves empty."""
    return jnp.where(totals > 0, 1 / jnp.where(totals > 0, totals, 1), 0)


def is_substantial(pivot: Array, yardstick: Array) -> Array:
    """Whether what is left of a sum of squares is more than rounding error."""
    return pivot > _PIVOT_TOLERANCE * yardstick


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(definite: bool, gram: Array, rhs: Array, floor: Array) -> tuple[Array, Array]:
    size = len(gram)
    if definite and size > _LARGEST_UNBLOCKED:
        return (_solve_large if backend.on_cpu() else _solve_in_blocks)(gram, rhs, floor)
    matrix = _eliminate(definite, jnp.hstack([gram, rhs]), floor)
    # What is left of `gram` is the identity, with a zero for each column that was passed over.
    return matrix[:, size:], matrix.ravel()[:: matrix.shape[1] + 1]


@jax.custom_batching.custom_vmap
def _solve_large(gram: Array, rhs: Array, floor: Array) -> tuple[Array, Array]:
    return _solve_in_blocks(gram, rhs, floor)


@_solve_large.def_vmap
def _as_stack(
    size: int, batched: list[bool], *arrays: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    return _solve_stack(*_all_batched(size, batched, arrays)), (True, True)


@jax.custom_batching.custom_vmap
def _solve_stack(*systems: Array) -> tuple[Array, Array]:
    """LAPACK, one system at a time, is twice as fast. It cannot pass over a dependent column."""
    solution, kept, sound = jax.lax.map(lambda system: _cholesky(*system), systems)
    slowly = partial(jax.vmap(_solve_in_blocks), *systems)
    return jax.lax.cond(sound.all(), lambda: (solution, kept), slowly)


@_solve_stack.def_vmap
def _as_longer_stack(
    size: int, batched: list[bool], *arrays: Array
) -> tuple[tuple[Array, ...], tuple[bool, bool]]:
    """Otherwise a second `vmap` would batch LAPACK's calls, and take both ways every time."""
    stacks = _all_batched(size, batched, arrays)
    results = _solve_stack(*(jax.lax.collapse(each, 0, 2) for each in stacks))
    return tuple(each.reshape(size, -1, *each.shape[1:]) for each in results), (True, True)


def _all_batched(size: int, batched: list[bool], arrays: tuple[Array, ...]) -> list[Array]:
    return [
        each if own else jnp.broadcast_to(each, (size, *each.shape))
        for each, own in zip(arrays, batched, strict=True)
    ]


def _cholesky(gram: Array, rhs: Array, floor: Array) -> tuple[Array, Array, Array]:
    kept = jnp.diagonal(gram) > floor
    # The transpose of a symmetric matrix is the same one in LAPACK's layout.
    gram = jnp.where(kept[:, None] & kept, gram, jnp.eye(len(gram))).T
    factor = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
    solution = jax.scipy.linalg.cho_solve((factor, True), rhs * kept[:, None])
    return solution, kept.astype(gram.dtype), (~kept | (jnp.diagonal(factor) ** 2 > floor)).all()


def _solve_in_blocks(gram: Array, rhs: Array, floor: Array) -> tuple[Array, Array]:
    """A block LDL' factorisation. Each step is a matrix product and writes only its own rows."""
    size = len(gram)
    blocks = -(-size // _BLOCK)
    spare = blocks * _BLOCK - size
    matrix = jnp.hstack([jnp.pad(gram, (0, spare)), jnp.pad(rhs, ((0, spare), (0, 0)))])
    floor = jnp.pad(floor, (0, spare))

    def cut(values: Array, block: Array, axis: int = 0) -> Array:
        return jax.lax.dynamic_slice_in_dim(
            values, _BLOCK * block, _BLOCK, axis, allow_negative_indices=False
        )

    def put(values: Array, rows: Array, block: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(
            values, rows, _BLOCK * block, 0, allow_negative_indices=False
        )

    def factor(block: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reduced, scaled, inverses = state  # the finished rows; the same over their pivots; of L
        # Folded into the product, the transpose would select a kernel that is half as fast.
        above = jax.lax.optimization_barrier(cut(reduced, block, 1).T)
        rows = cut(matrix, block) - above @ scaled
        # The whole inverse of a block would lose twice the digits that its triangle's does.
        inverse, over = _triangle(cut(rows, block, 1), cut(floor, block))
        rows = inverse @ rows
        return (
            put(reduced, rows, block),
            put(scaled, over * rows, block),
            put(inverses, inverse, block),
        )

    empty = jnp.zeros_like(matrix)
    _, scaled, inverses = jax.lax.fori_loop(0, blocks, factor, (empty, empty, empty[:, :_BLOCK]))

    def substitute(done: Array, solution: Array) -> Array:
        block = blocks - 1 - done
        rows = cut(scaled, block)
        left = rows[:, len(matrix) :] - rows[:, : len(matrix)] @ solution
        return put(solution, cut(inverses, block).T @ left, block)

    solution = jax.lax.fori_loop(0, blocks, substitute, jnp.zeros((len(matrix), rhs.shape[1])))
    return solution[:size], jnp.round(jnp.diagonal(scaled)[:size])


def _triangle(block: Array, floor: Array) -> tuple[Array, Array]:
    """The inverse of L in LDL', and a column of 1 / D. Both are 0 for a pivot that is too small."""
    size = len(block)
    matrix = _eliminate(True, jnp.hstack([block, jnp.eye(size)]), floor, upwards=False)
    over = jnp.diagonal(matrix[:, size:])[:, None]
    return matrix[:, size:] * reciprocal(over), over


def _eliminate(definite: bool, matrix: Array, floor: Array, upwards: bool = True) -> Array:
    """Gauss-Jordan elimination on the leading square. A row whose pivot is too small becomes 0."""
    size = len(matrix)

    def eliminate(column: Array | int, matrix: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(matrix, column, axis=0, allow_negative_indices=False)
        lead = jax.lax.dynamic_index_in_dim(matrix, column, axis=1, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, column, axis=1, allow_negative_indices=False)
        row = jnp.where((pivot if definite else jnp.abs(pivot)) > floor[column], row / pivot, 0)
        place = jnp.arange(size)[:, None]
        lead = lead if upwards else lead * (place > column)
        return jnp.where(place == column, row, matrix - lead * row)

    if backend.on_cpu() or size > _LARGEST_UNROLLED:
        return jax.lax.fori_loop(0, size, eliminate, matrix)
    # Each step of a loop launches several kernels, and steps that are written out share them.
    for column in range(size):
        matrix = eliminate(column, matrix)
    return matrix


@_solve.defjvp
def _solve_jvp(
    definite: bool, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Differentiating the loop itself gives the same numbers and takes seconds to compile.
    gram, rhs, floor = primals
    gram_dot, rhs_dot, _ = tangents
    inverse, kept = _solve(definite, gram, jnp.eye(len(gram)), floor)
    solution = inverse @ rhs
    return (solution, kept), (inverse @ (rhs_dot - gram_dot @ solution), jnp.zeros_like(kept))
