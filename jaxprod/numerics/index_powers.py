"""From `power_sums` to sums of powers of an index, by multiplying the index in one power at a time.

The index is u - p @ m, where m are monomials of low order in some variables. The sums of a degree
and p give those of one degree less, with one more factor of the index in them. If the coefficients
are many and the variables few, as in a translog, these sums are far fewer than the monomials in
the coefficients.
"""

from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics.polynomial import exponents, term_count, term_places

Places = NDArray[np.int32]


class Powers(NamedTuple):
    """Sums of w f index**j s**e, for n exponents and k partners f; and how they change with p."""

    value: Array  # n x k
    slopes: Array  # n x monomials x k
    bends: Array  # n x products of two monomials x k
    products: Places  # monomials x monomials: which product each pair makes

    def curvature(self, weights: Array) -> Array:
        """The Hessian in p of their sum under n x k weights."""
        return jnp.tensordot(self.bends, weights, ((0, 2), (0, 1)))[self.products]


class _Layout(NamedTuple):
    """That of `power_sums`. Its u is the index's own, and perhaps then s."""

    variables: int
    order: int
    own: int

    def blocks(self, degree: int) -> dict[tuple[int, ...], int]:
        """By the exponents of u, where its products with the monomials begin."""
        powers = exponents(self.own, degree)
        counts = [term_count(self.variables, self.order * (degree - n)) for n in powers.sum(1)]
        return dict(zip(map(tuple, powers.tolist()), np.cumsum([0, *counts[:-1]]), strict=True))


def index_powers(
    sums: Array, p: Array, variables: int, order: int, wanted: Sequence[tuple[int, ...]]
) -> Powers:
    """Each that is `wanted` is (j,) or (j, e). `sums` is of their highest degree, and `order`."""
    layout, degree = _Layout(variables, order, len(wanted[0])), max(map(sum, wanted))
    # Entry j has j factors of the index.
    factors, levels = jnp.append(1, -p), [sums]
    for left in range(degree, 0, -1):
        places = enumerate(_one_more(layout, left))
        levels.append(reduce(jnp.add, (factors[n] * levels[-1][own] for n, own in places)))
    firsts = np.cumsum([0, *map(len, levels)])
    # XLA would join them again for each of the three uses.
    joined = jax.lax.optimization_barrier(jnp.concatenate(levels))

    def with_monomials(fewer: int) -> Array:
        """With so many factors of the index fewer, and any monomial in the place of each."""
        places = np.zeros((len(wanted), term_count(variables, fewer * order)), np.int32)
        for own, (j, *shifter) in zip(places, wanted, strict=True):
            if j >= fewer:
                blocks = layout.blocks(degree - j + fewer)
                own[:] = firsts[j - fewer] + blocks[0, *shifter] + np.arange(len(own))
        return joined[places]

    j = np.array(wanted)[:, :1, None]
    return Powers(
        with_monomials(0)[:, 0],
        -j * with_monomials(1),
        j * (j - 1) * with_monomials(2),
        _products(variables, order, order),
    )


@cache
def _one_more(layout: _Layout, degree: int) -> Places:
    """For u and for each of m: where its product with each sum of one degree less is."""
    firsts, pieces = layout.blocks(degree), []
    for a, *shifter in layout.blocks(degree - 1):
        rest = layout.order * (degree - 1 - a - sum(shifter))
        by_monomial = firsts[a, *shifter] + _products(layout.variables, layout.order, rest)
        by_u = firsts[a + 1, *shifter] + np.arange(by_monomial.shape[1])
        pieces.append(np.vstack([by_u, by_monomial]))
    return np.hstack(pieces).astype(np.int32)


@cache
def _products(variables: int, one: int, other: int) -> Places:
    """The place of the product of each monomial up to one degree with each up to another."""
    places = term_places(variables, one + other)
    summed = exponents(variables, one)[:, None] + exponents(variables, other)
    return np.array([[places[tuple(term)] for term in row] for row in summed.tolist()], np.int32)
