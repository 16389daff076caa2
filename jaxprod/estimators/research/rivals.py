"""Rivers and Vuong's (2002) test of which of two models fits the same moments better."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.estimators.research.labour_demand import InvertedLabourDemand, LabourDemandData
from jaxprod.numerics.estimate import Estimate


class RivalComparison(NamedTuple):
    """A model's first-step criterion less a rival's, under the instruments of both."""

    difference: Array
    std_error: Array
    expected: Array  # the difference that their numbers of parameters alone would make
    estimate: Estimate  # the model's
    rival: Estimate


class _Minimum(NamedTuple):
    estimate: Estimate
    criterion: Array
    scores: Array  # firms: the criterion's derivative in each one's weight
    floor: Array  # the criterion's mean if the model were true


def compare(
    models: tuple[InvertedLabourDemand, Sequence[InvertedLabourDemand]],
    sample: Sample,
    solution: Array,
    starts: Sequence[Array],
) -> list[RivalComparison]:
    """The first model against each rival. They must all use the same pairs of rows."""
    model, rivals = models
    data = model._arrange(sample)
    weights = sample.firm_weights()
    comparisons = []
    for rival, start in zip(rivals, starts, strict=True):
        other = rival._arrange(sample)
        common = data.instruments
        if rival._stock_names:
            common = jnp.vstack([common, other.instruments])
        own = _minimum(model, data._replace(instruments=common), solution)
        theirs = _minimum(rival, other._replace(instruments=common), start)
        variance = sample.sampling.variance((own.scores - theirs.scores)[None], weights)[0, 0]
        comparisons.append(
            RivalComparison(
                own.criterion - theirs.criterion,
                jnp.sqrt(variance),
                own.floor - theirs.floor,
                own.estimate,
                theirs.estimate,
            )
        )
    return comparisons


def _minimum(model: InvertedLabourDemand, data: LabourDemandData, start: Array) -> _Minimum:
    """In the units of output, which the two models share."""
    weights = data.sample.firm_weights()
    scale = data.coordinates.unit**2
    end = model._solver.first_step(model._last_stage(data, weights), start)

    # At a minimum the coefficients' response to the weights does not move the criterion.
    def criterion(weights: Array) -> Array:
        rows = model._equations(data, weights).on_rows()
        moments = rows.moments(end.point.x, end.point.linear)
        weighting = rows.plain_weighting()
        assert weighting is not None
        return scale * moments @ weighting.matrix @ moments

    value, scores = jax.value_and_grad(criterion)(weights)
    floor = model._equations(data, weights).expected_criterion(data.sample.sampling, end.point)
    return _Minimum(end.estimate, value, scores, scale * floor)
