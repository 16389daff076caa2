"""Complete polynomials in several variables."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray


def term_count(variables: int, degree: int) -> int:
    """The number of monomials up to `degree`, the constant included."""
    return comb(variables + degree, degree)


@cache
def exponents(variables: int, degree: int) -> NDArray[np.int64]:
    """Terms x variables exponents, by rising degree: a lower degree is a prefix of the list."""
    return np.array(
        [
            [factors.count(variable) for variable in range(variables)]
            for order in range(degree + 1)
            for factors in combinations_with_replacement(range(variables), order)
        ]
    )


@cache
def term_places(variables: int, degree: int) -> dict[tuple[int, ...], int]:
    """From a term's exponents to its place among `exponents`."""
    return {tuple(term): n for n, term in enumerate(exponents(variables, degree).tolist())}


def derivatives(
    terms: Sequence[Sequence[int]], lower: Sequence[Sequence[int]], variable: int
) -> NDArray[np.float64]:
    """Terms x `lower` terms: each one's derivative in a variable, as a multiple of one of those."""
    known = [tuple(each) for each in lower]
    matrix = np.zeros((len(terms), len(known)))
    for number, term in enumerate(terms):
        if term[variable]:
            less = tuple(power - (place == variable) for place, power in enumerate(term))
            matrix[number, known.index(less)] = term[variable]
    return matrix


def monomials(x: Array, degree: int, axis: int = -1) -> Array:
    """All monomials up to `degree` of the variables along an axis of `x`, the constant first."""
    exponent, along = exponents(x.shape[axis], degree), np.arange(x.ndim) == axis % x.ndim
    result = jnp.ones(np.where(along, len(exponent), x.shape))
    # Repeated squaring is all multiplications, which fuse and vectorise; `**` and gathers do not.
    for variable, wanted in enumerate(exponent.T):
        square = jax.lax.index_in_dim(x, variable, axis)
        for bit in range(degree.bit_length()):
            result *= jnp.where(wanted.reshape(np.where(along, -1, 1)) >> bit & 1 == 1, square, 1)
            square = square * square
    return result
