"""Productivity's innovation: what a polynomial in its lag leaves unexplained.

At a point x of the chart, productivity is its value at the centre less `inputs @ x`, and likewise
a period earlier. `RowLaw` computes the innovation's moments from the rows. `SumLaw` gets the same
numbers from power sums, at a cost for each x that does not grow with the sample.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics import taylor
from jaxprod.numerics.linear import reciprocal, solve_gram
from jaxprod.numerics.polynomial import monomials
from jaxprod.numerics.power_sums import polynomials, power_sums, sum_in_chunks


class PairedColumns(NamedTuple):
    """The rows that have a previous period, in what no weight changes."""

    firm: Array  # pairs
    mask: Array  # pairs
    intercepts: Array  # pairs x g indicators: one column, or one a period
    instruments: Array  # pairs x m
    inputs: Array  # pairs x d, in the chart's units
    lagged_inputs: Array  # pairs x d
    columns: Array  # pairs x c, of which the first stage's results are combinations
    lagged_columns: Array  # pairs x c


class Implied(NamedTuple):
    """What a first stage implies at the chart's centre, as loadings on the pairs' c columns."""

    now: Array  # productivity
    before: Array  # productivity, on the lagged columns
    noise: tuple[Array, ...]  # the first stage's residual, if the criterion uses it


class Innovation(NamedTuple):
    """Weighted means of the innovation's products. Its partners are noise, then instruments."""

    square: Array  # scalar
    products: Array  # partners


class RowLaw(NamedTuple):
    """The plain path, and the oracle for `SumLaw`."""

    shares: Array  # pairs: weights that sum to one
    intercepts: Array  # pairs x g
    now: Array  # pairs x (1 + d): productivity at the centre, then the inputs
    before: Array  # pairs x (1 + d)
    partners: Array  # pairs x partners

    @staticmethod
    def build(pairs: PairedColumns, implied: Implied, shares: Array) -> "RowLaw":
        """`shares` has the weight of each of a firm's pairs."""
        noise = [pairs.columns @ loadings for loadings in implied.noise]
        return RowLaw(
            shares[pairs.firm] * pairs.mask,
            pairs.intercepts,
            jnp.column_stack([pairs.columns @ implied.now, pairs.inputs]),
            jnp.column_stack([pairs.lagged_columns @ implied.before, pairs.lagged_inputs]),
            jnp.column_stack([*noise, pairs.instruments]),
        )

    def innovation(self, x: Array, degree: int) -> Innovation:
        """The innovation's moments at `x`."""
        mix = jnp.append(1, -x)
        before = self.before @ mix
        columns = self._within(
            jnp.column_stack([self.now @ mix, *(before ** (1 + j) for j in range(degree))])
        )
        gram = self._products(columns, columns)
        slopes, _ = solve_gram(gram[1:, 1:], gram[1:, 0], jnp.diagonal(gram)[1:])
        innovation = columns @ jnp.append(1, -slopes)
        return Innovation(self.shares @ innovation**2, self.shares * innovation @ self.partners)

    def partner_moments(self) -> tuple[Array, Array]:
        """The partners' mean products, and their covariance within the intercepts' groups."""
        within = self._within(self.partners)
        return self._products(self.partners, self.partners), self._products(within, within)

    def persistence(self, x: Array) -> Array:
        """The correlation of productivity with its lag, at each of the s x d points `x`."""
        both = self._within(jnp.hstack([self.now, self.before]))
        mix = jnp.column_stack([jnp.ones(len(x)), -x])
        blocks = self._products(both, both).reshape(2, mix.shape[1], 2, mix.shape[1])
        covariance = jnp.einsum("si,aibj,sj->abs", mix, blocks, mix)
        return covariance[0, 1] / jnp.sqrt(covariance[0, 0] * covariance[1, 1])

    def _products(self, left: Array, right: Array) -> Array:
        return (left * self.shares[:, None]).T @ right

    def _within(self, columns: Array) -> Array:
        averaging = self.intercepts * reciprocal(self.shares @ self.intercepts)
        return columns - self.intercepts @ self._products(averaging, columns)


class SumLaw(NamedTuple):
    """The fast path. Its columns are productivity at the centre, the d inputs, then the partners.

    The first two fields are polynomials in x for the powers of lagged productivity, in the form
    that `taylor.expand` takes.
    """

    powers: Array  # 2 degree - 1: means of the powers from 2 up
    with_columns: Array  # degree x (columns + g): covariances, then scaled group sums
    covariance: Array  # columns x columns, within the intercepts' groups
    raw_partners: Array  # partners x partners mean products

    @staticmethod
    def build(pairs: PairedColumns, implied: Implied, shares: Array, degree: int) -> "SumLaw":
        """Reduce the pairs to their sums. `shares` has the weight of each of a firm's pairs."""
        d, groups = pairs.inputs.shape[1], pairs.intercepts.shape[1]

        def sums(rows: PairedColumns) -> tuple[Array, Array, Array]:
            weights = shares[rows.firm] * rows.mask
            # With the loadings on the left, `vmap` puts the batch first and nothing is transposed.
            before = implied.before @ rows.lagged_columns.T
            moving = [loadings @ rows.columns.T for loadings in (implied.now, *implied.noise)]
            fixed = jnp.hstack([rows.inputs, rows.instruments, rows.intercepts])
            terms, one = monomials(rows.lagged_inputs, 2 * degree), jnp.ones((len(fixed), 1))
            crossed = [power_sums(weights * each, before, terms, one, d, degree) for each in moving]
            crossed.append(power_sums(weights, before, terms, fixed, d, degree))
            among_moving = jnp.array([[(weights * a * b).sum() for b in moving] for a in moving])
            across = jnp.stack([weights * each @ fixed for each in moving])
            among_fixed = jnp.tensordot(weights, fixed[:, :-groups, None] * fixed[:, None], axes=1)
            return (
                power_sums(weights, before, terms, one, d, 2 * degree),
                jnp.hstack(crossed),
                jnp.block([[among_moving, across], [across[:, :-groups].T, among_fixed]]),
            )

        pure, crossed, products = sum_in_chunks(sums, pairs)
        # Sums come as moving columns, inputs, instruments, intercepts; noise joins the partners.
        moving, count = 1 + len(implied.noise), len(products)
        order = np.r_[0, moving : moving + d, 1:moving, moving + d : count]
        products, crossed = products[order], polynomials(crossed, d, degree)

        # Scaled like this, the group sums' products are what demeaning takes away.
        scale = jnp.sqrt(reciprocal(crossed[0, count:, 0]))
        columns, powers = products[:, count:] * scale, crossed[1:, count:] * scale[:, None]
        covariances = crossed[1:, order] - jnp.einsum("cg,jgt->jct", columns, powers)
        return SumLaw(
            powers=taylor.curvatures(polynomials(pure, d, 2 * degree)[2:, 0], d, 2 * degree),
            with_columns=taylor.curvatures(jnp.hstack([covariances, powers]), d, degree),
            covariance=products[:, order] - columns @ columns.T,
            raw_partners=products[1 + d :, order[1 + d :]],
        )

    def innovation(self, x: Array, degree: int) -> Innovation:
        """The innovation's moments at `x`, with correct first and second derivatives in `x`."""
        at, size = jax.lax.stop_gradient(x), 1 + len(x)
        sums = taylor.expand(self.with_columns, at, degree)
        parts, partners, by_group = jnp.split(sums, [size, len(self.covariance)], axis=1)
        now = taylor.dot(parts, taylor.one_and_minus(at))
        powers = taylor.expand(self.powers, at, 2 * degree)
        gram = jnp.stack([powers[j : j + degree] for j in range(degree)])
        gram -= taylor.dot(by_group[:, None], by_group)
        cross = jnp.hstack([now[:, None], partners])
        explained = taylor.value_at(taylor.explained(gram, cross), x)

        with_now = self.covariance[0] - x @ self.covariance[1:size]
        square = with_now[0] - with_now[1:size] @ x
        return Innovation(square - explained[0], with_now[size:] - explained[1:])

    def partner_moments(self) -> tuple[Array, Array]:
        """The partners' mean products, and their covariance within the intercepts' groups."""
        first = len(self.covariance) - len(self.raw_partners)
        return self.raw_partners, self.covariance[first:, first:]


Law = RowLaw | SumLaw
