"""A `System` that is linear but for its law, where a table of its moments would be too large.

The instruments are centred after their sums are taken, so that all draws share the columns that
they multiply. Only the law's terms need the rows again at each point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxprod.numerics.linear import reciprocal
from jaxprod.numerics.tiles import sum_over_tiles
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.law_of_motion import LawOfMotion, LawOnRows
from jaxprod.parts.productivity import LinearProductivity


class Summed(NamedTuple):
    """One equation with l instruments and g intercepts, apart from any law."""

    raw: Array  # (g + l) x pairs: the intercepts, then the instruments
    centring: Array  # l x (g + l): from sums with those, to sums with centred instruments
    covariance: Array  # l x l
    residual: Array  # (1 + d) x l: its mean products at the chart's centre, and their slopes

    @staticmethod
    def build(
        pairs: LaggedRows, weights: Array, instruments: Array, residual: LinearProductivity
    ) -> "Summed":
        """One pass over the pairs. No effects may be absorbed."""
        groups = len(pairs.intercepts.indicators)
        raw = jnp.vstack([pairs.intercepts.indicators, instruments])

        def sums(tile: Sequence[Array], counted: Array) -> tuple[Array, Array, Array]:
            shares, centre, raw, slopes = tile
            shares, others = shares * counted, jnp.vstack([raw[groups:], -slopes])
            return (
                jnp.inner(shares, raw[:groups]),
                jnp.inner(shares * centre, raw),
                jnp.inner(others[:, None] * raw, shares),
            )

        columns = pairs.shares(weights), residual.centre[0].values, raw, residual.slopes[0]
        totals, centre, others = sum_over_tiles(sums, columns, pairs.extent)
        own, slopes = jnp.split(others, [len(instruments)])
        centring = jnp.hstack([-own[:, :groups] * reciprocal(totals), jnp.eye(len(own))])
        return Summed(raw, centring, own @ centring.T, jnp.vstack([centre, slopes]) @ centring.T)


class Around(NamedTuple):
    """The (1 + q) x l products of the residual's columns with the instruments, near a point."""

    products: Array
    slopes: Array  # with a first axis of d
    # From a weight for each product, to the d x d Hessian of their weighted total.
    curvature: Callable[[Array], Array]


class _Rows(NamedTuple):
    shares: Array  # pairs
    lag: Array  # pairs: at the chart's centre
    slopes: Array  # d x pairs: how it rises with x
    shifters: Array  # s x pairs
    raw: Array  # r x pairs: those of the equations that have the law


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InTiles:
    """It takes the place of `Tabulated`, and its derivatives are written out."""

    residual: Array  # (1 + d) x l
    centring: Array  # l x r
    rows: _Rows
    extent: Array
    law: LawOfMotion = field(metadata={"static": True})

    @staticmethod
    def build(
        equations: Sequence[tuple[Summed, bool]],
        law: LawOnRows,
        productivity: LinearProductivity,
        extent: Array,
    ) -> "InTiles":
        """From each equation, and whether it has the law. Each counts alike in the means."""
        lag, slopes = productivity.centre[1].values, -productivity.slopes[1]
        # Apart, since the slopes may be the same in every draw although the lag is not.
        lag, slopes = law.lags(lag[None])[0], law.lags(slopes)
        raw = jnp.vstack([each.raw for each, has_law in equations if has_law])
        blocks = (each.centring[:, : None if has_law else 0] for each, has_law in equations)
        return InTiles(
            jnp.hstack([each.residual for each, _ in equations]) / len(equations),
            block_diag(*blocks) / len(equations),
            _Rows(law.shares, lag, slopes, law.shifters, raw),
            extent,
            law.form,
        )

    def at(self, x: Array) -> Array:
        """The products at `x`."""
        return self.around(x).products

    def around(self, x: Array) -> Around:
        """One pass over the pairs, and another for the curvature."""

        def sums(tile: _Rows, counted: Array) -> tuple[Array, Array]:
            terms, rises, _ = self._terms(tile, counted, x)
            # A large table goes on the left of its product, where XLA does not transpose it.
            return jnp.inner(terms, tile.raw), jnp.inner(tile.slopes[:, None] * tile.raw, rises)

        def curvature(pull: Array) -> Array:
            on_raw = pull[1:] @ self.centring

            def bend(tile: _Rows, counted: Array) -> Array:
                each = sum(self._terms(tile, counted, x)[2] * (on_raw @ tile.raw))
                return jnp.inner(tile.slopes[:, None] * tile.slopes, each)

            return sum_over_tiles(bend, self.rows, self.extent)

        terms, slopes = sum_over_tiles(sums, self.rows, self.extent)
        slopes = slopes.swapaxes(1, 2) @ self.centring.T
        return Around(
            jnp.vstack([jnp.append(1, x) @ self.residual, terms @ self.centring.T]),
            jnp.concatenate([self.residual[1:, None], slopes], axis=1),
            curvature,
        )

    def _terms(self, tile: _Rows, counted: Array, x: Array) -> list[Array]:
        """The law's terms x pairs and their two derivatives in the lag, times the shares."""
        found = self.law.with_derivatives(tile.lag + x @ tile.slopes, tile.shifters)
        return [each * (tile.shares * counted) for each in found]
