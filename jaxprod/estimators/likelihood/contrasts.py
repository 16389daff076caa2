"""What a firm's errors say once the factors are projected out, in whichever periods it is seen.

Those contrasts hold no loading. So nothing is assumed of how loadings depend on the inputs, or on
the periods in which the firm is missing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.linear import solve_gram

_FILLINGS = 100


class Contrasts(NamedTuple):
    """Some firms' periods. One with no weight counts as seen throughout, so that all is finite."""

    seen: Array  # periods x firms: 1 or 0
    weights: Array  # firms

    def criterion(
        self, errors: Array, log_sd: Array, factors: Array, mean: Array, others: Array
    ) -> Array:
        """Minus the log likelihood, less its constant, at the best intercepts.

        `errors` are periods x firms. The intercepts must also suit a number of `others`, which are
        seen throughout and whose errors have that `mean`.
        """
        scale = jnp.exp(-log_sd)
        seen = jnp.column_stack([self.seen, jnp.ones(len(scale))])
        everyone = Contrasts(seen, jnp.append(self.weights, others))
        errors = jnp.column_stack([errors, mean]) * scale[:, None] * seen
        squares = everyone._squares(errors, factors * scale)
        return squares / 2 + log_sd @ (self.seen @ self.weights) + self._volume(log_sd, factors)

    def number(self, factors: int) -> Array:
        """How many contrasts there are."""
        return self.weights @ (self.seen.sum(axis=0) - factors)

    def expected_slopes(self, rho: Array, log_sd: Array, factors: Array) -> tuple[Array, Array]:
        """The mean of the criterion's derivatives in any rho and in the factors, at the truth.

        They are not zero, since the contrasts move with the factors and a lag holds earlier shocks.
        """
        in_factors = jax.grad(self._volume, 1)(log_sd, factors)
        if not len(rho):
            return rho, in_factors
        projection = self._projection(self._basis(factors * jnp.exp(-log_sd))[0])
        apart = np.subtract.outer(*[np.arange(len(log_sd))] * 2)
        powers = jnp.cumprod(jnp.append(1, jnp.repeat(rho, len(log_sd))))
        carried = (apart > 0) * powers[np.maximum(apart - 1, 0)] * jnp.exp(log_sd - log_sd[:, None])
        return jnp.sum(projection * carried)[None], in_factors

    def _basis(self, factors: Array) -> tuple[list[Array], Array]:
        """For each firm, orthonormal directions that span the factors, and their log volume.

        It is Gram-Schmidt. Each direction is periods x firms.
        """
        directions = list[Array]()
        log_volume = jnp.zeros(len(self.weights))
        for factor in factors:
            own = factor[:, None] * self.seen
            for earlier in directions:
                own -= earlier * (factor @ earlier)
            square = jnp.ones(len(own)) @ own**2
            directions.append(own * jax.lax.rsqrt(square))
            log_volume += jnp.log(square) / 2
        return directions, log_volume

    def _projection(self, directions: list[Array]) -> Array:
        """Periods x periods: the sum of the firms' projections on the factors."""
        return jnp.sum(jnp.stack([(each * self.weights) @ each.T for each in directions]), axis=0)

    def _volume(self, log_sd: Array, factors: Array) -> Array:
        """With the shocks' own log standard deviations, it makes up those of the contrasts."""
        return self.weights @ (self._basis(factors * jnp.exp(-log_sd))[1] - self._basis(factors)[1])

    def _squares(self, errors: Array, factors: Array) -> Array:
        """What the firms' loadings and the periods' intercepts leave, by least squares."""
        directions = self._basis(factors)[0]
        ones = jnp.ones(len(errors))
        for each in directions:
            errors -= each * (ones @ (each * errors))
        # Intercepts that follow the factors change nothing, so the last term holds them at zero.
        counts = self.seen @ self.weights
        gram = jnp.diag(counts) - self._projection(directions) + counts.mean() * factors.T @ factors
        totals = errors @ self.weights
        return ones @ (errors**2 @ self.weights) - totals @ solve_gram(gram, totals, counts)[0]


def principal_components(errors: Array, seen: Array, count: int) -> tuple[Array, Array]:
    """The mean variance that `count` of them leave, and they themselves, count x periods.

    What is not seen starts at the firm's mean, and is then filled in from the components.
    """
    firms = seen.any(axis=0).sum()

    def components(filled: Array) -> tuple[Array, Array]:
        variances, directions = jnp.linalg.eigh(filled @ filled.T / firms)
        return variances[:-count].mean(), directions.T[::-1][:count]

    def fill(_: int, filled: Array) -> Array:
        factors = components(filled)[1]
        return jnp.where(seen, errors, factors.T @ (factors @ filled))

    means = errors.sum(axis=0) / jnp.maximum(seen.sum(axis=0), 1)
    rounds = _FILLINGS * (seen.sum() < firms * len(seen))
    return components(jax.lax.fori_loop(0, rounds, fill, jnp.where(seen, errors, means)))
