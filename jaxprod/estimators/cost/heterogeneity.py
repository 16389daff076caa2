"""How the two parts of cost vary between rows: a regression of squared residuals (Chen, 4.28)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.estimators.cost.system import System
from jaxprod.numerics import least_squares, newton
from jaxprod.numerics.linear import partial_out, reciprocal, solve_gram
from jaxprod.numerics.solver import MAX_STEPS

_ROUNDS = 2
_MOST_LEVERAGE = 0.75
# A fitted variance may be negative. None is taken as less than this share of the typical one.
_LEAST_VARIANCE = 0.25


class VarianceRegression(NamedTuple):
    """Its slopes are the multipliers' variances and covariance, and then the variance of noise."""

    columns: Array  # slopes x rows
    squares: Array  # rows
    sizes: Array  # rows: squared fitted cost

    @staticmethod
    def at(system: System, x: Array) -> "VarianceRegression":
        """A change has two periods' errors."""
        levels = jnp.stack([part.cost for part in system.fitted(x)])
        first, second = np.triu_indices(len(levels))
        products = levels[first] * levels[second] * np.where(first == second, 1, 2)[:, None]
        total = levels.sum(axis=0)
        return VarianceRegression(
            system.change(jnp.vstack([products, jnp.ones_like(total)]), sign=1),
            system.change(system.costs[0] - total) ** 2,
            system.change(total**2, sign=1),
        )

    def slopes(self, weights: Array) -> Array:
        """The regression's coefficients, under a weight for each row."""
        columns = jnp.where(weights > 0, jnp.vstack([self.columns, self.squares]), 0)
        return partial_out((columns * weights) @ columns.T, len(self.columns)).slopes[:, 0]

    def variances(self, rows: Array, precisions: Array) -> Array:
        """Each row's, as a regression with these `precisions` fits it."""
        typical = rows @ (self.squares * reciprocal(self.sizes)) / rows.sum()
        fitted = self.slopes(rows * precisions**2) @ self.columns
        return jnp.maximum(fitted, _LEAST_VARIANCE * typical * self.sizes)


def efficient_precisions(system: System, rows: Array, start: Array) -> tuple[Array, Array]:
    """One over each row's variance, and the cost function that is fitted with those weights.

    These are the first steps towards the maximum of a normal likelihood.
    """
    rows = rows * system.mask

    def refit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        precisions, x = state
        variances = VarianceRegression.at(system, x).variances(rows, precisions)
        precisions = jnp.where(rows > 0, reciprocal(variances), 0)
        end = least_squares.descend(lambda x: system.expand(rows * precisions, x), x, MAX_STEPS)
        return precisions, end.x

    first = jnp.where(rows > 0, reciprocal(VarianceRegression.at(system, start).sizes), 0)
    found: tuple[Array, Array] = jax.lax.fori_loop(0, _ROUNDS, refit, (first, start))
    return found


def efficient_slopes(
    system: System, rows: Array, precisions: Array, x: Array
) -> tuple[Array, newton.Minimum]:
    """The slopes as a differentiable function of the rows' weights, through the cost function."""
    rows = rows * system.mask
    end = newton.conclude(system.expand(rows * precisions, x).local, newton.TRUSTED_STEP)
    regression = VarianceRegression.at(system, end.x)
    # The fit follows the extreme rows most, and those tell the two variances apart.
    kept = 1 - _leverages(system, jax.lax.stop_gradient(rows), precisions, x)
    regression = regression._replace(squares=regression.squares / kept)
    return regression.slopes(rows * precisions**2), end


def _leverages(system: System, rows: Array, precisions: Array, x: Array) -> Array:
    """How much of each row's error its fitted total cost takes up. All inputs share that error."""
    fitted = system.fitted(x)
    slopes = system.change(jnp.concatenate([part.slopes() for part in fitted]))
    slopes = jnp.where(rows > 0, slopes, 0)
    gram = jnp.einsum("aen,ben->ab", slopes * rows * precisions, slopes)
    shares = system.costs * reciprocal(system.costs[0])
    moved = solve_gram(gram, (slopes * shares).sum(axis=1), jnp.diagonal(gram))[0]
    return jnp.clip(rows * precisions * (slopes[:, 0] * moved).sum(axis=0), 0, _MOST_LEVERAGE)
