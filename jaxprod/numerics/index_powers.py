"""From `power_sums` to sums of powers of an index, by multiplying the index in one power at a time.

The index is u - p @ m, where m are monomials of low order in some variables. The sums of a degree
and p give those of one degree less, with one more factor of the index in them. If the coefficients
are many and the variables few, as in a translog, these sums are far fewer than the monomials in
the coefficients.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics.polynomial import exponents, term_count, term_places

Places = NDArray[np.int32]


class Powers(NamedTuple):
    """Sums of w f index**j, for j from 1 up and for k partners f; and how they change with p."""

    value: Array  # j x k
    slopes: Array  # j x monomials x k
    bends: list[Array]  # for each j from 2 up: products of two monomials x k, less a factor
    products: Places  # monomials x monomials: which product each pair makes

    def curvature(self, weights: Array) -> Array:
        """The Hessian in p of their sum under j x k weights."""
        total = jnp.zeros(self.products.max() + 1)
        for j, bend in enumerate(self.bends, start=2):
            total += bend @ (j * (j - 1) * weights[j - 1])
        return total[self.products]


def index_powers(sums: Array, p: Array, variables: int, order: int, degree: int) -> Powers:
    """`sums` is what `power_sums` gave for that degree and order."""
    # Entry j has j factors of the index. It begins with the sums that have no power of u.
    factors, levels = jnp.append(1, -p), [sums]
    for left in range(degree, 0, -1):
        levels.append(jnp.tensordot(factors, levels[-1][_one_more(variables, order, left)], 1))
    return Powers(
        jnp.stack([each[0] for each in levels[1:]]),
        jnp.stack([-j * each[: len(p)] for j, each in enumerate(levels[:-1], start=1)]),
        [each[: term_count(variables, 2 * order)] for each in levels[:-2]],
        _products(variables, order, order),
    )


@cache
def _one_more(variables: int, order: int, degree: int) -> Places:
    """For u and for each of m: where its product with each sum of one degree less is."""
    counts = [term_count(variables, order * (degree - a)) for a in range(degree + 1)]
    firsts = np.cumsum([0, *counts])
    blocks = [
        np.vstack(
            [
                firsts[a + 1] + np.arange(counts[a + 1]),
                firsts[a] + _products(variables, order, order * (degree - a - 1)),
            ]
        )
        for a in range(degree)
    ]
    return np.hstack(blocks).astype(np.int32)


@cache
def _products(variables: int, one: int, other: int) -> Places:
    """The place of the product of each monomial up to one degree with each up to another."""
    places = term_places(variables, one + other)
    summed = exponents(variables, one)[:, None] + exponents(variables, other)
    return np.array([[places[tuple(term)] for term in row] for row in summed.tolist()], np.int32)
