"""Weighted sums of powers of a linear index, as polynomials in its coefficients.

Over rows with weights w, the sum of w f (u - z @ x)**j is a polynomial in x. Its coefficients are
sums of w u**a times columns that depend on neither w nor u. So a batch of weights gets them from a
few matrix products, and a solver can then try any x without the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from itertools import compress
from math import factorial, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics.polynomial import exponents, monomials, term_count, term_places


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unsorted:
    """Sums as the matrix products give them. Sorting takes longer than adding up a tile's."""

    by_power: list[Array]  # of u: its monomials of that degree x the columns of all tables
    # For each that was wanted: how many of the terms go with each power, and its partners.
    counts: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    widths: tuple[int, ...] = field(metadata={"static": True})

    def sorted(self) -> list[Array]:
        """For each that was wanted, sums x k."""
        found: list[list[Array]] = [[] for _ in self.counts]
        for a, sums in enumerate(self.by_power):
            first = 0
            for own, counts, width in zip(found, self.counts, self.widths, strict=True):
                if a < len(counts):
                    own.append(sums[:, first : first + counts[a] * width].reshape(-1, width))
                    first += counts[a] * width
        return [jnp.concatenate(each) for each in found]


def power_sums(
    weights: Array,
    u: Array,
    terms: Array,
    variables: int,
    wanted: Sequence[tuple[Array, int]],
    order: int = 1,
) -> Unsorted:
    """The sums of w u**a times each monomial, up to a degree in all, and each partner f.

    `terms` is the monomials of some `variables`, up to the highest degree at least, x rows. Each of
    `wanted` is k partners x rows and their degree. A monomial of `order` counts as one degree.

    `u` is 1 x rows; or 2 x rows, with a variable that differs between draws too. The sums are then
    in the order of those two's monomials, which `as_last_variable` changes.
    """
    counts = tuple(
        tuple(term_count(variables, order * (degree - a)) for a in range(degree + 1))
        for _, degree in wanted
    )
    sums = jax.custom_batching.custom_vmap(partial(_for_one_weighting, counts))

    @sums.def_vmap
    def for_a_batch(_: int, batched: list[object], *given: Any) -> tuple[list[Array], object]:
        shares_rows = not any(jax.tree.leaves(batched[2:]))
        way = _through_shared_tables if shares_rows else _for_one_weighting
        axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
        found = jax.vmap(partial(way, counts), axes)(*given)
        return found, [True] * len(found)

    partners = [each for each, _ in wanted]
    return Unsorted(sums(weights, u, terms, partners), counts, tuple(map(len, partners)))


@cache
def as_last_variable(variables: int, degree: int) -> NDArray[np.int64]:
    """The order that sums would have if the second of `u` followed the other `variables`."""
    found = [
        (a, *term, e)
        for a, e in exponents(2, degree).tolist()
        for term in exponents(variables, degree - a - e).tolist()
    ]
    places = {term: place for place, term in enumerate(found)}
    wanted = (
        (a, *e) for a in range(degree + 1) for e in exponents(variables + 1, degree - a).tolist()
    )
    return np.array([places[each] for each in wanted])


def _powers(weights: Array, u: Array, degree: int) -> Array:
    """The weights times each monomial of `u` of just that degree."""
    if len(u) == 1:
        return weights * u**degree
    return jnp.stack([weights * u[0] ** (degree - e) * u[1] ** e for e in range(degree + 1)])


def _for_one_weighting(
    counts: Sequence[Sequence[int]], weights: Array, u: Array, terms: Array, partners: list[Array]
) -> list[Array]:
    found: list[list[Array]] = [[] for _ in max(counts, key=len)]
    for own, each in zip(counts, partners, strict=True):
        powers = [_powers(weights, u, a) for a in range(len(own))]
        products = jnp.inner(terms[: own[0]], jnp.vstack(powers)[:, None] * each)
        pieces = jnp.split(products, np.cumsum(list(map(len, powers)))[:-1], axis=1)
        for pieces_of_power, piece, count in zip(found, pieces, own, strict=False):
            pieces_of_power.append(piece[:count].swapaxes(0, 1).reshape(piece.shape[1], -1))
    return [jnp.hstack(each) for each in found]


def _through_shared_tables(
    counts: Sequence[Sequence[int]], weights: Array, u: Array, terms: Array, partners: list[Array]
) -> list[Array]:
    """Products of terms and partners take long to form, but serve a whole batch of weights."""
    found = []
    # Or XLA would form the terms again for each of their partners.
    terms, partners = jax.lax.optimization_barrier((terms, partners))
    for a in range(max(map(len, counts))):
        tables = [
            (terms[: own[a], None] * each).reshape(-1, len(weights))
            for own, each in zip(counts, partners, strict=True)
            if a < len(own)
        ]
        # Reading a batch's w u**a costs more than multiplying, so one product serves all tables.
        found.append(jnp.inner(_powers(weights, u, a), jnp.vstack(tables)))
    return found


class Expansions(NamedTuple):
    """Of n polynomials in d unknowns, at one point."""

    value: Array  # n
    slopes: Array  # d x n
    hessians: Array  # upper triangle x n: see `Polynomials`

    def curvature(self, weights: Array) -> Array:
        """The d x d Hessian of their weighted sum."""
        return jnp.dot(_symmetric(1 + len(self.slopes))[1:, 1:], self.hessians @ weights)


class Polynomials:
    """Sums of w f (u - z @ x)**j s**e, for several exponents (j, *e), from `power_sums`.

    The variables of those sums are the d of z, then those of s. With a further unknown that is
    later set to 1, each polynomial is homogeneous. Its Hessian is then a much shorter polynomial,
    and gives the gradient and the value by Euler's theorem.
    """

    def __init__(self, wanted: Sequence[tuple[int, ...]], d: int, degree: int) -> None:
        """Those of a lower degree in x get shorter tables, and so are worked out first."""
        degrees = np.array([max(j, 2) for j, *_ in wanted])
        order = np.argsort(degrees, kind="stable")
        wanted, self._degrees = [wanted[each] for each in order.tolist()], degrees[order]
        self.places = np.argsort(order)  # of each that was wanted, among the results
        self._recipes = []
        for homogeneous in np.unique(self._degrees).tolist():
            own = compress(wanted, self._degrees == homogeneous)
            positions, factors = zip(
                *(_recipe(e, d, degree, homogeneous) for e in own), strict=True
            )
            self._recipes.append((np.stack(positions, axis=-1), np.stack(factors, axis=-1)))

    def tables(self, sums: Array) -> list[Array]:
        """What `expand` takes, from sums x k. There are k polynomials for each that was wanted."""
        return [
            (sums[position] * factor[..., None]).reshape(*position.shape[:2], -1)
            for position, factor in self._recipes
        ]

    def expand(self, tables: Sequence[Array], x: Array) -> Expansions:
        """The value, slopes and Hessian of every polynomial at `x`."""
        point = jnp.append(1, x)
        terms = monomials(x, int(self._degrees.max()) - 2)
        hessians = jnp.hstack([jnp.tensordot(terms[: len(each)], each, 1) for each in tables])
        hessians = jax.lax.optimization_barrier(hessians)  # or each use would join them again
        degree = np.repeat(self._degrees, hessians.shape[1] // len(self._degrees))
        # As a matrix product, this would cost a library call for each member of a batch.
        places = _symmetric(len(point)).argmax(axis=2)
        gradient = reduce(jnp.add, (point[j] * hessians[own] for j, own in enumerate(places)))
        gradient /= degree - 1
        return Expansions(point @ gradient / degree, gradient[1:], hessians)


@cache
def _symmetric(size: int) -> NDArray[np.float64]:
    """Size x size x upper triangle: the map from that triangle to the whole matrix."""
    rows, columns = np.triu_indices(size)
    whole = np.zeros((size, size, len(rows)))
    whole[rows, columns, range(len(rows))] = whole[columns, rows, range(len(rows))] = 1
    return whole


@cache
def _recipe(
    wanted: tuple[int, ...], d: int, degree: int, homogeneous: int
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """For each term of each entry of a polynomial's Hessian: its sum, and that sum's factor."""
    power, others = wanted[0], wanted[1:]
    variables = d + len(others)
    entries = np.transpose(np.triu_indices(1 + d)).tolist()
    offsets = np.cumsum([0] + [term_count(variables, degree - a) for a in range(degree)])
    places = term_places(variables, degree)
    lower = exponents(d, homogeneous - 2).tolist()
    position = np.zeros((len(lower), len(entries)), np.int32)
    factor = np.zeros(position.shape)
    for number, entry in np.ndindex(position.shape):
        term = [homogeneous - 2 - sum(lower[number]), *lower[number]]
        derivative = 1
        for unknown in entries[entry]:
            term[unknown] += 1
            derivative *= term[unknown]
        of_z = term[1:]
        of_u = power - sum(of_z)
        if of_u >= 0:
            ways = factorial(power) // prod(map(factorial, [of_u, *of_z]))
            position[number, entry] = offsets[of_u] + places[(*of_z, *others)]
            factor[number, entry] = (-1) ** sum(of_z) * ways * derivative
    return position, factor
