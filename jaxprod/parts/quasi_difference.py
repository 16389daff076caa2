"""A quadratic criterion in the dynamic regression's coefficients, minimised over (b, rho)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.numerics.linear import is_substantial, solve_gram
from jaxprod.numerics.solver import Chart, Problem

# The search starts from these sums of the rhos and, for order 2, from each of these second ones.
_PERSISTENCE = (-0.5, 0.0, 0.25, 0.5, 0.7, 0.85, 0.95, 1.1)
_SECOND_LAG = (-0.3, 0.3)


class QuasiDifference(NamedTuple):
    """The form of the restrictions. A `gram` is over the dynamic regressors and then output."""

    variables: int
    order: int

    @property
    def positions(self) -> NDArray[np.int64]:
        """Where b and rho stand among the dynamic regression's coefficients."""
        width = self.order + 1
        return np.append(
            width * np.arange(self.variables), width * self.variables + np.arange(self.order)
        )

    def coefficients(self, params: Array) -> Array:
        """The dynamic regression's coefficients."""
        slopes = params[: self.variables]
        rho = params[self.variables :]
        return jnp.append(jnp.outer(slopes, jnp.append(1, -rho)), rho)

    def problem(self, gram: Array, yardstick: Array) -> Problem:
        """The criterion as a share of output's. A column far below its `yardstick` is noise."""
        real = is_substantial(jnp.diagonal(gram), yardstick)
        size = jax.lax.stop_gradient(jnp.sqrt(jnp.where(real, jnp.diagonal(gram), 1)))
        scale = jnp.append(size[-1] / size[self.positions[: self.variables]], jnp.ones(self.order))
        chart = Chart(jnp.zeros(len(scale)), jnp.diag(scale), jnp.diag(1 / scale))
        shares = jnp.where(real & real[:, None], gram, 0) / size[-1] ** 2
        return Problem(jax.tree_util.Partial(partial(_criterion, self), shares, scale), chart)

    def starts(self, gram: Array) -> Array:
        """Starts x parameters: a fixed set of rhos, each with the b that is best for it."""
        rhos = [[total] for total in _PERSISTENCE]
        if self.order == 2:
            rhos = [[total - second, second] for total in _PERSISTENCE for second in _SECOND_LAG]

        def complete(rho: Array) -> Array:
            def residual(slopes: Array) -> Array:
                return jnp.append(-self.coefficients(jnp.append(slopes, rho)), 1)

            zero = jnp.zeros(self.variables)
            change = jax.jacfwd(residual)(zero)
            normal = change.T @ gram @ change
            slopes, _ = solve_gram(normal, -change.T @ gram @ residual(zero), jnp.diagonal(normal))
            return jnp.append(slopes, rho)

        return jax.vmap(complete)(jnp.array(rhos))


def _criterion(form: QuasiDifference, shares: Array, scale: Array, point: Array) -> Array:
    residual = jnp.append(-form.coefficients(scale * point), 1)
    return residual @ shares @ residual
