"""Weighted least squares with one weight per group of rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.basis import Basis, orthonormal_basis
from jaxprod.numerics.linear import solve_gram

# Per-group blocks larger than this are not worth their memory; rows are used instead.
_BLOCK_BYTES = 2**30


class Coefficients(NamedTuple):
    """A solved regression."""

    slopes: Array  # p, on the columns as given
    kept: Array  # p: under these weights the column adds something to the earlier ones
    residual: Array  # p + 2: the residuals are `Regression.rows @ residual`


class Regression(NamedTuple):
    """A regression on a constant and p columns, ready to be solved under any weights."""

    basis: Basis
    rows: Array  # rows x (p + 2): constant, orthonormal columns, centred outcome; 0 if masked
    group: Array  # rows
    blocks: Array | None = None  # groups x shifts x (p + 2): see `with_blocks`

    @staticmethod
    def build(outcome: Array, columns: Array, group: Array, mask: Array) -> "Regression":
        """Orthonormalise `columns` once, over the rows where `mask` holds."""
        basis = orthonormal_basis(columns, mask)
        mean = jnp.mean(outcome, where=mask)
        rows = jnp.column_stack([jnp.ones_like(outcome), basis(columns), outcome - mean])
        return Regression(basis, rows * mask[:, None], group)

    def with_blocks(self, groups: int) -> "Regression":
        """Store each group's cross-products, so a batch of weights needs one matrix product.

        Entry [s, i] of a block is the product of columns i and i + s, wrapping around.
        Half of the shifts cover a symmetric matrix.
        """
        width = self.rows.shape[1]
        shifts = width // 2 + 1
        if 8 * groups * shifts * width > _BLOCK_BYTES:
            return self

        def products(shift: Array) -> Array:
            shifted = jnp.roll(self.rows, -shift, axis=1)
            return jax.ops.segment_sum(self.rows * shifted, self.group, groups)

        return self._replace(blocks=jax.lax.map(products, jnp.arange(shifts)).swapaxes(0, 1))

    def solve(self, weights: Array) -> Coefficients:
        """Solve under one weight per group."""
        gram = self._gram(weights)
        # The columns have unit variance, so the total weight is the size a pivot should have.
        solution, kept = solve_gram(gram[:-1, :-1], gram[:-1, -1], gram[0, 0])
        slopes = self.basis.transform @ solution[1:]
        return Coefficients(slopes, kept[1:], jnp.append(-solution, 1))

    def _gram(self, weights: Array) -> Array:
        if self.blocks is None:
            return (self.rows * weights[self.group, None]).T @ self.rows
        width = self.rows.shape[1]
        row, column = np.indices((width, width))
        ahead, behind = (column - row) % width, (row - column) % width
        position = np.where(ahead <= behind, ahead * width + row, behind * width + column)
        return (weights @ self.blocks.reshape(len(weights), -1))[position]
