"""The last stage of a model whose productivity, now and before, is linear in the coefficients."""

from collections.abc import Callable

from jax import Array
from jax.tree_util import Partial

from jaxprod.estimators.two_stage.expansion import Affine, Expansion
from jaxprod.estimators.two_stage.law import Law
from jaxprod.estimators.two_stage.pairs import Frame, Pairs
from jaxprod.estimators.two_stage.stage import Report, Stage


def in_chart(frame: Frame, pairs: Pairs, values: Array, features: Array) -> Affine:
    """From `values - coefficients @ features`, of which each has now and then before."""
    chart, unit = frame.chart, frame.unit
    centred = (features - pairs.mean(features)) * pairs.mask
    now, before = ((values - pairs.mean(values)) * pairs.mask - chart.centre @ centred) / unit
    return Affine(now, before, *(chart.matrix.T @ centred / unit))


def affine_stage(
    frame: Frame,
    law: Law,
    affine: Affine,
    instruments: Array,
    report: Callable[[Array, Array], Report],
) -> Stage:
    """The innovation is orthogonal to the instruments."""
    return Stage(
        Partial(_innovation, law, affine),
        law.shares,
        law.within(instruments),
        frame.chart,
        report,
        expansion=Expansion.build(law, affine, instruments, None),
    )


def _innovation(law: Law, affine: Affine, x: Array) -> Array:
    now, before = affine.at(x)
    return law.innovation(now, before[None])[None]
