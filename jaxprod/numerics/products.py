"""Weighted cross-products of columns, with one weight per group of rows."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
        width = self.rows.shape[1]
        row, column = np.indices((width, width))
        ahead = (column - row) % width
        behind = (row - column) % width
        position = np.where(ahead <= behind, ahead * width + row, behind * width + column)
        return (weights @ self.blocks.reshape(len(weights), -1))[position]


def centred(columns: Array, mask: Array) -> tuple[Array, Array]:
    """A constant and the columns less their means, 0 outside `mask`; and those means."""
    mean = mask @ columns / jnp.maximum(mask.sum(), 1)
    return jnp.column_stack([jnp.ones(len(mask)), columns - mean]) * mask[:, None], mean
