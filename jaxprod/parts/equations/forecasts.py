"""What a law of motion expects several periods ahead, as a step of some equations."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.basis import mean_and_spread
from jaxprod.parts.equations.dataflow import Known
from jaxprod.parts.equations.evaluating import Input, Solved, Step, Values
from jaxprod.parts.law_of_motion import solve_for_terms

# Keeps two points apart where the law fits exactly.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Forecasting(Step):
    """See `Data.forecast`.

    A curved law needs the distribution of a path, and not only its mean. Two points that share its
    first three moments stand for it, so no random number is drawn.
    """

    subject: int
    where: int
    periods: int
    degree: int

    @property
    def arguments(self) -> tuple[int, ...]:
        return self.subject, self.where

    def known(self, number: int, result: Input, of: Callable[[int], Known]) -> Known:
        path = Known.of_all([of(self.subject).lagged(n) for n in range(int(result.name) + 1)])
        return super().known(number, result, of)._replace(rows=path.rows)

    def solve(self, values: Values, ready: None) -> Solved:
        pairs = values.mask([self.subject], (0, 1))
        fitted = pairs & values.mask([self.where])
        shares = values.shares(fitted & (values.on(self.where, fitted) > 0))
        both = jnp.stack([values.on(self.subject, pairs, lag) for lag in (0, 1)])
        centre, unit = jax.lax.stop_gradient(mean_and_spread(both[1], shares > 0))
        now, before = (both - centre) / unit
        powers = jnp.stack([before**power for power in range(1, self.degree + 1)])
        columns = values.intercepts.within(jnp.vstack([now, powers]), shares)
        gram = (columns[1:] * shares) @ columns.T
        slopes = solve_for_terms(gram[:, 1:], gram[:, 0])
        innovation = columns[0] - slopes @ columns[1:]
        intercept = now - slopes @ powers - innovation
        has_intercept = 1.0 * (abs(values.intercepts.within(jnp.ones_like(now), shares)) < 1e-6)
        variance, skew = innovation**2 @ shares + _LEAST_VARIANCE, innovation**3 @ shares

        def law(lag: Array) -> Array:
            return intercept + sum(slopes[n] * lag ** (n + 1) for n in range(self.degree))

        # For each row: three moments of what the law expects of it, and whether that is known.
        state = jnp.stack([law(before), 0 * now, 0 * now, has_intercept], axis=1)
        rows = {}
        for ahead in range(1, self.periods + 1):
            rows[str(ahead)] = jnp.stack([centre + unit * state[:, 0], state[:, 3]], axis=1)
            mean, second, third, is_known = values.taken(state, pairs, 1).T
            points, chances = _two_points(second + variance, third + skew)
            # A polynomial says nothing beyond the values that it has seen.
            reach = jnp.max(abs(before), where=values.shares(pairs) > 0, initial=0)
            ends = law(jnp.clip(mean + points, -reach, reach) if self.degree > 1 else mean + points)
            gaps = ends - (mean := (chances * ends).sum(axis=0))
            spread = [(chances * gaps**power).sum(axis=0) for power in (2, 3)]
            state = jnp.stack([mean, *spread, is_known * has_intercept], axis=1)
        return Solved({}, rows)


def _two_points(variance: Array, third: Array) -> tuple[Array, Array]:
    """Those, and their chances, with a mean of 0 and these moments."""
    middle = third / (2 * variance)
    half = jnp.sqrt(middle**2 + variance)
    low, high = middle - half, middle + half
    return jnp.stack([low, high]), jnp.stack([high, -low]) / (2 * half)
