"""The moments of the quasi-differenced equation at any coefficients."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.gmm import GMM
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.solver import Chart
from jaxprod.parts.quasi_difference import QuasiDifference


def conditions_of(
    form: QuasiDifference,
    gmm: GMM,
    fixed: int,
    chart: Chart,
    signed: int,
    point: Array,
    screening: bool,
) -> Conditions:
    """The first `signed` variables get a sign.

    Each of the `fixed` intercepts is its own instrument. Its moment settles it, and is left out.
    """
    moments, weights = gmm.moments, gmm.weights
    kept = gmm.independent(jnp.ones(moments.instruments, bool))
    inputs = moments.columns[..., fixed + form.positions[:signed]]
    cross = jnp.vstack([gmm.cross, jnp.einsum("f,fri,frk->ik", weights, inputs, moments.columns)])
    inverse = jnp.zeros((0, 0))
    if fixed:
        own = cross[:fixed, :fixed]
        inverse = solve_gram(own, jnp.eye(fixed), jnp.diagonal(own))[0]
    through_intercepts = cross[fixed:, :fixed] @ inverse
    counted = jnp.append(kept[fixed:], jnp.ones(signed))

    def scores(point: Array) -> Array:
        dynamic = form.coefficients(chart.coefficients(point))
        intercepts = inverse @ cross[:fixed, fixed:] @ jnp.append(-dynamic, 1)
        coefficients = jnp.append(intercepts, dynamic)
        signs = jnp.einsum("fri,fr->if", inputs, moments.residuals(coefficients))
        raw = jnp.vstack([moments.scores(coefficients), signs])
        return counted[:, None] * (raw[fixed:] - through_intercepts @ raw[:fixed])

    by_firm = scores(point)
    params = chart.coefficients(point)
    nothing = jnp.zeros(0)
    # Not centred, as in Hansen's test: with many instruments that keeps the size nearer its level.
    cov = gmm.sampling.variance(by_firm, weights)
    values, signs = jnp.split(by_firm @ weights, [len(by_firm) - signed])
    spare_df = kept[fixed:].sum() - len(point)
    if not screening:
        cov = jnp.pad(cov, (0, len(params)))
        return Conditions(point, values, nothing, nothing, params, spare_df, cov, None)
    slopes = jnp.vstack([jax.jacfwd(lambda at: scores(at) @ weights)(point), chart.matrix])
    return Conditions(point, values, nothing, signs, params, spare_df, cov, slopes)
