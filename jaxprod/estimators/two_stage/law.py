"""Expected productivity, given its lags and whatever shifts it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.estimators.two_stage.pairs import correlation, within
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.polynomial import exponents

Terms: TypeAlias = tuple[tuple[int, ...], ...]

# The normal equations hold twice this power of productivity, and lose digits quickly beyond it.
HIGHEST_DEGREE = 6
# The local fits are made out to this many standard deviations of lagged productivity.
_GRID_REACH = 3
# Where no row is near, this much weight on all rows makes a local fit the global one.
_KERNEL_FLOOR = 1e-8


def complete_terms(variables: int, degree: int) -> Terms:
    """The exponents of a complete polynomial without its constant."""
    return tuple(map(tuple, exponents(variables, degree)[1:].tolist()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """A polynomial, global or local, plus intercepts. Its variables are the lags, then shifters."""

    shares: Array  # pairs
    intercepts: Array  # pairs x g
    shifters: Array  # s x pairs, of order one
    terms: Terms = field(metadata={"static": True})
    # Whether a lag's mean in each period is taken out, where nothing else removes time effects.
    by_period: bool = field(default=False, metadata={"static": True})
    # Of a local polynomial in one lag, in its standard deviations.
    bandwidth: float | None = field(default=None, metadata={"static": True})

    def variables(self, lags: Array) -> Array:
        """The polynomial's variables, from lags x pairs of productivity."""
        groups = self.intercepts if self.by_period else self.intercepts[:, :1]
        return jnp.vstack([within(lags, self.shares, groups), self.shifters])

    def columns(self, variables: Array | list[Array]) -> Array:
        """Terms x pairs."""
        return jnp.stack(
            [
                math.prod(v**e for v, e in zip(variables, term, strict=True) if e)
                for term in self.terms
            ]
        )

    def innovation(self, now: Array, lags: Array) -> Array:
        """What least squares on the terms leaves of `now`."""
        variables = self.variables(lags)
        return self.within(now - self.fit(now, variables)[1](variables))

    def fit(self, now: Array, variables: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The terms' coefficients by least squares, and the fitted function of the variables."""
        if self.bandwidth is not None:
            return jnp.zeros(0), self._local(self.within(now), variables[0], self.bandwidth)
        columns = self.within(jnp.vstack([now, self.columns(variables)]))
        gram = (columns * self.shares) @ columns.T
        coefficients = explain(gram)
        return coefficients, self.function(coefficients)

    def function(self, coefficients: Array) -> Callable[[Array], Array]:
        """The polynomial with these coefficients."""
        return lambda variables: coefficients @ self.columns(variables)

    def slopes(self, function: Callable[[Array], Array], variables: Array) -> Array:
        """Variables x pairs: the function's derivatives at each pair."""
        return jax.grad(lambda each: function(each).sum())(variables)

    def persistence(self, now: Array, before: Array) -> Array:
        """The correlation of productivity with its lag."""
        return correlation(jnp.stack([now, before]), self.shares, self.intercepts)

    def within(self, values: Array) -> Array:
        """What the intercepts leave of ... x pairs `values`."""
        return within(values, self.shares, self.intercepts)

    def _local(self, now: Array, lag: Array, bandwidth: float) -> Callable[[Array], Array]:
        """Kernel-weighted polynomials at points a bandwidth apart, blended smoothly."""
        reach, degree = math.ceil(_GRID_REACH / bandwidth), len(self.terms)
        centres, spread = np.arange(-reach, reach + 1)[:, None], jnp.sqrt(lag**2 @ self.shares)

        def nearness(lag: Array) -> Array:
            return -((lag / spread / bandwidth - centres) ** 2) / 2

        def powers(lag: Array, count: int) -> Array:
            return jnp.stack([(lag / spread) ** power for power in range(count)])

        kernel = (jnp.exp(nearness(lag)) + _KERNEL_FLOOR) * self.shares
        sums = kernel @ jnp.vstack([powers(lag, 2 * degree + 1), now * powers(lag, degree + 1)]).T
        grams = sums[:, np.add.outer(np.arange(degree + 1), np.arange(degree + 1))]
        local = jax.vmap(solve_gram)(grams, sums[:, -degree - 1 :], jax.vmap(jnp.diagonal)(grams))[
            0
        ]

        def function(variables: Array) -> Array:
            blend = jax.nn.softmax(nearness(variables[0]), axis=0)
            return (blend * (local @ powers(variables[0], degree + 1))).sum(axis=0)

        return function


def explain(gram: Array) -> Array:
    """The first column's coefficients on the others, from their covariance."""
    # A term is judged by its own variance, unless that is only what rounding leaves of a constant.
    return solve_gram(gram[1:, 1:], gram[1:, 0], jnp.maximum(jnp.diagonal(gram)[1:], 1e-3))[0]
