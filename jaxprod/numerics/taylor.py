"""Second-order Taylor expansions, carried through a calculation as arrays.

The expansion of a function of d unknowns fills two trailing axes of length 1 + d: the value at
[0, 0], the gradient in the rest of the first row and column, and the Hessian in the block that
remains. Automatic differentiation gives the same numbers from several times as many operations,
and in a batch of tiny problems the number of operations sets both compile time and run time.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.polynomial import exponents, monomials

# A sum of this many terms is written out, so that it fuses with its neighbours.
_SHORT_SUM = 4


def curvatures(coefficients: Array, d: int, degree: int) -> Array:
    """Prepare polynomials for `expand`. The last axis runs over the monomials up to `degree`.

    An extra variable, later set to 1, makes each polynomial homogeneous. Its Hessian is then a
    much shorter polynomial, and gives the gradient and the value by Euler's theorem.
    """
    position, factor = _second_derivatives(d, degree)
    return jnp.moveaxis(coefficients[..., position] * factor, -3, 0)


def expand(curvatures: Array, x: Array, degree: int) -> Array:
    """The expansions at `x` of the polynomials of `degree` that `curvatures` prepared."""
    degree, point = max(degree, 2), jnp.append(1, x)
    hessian = _combine(monomials(x, degree - 2), curvatures)
    gradient = _combine(point, jnp.moveaxis(hessian, -1, 0)) / (degree - 1)
    value = _combine(point, jnp.moveaxis(gradient, -1, 0)) / degree
    moves = np.arange(len(point)) > 0
    edge = jnp.where(moves, gradient, value[..., None])
    return jnp.where(moves[:, None], jnp.where(moves, hessian, edge[..., None]), edge[..., None, :])


def one_and_minus(x: Array) -> Array:
    """The expansions of 1, -x[0], -x[1] and so on."""
    unit = np.eye(1 + len(x))
    edges = unit[:, :, None] * unit[0] + unit[:, None] * unit[0, :, None]
    slopes = edges * (1 - unit[0])[:, None, None]
    return jnp.append(1, -x)[:, None, None] * np.outer(unit[0], unit[0]) - slopes


def dot(f: Array, g: Array) -> Array:
    """The expansion of the sum of f * g over their last leading axis, broadcast over the rest."""
    moves = np.arange(f.shape[-1]) > 0
    crossed = f[..., :, :1] * g[..., :1, :] + f[..., :1, :] * g[..., :, :1]
    products = (
        f * g[..., :1, :1]
        + f[..., :1, :1] * g * (moves[:, None] | moves)
        + crossed * (moves[:, None] & moves)
    )
    return _total(jnp.moveaxis(products, -3, 0))


def explained(gram: Array, cross: Array) -> Array:
    """The expansion of cross.T @ inverse(gram) @ cross[:, 0], for q x q and q x k expansions.

    That is the part of k columns' products with the first that q regressors explain. It is
    stationary in the regression slopes, so their change enters only the Hessian.
    """
    value = gram[..., 0, 0]
    inverse, _ = solve_gram(value, jnp.eye(len(value)), jnp.diagonal(value))
    slopes = _combine(inverse, cross[..., 0, 0])
    gap = cross - _combine(slopes, gram).swapaxes(0, 1)
    at_fixed_slopes = _combine(slopes, gap[:, 0]) + _combine(slopes[:, 0], cross)
    # The gap's value is zero, which leaves the first row and column of `moved` zero too.
    moved = _total(gap[..., :1] * _combine(inverse, gap[:, 0, 0])[:, None, None])
    return at_fixed_slopes + moved + moved.swapaxes(-1, -2)


@jax.custom_jvp
def value_at(expansion: Array, x: Array) -> Array:
    """The value of an expansion made at `stop_gradient(x)`, with two derivatives in `x` alone."""
    return expansion[..., 0, 0]


@jax.custom_jvp
def _gradient_at(expansion: Array, x: Array) -> Array:
    return jnp.moveaxis(expansion[..., 0, 1:], -1, 0)


@value_at.defjvp
def _value_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return value_at(*primals), jnp.tensordot(tangents[1], _gradient_at(*primals), axes=1)


@_gradient_at.defjvp
def _slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    hessian = jnp.moveaxis(primals[0][..., 1:, 1:], (-2, -1), (0, 1))
    return _gradient_at(*primals), jnp.tensordot(tangents[1], hessian, axes=1)


def _combine(weights: Array, arrays: Array) -> Array:
    """Contract the first axes of two arrays."""
    if len(weights) > _SHORT_SUM:
        return jnp.tensordot(weights, arrays, axes=(0, 0))
    spread = weights.reshape(weights.shape + (1,) * (arrays.ndim - 1))
    first, *rest = (weight * array for weight, array in zip(spread, arrays, strict=True))
    return sum(rest, first)


def _total(terms: Array) -> Array:
    """Sum over the first axis."""
    return terms.sum(axis=0) if len(terms) > _SHORT_SUM else sum(terms[1:], terms[0])


@cache
def _second_derivatives(d: int, degree: int) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """For each term of each entry of the Hessian: the coefficient it comes from, and a factor."""
    homogeneous = max(degree, 2)
    index = {tuple(term): number for number, term in enumerate(exponents(d, degree).tolist())}
    lower = exponents(d, homogeneous - 2)
    position = np.zeros((len(lower), 1 + d, 1 + d), np.int32)
    factor = np.zeros(position.shape)
    for number, a, b in np.ndindex(position.shape):
        term = [homogeneous - 2 - int(lower[number].sum()), *lower[number].tolist()]
        term[a] += 1
        ways = term[a]
        term[b] += 1
        if tuple(term[1:]) in index:
            position[number, a, b], factor[number, a, b] = index[tuple(term[1:])], ways * term[b]
    return position, factor
