"""One-step, two-step and iterated GMM on linear moments, and their covariances."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.estimate import Estimate, is_usable
from jaxprod.numerics.linear import partial_out, solve_gram
from jaxprod.numerics.moments import Moments
from jaxprod.numerics.sampling import UNWEIGHTED, Sampling
from jaxprod.numerics.status import Status

Steps: TypeAlias = Literal[1, 2, "iterated"]

_MOST_ITERATIONS = 1000
# Iteration ends when a step moves the estimate by less than this many standard errors.
_SETTLED = 1e-8


class GMMMinimum(NamedTuple):
    """The k coefficients that minimise a quadratic criterion, perhaps under restrictions."""

    estimate: Estimate  # `identified` is False for a coefficient that was set to zero
    inverse: Array  # k x k: of the criterion's curvature, along whatever the restrictions allow


# From the (k + 1) x (k + 1) matrix of a criterion in (-b, 1), and a start, to its minimum.
Minimiser: TypeAlias = Callable[[Array, Array | None], GMMMinimum]


class Step(NamedTuple):
    """The estimate under one weighting matrix W."""

    minimum: GMMMinimum
    weighted: Array  # l x (k + 1): W Z'[X y]
    curvature: Array  # (k + 1) x (k + 1): [X y]'Z W Z'[X y]
    kept: Array  # l: the moment is no combination of earlier ones

    @property
    def coefficients(self) -> Array:
        """The estimate."""
        return self.minimum.estimate.params

    @property
    def direction(self) -> Array:
        """W times the moments."""
        return self.weighted @ jnp.append(-self.coefficients, 1)

    @property
    def loading(self) -> Array:
        """l x k: how the estimate responds to the moments."""
        return self.weighted[:, :-1] @ self.minimum.inverse


class Reweighted(NamedTuple):
    """A step whose weights come from the residuals of the one before."""

    step: Step
    before: Array  # the coefficients of the step before
    spread: Array  # l x l: the cross-products of their moments, which are the inverse of W


class GMM(NamedTuple):
    """Moments under one weight per firm, and the way to minimise them."""

    moments: Moments
    weights: Array
    gram: Array
    cross: Array
    minimise: Minimiser
    sampling: Sampling

    @staticmethod
    def build(
        moments: Moments, weights: Array, minimise: Minimiser, sampling: Sampling = UNWEIGHTED
    ) -> "GMM":
        """Form the sums that every step shares."""
        gram = moments.gram(weights)
        cross = moments.cross(weights)
        return GMM(moments, weights, gram, cross, minimise, sampling)

    def first(self, start: Array | None = None) -> Step:
        """The one-step estimate."""
        return self._step(self.gram, jnp.diagonal(self.gram), start)

    def independent(self, allowed: Array) -> Array:
        """Which of the `allowed` moments are no combination of earlier allowed ones."""
        yardstick = jnp.where(allowed, jnp.diagonal(self.gram), jnp.inf)
        return solve_gram(self.gram, jnp.zeros(len(yardstick)), yardstick)[1]

    def after(self, previous: Step) -> Reweighted:
        """The next step."""
        before = previous.coefficients
        if self.sampling.cluster is None:
            spread = self.moments.spread(self.weights, before)
        else:
            spread = self.sampling.spread(self.moments.scores(before), self.weights)
        return Reweighted(self.under(spread, previous.kept, before), before, spread)

    def under(self, spread: Array, allowed: Array, start: Array | None) -> Step:
        """The estimate that weighs the `allowed` moments by the inverse of `spread`."""
        # Against its own variance, a moment that is fitted exactly would look like information.
        size = jnp.diagonal(self.gram)
        error = jnp.mean(jnp.diagonal(spread) / size, where=allowed)
        return self._step(spread, jnp.where(allowed, error * size, jnp.inf), start)

    def solve(self, steps: Steps, first: Step) -> tuple[Step, Reweighted]:
        """The estimate, and the efficient step that goes with it: the second, or the last."""
        if steps != "iterated":
            second = self.after(first)
            return first if steps == 1 else second.step, second

        def moving(state: tuple[Step, Array, Array]) -> Array:
            return (state[1] > _SETTLED**2) & (state[2] < _MOST_ITERATIONS)

        def iterate(state: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
            previous, _, count = state
            step = self.after(previous).step._replace(kept=first.kept)
            move = step.coefficients - previous.coefficients
            return step, move @ step.curvature[:-1, :-1] @ move, count + 1

        rest = jax.lax.while_loop(moving, iterate, (first, jnp.array(jnp.inf), jnp.array(0)))
        last = self.after(rest[0])
        estimate = last.step.minimum.estimate
        unsettled = (rest[1] > _SETTLED**2) & is_usable(estimate.status)
        status = jnp.where(unsettled, Status.NOT_CONVERGED, estimate.status)
        step = last.step._replace(
            minimum=last.step.minimum._replace(estimate=estimate._replace(status=status))
        )
        return step, last._replace(step=step)

    def criterion(self, step: Step) -> Array:
        """The weighted square of the moments. After an efficient step it is Hansen's statistic."""
        return (self.cross @ jnp.append(-step.coefficients, 1)) @ step.direction

    def robust_covariance(self, steps: Steps, first: Step, efficient: Reweighted) -> Array:
        """The sandwich for one step. For more, Windmeijer's correction for estimated weights."""
        if steps == 1:
            return first.loading.T @ efficient.spread @ first.loading
        response = self._response(efficient)
        plain = efficient.step.minimum.inverse
        if steps == "iterated":
            total = _repeated(response)
            return total @ plain @ total.T
        carried = response @ self.robust_covariance(1, first, efficient) @ response.T
        return plain + response @ plain + plain @ response.T + carried

    def sampling_covariance(self, steps: Steps, first: Step, efficient: Reweighted) -> Array:
        """The same where the moments' variance is not the one that weighed them."""
        loading = first.loading
        if steps == 2:
            loading = efficient.step.loading + loading @ self._response(efficient).T
        elif steps == "iterated":
            loading = efficient.step.loading @ _repeated(self._response(efficient)).T
        influence = loading.T @ self.moments.scores(efficient.before)
        return self.sampling.variance(influence, self.weights)

    def _response(self, efficient: Reweighted) -> Array:
        """How a step's estimate moves with that of the step before, through the weights."""
        step, before, _ = efficient
        # The change in the moments' variance with the coefficients, applied to `direction`.
        along = self.sampling.pooled(self.moments.along(step.direction).T, self.weights).T
        change = self.moments.cross(self.weights * (along @ jnp.append(-before, 1)))
        change += self.moments.against(before, self.weights[:, None] * along)
        return step.loading.T @ change[:, :-1]

    def _step(self, spread: Array, yardstick: Array, start: Array | None) -> Step:
        weighted, kept = solve_gram(spread, self.cross, yardstick)
        curvature = self.cross.T @ weighted
        return Step(self.minimise(curvature, start), weighted, curvature, kept)


def _repeated(response: Array) -> Array:
    """The total of a response that feeds on itself without end."""
    identity = jnp.eye(len(response))
    return solve_gram(identity - response, identity, jnp.array(1.0), definite=False)[0]


def unrestricted(curvature: Array, start: Array | None) -> GMMMinimum:
    """The `Minimiser` of linear GMM."""
    normal = curvature[:-1, :-1]
    sides = jnp.column_stack([curvature[:-1, -1], jnp.eye(len(normal))])
    solved, kept = solve_gram(normal, sides, jnp.diagonal(normal))
    return GMMMinimum(Estimate(solved[:, 0], identified=kept), solved[:, 1:])


def at_coefficients(
    cross: Array, spread: Array, yardstick: Array, named: Array
) -> tuple[Array, Array]:
    """The moments' sums and the criterion, at given last coefficients and the best intercepts.

    `cross` is Z'[X y], and the moments are weighed by the inverse of `spread`.
    """
    curvature = cross.T @ solve_gram(spread, cross, yardstick)[0]
    loadings = jnp.append(-named, 1)
    intercepts = partial_out(curvature, len(curvature) - len(loadings)).slopes @ loadings
    loadings = jnp.append(-intercepts, loadings)
    return cross @ loadings, loadings @ curvature @ loadings
