"""Expected productivity, given its lags and whatever shifts it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.polynomial import derivatives, exponents
from jaxprod.parts.intercepts import Intercepts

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


class FittedLaw(NamedTuple):
    """A law of motion, fitted to the productivity of some coefficients."""

    coefficients: Array  # terms; none for a local law
    term_means: Array  # terms
    persistence: Array  # the correlation of productivity with its lag


@jax.tree_util.register_static
@dataclass(frozen=True)
class LawOfMotion:
    """A polynomial, global or local, plus intercepts. Its variables are the lags, then shifters.

    The first of its terms is the first lag.
    """

    terms: Terms
    lags: int = 1
    # Whether a lag's mean in each period is taken out, where nothing else removes time effects.
    by_period: bool = False
    # Of a local polynomial in one lag, in its standard deviations.
    bandwidth: float | None = None
    # Whether the last shifter is estimated, and so differs from draw to draw.
    estimated_shifter: bool = False
    # Whether the lags come centred, and are left so under any weights.
    fixed_centre: bool = False

    @property
    def degree(self) -> int:
        """The highest of its terms."""
        return max(map(sum, self.terms))

    @property
    def is_polynomial_in_one_lag(self) -> bool:
        """Whether each term is a power of the lag as it is, times something else."""
        return self.lags == 1 and not (self.by_period or self.bandwidth or self.fixed_centre)

    @property
    def products(self) -> tuple[Terms, NDArray[np.float64]]:
        """The distinct products of two terms; and terms x terms x those: which each pair makes."""
        own = np.array(self.terms)
        both = (own[:, None] + own).reshape(-1, own.shape[1])
        distinct, position = np.unique(both, axis=0, return_inverse=True)
        makes = np.eye(len(distinct))[position.reshape(len(own), -1)]
        return tuple(map(tuple, distinct.tolist())), makes

    def columns(self, variables: Array | Sequence[Array]) -> Array:
        """The value of each of the law's terms, as terms x pairs."""
        if not self.terms:
            return jnp.zeros((0, len(variables[0])))
        return jnp.stack(
            [
                math.prod(v**e for v, e in zip(variables, term, strict=True) if e)
                for term in self.terms
            ]
        )

    def with_derivatives(self, lag: Array, shifters: Array) -> tuple[Array, Array, Array]:
        """Of a law in one lag: its terms x pairs, and their first two derivatives in the lag."""

        def with_slopes(lag: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda each: self.columns([each, *shifters]), (lag,), (ones,))

        ones = jnp.ones_like(lag)
        (values, slopes), (_, bends) = jax.jvp(with_slopes, (lag,), (ones,))
        return values, slopes, bends

    def slope_matrix(self, variable: int) -> NDArray[np.float64]:
        """Terms x (1 + terms): each one's derivative in a variable is a multiple of another."""
        return derivatives(self.terms, [(0,) * len(self.terms[0]), *self.terms], variable)

    def shift(self, variable: int, by: Array) -> Array:
        """(1 + terms) x (1 + terms): each one at a variable plus `by`, in the terms themselves."""
        slopes = np.pad(self.slope_matrix(variable), ((1, 0), (0, 0)))
        powers = range(self.degree + 1)
        steps = [np.linalg.matrix_power(slopes, n) / math.factorial(n) for n in powers]
        return jnp.tensordot(jnp.stack([by**n for n in powers]), np.stack(steps), 1)


class LawOnRows(NamedTuple):
    """A law of motion, and the weighted pairs that it is fitted to."""

    form: LawOfMotion
    shares: Array  # pairs
    intercepts: Intercepts
    shifters: Array  # s x pairs, of order one

    def variables(self, lags: Array) -> Array:
        """The polynomial's variables, from lags x pairs of productivity."""
        return jnp.vstack([self.lags(lags), self.shifters])

    def lags(self, lags: Array) -> Array:
        """The first of those."""
        groups = self.intercepts if self.form.by_period else self.intercepts.constant
        return lags if self.form.fixed_centre else groups.within(lags, self.shares)

    def innovation(self, now: Array, lags: Array) -> Array:
        """What least squares on the terms leaves of `now`."""
        variables = self.variables(lags)
        if self.form.bandwidth is not None:
            expected = self._local(self.within(now), variables[0], self.form.bandwidth)
            return self.within(now - expected(variables[0]))
        columns = self.within(jnp.vstack([now, self.form.columns(variables)]))
        return jnp.append(1, -self._regress(columns)) @ columns

    def fitted(
        self, target: Array, productivity: Array, coefficients: Array | None = None
    ) -> FittedLaw:
        """For (1 + lags) x pairs `productivity`. By default, least squares of `target`."""
        persistence = self.intercepts.correlation(productivity[:2], self.shares)
        if self.form.bandwidth is not None:
            return FittedLaw(jnp.zeros(0), jnp.zeros(0), persistence)
        terms = self.form.columns(self.variables(productivity[1:]))
        if coefficients is None:
            coefficients = self._regress(self.within(jnp.vstack([target, terms])))
        return FittedLaw(coefficients, terms @ self.shares, persistence)

    def slopes(self, coefficients: Array, lags: Array) -> Array:
        """Variables x pairs: the polynomial's derivatives at each pair."""
        return jax.grad(lambda v: (coefficients @ self.form.columns(v)).sum())(self.variables(lags))

    def within(self, values: Array) -> Array:
        """What the intercepts leave of ... x pairs `values`."""
        return self.intercepts.within(values, self.shares)

    def _regress(self, columns: Array) -> Array:
        """The first column's coefficients on the others."""
        if len(columns) == 1:
            return jnp.zeros(0)
        gram = (columns[1:] * self.shares) @ columns.T
        return solve_for_terms(gram[:, 1:], gram[:, 0])

    def _local(self, now: Array, lag: Array, bandwidth: float) -> Callable[[Array], Array]:
        """Kernel-weighted polynomials at points a bandwidth apart, blended smoothly."""
        reach = math.ceil(_GRID_REACH / bandwidth)
        degree = self.form.degree
        centres = np.arange(-reach, reach + 1)[:, None]
        spread = jnp.sqrt(lag**2 @ self.shares)

        def nearness(lag: Array) -> Array:
            return -((lag / spread / bandwidth - centres) ** 2) / 2

        def powers(lag: Array, count: int) -> Array:
            return jnp.stack([(lag / spread) ** power for power in range(count)])

        kernel = (jnp.exp(nearness(lag)) + _KERNEL_FLOOR) * self.shares
        sums = kernel @ jnp.vstack([powers(lag, 2 * degree + 1), now * powers(lag, degree + 1)]).T
        grams = sums[:, np.add.outer(np.arange(degree + 1), np.arange(degree + 1))]
        sizes = jax.vmap(jnp.diagonal)(grams)
        local, _ = jax.vmap(solve_gram)(grams, sums[:, -degree - 1 :], sizes)

        def expected(lag: Array) -> Array:
            blend = jax.nn.softmax(nearness(lag), axis=0)
            return (blend * (local @ powers(lag, degree + 1))).sum(axis=0)

        return expected


def solve_for_terms(covariance: Array, sides: Array) -> Array:
    """Solve the normal equations of a law's terms, passing over any that repeats others."""
    # A term is judged by its own variance, unless that is only what rounding leaves of a constant.
    return solve_gram(covariance, sides, jnp.maximum(jnp.diagonal(covariance), 1e-3))[0]
