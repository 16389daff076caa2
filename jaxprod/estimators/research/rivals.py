"""Rivers and Vuong's (2002) test of which of two models fits the same moments better."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.research.labour_demand import InvertedLabourDemand
from jaxprod.numerics.estimate import Estimate
from jaxprod.parts.equations.arranging import Arranged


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
    data, weights = model.prepare(sample).own, sample.firm_weights()
    comparisons = []
    for rival, start in zip(rivals, starts, strict=True):
        other = rival.prepare(sample).own
        tables = [
            data.parts[0].instruments.fixed,
            *[other.parts[0].instruments.fixed] * bool(rival._stock_names),
        ]
        common = jnp.vstack(tables)  # type: ignore[arg-type]
        own = _minimum(model, sample, data, common, solution)
        theirs = _minimum(rival, sample, other, common, start)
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


def _minimum(
    model: InvertedLabourDemand, sample: Sample, data: Arranged, instruments: Array, start: Array
) -> _Minimum:
    """In the units of output, which the two models share."""
    (part,), weights = data.parts, sample.firm_weights()
    data = data._replace(
        parts=(part._replace(instruments=part.instruments._replace(fixed=instruments)),)
    )
    stage, scale = model._last_stage(data, weights), data.coordinates.unit**2
    estimate, point = model._solver.first_step(stage, start)

    # At a minimum the coefficients' response to the weights does not move the criterion.
    def criterion(weights: Array) -> Array:
        rows = model._last_stage(data, weights).on_rows()
        moments = rows.moments(point.x, point.linear)
        weighting = rows.plain_weighting()
        assert weighting is not None
        return scale * moments @ weighting.matrix @ moments

    value, scores = jax.value_and_grad(criterion)(weights)
    floor = model._stacked(stage).expected_criterion(sample.sampling, point)
    return _Minimum(estimate, value, scores, scale * floor)
