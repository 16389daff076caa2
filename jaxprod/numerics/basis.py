"""Centred, orthonormal bases. Working in them makes results independent of units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Loose enough to see a linear relation through the single precision that Stata stores.
_DEPENDENCE_TOLERANCE = 2e-6
# A spread this small beside the level is what rounding leaves of a constant.
_CONSTANT_TOLERANCE = 1e-12
# A column with a larger standardised coefficient than this takes part in a linear relation.
_INVOLVEMENT_TOLERANCE = 1e-4


class Basis(NamedTuple):
    """An affine map that turns p columns into uncorrelated ones of mean 0 and variance 1.

    Column j of the result is made from columns 0..j. A column that depends on earlier ones
    becomes zero instead of being removed, so shapes never depend on values.
    """

    mean: Array  # p
    scale: Array  # p: standard deviations, 1 for a constant column
    transform: Array  # p x p, upper triangular
    independent: Array  # p: the column adds something to the earlier ones
    identified: Array  # p: the column takes part in no linear relation at all

    def __call__(self, columns: Array) -> Array:
        """Map rows x p columns into the basis."""
        return (columns - self.mean) @ self.transform

    def leading(self, count: int) -> "Basis":
        """The map of the first `count` columns. `identified` still reflects all of them."""
        head = Basis(*(part[:count] for part in self))
        return head._replace(transform=head.transform[:, :count])


def mean_and_spread(values: Array, mask: Array) -> tuple[Array, Array]:
    """Of ... x rows values, over the rows where `mask` holds. A constant has a spread of 1."""
    share = mask / jnp.maximum(mask.sum(), 1)
    mean = values @ share
    variance = (values - mean[..., None]) ** 2 @ share
    varies = variance > (_CONSTANT_TOLERANCE * (1 + jnp.abs(mean))) ** 2
    return mean, jnp.sqrt(jnp.where(varies, variance, 1))


def orthonormal_basis(columns: Array, mask: Array) -> Basis:
    """Find the basis of rows x p `columns` over the rows where `mask` holds."""
    share = mask / jnp.maximum(mask.sum(), 1)
    mean = share @ columns
    spread = jnp.sqrt(share @ (columns - mean) ** 2)
    varies = spread > _CONSTANT_TOLERANCE * jnp.abs(mean)
    scale = jnp.where(varies, spread, 1)
    standard = jnp.sqrt(share)[:, None] * (columns - mean) * (varies / scale)

    transform, independent, involved = _gram_schmidt(_triangular_factor(standard))
    return Basis(mean, scale, transform / scale[:, None], independent, ~involved)


def _triangular_factor(columns: Array) -> Array:
    """R of a QR decomposition of columns of unit length: their geometry in p rows.

    Cholesky's factor alone loses half the digits, and a second one, of what the first leaves,
    regains them. The shifts let both through dependent columns. That is three matrix products,
    where LAPACK's QR is slower and leaves its threads spinning on cores that other runs need.
    """
    identity = jnp.eye(columns.shape[1])
    first = jnp.linalg.cholesky(columns.T @ columns + 1e-10 * len(identity) * identity).T
    rest = columns @ jax.scipy.linalg.solve_triangular(first, identity)
    return jnp.linalg.cholesky(rest.T @ rest + 1e-14 * len(identity) * identity).T @ first


def _gram_schmidt(factor: Array) -> tuple[Array, Array, Array]:
    """Each column is taken out of all later ones. Below them is how each is made of the first."""
    size = factor.shape[1]

    def take_out(column: Array, both: Array) -> Array:
        own = jax.lax.dynamic_index_in_dim(both, column, 1, allow_negative_indices=False)
        products = (own[:size] * both[:size]).sum(axis=0)
        square = jax.lax.dynamic_index_in_dim(products, column, allow_negative_indices=False)
        is_later = (jnp.arange(size) > column) & (square > _DEPENDENCE_TOLERANCE**2)
        return both - own * jnp.where(is_later, products / square, 0)

    both = jnp.vstack([factor, jnp.eye(size)])
    left, recipes = jnp.split(jax.lax.fori_loop(0, size, take_out, both) if size else both, 2)
    squares = (left * left).sum(axis=0)
    independent = squares > _DEPENDENCE_TOLERANCE**2
    involved = (~independent & (jnp.abs(recipes) > _INVOLVEMENT_TOLERANCE)).any(axis=1)
    return jnp.where(independent, recipes / jnp.sqrt(squares), 0), independent, involved
