"""The criterion of an `Innovation`, with its gradient and Hessian, from cross-products alone.

At a point x, productivity is a combination r of the partners. With C the partners' covariance, H
the law's terms' covariance with them, and G the terms' own, what the terms leave of the partners
has covariance B = C - H' inverse(G) H. The moments are entries of B r, and the mean square of the
innovation is r'B r.

The derivatives are written out. Automatic ones take several times as many operations, and in a
batch of tiny problems that number sets both the time to compile and the time to run.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.newton import Local
from jaxprod.parts.last_stage.partners import Partners
from jaxprod.parts.last_stage.residuals import Weighting
from jaxprod.parts.law_of_motion import FittedLaw, solve_for_terms


class TermSums(NamedTuple):
    """Mean products of the q terms of the law. Each array may have axes before these."""

    with_terms: Array  # q x q
    with_partners: Array  # q x (g + p), as `Partners.standardise` gives them


class AroundPoint(NamedTuple):
    """The `TermSums` at a point, and how they change."""

    sums: TermSums
    slopes: TermSums  # with a first axis of d
    # From a weight for each of the sums, to the d x d Hessian of their weighted total.
    curvature: Callable[[TermSums], Array]


class Evaluation(Protocol):
    """A way to get those: from power sums, or from the rows."""

    @property
    def partners(self) -> Partners: ...

    def around(self, x: Array) -> AroundPoint: ...


def plain_weighting(evaluation: Evaluation) -> Weighting | None:
    """That of the first step; None for least squares."""
    partners = evaluation.partners
    if not partners.instruments:
        return None
    own = _instruments(partners)
    return Weighting.of_instruments(partners.covariance[own, own])


def expand(
    evaluation: Evaluation, weighting: Weighting | None, offset: Array | None, x: Array
) -> Local:
    """The criterion around `x`. `offset` is taken from the moments."""
    partners = evaluation.partners
    around = evaluation.around(x)
    covariance = partners.covariance
    d = len(x)
    groups = len(partners.roots)
    by_group, crossed, inverse = _within_groups(around.sums, groups)
    by_group_slopes, crossed_slopes = jnp.split(around.slopes.with_partners, [groups], axis=-1)

    def explained(loadings: Array, follows_x: bool) -> _Explained:
        law = inverse @ (crossed @ loadings)
        means = law @ by_group
        mean_slopes = law @ by_group_slopes
        gap = crossed_slopes @ loadings - around.slopes.with_terms @ law
        gap += by_group_slopes @ means + mean_slopes @ by_group.T
        if follows_x:
            gap -= crossed[:, :d].T
        return _Explained(law, means, mean_slopes, law @ crossed_slopes, gap)

    target = _target(partners, x)
    own = explained(target, follows_x=True)
    law_slopes = own.gap @ inverse
    # B r, and its d x p derivatives.
    products = covariance @ target - own.law @ crossed
    changes = -covariance[:d] - own.crossed_slopes - law_slopes @ crossed

    # The criterion's curvature is that of a'B r for some loadings a, plus a simple part.
    adds_noise = partners.noise_role == "added"
    if weighting is None:
        pull = target + 2 * adds_noise * np.eye(len(target))[-1]
        value = pull @ products
        if adds_noise:
            value += covariance[-1, -1] + partners.noise_mean_square
        gradient = changes @ pull - products[:d]
        half = covariance[:d, :d] + own.crossed_slopes[:, :d]
    else:
        rows = _instruments(partners)
        moments = products[rows] + covariance[rows, -1] if adds_noise else products[rows]
        if offset is not None:
            moments -= offset
        weighted = weighting.matrix @ moments
        jacobian = changes[:, rows]
        value = weighted @ moments
        gradient = 2 * jacobian @ weighted
        pull = jnp.pad(2 * weighted, (d, len(target) - rows.stop))
        half = jacobian @ weighting.matrix @ jacobian.T

    other = explained(pull, follows_x=weighting is None)
    half += other.crossed_slopes[:, :d] - other.gap @ law_slopes.T
    half -= other.mean_slopes @ own.mean_slopes.T
    on_partners = jnp.outer(other.law, jnp.append(own.means, target))
    on_partners += jnp.outer(own.law, jnp.append(other.means, pull))
    bend = around.curvature(TermSums(jnp.outer(other.law, own.law), -on_partners))
    return Local(x, value, gradient, half + half.T + bend)


def fitted_law(evaluation: Evaluation, x: Array) -> FittedLaw:
    """The law of motion at `x`."""
    partners = evaluation.partners
    sums = evaluation.around(x).sums
    by_group, crossed, inverse = _within_groups(sums, len(partners.roots))
    productivity = _productivity(partners, x)
    lag_variance = sums.with_terms[0, 0] - by_group[0] @ by_group[0]
    variance = productivity @ partners.covariance @ productivity
    return FittedLaw(
        coefficients=inverse @ (crossed @ _target(partners, x)),
        term_means=by_group @ partners.roots,
        persistence=crossed[0] @ productivity / jnp.sqrt(lag_variance * variance),
    )


class _Explained(NamedTuple):
    """A combination of the partners, regressed on the law's terms."""

    law: Array  # q: the coefficients
    means: Array  # g: the fit's sums with the intercepts
    mean_slopes: Array  # d x g: their derivatives at fixed coefficients
    crossed_slopes: Array  # d x p: likewise, of its covariances with the partners
    gap: Array  # d x q: likewise, of the normal equations


def _within_groups(sums: TermSums, groups: int) -> tuple[Array, Array, Array]:
    """The terms' sums with the intercepts; H; and the inverse of G."""
    by_group, crossed = jnp.split(sums.with_partners, [groups], axis=-1)
    covariance = sums.with_terms - by_group @ by_group.T
    return by_group, crossed, solve_for_terms(covariance, jnp.eye(len(covariance)))


def _productivity(partners: Partners, x: Array) -> Array:
    """Productivity at `x`, as loadings on the partners."""
    later = np.eye(len(partners.covariance) - len(x))[partners.instruments]
    return jnp.append(-x, later)


def _target(partners: Partners, x: Array) -> Array:
    """The loadings of what the law of motion is fitted to."""
    noise = np.eye(len(partners.covariance))[-1]
    return _productivity(partners, x) + noise * (partners.noise_role == "fitted")


def _instruments(partners: Partners) -> slice:
    end = len(partners.covariance) - (1 if partners.noise_role == "removed" else 2)
    return slice(end - partners.instruments, end)
