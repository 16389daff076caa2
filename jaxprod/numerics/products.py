"""Weighted cross-products of columns, with one weight per group of rows."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics.absorbing import Absorbed

# Per-group blocks larger than this are not worth their memory; rows are used instead.
BLOCK_BYTES = 2**30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Products:
    """Columns whose cross-products are wanted under many weightings."""

    rows: Array  # rows x width; 0 in a row that must not count
    group: Array  # rows
    groups: int = field(metadata={"static": True})
    blocks: Array | None = None  # groups x shifts x width: see `with_blocks`

    def with_blocks(self) -> "Products":
        """Store each group's cross-products, so a batch of weights needs one matrix product.

        Entry [s, i] of a block is the product of columns i and i + s, wrapping around.
        Half of the shifts cover a symmetric matrix.
        """
        width = self.rows.shape[1]
        shifts = width // 2 + 1
        if 8 * self.groups * shifts * width > BLOCK_BYTES:
            return self

        def products(shift: Array) -> Array:
            shifted = jnp.roll(self.rows, -shift, axis=1)
            return jax.ops.segment_sum(self.rows * shifted, self.group, self.groups)

        return replace(self, blocks=jax.lax.map(products, jnp.arange(shifts)).swapaxes(0, 1))

    def net_of(self, absorbed: Absorbed | None, weights: Array) -> "Products":
        """Without any fixed effects, as estimated under these weights. The first column is a
        constant, and each column keeps its mean."""
        if absorbed is None:
            return self
        constant = self.rows[:, :1]
        each = weights[self.group] * constant[:, 0]
        rows = absorbed.removed(self.rows.T, each).T + each @ self.rows / each.sum()
        return Products(rows * constant, self.group, self.groups)

    def gram(self, weights: Array) -> Array:
        """The width x width matrix under one weight per group."""
        if self.blocks is None:
            return (self.rows * weights[self.group, None]).T @ self.rows
        return (weights @ self.blocks.reshape(len(weights), -1))[_among_shifts(self.rows.shape[1])]


def _gram(columns: Array, weights: Array) -> Array:
    """Of width x rows columns, under one weight per row. It has no reverse derivative."""
    return (columns * weights) @ columns.T


weighted_gram = jax.custom_batching.custom_vmap(_gram)


@weighted_gram.def_vmap
def _of_a_batch(
    size: int, batched: list[bool], columns: Array, weights: Array
) -> tuple[Array, bool]:
    """If the weights are more than the shifts, it is quicker to multiply the columns first."""
    width = columns.shape[-2]
    shifts = range(width // 2 + 1)
    if batched[0] or size <= len(shifts):
        return jax.vmap(_gram, tuple(0 if each else None for each in batched))(
            columns, weights
        ), True
    products = columns * jnp.stack([jnp.roll(columns, -shift, axis=0) for shift in shifts])
    sums = jnp.inner(weights, products.reshape(-1, columns.shape[1]))
    return sums[:, _among_shifts(width)], True


def _among_shifts(width: int) -> NDArray[np.intp]:
    """Width x width: where each product is in a flat block. See `Products.with_blocks`."""
    row, column = np.indices((width, width))
    ahead, behind = (column - row) % width, (row - column) % width
    return np.where(ahead <= behind, ahead * width + row, behind * width + column)


def centred(columns: Array, mask: Array) -> tuple[Array, Array]:
    """A constant and the columns less their means, 0 outside `mask`; and those means."""
    mean = mask @ columns / jnp.maximum(mask.sum(), 1)
    return jnp.column_stack([jnp.ones(len(mask)), columns - mean]) * mask[:, None], mean
