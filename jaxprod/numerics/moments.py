"""Linear moment conditions of firms that each have a stack of equations.

Most instruments of a dynamic panel are zero in all rows of the stack but one. Those are kept as
one number a firm, which is what lets a large panel fit in memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics import backend

# Making per-firm blocks may take this much memory; beyond it the rows are used instead.
_BLOCK_BYTES = 2**29


class _Blocks(NamedTuple):
    gram: Array  # firms x the entries of Z'HZ that can differ from 0, and a 0
    position: Array  # l x l: where each entry is
    # Z'[X y] twice, each led by the axis that one product sums over: no batch transposes it.
    by_firm: Array  # firms x l x (k + 1)
    by_instrument: Array  # l x firms x (k + 1)
    # Each moment is a factor times a source: the pooled moments, then the residuals of the rows.
    sources: Array  # (k + 1) x (d + r) x firms
    source: Array  # l
    factors: Array  # l x firms

    def factored(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The sources at these coefficients, each moment's source, and its factor."""
        sources = jnp.tensordot(jnp.append(-coefficients, 1), self.sources, 1)
        return sources, self.source, self.factors


class Moments(NamedTuple):
    """Z'(y - X b), with r rows a firm. The l instruments are the pooled ones, then the single."""

    columns: Array  # firms x r x (k + 1): the regressors, then the outcome; 0 in an unused row
    pooled: Array  # firms x r x d: instruments of several rows
    single: Array  # firms x s: instruments of one row
    row: Array  # s: that row
    prior: Array  # r x r: H, the errors' covariance as the first step assumes it
    blocks: _Blocks | None = None

    @property
    def instruments(self) -> int:
        """How many instruments there are, counting redundant ones."""
        return self.pooled.shape[2] + self.single.shape[1]

    def with_blocks(self, overlap: NDArray[np.bool_]) -> "Moments":
        """Store each firm's cross-products, so a batch of weights needs one matrix product.

        `overlap` says for which pairs of single instruments H is not zero.
        """
        firms, rows, width = self.columns.shape
        if 8 * firms * self.instruments * (self.instruments + 3 * width + 2 * rows) > _BLOCK_BYTES:
            return self
        spread = self.single[:, None] * (jnp.arange(rows)[:, None] == self.row)
        dense = jnp.concatenate([self.pooled, spread], axis=2)
        transposed = dense.swapaxes(1, 2)
        entries = np.nonzero(np.triu(np.pad(overlap, (self.pooled.shape[2], 0), constant_values=1)))
        position = np.full((self.instruments, self.instruments), len(entries[0]), np.int32)
        position[entries] = position[entries[::-1]] = np.arange(len(entries[0]))
        gram = jnp.pad((transposed @ (self.prior @ dense))[:, *entries], ((0, 0), (0, 1)))
        cross = transposed @ self.columns
        pooled = self.pooled.shape[2]
        blocks = _Blocks(
            gram,
            jnp.asarray(position),
            cross,
            cross.swapaxes(0, 1),
            jnp.hstack([cross[:, :pooled], self.columns]).T,
            jnp.append(jnp.arange(pooled), pooled + self.row),
            jnp.vstack([jnp.ones((pooled, firms)), self.single.T]),
        )
        return self._replace(blocks=blocks)

    def gram(self, weights: Array) -> Array:
        """Z'HZ, under one weight per firm."""
        if self.blocks is not None:
            return (weights @ self.blocks.gram)[self.blocks.position]
        left = self.project(weights, self.prior @ self.pooled)
        singles = (self.single.T * weights) @ self.single * self.prior[self.row][:, self.row]
        return jnp.hstack([left, jnp.vstack([left[self.pooled.shape[2] :].T, singles])])

    def cross(self, weights: Array) -> Array:
        """Z'[X y], under one weight per firm."""
        if self.blocks is None:
            return self.project(weights, self.columns)
        return jnp.tensordot(weights, self.blocks.by_firm, 1)

    def residuals(self, coefficients: Array) -> Array:
        """The residuals at those coefficients, as firms x r."""
        return jnp.tensordot(jnp.append(-coefficients, 1), self.columns, (0, 2))

    def scores(self, coefficients: Array) -> Array:
        """l x firms: each firm's moments. Sums over firms are fastest with this layout."""
        residuals = self.residuals(coefficients)
        pooled = (self.pooled * residuals[..., None]).sum(axis=1)
        return jnp.hstack([pooled, self.single * residuals[:, self.row]]).T

    def spread(self, weights: Array, coefficients: Array) -> Array:
        """l x l: the cross-products of the firms' moments."""
        if self.blocks is None:
            scores = self.scores(coefficients)
            return (scores * weights) @ scores.T
        sources, *own = self.blocks.factored(coefficients)
        return backend.in_turn(_square)(sources * jnp.sqrt(weights), *own)

    def against(self, coefficients: Array, values: Array) -> Array:
        """l x m: the products of the firms' moments with firms x m values."""
        if self.blocks is None:
            return self.scores(coefficients) @ values
        return backend.in_turn(_product)(*self.blocks.factored(coefficients), values)

    def along(self, direction: Array) -> Array:
        """Firms x (k + 1): each firm's Z'[X y], combined over the instruments by `direction`."""
        if self.blocks is not None:
            return jnp.tensordot(direction, self.blocks.by_instrument, 1)
        return (self.combined(direction)[..., None] * self.columns).sum(axis=1)

    def combined(self, direction: Array) -> Array:
        """Firms x r: the instruments times `direction`."""
        pooled = self.pooled.shape[2]
        by_row = direction[pooled:, None] * (self.row[:, None] == jnp.arange(len(self.prior)))
        return self.pooled @ direction[:pooled] + self.single @ by_row

    def project(self, weights: Array, values: Array) -> Array:
        """Z' times firms x r x m values."""
        pooled = jnp.tensordot(self.pooled * weights[:, None, None], values, ((0, 1), (0, 1)))
        every_row = jnp.tensordot(self.single.T * weights, values, 1)
        return jnp.vstack([pooled, every_row[jnp.arange(len(self.row)), self.row]])


def _square(sources: Array, source: Array, factors: Array) -> Array:
    """The matrix is symmetric, so one of its four blocks is not computed."""
    scores = factors * sources[source]
    half = len(source) // 16 * 8
    left = scores @ scores[:half].T
    corner = scores[half:] @ scores[half:].T
    return jnp.hstack([left, jnp.vstack([left[half:].T, corner])])


def _product(sources: Array, source: Array, factors: Array, values: Array) -> Array:
    return (factors * sources[source]) @ values
