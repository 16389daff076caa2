"""Any last stage as residuals on the rows, and its criteria by least squares or by GMM."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxprod.numerics import newton
from jaxprod.numerics.linear import is_substantial, partial_out, solve_gram
from jaxprod.parts.last_stage.in_tiles import InTiles
from jaxprod.parts.last_stage.tabulated import Tabulated


class Weighting(NamedTuple):
    """The inverse of the moments' variance, or that variance as it changes around a point."""

    matrix: Array  # l x l; or for continuous updating, (1 + d) x l, twice
    kept: Array  # l: the instruments that are not redundant
    anchor: Array | None = None  # d

    @staticmethod
    def of_instruments(covariance: Array) -> "Weighting":
        """That of two-stage least squares. A root ignores it, and it frees a minimum from units."""
        size = jnp.diagonal(covariance)
        # What demeaning leaves of an instrument that never varies is rounding error.
        yardstick = jnp.where(is_substantial(size, jnp.array(1.0)), size, jnp.inf)
        return Weighting(*solve_gram(covariance, jnp.eye(len(covariance)), yardstick))

    def for_variance(self, variance: Array) -> "Weighting":
        """The efficient weights of the instruments that these keep."""
        yardstick = jnp.where(self.kept, jnp.diagonal(variance), jnp.inf)
        return Weighting(*solve_gram(variance, jnp.eye(len(variance)), yardstick))

    def solve(self, x: Array, moments: Array) -> Array:
        """Multiply l x m `moments` by the weights at `x`."""
        if self.anchor is None:
            return self.matrix @ moments
        move = jnp.append(1, x - self.anchor)
        variance = jnp.einsum("a,aibj,b->ij", move, self.matrix, move)
        yardstick = jnp.where(self.kept, jnp.diagonal(variance), jnp.inf)
        return solve_gram(variance, moments, yardstick)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Residuals:
    """Residuals as a function of a point x of the chart, and what they must be orthogonal to.

    `columns(x)` is (1 + q) x rows. The residual is the first less a combination of the other q,
    whose coefficients are linear and so are solved for at each x.
    """

    columns: Partial
    shares: Array  # rows: weights that sum to one
    instruments: Array | None  # l x rows, of order one; None for least squares
    linear: int = field(default=0, metadata={"static": True})  # q
    idle: ArrayLike = False  # d or scalar: coordinates that stand for nothing, and are held at 0
    # The columns' products with the instruments, and the instruments' own, made cheap.
    tabulated: Tabulated | InTiles | None = None
    covariance: Array | None = None

    def plain_weighting(self) -> Weighting | None:
        """That of the first step; None for least squares."""
        if self.instruments is None:
            return None
        return Weighting.of_instruments(self.instrument_covariance)

    @property
    def instrument_covariance(self) -> Array:
        """Their mean products."""
        if self.covariance is not None:
            return self.covariance
        assert self.instruments is not None
        return (self.instruments * self.shares) @ self.instruments.T

    def criterion(self, weighting: Weighting | None, offset: Array | None, x: Array) -> Array:
        """`offset` is taken from the moments, to recentre a bootstrap draw."""
        if weighting is None:
            return self.columns(x)[0] ** 2 @ self.shares
        return self._of_products(weighting, offset, x, self._products(x))

    def expand(self, weighting: Weighting, offset: Array | None, x: Array) -> newton.Local:
        """The criterion around `x`, from the derivatives that `InTiles` writes out."""
        assert isinstance(self.tabulated, InTiles)
        around = self.tabulated.around(x)

        def gradient(move: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            products = around.products + jnp.tensordot(move, around.slopes, 1)
            of_both = jax.value_and_grad(partial(self._of_products, weighting, offset), (0, 1))
            value, (direct, pull) = of_both(x + move, products)
            slope = direct + jnp.tensordot(around.slopes, pull, 2)
            return slope, (value, slope, pull)

        hessian, (value, slope, pull) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(x))
        return newton.Local(x, value, slope, hessian + around.curvature(pull))

    def linearised(self, weighting: Weighting, x: Array) -> newton.Local:
        """The criterion around `x` without the moments' curvature, which takes most of its time."""
        products, change = jax.linearize(self._products, x)
        slopes = jax.vmap(change)(jnp.eye(len(x)))

        def criterion(near: Array) -> Array:
            moved = products + jnp.tensordot(near - x, slopes, 1)
            return self._of_products(weighting, None, near, moved)

        return newton.expand(criterion, x)

    def coefficients(self, weighting: Weighting | None, offset: Array | None, x: Array) -> Array:
        """The q linear coefficients at `x`."""
        if weighting is None or not self.linear:
            return jnp.zeros(0)
        return self._concentrated(weighting, offset, x, self._products(x))[0]

    def moments(self, x: Array, coefficients: Array) -> Array:
        """The weighted mean of the residual times each of the l instruments."""
        return jnp.append(1, -coefficients) @ self._products(x)

    def spare_moments(self, weighting: Weighting, unknowns: int) -> Array:
        """The degrees of freedom of Hansen's test."""
        x = jnp.zeros(unknowns)
        spare = weighting.kept.sum() - unknowns + jnp.sum(jnp.broadcast_to(self.idle, unknowns))
        if not self.linear:
            return spare
        products = self._products(x)[1:]
        form = products @ weighting.solve(x, products.T)
        return spare - solve_gram(form, jnp.zeros(len(form)), jnp.diagonal(form))[1].sum()

    def _products(self, x: Array) -> Array:
        if self.tabulated is not None:
            return self.tabulated.at(x)
        assert self.instruments is not None
        return self.columns(x) @ (self.instruments * self.shares).T

    def _of_products(
        self, weighting: Weighting, offset: Array | None, x: Array, products: Array
    ) -> Array:
        return self._concentrated(weighting, offset, x, products)[1] + jnp.sum(self.idle * x**2)

    def _concentrated(
        self, weighting: Weighting, offset: Array | None, x: Array, products: Array
    ) -> tuple[Array, Array]:
        """The linear coefficients that minimise the criterion, and its value there."""
        if offset is not None:
            products = products.at[0].add(-offset)
        linear_first = jnp.roll(products, -1, axis=0)
        form = linear_first @ weighting.solve(x, linear_first.T)
        slopes, _, rest = partial_out(form, self.linear)
        return slopes[:, 0], rest[0, 0]
