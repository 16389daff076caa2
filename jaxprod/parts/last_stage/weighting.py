"""The efficient weights of GMM's second step."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.sampling import Sampling
from jaxprod.parts.last_stage.derivatives import derivatives
from jaxprod.parts.last_stage.evaluation import Evaluated
from jaxprod.parts.last_stage.residuals import Weighting
from jaxprod.parts.last_stage.stage import LastStage, Statement


def efficient(
    statement: Statement,
    weights: Array,
    evaluated: Evaluated,
    first: Array,
    samplings: Sequence[Sampling],
    continuously_updated: bool,
) -> list[Weighting]:
    """At the point of the first step, for each way of counting the firms.

    The variance is that of the moments' derivatives in the firms' weights. So it is clustered, and
    allows for every earlier stage.
    """
    stage, plain = evaluated.stage, evaluated.plain_weighting()
    assert plain is not None
    if stage.variance is not None:
        return [by_formula(stage, weights, plain, first, each) for each in samplings]
    x, linear = jnp.split(first, [stage.unknowns])

    def influence(x: Array) -> Array:
        return derivatives(stage, statement, None, weights, jnp.append(x, linear)).in_weights

    at_first = influence(x)
    if not continuously_updated:
        return [plain.for_variance(weights.sum() * e.spread(at_first, weights)) for e in samplings]
    both = jnp.concatenate([at_first[None], jnp.moveaxis(jax.jacfwd(influence)(x), 2, 0)])
    variances = (
        weights.sum() * e.spread(both.reshape(-1, len(weights)), weights) for e in samplings
    )
    return [Weighting(each.reshape(2 * both.shape[:2]), plain.kept, x) for each in variances]


def by_formula(
    stage: LastStage, weights: Array, plain: Weighting, first: Array, sampling: Sampling
) -> Weighting:
    """For a stage that has its own `variance`."""
    assert stage.variance is not None
    variance = stage.variance(sampling, *jnp.split(first, [stage.unknowns]))
    return plain.for_variance(weights.sum() * variance)


def first_weighting(evaluated: Evaluated, continuously_updated: bool) -> Weighting:
    """That of the first step, in the shapes of the second's."""
    plain, unknowns = evaluated.plain_weighting(), evaluated.stage.unknowns
    assert plain is not None
    if not continuously_updated:
        return plain
    covariance = evaluated.stage.on_rows().instrument_covariance[None, :, None]
    nothing, others = (0, 0), (0, unknowns)
    return Weighting(jnp.pad(covariance, (others, nothing) * 2), plain.kept, jnp.zeros(unknowns))
