"""The restrictions that autoregressive productivity puts on a dynamic regression.

With productivity of order p, the regressors are each variable followed by its p lags, then p lags
of output. Their coefficients are b, -b rho_1, ..., -b rho_p for each variable, then the rhos.
"""

from collections import OrderedDict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.grammar.expression import lagged
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference, chi_squared
from jaxprod.numerics.linear import solve_gram, wald


def dynamic_regressors(output: str, variables: Sequence[str], order: int) -> tuple[str, ...]:
    """The regressors' expressions. Order 0 is the static regression."""
    shifted = (lagged(name, lag) for name in variables for lag in range(order + 1))
    return (*shifted, *(lagged(output, lag) for lag in range(1, order + 1)))


def minimum_distance(
    dynamic: Inference, variables: int, weighing: Array | None = None
) -> Inference:
    """Impose the first-order restrictions as Blundell and Bond do, and test them.

    b and -b_lag / rho estimate the same thing. Efficient minimum distance takes out of (b, rho)
    whatever the gap between the two predicts. It predicts by the covariance, or else by `weighing`.
    """
    params = dynamic.estimate.params
    identified = jnp.asarray(dynamic.estimate.identified)
    now = 2 * np.arange(variables)
    last = 2 * variables
    kept = np.append(now, last)
    unit = np.eye(len(params))
    rho = params[last]
    gap = params[now] + params[now + 1] / rho
    slopes = (
        unit[now]
        + unit[now + 1] / rho
        - jnp.outer(params[now + 1] / rho**2, jnp.asarray(unit[last]))
    )
    across = slopes @ (dynamic.cov if weighing is None else weighing)
    variance = across @ slopes.T
    solved, varies = solve_gram(
        variance, jnp.column_stack([across[:, kept], gap]), jnp.diagonal(variance)
    )
    loading = unit[kept] - solved[:, :-1].T @ slopes

    both = jnp.append(identified[now] & identified[now + 1], identified[last])
    estimate = Estimate(
        params[kept] - gap @ solved[:, :-1],
        dynamic.estimate.status,
        jnp.where(both.all(), jnp.append(varies, True), both),
    )
    test = chi_squared(gap @ solved[:, -1], variables)
    if weighing is not None:
        test = chi_squared(*wald(gap, jnp.asarray(slopes) @ dynamic.cov @ slopes.T))
    return dynamic._replace(
        estimate=estimate,
        influence=dynamic.influence @ loading.T,
        cov=loading @ dynamic.cov @ loading.T,
        tests=OrderedDict(dynamic.tests, common_factor=test),
        arrays={},
        unrestricted=dynamic,
    )
