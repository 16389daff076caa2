"""Parts of a firm's dynamic programme with quadratic adjustment costs.

A stock X grows to X * (1 - depreciation + r) at a cost of X * (price * r + curvature / 2 *
(r - target)**2). The solvers iterate on the Bellman equation's first-order and envelope
conditions, which give a smooth policy on a coarse grid.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jax.typing import ArrayLike

State = TypeVar("State")

_TOLERANCE, _MOST_ITERATIONS = 1e-8, 5000
# A firm may shrink a stock to this share in one period, at most.
_LEAST_GROWTH = 0.05


class Adjustment(NamedTuple):
    """The technology of one stock. `target` is the rate that costs nothing to install."""

    price: ArrayLike
    curvature: ArrayLike
    depreciation: ArrayLike
    target: ArrayLike

    def growth(self, rate: Array) -> Array:
        """The change in the log stock."""
        return jnp.log(1 - self.depreciation + rate)

    def cost(self, rate: Array) -> Array:
        """The cost of investing at that rate, for each unit of the stock."""
        return self.price * rate + self.curvature / 2 * (rate - self.target) ** 2

    def marginal_value(self, rate: Array) -> Array:
        """What another unit of the inherited stock saves, by the envelope theorem."""
        return self._marginal_cost(rate) * (1 - self.depreciation + rate) - self.cost(rate)

    def improve(self, rate: Array, worth: Array, damping: Array) -> Array:
        """A step towards the rate whose marginal cost is `worth`, that of a unit installed."""
        step = (worth - self._marginal_cost(rate)) / (self.curvature + damping)
        return jnp.maximum(rate + step, _LEAST_GROWTH - 1 + self.depreciation)

    def _marginal_cost(self, rate: Array) -> Array:
        return jnp.add(self.price, self.curvature * (rate - self.target))


def productivity_grid(points: int, rho: ArrayLike, sd: ArrayLike) -> tuple[Array, Array]:
    """Even nodes for a stationary AR(1), and the chance of moving from each to each."""
    nodes = jnp.linspace(-4.5, 4.5, points) * sd
    log_density = -((nodes - rho * nodes[:, None]) ** 2) / (2 * sd**2 * (1 - rho**2))
    return nodes, jax.nn.softmax(log_density, axis=1)


def position(grid: Array, x: Array) -> Array:
    """Where `x` lies on an even grid, as a fractional index."""
    return (x - grid[0]) / (grid[1] - grid[0])


def interpolate(table: Array, positions: Sequence[Array]) -> Array:
    """Linear between nodes, and flat beyond the last."""
    return map_coordinates(table, list(jnp.broadcast_arrays(*positions)), order=1, mode="nearest")


def fixed_point(update: Callable[[State], State], start: State) -> State:
    """Iterate to convergence. The result is NaN if that does not come."""

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        old, _, count = carry
        new = update(old)
        gaps = jax.tree.map(lambda a, b: jnp.max(jnp.abs(a - b) / (1 + jnp.abs(b))), new, old)
        return new, jnp.max(jnp.array(jax.tree.leaves(gaps))), count + 1

    state, gap, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > _TOLERANCE) & (carry[2] < _MOST_ITERATIONS),
        step,
        (start, jnp.array(jnp.inf), jnp.array(0)),
    )
    return jax.tree.map(lambda values: jnp.where(gap <= _TOLERANCE, values, jnp.nan), state)
