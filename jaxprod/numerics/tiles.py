"""Sums over rows, a tile at a time: memory does not grow with the rows, and padding is skipped."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics import backend

Columns = TypeVar("Columns")
Sums = TypeVar("Sums")

# On a CPU a batch's arrays for this many rows stay in cache.
_CPU_TILE = 128
# An accelerator wants long products and few steps, but its scratch memory grows with the tile.
_ACCELERATOR_TILES, _LEAST_TILE, _LARGEST_TILE = 8, 1024, 16384


def sum_over_tiles(
    sums: Callable[[Columns, Array], Sums], columns: Columns, rows: ArrayLike
) -> Sums:
    """Add up `sums(tile, counted)` over the tiles that hold the first `rows` rows.

    `columns` is a pytree of arrays whose last axis is the rows. The last tile may overlap the one
    before, so only the rows where `counted` holds must count. There is no reverse derivative.
    """
    length = jax.tree.leaves(columns)[0].shape[-1]
    for_accelerator = min(max(length // _ACCELERATOR_TILES, _LEAST_TILE), _LARGEST_TILE)
    width = min(_CPU_TILE if backend.on_cpu() else for_accelerator, length)

    @jax.jit  # traced once, for its shapes and for the loop
    def of_tile(number: Array) -> Sums:
        first = jnp.minimum(number * width, length - width)

        def cut(values: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(
                values, first, width, values.ndim - 1, allow_negative_indices=False
            )

        return sums(jax.tree.map(cut, columns), first + jnp.arange(width) >= number * width)

    def add(number: Array, total: Sums) -> Sums:
        return jax.tree.map(jnp.add, total, of_tile(number))

    tiles = (jnp.asarray(rows, int) + width - 1) // width
    zero = jax.tree.map(jnp.zeros_like, of_tile.eval_shape(tiles))
    return jax.lax.fori_loop(jnp.zeros_like(tiles), tiles, add, zero)
