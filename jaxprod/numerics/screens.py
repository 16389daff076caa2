"""Which solution of a moment condition is the estimate: the screens, in their order.

1. Candidates are the exact roots, and the minima at which the moments are not rejected.
2. Plausible ones have every mean elasticity within `PLAUSIBLE`, and none that varies far beyond.
3. No free input falls with productivity's innovation, and productivity is not mere noise.
4. Spare moments separate those that are left, and do nothing else.
5. An exact root comes before a near one, and then the most persistent. Where the search kept
   its first step's criterion, free inputs that rise come first, and then the lowest criterion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.estimate import Screens, Solutions, is_usable
from jaxprod.numerics.linear import partial_out, solve_gram, wald
from jaxprod.numerics.search import not_rejected
from jaxprod.numerics.status import Status

# Wider than 0 to 1, so that an elasticity that is truly 0 passes.
PLAUSIBLE = (-0.1, 1.1)
_CLEAR_SIGN, _LEAST_PERSISTENCE = 3.0, 0.15
_LIKELY_SIGN = 1.645  # one-sided, at 5%
# With a standard deviation above this, about a third of the rows or more are outside that range.
_LARGEST_SPREAD = (PLAUSIBLE[1] - PLAUSIBLE[0]) / 2
# With a standard error above this, a 95% interval is wider than all that is plausible.
LARGEST_ERROR = (PLAUSIBLE[1] - PLAUSIBLE[0]) / (2 * 1.96)


class Evidence(NamedTuple):
    """What the data say about one solution."""

    statistic: Array
    df: Array
    sign: Array
    spare_statistic: Array
    spare_df: Array


def screened(
    elasticities: tuple[int, ...], found: Solutions, conditions: Conditions | None
) -> Solutions:
    """Put solutions in the screens' order. They come in that of `rank_solutions`.

    Least squares has no `conditions`. Its lowest minimum stays first, and can only be implausible.
    """
    plausible = on_average = _plausible_on_average(elasticities, found)
    if conditions is None:
        nothing = jnp.full(len(plausible), jnp.nan)
        lowest = found.candidate & found.distinct
        evidence = Evidence(*[nothing] * len(Evidence._fields))
        return found._replace(screens=Screens(plausible, *evidence, left=lowest))

    if conditions.spread is not None:
        plausible = on_average & (conditions.spread <= _LARGEST_SPREAD)
    evidence = jax.vmap(_evidence)(conditions)
    exact = found.candidate
    own = conditions.own.shape[1]
    spare = conditions.spare.shape[1]
    # With more moments than unknowns, the search has tested each minimum already.
    tested = conditions.spare_df > 0
    evidence = evidence._replace(
        statistic=jnp.where(tested, found.criterion, evidence.statistic),
        df=jnp.where(tested, conditions.spare_df, evidence.df),
    )
    near = ~tested & not_rejected(evidence.statistic, evidence.df, own)
    candidate = (exact | near) & found.distinct
    responds = ~falls(evidence.sign) & ~is_noise(evidence.sign, found.persistence)

    # Each screen outweighs all later ones together. Among implausible points the sign means
    # little, and an exact root at least has standard errors and draws.
    score = 32 * found.distinct + 16 * candidate + 8 * on_average + 4 * plausible
    score += 2 * (exact & ~on_average) + responds
    best = (score == score.max()) & found.distinct
    holds = best & not_rejected(evidence.spare_statistic, evidence.spare_df, spare)
    holds = jnp.where(holds.any() & candidate.any(), holds, best)
    # A noisy proxy makes spare moments reject the truth. So if they reject all at which the free
    # inputs clearly rise with productivity, those stay as rivals.
    rises = best & (evidence.sign >= _CLEAR_SIGN)
    left = holds | (rises & ~(rises & holds).any())

    preference = [jnp.where(candidate, -found.persistence, found.criterion)]
    if found.first_step is not None:
        preference = [found.first_step, candidate & ~(evidence.sign >= _LIKELY_SIGN)]
    order = jnp.lexsort((*preference, ~exact, ~left, ~holds, -score))
    # If the lowest criterion is flat, the fit must say that it is not identified.
    order = jnp.where(is_usable(found.status[0]), order, jnp.arange(len(order)))
    found = found._replace(candidate=candidate, screens=Screens(plausible, *evidence, left=left))
    return jax.tree.map(lambda each: each[order], found)


def falls(sign: Array) -> Array:
    """Whether a free input clearly falls with productivity's innovation."""
    return sign <= -_CLEAR_SIGN


def is_noise(sign: Array, persistence: Array) -> Array:
    """Whether productivity neither persists nor clearly moves the free inputs.

    No lag predicts noise, so it passes every test of lagged instruments and the test means nothing.
    """
    return (abs(sign) < _CLEAR_SIGN) & (persistence < _LEAST_PERSISTENCE)


def contenders(elasticities: tuple[int, ...], found: Solutions) -> Array:
    """The solutions whose conditions can bear on the choice, or on the doubts about it."""
    plausible = _plausible_on_average(elasticities, found) & found.distinct
    return jnp.where((plausible & found.candidate).any(), plausible, found.distinct)


class Doubts(NamedTuple):
    """The reasons to warn of the rule's choice. They hold for JAX's arrays and for NumPy's."""

    no_candidate: Array
    implausible: Array
    wrong_sign: Array
    noise: Array
    rivals: Array

    @staticmethod
    def about(found: Solutions) -> "Doubts":
        """The doubts about a search's choice. Without screens only the first can arise."""
        no_candidate = (found.status[0] == Status.CONVERGED) & ~found.candidate.any()
        solved = found.distinct[0]
        screens = found.screens
        if screens is None:
            never = solved & False
            return Doubts(no_candidate, never, never, never, never)
        plausible = screens.plausible[0]
        wrong_sign = falls(screens.sign[0])
        noise = is_noise(screens.sign[0], found.persistence[0])
        passed = found.candidate[0] & plausible & ~wrong_sign & ~noise
        return Doubts(
            no_candidate,
            implausible=solved & ~plausible,
            wrong_sign=solved & plausible & wrong_sign,
            noise=solved & plausible & noise,
            rivals=passed & (screens.left.sum() > 1),
        )


def _plausible_on_average(elasticities: tuple[int, ...], found: Solutions) -> Array:
    means = found.params[:, np.array(elasticities, int)]
    return ((means >= PLAUSIBLE[0]) & (means <= PLAUSIBLE[1])).all(axis=1)


def _evidence(at: Conditions) -> Evidence:
    own, spare = len(at.own), len(at.spare)
    statistic, df = wald(at.own, at.cov[:own, :own])
    nothing = jnp.array(jnp.nan)
    sign = spare_statistic = spare_df = nothing
    if len(at.signs):
        sign = jnp.nanmin(at.signs / jnp.sqrt(jnp.diagonal(at.cov)[own + spare :]))
    if spare:
        spare_statistic, spare_df = _hansen(at, own + spare)
    return Evidence(statistic, 1.0 * df, sign, spare_statistic, 1.0 * spare_df)


def _hansen(at: Conditions, count: int) -> tuple[Array, Array]:
    """Of the own and the spare moments, after one step of efficient GMM from the point.

    Without that step, the estimate's own sampling error would count against it.
    """
    assert at.slopes is not None
    cov = at.cov[:count, :count]
    columns = jnp.column_stack([at.slopes[:count], jnp.append(at.own, at.spare)])
    weighted, kept = solve_gram(cov, columns, jnp.diagonal(cov))
    _, moved, rest = partial_out(columns.T @ weighted, len(at.point))
    return rest[0, 0], kept.sum() - moved.sum()
