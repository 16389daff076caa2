"""A last stage under one weighting of the firms, and its criteria."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxprod.estimators.two_stage.expansion import Expansion
from jaxprod.numerics.linear import is_substantial, partial_out, solve_gram
from jaxprod.numerics.solver import Chart, Problem
from jaxprod.numerics.status import Status


class Report(NamedTuple):
    """What a point of the last stage means."""

    params: Array
    persistence: Array  # the autocorrelation of productivity
    tested: Mapping[str, Array] = {}  # sets of numbers that a Wald test compares with zero
    arrays: Mapping[str, Array] = {}  # for `Inference.arrays`


class Weighting(NamedTuple):
    """The inverse of the moments' variance, or that variance as it changes around a point."""

    matrix: Array  # l x l; or for continuous updating, (1 + d) x l, twice
    kept: Array  # l: the instruments that are not redundant
    anchor: Array | None = None  # d

    def solve(self, x: Array, moments: Array) -> Array:
        """Multiply l x m `moments` by the weights at `x`."""
        if self.anchor is None:
            return self.matrix @ moments
        move = jnp.append(1, x - self.anchor)
        variance = jnp.einsum("a,aibj,b->ij", move, self.matrix, move)
        return solve_gram(variance, moments, jnp.where(self.kept, jnp.diagonal(variance), jnp.inf))[
            0
        ]


class Stage(NamedTuple):
    """Residuals as a function of a point x of the chart, and what they must be orthogonal to.

    `columns(x)` is (1 + q) x rows. The residual is the first less a combination of the other q,
    whose coefficients are linear and so are solved for at each x.
    """

    columns: Partial
    shares: Array  # rows: weights that sum to one
    instruments: Array | None  # l x rows, of order one; None for least squares
    chart: Chart
    report: Callable[[Array, Array], Report]  # of x and the q coefficients
    identified: ArrayLike = True  # parameters or scalar: as far as earlier stages can tell
    status: ArrayLike = Status.CONVERGED.value  # of earlier stages
    idle: ArrayLike = False  # d or scalar: coordinates that stand for nothing, and are held at 0
    expansion: Expansion | None = None  # a faster criterion to descend on

    @property
    def linear(self) -> int:
        """The number q."""
        return jax.eval_shape(self.columns, self.chart.centre).shape[0] - 1

    @property
    def overidentified(self) -> bool:
        """Whether there are more moments than coefficients."""
        unknown = len(self.chart.centre) + self.linear
        return self.instruments is not None and len(self.instruments) > unknown

    def plain_weighting(self) -> Weighting | None:
        """That of two-stage least squares."""
        if self.instruments is None:
            return None
        gram = (self.instruments * self.shares) @ self.instruments.T
        size = jnp.diagonal(gram)
        # What demeaning leaves of an instrument that never varies is rounding error.
        yardstick = jnp.where(is_substantial(size, jnp.array(1.0)), size, jnp.inf)
        return Weighting(*solve_gram(gram, jnp.eye(len(gram)), yardstick))

    def problem(self, weighting: Weighting | None, offset: Array | None) -> Problem:
        """The criterion. `offset` is taken from the moments, to recentre a bootstrap draw."""
        if weighting is None:
            return Problem(Partial(_squares, self.columns, self.shares), self.chart)
        return Problem(Partial(_distance, self._moments(offset), weighting, self.idle), self.chart)

    def fast_problem(self, weighting: Weighting | None, offset: Array | None) -> Problem:
        """`problem`, or one that agrees to second order but has no derivative in the data."""
        if self.expansion is None or (weighting is not None and weighting.anchor is not None):
            return self.problem(weighting, offset)
        matrix = None if weighting is None else weighting.matrix
        return Problem(Partial(Expansion.criterion, self.expansion, matrix, offset), self.chart)

    def coefficients(self, weighting: Weighting | None, offset: Array | None, x: Array) -> Array:
        """The q linear coefficients at `x`."""
        if weighting is None or not self.linear:
            return jnp.zeros(0)
        return _concentrated(self._moments(offset)(x), weighting, x)[0]

    def moments(self, x: Array, coefficients: Array) -> Array:
        """The l weighted means."""
        return jnp.append(1, -coefficients) @ self._moments(None)(x)

    def _moments(self, offset: Array | None) -> Partial:
        assert self.instruments is not None
        return Partial(_products, self.columns, (self.instruments * self.shares).T, offset)


def _squares(columns: Partial, shares: Array, x: Array) -> Array:
    return columns(x)[0] ** 2 @ shares


def _products(columns: Partial, weighted: Array, offset: Array | None, x: Array) -> Array:
    products = columns(x) @ weighted
    return products if offset is None else products.at[0].add(-offset)


def _distance(moments: Partial, weighting: Weighting, idle: ArrayLike, x: Array) -> Array:
    return _concentrated(moments(x), weighting, x)[1] + jnp.sum(idle * x**2)


def _concentrated(products: Array, weighting: Weighting, x: Array) -> tuple[Array, Array]:
    """The linear coefficients that minimise the criterion, and its value there."""
    linear_first = jnp.roll(products, -1, axis=0)
    form = linear_first @ weighting.solve(x, linear_first.T)
    slopes, _, rest = partial_out(form, len(form) - 1)
    return slopes[:, 0], rest[0, 0]
