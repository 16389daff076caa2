"""Weighted sums of powers of a linear index, as polynomials in its coefficients.

Over rows with weights w, the sum of w f (u - z @ x)**j is a polynomial in x. Its coefficients are
sums of w u**a times columns that depend on neither w nor u. So a batch of weights gets them from a
few matrix products, and a solver can then try any x without the rows.
"""

from collections.abc import Sequence
from functools import cache
from math import factorial, prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics.linear import contract
from jaxprod.numerics.polynomial import exponents, monomials, term_count


def power_sums(
    weights: Array, u: Array, terms: Array, partners: Array, variables: int, degree: int
) -> Array:
    """The sums of w u**a times each monomial, up to `degree` in all, and each partner f.

    `terms` is rows x the monomials of some `variables`, up to `degree` at least. `partners` is
    rows x k, and so the result is sums x k.
    """
    table = terms[:, : term_count(variables, degree), None] * partners[:, None, :]
    return jnp.concatenate(
        [
            jnp.tensordot(weights * u**a, table[:, : term_count(variables, degree - a)], axes=1)
            for a in range(degree + 1)
        ]
    )


class Expansions(NamedTuple):
    """Of n x k polynomials in d unknowns, at one point."""

    value: Array  # n x k
    slopes: Array  # d x n x k
    curvature: Array  # d x d x n x k


class Polynomials:
    """Sums of w f (u - z @ x)**j s**e, for several exponents (j, *e), from `power_sums`.

    The variables of those sums are the d of z, then those of s. With a further unknown that is
    later set to 1, each polynomial is homogeneous. Its Hessian is then a much shorter polynomial,
    and gives the gradient and the value by Euler's theorem.
    """

    def __init__(self, wanted: Sequence[tuple[int, ...]], d: int, degree: int) -> None:
        self._degrees = sorted({max(j, 2) for j, *_ in wanted})
        groups = [[each for each in wanted if max(each[0], 2) == j] for j in self._degrees]
        self._recipes = [
            [np.stack(each, axis=-1) for each in zip(*recipes, strict=True)]
            for recipes in ([_hessian_recipe(each, d, degree) for each in own] for own in groups)
        ]
        grouped = [each for own in groups for each in own]
        self._order = np.array([grouped.index(each) for each in wanted])

    def tables(self, sums: Array) -> list[Array]:
        """For `expand`, from sums x k. For each degree: terms x (1 + d) x (1 + d) x n x k."""
        return [sums[position] * factor[..., None] for position, factor in self._recipes]

    def expand(self, tables: Sequence[Array], x: Array) -> Expansions:
        """The polynomials, in the order that they were asked for."""
        point, terms = jnp.append(1, x), monomials(x, self._degrees[-1] - 2)
        hessian = jnp.concatenate([contract(terms[: len(each)], each) for each in tables], axis=2)
        degree = np.repeat(self._degrees, [each.shape[3] for each in tables])[self._order, None]
        if (self._order != np.arange(len(self._order))).any():
            hessian = hessian[:, :, self._order]
        gradient = contract(point, hessian) / (degree - 1)
        return Expansions(contract(point, gradient) / degree, gradient[1:], hessian[1:, 1:])


@cache
def _hessian_recipe(
    wanted: tuple[int, ...], d: int, degree: int
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """For each term of each entry of a polynomial's Hessian: its sum, and that sum's factor."""
    power, others = wanted[0], wanted[1:]
    variables, homogeneous = d + len(others), max(power, 2)
    offsets = np.cumsum([0] + [term_count(variables, degree - a) for a in range(degree)])
    places, lower = _places(variables, degree), exponents(d, homogeneous - 2).tolist()
    position = np.zeros((len(lower), 1 + d, 1 + d), np.int32)
    factor = np.zeros(position.shape)
    for number, row, column in np.ndindex(position.shape):
        term = [homogeneous - 2 - sum(lower[number]), *lower[number]]
        term[row] += 1
        derivative = term[row]
        term[column] += 1
        derivative *= term[column]
        of_z = term[1:]
        of_u = power - sum(of_z)
        if of_u >= 0:
            ways = factorial(power) // prod(map(factorial, [of_u, *of_z]))
            position[number, row, column] = offsets[of_u] + places[(*of_z, *others)]
            factor[number, row, column] = (-1) ** sum(of_z) * ways * derivative
    return position, factor


@cache
def _places(variables: int, degree: int) -> dict[tuple[int, ...], int]:
    return {tuple(term): n for n, term in enumerate(exponents(variables, degree).tolist())}
