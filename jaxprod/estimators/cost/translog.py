"""A translog cost that is homogeneous and symmetric in prices, and the sum of two.

A point is the log prices, then any trend, then log output. The fixed cost does without the last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.panels.panel import Floats
from jaxprod.numerics.linear import solve_gram

MEASURES = (
    "fixed_cost",
    "variable_cost",
    "marginal_cost",
    "fixed_share",
    "returns_to_scale",
    "technical_change",
    "technical_change: fixed",
    "technical_change: variable",
)


def terms(point: Array, prices: int) -> Array:
    """A quadratic in prices relative to the last, then that price, whose coefficient is 1."""
    relative = jnp.dot(_relative(len(point), prices), jnp.append(1, point))
    products = jnp.outer(relative, relative)[np.triu_indices(len(relative))]
    return jnp.append(products, point[prices - 1])


def term_names(variables: list[str]) -> list[str]:
    """The names of `Costs.coefficients` for one part."""
    pairs = zip(*np.triu_indices(len(variables)), strict=True)
    products = [f"{variables[i]}{'^2' if i == j else '*' + variables[j]}" for i, j in pairs]
    return ["const", *variables, *products]


class Costs(NamedTuple):
    """The variable cost and, if there is a second part, the fixed cost."""

    forms: Array  # parts x m x m, symmetric: a part's log is a quadratic form in 1 and the point
    prices: int

    @staticmethod
    def build(parts: Sequence[Array], variables: int, prices: int) -> "Costs":
        """From each part's coefficients on its `terms`, all but the last."""
        forms = []
        for number, coefficients in enumerate(parts):
            relative = _relative(variables, prices)[: variables - number]
            left, right = (relative[side] for side in np.triu_indices(len(relative)))
            forms.append(((coefficients * left.T) @ right).at[0, prices].add(1))
        halves = jnp.stack(forms) / 2
        return Costs(halves + halves.swapaxes(1, 2), prices)

    def coefficients(self, point: Array) -> Array:
        """Those of each part in all its variables, measured from `point`."""
        shift = jnp.eye(len(point) + 1).at[1:, 0].set(point)
        size = len(point) + 1
        forms = shift.T @ self.forms @ shift * (2 - np.eye(size))
        return jnp.hstack([form[np.triu_indices(size - n)] for n, form in enumerate(forms)])

    def measures(self, point: Array, multipliers: Array) -> dict[str, Array]:
        """`MEASURES` at a point, but with marginal cost times output. Time needs a trend."""
        levels, slopes = self._around(point, multipliers)
        total = levels.sum()
        fixed = levels[1:].sum()
        marginal = levels[0] * slopes[0, -1]
        changes = slopes[:, self.prices]
        values = fixed, levels[0], marginal, fixed / total, total / marginal
        growth = levels @ changes / total, changes[-1], changes[0]
        return dict(zip(MEASURES, values + growth, strict=True))

    def is_concave(self, point: Array, multipliers: Array) -> Array:
        """Whether total cost is strictly concave in relative prices there."""
        levels, slopes = self._around(point, multipliers)
        count = self.prices - 1
        shares = slopes[:, :count]
        bends = 2 * self.forms[:, 1 : 1 + count, 1 : 1 + count]
        hessians = bends + shares[:, :, None] * (shares[:, None] - np.eye(count))
        return solve_gram(-jnp.tensordot(levels, hessians, 1), shares[0], levels.sum())[1].all()

    def _around(self, point: Array, multipliers: Array) -> tuple[Array, Array]:
        """Each part's level, and the slopes of its log."""
        half = self.forms @ jnp.append(1, point)
        return multipliers * jnp.exp(half @ jnp.append(1, point)), 2 * half[:, 1:]


def _relative(variables: int, prices: int) -> Floats:
    """The map from 1 and a point to the same with the last price taken from the others."""
    matrix = np.eye(variables + 1)
    matrix[1:prices, prices] = -1
    return np.delete(matrix, prices, axis=0)
