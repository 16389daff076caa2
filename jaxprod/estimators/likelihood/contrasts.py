"""What a firm's errors say once the factors are projected out, in whichever periods it is seen.

Those contrasts hold no loading. So nothing is assumed of how loadings depend on the inputs, or on
the periods in which the firm is missing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.linear import orthonormalise, solve_gram


class Contrasts(NamedTuple):
    """Some firms' periods. One with no weight counts as seen throughout, so that all is finite."""

    seen: Array  # firms x periods: 1 or 0
    weights: Array  # firms

    def criterion(
        self, errors: Array, log_sd: Array, factors: Array, mean: Array, others: Array
    ) -> Array:
        """Minus the log likelihood, less its constant, at the best intercepts.

        `errors` are firms x periods. The intercepts must also suit a number of `others`, which are
        seen throughout and whose errors have that `mean`.
        """
        scale = jnp.exp(-log_sd)
        everyone = Contrasts(
            jnp.vstack([self.seen, jnp.ones(len(scale))]), jnp.append(self.weights, others)
        )
        squares = everyone._squares(jnp.vstack([errors, mean]) * scale, factors * scale)
        return squares / 2 + self.weights @ self.seen @ log_sd + self._volume(log_sd, factors)

    def number(self, factors: int) -> Array:
        """How many contrasts there are."""
        return self.weights @ (self.seen.sum(axis=1) - factors)

    def expected_slopes(self, rho: Array, log_sd: Array, factors: Array) -> tuple[Array, Array]:
        """The mean of the criterion's derivatives in any rho and in the factors, at the truth.

        They are not zero, since the contrasts move with the factors and a lag holds earlier shocks.
        """
        in_factors = jax.grad(self._volume, 1)(log_sd, factors)
        if not len(rho):
            return rho, in_factors
        directions = self._directions(factors * jnp.exp(-log_sd))[0]
        projection = jnp.einsum("i,irt,irs->ts", self.weights, directions, directions)
        apart = np.subtract.outer(*[np.arange(len(log_sd))] * 2)
        powers = jnp.cumprod(jnp.append(1, jnp.repeat(rho, len(log_sd))))
        carried = (apart > 0) * powers[np.maximum(apart - 1, 0)] * jnp.exp(log_sd - log_sd[:, None])
        return jnp.sum(projection * carried)[None], in_factors

    def _directions(self, factors: Array) -> tuple[Array, Array]:
        """Firms x r x periods: an orthonormal basis of the factors; and firms x r lengths."""
        identity = jnp.eye(factors.shape[1])
        return jax.vmap(lambda seen: orthonormalise(factors * seen, identity))(self.seen)

    def _volume(self, log_sd: Array, factors: Array) -> Array:
        """With the shocks' own log standard deviations, it makes up those of the contrasts."""
        weighted, plain = (self._directions(f)[1] for f in (factors * jnp.exp(-log_sd), factors))
        return self.weights @ jnp.log(weighted / plain).sum(axis=1)

    def _squares(self, errors: Array, factors: Array) -> Array:
        """What the firms' loadings and the periods' intercepts leave, by least squares."""
        directions, errors = self._directions(factors)[0], errors * self.seen
        loadings = (directions * errors[:, None]).sum(axis=2)
        left = errors - (directions * loadings[..., None]).sum(axis=1)
        projection = jnp.einsum("i,irt,irs->ts", self.weights, directions, directions)
        # Intercepts that follow the factors change nothing, so the last term holds them at zero.
        counts = self.weights @ self.seen
        gram = jnp.diag(counts) - projection + counts.mean() * factors.T @ factors
        totals = self.weights @ left
        return self.weights @ (left**2).sum(axis=1) - totals @ solve_gram(gram, totals, counts)[0]
