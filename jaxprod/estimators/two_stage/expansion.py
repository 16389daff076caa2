"""A fast criterion, for productivity that is linear in x and has one lag in its law of motion.

The criterion is a small function of some sums over the rows. Differentiating the rows twice would
carry a copy of each for every coordinate of x. Here the sums' derivatives are matrix products
with tables that all draws share, and only the small function is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.estimators.two_stage.law import Law, explain
from jaxprod.numerics.linear import reciprocal
from jaxprod.numerics.products import BLOCK_BYTES


class Affine(NamedTuple):
    """Productivity at a point x is `now - x @ now_slopes`, and likewise a period earlier."""

    now: Array  # pairs
    before: Array  # pairs, near 0 on average
    now_slopes: Array  # d x pairs
    before_slopes: Array  # d x pairs

    def at(self, x: Array) -> tuple[Array, Array]:
        """Now, and before."""
        return self.now - x @ self.now_slopes, self.before - x @ self.before_slopes


class Expansion(NamedTuple):
    """The innovation's moments with some partners: the instruments, or else the noise."""

    law: Law
    affine: Affine
    partners: Array  # (g + m) x pairs: the intercepts, then the partners
    by_slope: Array  # pairs x (g + m) x d: the partners times the lag's slopes
    squares: Array  # 2 x pairs x d x d: the lag's slopes times themselves, and the current ones
    current: Array  # d x d: the sums of the current slopes' products
    fixed: Array  # (g + m) x (g + d): the partners' sums with the intercepts and current slopes
    noise: Array  # m for moments, else a scalar: what the noise adds

    @staticmethod
    def build(
        law: Law, affine: Affine, instruments: Array | None, noise: Array | None
    ) -> "Expansion | None":
        """None where it does not apply, or its tables would be too large.

        The residual is the innovation plus any `noise`. The `instruments` need not be centred.
        """
        if instruments is not None:
            own = instruments
            added = jnp.zeros(len(own)) if noise is None else law.within(own) @ (noise * law.shares)
        elif noise is not None:
            own, added = noise[None], noise**2 @ law.shares
        else:
            own, added = affine.now_slopes[:0], jnp.array(0.0)
        partners, now, before = jnp.vstack([law.intercepts.T, own]), *(a.T for a in affine[2:])
        if (
            law.by_period
            or law.bandwidth
            or 8 * now.size * (len(partners) + 2 * now.shape[1]) > BLOCK_BYTES
        ):
            return None
        squares = before[:, :, None] * jnp.stack([before, now])[:, :, None]
        current = jnp.tensordot(law.shares, now[:, :, None] * now[:, None], 1)
        fixed = (partners * law.shares) @ jnp.hstack([law.intercepts, now])
        by_slope = partners.T[:, :, None] * before[:, None]
        return Expansion(law, affine, partners, by_slope, squares, current, fixed, added)

    def criterion(self, weighting: Array | None, offset: Array | None, x: Array) -> Array:
        """Right to second order around `x`. It has no derivative in the data."""
        at, law, affine = jax.lax.stop_gradient(x), self.law, self.affine
        now, before = affine.at(at)
        ones, shares = jnp.ones_like(before), law.shares

        def with_slopes(before: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda lag: law.columns([lag, *law.shifters]), (before,), (ones,))

        (terms, slopes), (_, bends) = jax.jvp(with_slopes, (before,), (ones,))
        columns = jnp.vstack([now, terms])
        weighted, sloped, count = columns * shares, slopes * shares, len(columns)
        sums = jnp.hstack([weighted @ columns.T, weighted @ self.partners.T])

        # How the sums fall as x rises: first through the column on the left, then on the right.
        through_lag = (sloped[:, None] * columns) @ affine.before_slopes.T
        left = jnp.concatenate([(weighted @ affine.now_slopes.T)[None], through_lag])
        groups = law.intercepts.shape[1]
        partnered = jnp.concatenate(
            [self.fixed[None, :, groups:], jnp.tensordot(sloped, self.by_slope, 1)]
        )
        change = jnp.concatenate([left + left.swapaxes(0, 1), partnered], axis=1)

        def value(sums: Array) -> Array:
            return self._of_sums(sums, weighting, offset)

        # The sums' own curvature matters only as weighed by the criterion's slope in each.
        pull = jax.grad(value)(sums)
        inner = pull[:, :count] + pull[:, :count].T
        first = inner[1:] @ columns + pull[1:, count:] @ self.partners
        lagged = (bends * first + slopes * (inner[1:, 1:] @ slopes)).sum(axis=0)
        rows = jnp.stack([lagged, 2 * inner[0, 1:] @ slopes]) * shares
        curvature = jnp.tensordot(rows, self.squares, 2) + inner[0, 0] * self.current
        move = x - at
        return value(sums - change @ move) + move @ curvature @ move / 2

    def _of_sums(self, sums: Array, weighting: Array | None, offset: Array | None) -> Array:
        count, groups = len(sums), self.law.intercepts.shape[1]
        totals = jnp.diagonal(self.fixed[:groups, :groups])
        by_group = sums[:, count : count + groups]
        means = by_group * reciprocal(totals)
        gram = sums[:, :count] - means @ by_group.T
        residual = jnp.append(1, -explain(gram))
        products = residual @ (sums[:, count + groups :] - means @ self.fixed[groups:, :groups].T)
        if weighting is None:
            return residual @ gram @ residual + 2 * products.sum() + self.noise
        moments = products + self.noise - (0 if offset is None else offset)
        return moments @ weighting @ moments
