"""Weighted least squares with one weight per group of rows."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.basis import Basis, orthonormal_basis
from jaxprod.numerics.linear import reciprocal, solve_gram
from jaxprod.numerics.products import Products, centred


class Coefficients(NamedTuple):
    """A solved regression."""

    slopes: Array  # p, on the columns as given
    kept: Array  # p: under these weights the column adds something to the earlier ones
    residual: Array  # p + 2: the residuals are `rows @ residual`


class Regression(NamedTuple):
    """A regression on a constant and p columns, ready to be solved under any weights."""

    basis: Basis
    products: Products
    absorbed: Absorbed | None = None

    @staticmethod
    def build(
        outcome: Array,
        columns: Array,
        group: Array,
        groups: int,
        mask: Array,
        absorbed: Absorbed | None = None,
    ) -> "Regression":
        """Orthonormalise `columns` once, over the rows where `mask` holds."""
        if absorbed is not None:
            outcome = absorbed.within(outcome, 1.0 * mask)
            columns = absorbed.removed(centred(columns, mask)[0][:, 1:].T, 1.0 * mask).T
        basis = orthonormal_basis(columns, mask)
        mean = jnp.mean(outcome, where=mask)
        rows = jnp.column_stack([jnp.ones_like(outcome), basis(columns), outcome - mean])
        return Regression(basis, Products(rows * mask[:, None], group, groups), absorbed)

    @property
    def rows(self) -> Array:
        """Rows x (p + 2): constant, orthonormal columns, centred outcome; 0 if masked."""
        return self.products.rows

    def with_blocks(self) -> "Regression":
        """The same regression, faster under many weightings."""
        return self._replace(products=self.products.with_blocks())

    def solve(self, weights: Array) -> Coefficients:
        """Solve under one weight per group."""
        if self.absorbed is None:
            solution, kept = _normal_equations(self.products, weights)
        else:
            solution, kept = _within_levels(self.products, self.absorbed, weights)
        slopes = self.basis.transform @ solution[1:]
        return Coefficients(slopes, kept[1:] > 0, jnp.append(-solution, 1))

    def residuals(self, solved: Coefficients, weights: Array) -> Array:
        """Each row's, less any absorbed effects. `solved.residual` gives it only without those."""
        residuals, mask = self.rows @ solved.residual, self.rows[:, 0]
        if self.absorbed is None:
            return residuals
        return self.absorbed.within(residuals, weights[self.products.group] * mask) * mask


def _solved(gram: Array) -> tuple[Array, Array]:
    # The columns have unit variance, so the total weight is the size a pivot should have.
    solution, kept = solve_gram(gram[:-1, :-1], gram[:-1, -1], gram[0, 0])
    return solution, kept.astype(float)


@jax.custom_jvp
def _within_levels(products: Products, absorbed: Absorbed, weights: Array) -> tuple[Array, Array]:
    """The levels' sums say what their effects explain, so a draw needs no copy of the rows."""
    gram = products.gram(weights)
    sums = absorbed.weighted_totals(weights[products.group], products.rows)
    between = (sums.T * reciprocal(sums[:, 0])) @ sums
    return _solved(gram - between + jnp.outer(gram[0], gram[0]) / gram[0, 0])


@_within_levels.defjvp
def _through_the_rows(primals: Any, tangents: Any) -> Any:
    products, absorbed, weights = primals

    def plainly(rows: Array, weights: Array) -> tuple[Array, Array]:
        return _normal_equations(replace(products, rows=rows).net_of(absorbed, weights), weights)

    return jax.jvp(plainly, (products.rows, weights), (tangents[0].rows, tangents[2]))


@jax.custom_jvp
def _normal_equations(products: Products, weights: Array) -> tuple[Array, Array]:
    return _solved(products.gram(weights))


@partial(_normal_equations.defjvp, symbolic_zeros=True)
def _through_the_residuals(primals: Any, tangents: Any) -> Any:
    """Through the Gram matrix, each result's derivative would need a copy of all the rows."""
    products, weights = primals
    changed, weights_change = tangents
    gram = products.gram(weights)
    rows = products.rows
    inverse, kept = solve_gram(gram[:-1, :-1], jnp.eye(len(gram) - 1), gram[0, 0])
    solution = inverse @ gram[:-1, -1]
    each = weights[products.group]
    mix = jnp.append(-solution, 1)
    residuals = rows @ mix
    moved = jnp.zeros(len(gram))
    if not isinstance(weights_change, SymbolicZero):
        if products.blocks is None:
            moved += weights_change[products.group] * residuals @ rows
        else:
            moved += products.gram(weights_change) @ mix
    if not isinstance(changed.rows, SymbolicZero):
        moved += each * residuals @ changed.rows + each * (changed.rows @ mix) @ rows
    return (solution, kept.astype(float)), (inverse @ moved[:-1], jnp.zeros(len(kept)))
