"""Weighted sums of powers of a linear index, as polynomials in its coefficients.

Over rows of weights w, a partner f, u and x, the sum of w * f * (u - x @ b)**j is a polynomial in
b. Its coefficients are sums of w * u**a times columns that depend on neither w nor u. So a batch
of weights gets them from a few matrix products, and a solver can then try any b without the rows.
"""

from collections.abc import Callable
from functools import cache
from math import factorial, prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics import backend
from jaxprod.numerics.polynomial import exponents, term_count

Rows = TypeVar("Rows")
Sums = TypeVar("Sums")

# On a CPU a batch's arrays for this many rows stay in cache. An accelerator wants long products.
_CPU_CHUNK = 256
_ACCELERATOR_CHUNK = 16384


def power_sums(
    weights: Array, u: Array, terms: Array, partners: Array, d: int, degree: int
) -> Array:
    """The sums behind `polynomials`, one column for each of rows x k `partners`.

    `terms` holds each row's monomials of its d values of x, up to `degree` at least.
    """
    table = terms[:, : term_count(d, degree), None] * partners[:, None, :]
    return jnp.concatenate(
        [
            jnp.tensordot(weights * u**power, table[:, : term_count(d, degree - power)], axes=1)
            for power in range(degree + 1)
        ]
    )


def polynomials(sums: Array, d: int, degree: int) -> Array:
    """Powers x partners x terms: the coefficients on each monomial of b, for j = 0 .. degree."""
    position, multiplier = _expansion(d, degree)
    return (sums[position] * multiplier[..., None]).swapaxes(1, 2)


def padded_length(rows: int) -> int:
    """The least number of rows, from `rows` up, that `sum_in_chunks` divides evenly."""
    chunks = _chunk_count(rows)
    return -(-rows // chunks) * chunks


def sum_in_chunks(sums: Callable[[Rows], Sums], rows: Rows) -> Sums:
    """Add up `sums` over slices of a pytree of rows, so that memory does not grow with them."""
    chunks = _chunk_count(len(jax.tree.leaves(rows)[0]))
    sliced = jax.tree.map(lambda x: x.reshape(chunks, len(x) // chunks, *x.shape[1:]), rows)
    sums = jax.jit(sums)  # traced once for its shapes and the loop
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), sliced)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, one))
    total: Sums = jax.lax.scan(
        lambda total, chunk: (jax.tree.map(jnp.add, total, sums(chunk)), None), zero, sliced
    )[0]
    return total


def _chunk_count(rows: int) -> int:
    return -(-rows // (_CPU_CHUNK if backend.on_cpu() else _ACCELERATOR_CHUNK))


@cache
def _expansion(d: int, degree: int) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """For each power j and monomial of b: which sum it multiplies, and by what factor."""
    terms = exponents(d, degree)
    offsets = np.cumsum([0] + [term_count(d, degree - power) for power in range(degree)])
    position = np.zeros((degree + 1, len(terms)), np.int32)
    multiplier = np.zeros(position.shape)
    for index, term in enumerate(terms.tolist()):
        order = sum(term)
        for j in range(order, degree + 1):
            position[j, index] = offsets[j - order] + index
            ways = factorial(j) // prod(map(factorial, [j - order, *term]))
            multiplier[j, index] = (-1) ** order * ways
    return position, multiplier
