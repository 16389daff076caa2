"""Which solution of a moment condition is the estimate: the screens, in their order.

1. Candidates are the exact roots, and the minima at which the moments are not rejected.
2. Plausible ones have every mean elasticity within `PLAUSIBLE`, and none that varies far beyond.
3. No free input falls with productivity's innovation, and productivity is not mere noise.
4. Spare moments separate those that are left, and do nothing else.
5. An exact root comes before a near one, one at which every input produces before one at which
   some does not, and then that at which all the moments hold best. Without spare moments it is the
   most persistent. Where the search kept its first step's criterion, free inputs that rise come
   first, and then the lowest criterion.
"""

from typing import NamedTuple, TypeAlias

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
CLEAR_SIGN, _LEAST_PERSISTENCE = 3.0, 0.15
_LIKELY_SIGN = 1.645  # one-sided, at 5%
# With a standard deviation above this, about a third of the rows or more are outside that range.
LARGEST_SPREAD = (PLAUSIBLE[1] - PLAUSIBLE[0]) / 2
# With a standard error above this, a 95% interval is wider than all that is plausible.
LARGEST_ERROR = (PLAUSIBLE[1] - PLAUSIBLE[0]) / (2 * 1.96)
# A solution whose elasticities are all this near the estimate's gives the same answer. An
# exact root must be twice as near.
SAME_ANSWER = 0.2
# At a minimum that is no root the moments fail in one direction only. This is 0.1% for that one.
_NEARLY_A_ROOT, _EXACT = 10.83, 1e-8

# The places of the mean elasticities among the parameters, in sets that must not sum to less than
# 0. The state inputs are one set, since age or a second kind of capital may truly add nothing.
Inputs: TypeAlias = tuple[tuple[int, ...], ...]


class Evidence(NamedTuple):
    """What the data say about one solution."""

    statistic: Array
    df: Array
    sign: Array
    spare_statistic: Array
    spare_df: Array


def screened(inputs: Inputs, found: Solutions, conditions: Conditions | None) -> Solutions:
    """Put solutions in the screens' order. They come in that of `rank_solutions`.

    Least squares has no `conditions`. Its lowest minimum stays first, and can only be implausible.
    """
    plausible = on_average = _plausible_on_average(inputs, found)
    if conditions is None:
        nothing = jnp.full(len(plausible), jnp.nan)
        lowest = found.candidate & found.distinct
        evidence = Evidence(*[nothing] * len(Evidence._fields))
        return found._replace(screens=Screens(plausible, *evidence, left=lowest))

    if conditions.spread is not None:
        plausible = on_average & (conditions.spread <= LARGEST_SPREAD)
    evidence, misfit = jax.vmap(_evidence)(conditions)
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

    idle = produces_nothing(inputs, found.params)
    spare_holds = not_rejected(evidence.spare_statistic, evidence.spare_df, spare)
    # A solution that the spare moments reject, and in which an input produces nothing, is beaten by
    # any root at which all produce and those moments fit better, whatever its sign.
    sound = jnp.where(exact & plausible & found.distinct & ~idle, evidence.spare_statistic, jnp.inf)
    beaten = idle & ~spare_holds & (sound.min() <= evidence.spare_statistic)

    # Each screen outweighs all later ones together. Among implausible points the sign means
    # little, and an exact root at least has standard errors and draws.
    score = 64 * found.distinct + 32 * candidate + 16 * on_average + 8 * plausible + 4 * ~beaten
    score += 2 * (exact & ~on_average) + responds
    best = (score == score.max()) & found.distinct
    holds = best & spare_holds
    holds = jnp.where(holds.any() & candidate.any(), holds, best)
    # A noisy proxy makes spare moments reject the truth. So if they reject all at which the free
    # inputs clearly rise with productivity, those stay as rivals.
    rises = best & (evidence.sign >= CLEAR_SIGN)
    left = holds | (rises & ~(rises & holds).any())

    # Among several that are left, a falling input counts against one even if it is not clear.
    doubted = holds & (evidence.sign < 0) & (rises & holds).any()
    preference = [
        jnp.where(candidate, -found.persistence, found.criterion),
        jnp.where(holds & candidate, misfit, 0),
        doubted & candidate,
    ]
    if found.first_step is not None:
        preference = [found.first_step, candidate & ~(evidence.sign >= _LIKELY_SIGN)]
    order = jnp.lexsort((*preference, idle & holds & candidate, ~exact, ~left, ~holds, -score))
    # If the lowest criterion is flat, the fit must say that it is not identified.
    order = jnp.where(is_usable(found.status[0]), order, jnp.arange(len(order)))
    found = found._replace(candidate=candidate, screens=Screens(plausible, *evidence, left=left))
    return jax.tree.map(lambda each: each[order], found)


def falls(sign: Array) -> Array:
    """Whether a free input clearly falls with productivity's innovation."""
    return sign <= -CLEAR_SIGN


def is_noise(sign: Array, persistence: Array) -> Array:
    """Whether productivity neither persists nor clearly moves the free inputs.

    No lag predicts noise, so it passes every test of lagged instruments and the test means nothing.
    """
    return (abs(sign) < CLEAR_SIGN) & (persistence < _LEAST_PERSISTENCE)


def produces_nothing(inputs: Inputs, params: Array) -> Array:
    """For each row of parameters, whether output falls with one of the sets of inputs."""
    sets = np.array([np.isin(np.arange(params.shape[-1]), each) for each in inputs], float)
    return (params @ sets.reshape(-1, params.shape[-1]).T < 0).any(axis=-1)


def rivals(inputs: Inputs, found: Solutions) -> Array:
    """The solutions that pass the screens as the choice does, and would change the answer."""
    assert found.screens is not None
    means = _means(inputs, found)
    is_root = found.screens.statistic < _EXACT
    others = (abs(means - means[0]) > SAME_ANSWER / (1 + is_root[:, None])).any(axis=1)
    others |= (np.arange(len(means)) > 0) & (not inputs)
    no_root = found.status == Status.NO_ROOT
    outranked = no_root & ~no_root[0] & (found.screens.statistic > _NEARLY_A_ROOT)
    return found.screens.left & others & ~outranked


def contenders(inputs: Inputs, found: Solutions) -> Array:
    """The solutions whose conditions can bear on the choice, or on the doubts about it."""
    plausible = _plausible_on_average(inputs, found) & found.distinct
    return jnp.where((plausible & found.candidate).any(), plausible, found.distinct)


class Doubts(NamedTuple):
    """The reasons to warn of the rule's choice. They hold for JAX's arrays and for NumPy's."""

    no_candidate: Array
    implausible: Array
    wrong_sign: Array
    noise: Array
    rivals: Array

    @staticmethod
    def about(inputs: Inputs, found: Solutions) -> "Doubts":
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
            rivals=passed & rivals(inputs, found).any(),
        )


def _means(inputs: Inputs, found: Solutions) -> Array:
    return found.params[:, np.array([place for each in inputs for place in each], int)]


def _plausible_on_average(inputs: Inputs, found: Solutions) -> Array:
    means = _means(inputs, found)
    return ((means >= PLAUSIBLE[0]) & (means <= PLAUSIBLE[1])).all(axis=1)


def _evidence(at: Conditions) -> tuple[Evidence, Array]:
    """With the S statistic of the own and the spare moments together; 0 if none is spare."""
    own, spare = len(at.own), len(at.spare)
    statistic, df = wald(at.own, at.cov[:own, :own])
    nothing = jnp.array(jnp.nan)
    sign = spare_statistic = spare_df = nothing
    if len(at.signs):
        sign = jnp.nanmin(at.signs / jnp.sqrt(jnp.diagonal(at.cov)[own + spare :]))
    misfit = jnp.zeros(())
    if spare:
        spare_statistic, spare_df, misfit = _hansen(at, own + spare)
    return Evidence(statistic, 1.0 * df, sign, spare_statistic, 1.0 * spare_df), misfit


def _hansen(at: Conditions, count: int) -> tuple[Array, Array, Array]:
    """Of the own and the spare moments after a step of efficient GMM, its df, and that before.

    Without that step, the estimate's own sampling error would count against it. But from a false
    root the step can reach the true one, so only the statistic before it tells the two apart.
    """
    assert at.slopes is not None
    cov = at.cov[:count, :count]
    columns = jnp.column_stack([at.slopes[:count], jnp.append(at.own, at.spare)])
    weighted, kept = solve_gram(cov, columns, jnp.diagonal(cov))
    products = columns.T @ weighted
    _, moved, rest = partial_out(products, len(at.point))
    return rest[0, 0], kept.sum() - moved.sum(), products[-1, -1]
