"""The columns that a law's terms are multiplied by, and their products with each other.

In order, these partners are: the g intercepts; the d slopes of current productivity; the l
instruments; current productivity at the chart's centre; and any noise. Only the last two differ
from draw to draw.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.linear import reciprocal
from jaxprod.numerics.tiles import sum_over_tiles
from jaxprod.parts.last_stage.innovation import Innovation, NoiseRole
from jaxprod.parts.productivity import Combination, LinearProductivity

Sums = TypeVar("Sums")


class Tile(NamedTuple):
    """The columns that the sums need, for one stretch of the pairs."""

    shares: Array  # pairs
    intercepts: Array  # g x pairs
    fixed: Array  # (d + l) x pairs: the slopes and the instruments
    moving: list[Array]  # productivity and any noise
    lag: Array  # pairs: lagged productivity at the chart's centre
    lag_slopes: Array  # d x pairs
    shifters: Array  # s x pairs

    @property
    def shared(self) -> Array:
        """The partners that are the same in every draw, x pairs."""
        return jnp.vstack([self.intercepts, self.fixed])

    @property
    def shared_products(self) -> Array:
        """The intercepts, then the products of each of `fixed` with `shared`, x pairs."""
        products = self.fixed[:, None] * self.shared
        return jnp.vstack([self.intercepts, products.reshape(-1, len(self.shares))])

    @property
    def among_moving(self) -> Array:
        """The sums of the products of `moving` with each other."""
        return jnp.array([[(self.shares * a * b).sum() for b in self.moving] for a in self.moving])

    def partner_sums(self) -> tuple[Array, Array, Array]:
        """The sums of `shared_products`; of each of `moving` with `shared`; and `among_moving`."""
        across = jnp.stack([jnp.inner(self.shares * each, self.shared) for each in self.moving])
        return jnp.inner(self.shares, self.shared_products), across, self.among_moving


def partner_products(
    innovation: Innovation, shared_sums: Array, across: Array, among_moving: Array
) -> tuple[Array, Array]:
    """From `partner_sums`: each intercept's total weight, and the other partners' sums with all."""
    groups = len(_indicators(innovation))
    among_fixed = shared_sums[groups:].reshape(across.shape[1] - groups, -1)
    products = jnp.block([[among_fixed, across[:, groups:].T], [across, among_moving]])
    return shared_sums[:groups], products


def sum_over_pairs(innovation: Innovation, sums: Callable[[Tile], Sums]) -> Sums:
    """Add up a function of the tiles."""
    pairs = innovation.pairs
    productivity = innovation.productivity
    assert isinstance(productivity, LinearProductivity)
    now, before = productivity.centre
    series = [before, now] if innovation.noise is None else [before, now, innovation.noise]
    fixed = [productivity.slopes[0]]
    if innovation.instruments is not None:
        fixed.append(innovation.instruments)
    # A pair that must not count takes the 0 at the end, which is cheaper than a mask on each draw.
    firm_shares = jnp.pad(pairs.firm_shares(innovation.weights), (0, 1))

    def of_tile(columns: list[list[Array]], counted: Array) -> Sums:
        (firm, mask, intercepts, lag_slopes, shifters), fixed, combined = columns
        values = [Combination(s.loadings, c).values for s, c in zip(series, combined, strict=True)]
        # For a batch this ends in a transpose, which XLA would repeat in each of a dozen products.
        shares = jax.lax.optimization_barrier(firm_shares[jnp.where(mask & counted, firm, -1)])
        return sums(
            Tile(shares, intercepts, jnp.vstack(fixed), values[1:], values[0], lag_slopes, shifters)
        )

    indicators = _indicators(innovation)
    rows = [pairs.firm, pairs.mask, indicators, productivity.slopes[1], innovation.all_shifters]
    return sum_over_tiles(of_tile, [rows, fixed, [each.columns for each in series]], pairs.extent)


def _indicators(innovation: Innovation) -> Array:
    """Absorbed effects are too many for indicators: see `PowerSums`."""
    intercepts = innovation.pairs.intercepts
    return intercepts.indicators[: 0 if intercepts.absorbed else None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partners:
    """Their moments. The p partners other than intercepts are taken within those groups."""

    roots: Array  # g: of each intercept's total weight
    group_sums: Array  # p x g, over `roots`
    covariance: Array  # p x p
    noise_mean_square: Array  # of the noise's mean in each group
    instruments: int = field(metadata={"static": True})
    noise_role: NoiseRole = field(metadata={"static": True})

    @staticmethod
    def build(innovation: Innovation, totals: Array, products: Array) -> "Partners":
        """The partners' moments, from `partner_products`."""
        roots = jnp.sqrt(totals)
        group_sums = products[:, : len(totals)] * reciprocal(roots)
        return Partners.within_groups(innovation, roots, group_sums, products[:, len(totals) :])

    @staticmethod
    def within_groups(
        innovation: Innovation, roots: Array, group_sums: Array, products: Array
    ) -> "Partners":
        """From their sums with orthonormal intercepts, and their p x p products."""
        between = (group_sums[:, None] * group_sums).sum(axis=2)
        instruments = 0 if innovation.instruments is None else len(innovation.instruments)
        covariance = products - between
        return Partners(
            roots, group_sums, covariance, between[-1, -1], instruments, innovation.noise_role
        )

    def standardise(self, sums: Array) -> Array:
        """From ... x (g + p) sums with the raw partners, to sums with these.

        The intercepts become orthonormal, and the other partners orthogonal to them.
        """
        groups = len(self.roots)
        return self.joined(sums[..., :groups] * reciprocal(self.roots), sums[..., groups:])

    def joined(self, by_group: Array, sums: Array) -> Array:
        """The same, from sums with orthonormal intercepts and sums with the other raw partners."""
        between = (by_group[..., None, :] * self.group_sums).sum(axis=-1)
        return jnp.concatenate([by_group, sums - between], axis=-1)
