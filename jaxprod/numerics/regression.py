"""Weighted least squares with one weight per group of rows."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.basis import Basis, orthonormal_basis
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.products import Products, centred


class Coefficients(NamedTuple):
    """A solved regression."""

    slopes: Array  # p, on the columns as given
    kept: Array  # p: under these weights the column adds something to the earlier ones
    residual: Array  # p + 2: the residuals are `rows @ residual`
    rows: Array  # those of the regression, less any absorbed effects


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
        return self if self.absorbed else self._replace(products=self.products.with_blocks())

    def solve(self, weights: Array) -> Coefficients:
        """Solve under one weight per group."""
        products = self.products.net_of(self.absorbed, weights)
        solution, kept = _normal_equations(products, weights)
        kept = kept > 0
        slopes = self.basis.transform @ solution[1:]
        return Coefficients(slopes, kept[1:], jnp.append(-solution, 1), products.rows)


@jax.custom_jvp
def _normal_equations(products: Products, weights: Array) -> tuple[Array, Array]:
    gram = products.gram(weights)
    # The columns have unit variance, so the total weight is the size a pivot should have.
    solution, kept = solve_gram(gram[:-1, :-1], gram[:-1, -1], gram[0, 0])
    return solution, kept.astype(float)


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
        moved += weights_change[products.group] * residuals @ rows
    if not isinstance(changed.rows, SymbolicZero):
        moved += each * residuals @ changed.rows + each * (changed.rows @ mix) @ rows
    return (solution, kept.astype(float)), (inverse @ moved[:-1], jnp.zeros(len(kept)))
