"""Kmenta (1967): least squares on a second-order expansion of the CES."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample, following
from jaxprod.estimators.base import option
from jaxprod.estimators.ces.roles import TwoInputs
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference, clustered
from jaxprod.numerics.linear import partial_out
from jaxprod.numerics.products import Products, centred
from jaxprod.options import check_choice


class KmentaTerms(NamedTuple):
    """Labour, capital, the square of their centred difference, and output; or their changes."""

    products: Products  # intercepts come first
    totals: Array  # firms x 2: the rows, and the sum of that difference

    @staticmethod
    def build(model: TwoInputs, sample: Sample, differences: bool) -> "KmentaTerms":
        """Changes have an intercept too, for the trend."""
        intensity = _intensity(sample) * sample.mask
        columns = jnp.column_stack([sample.stack("labor", "capital"), intensity**2])
        columns = jnp.hstack([columns, sample["output"]])
        mask = sample.mask
        if differences:
            columns = columns - columns[sample.lag]
            mask = following(sample).mask
        rows = centred(jnp.hstack([model._time_dummies(sample), columns]), mask)[0]
        summed = jnp.column_stack([sample.mask, intensity])
        totals = jax.ops.segment_sum(summed, sample.firm, sample.nfirms)
        return KmentaTerms(Products(rows, sample.firm, sample.nfirms), totals)

    def omitted(self, weights: Array) -> Array:
        """What leaving the square out adds to returns to scale, per unit of its coefficient."""
        gram = self.products.gram(weights)
        return partial_out(gram, len(gram) - 2).slopes[-2:, 0].sum()


@dataclass(frozen=True, kw_only=True)
class Kmenta(TwoInputs):
    """A Cobb-Douglas plus the square of log capital per worker, by least squares.

    The expansion is around the mean of that ratio, so units do not matter. `curvature` is the
    square's coefficient, and `cobb_douglas_bias` what leaving it out adds to returns to scale.
    """

    differences: bool = option(False, "fit changes from the period before")

    unused_rows: ClassVar[str] = "differencing: no usable row one period earlier"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("differences", self.differences, (False, True))

    def parameter_names(self) -> Sequence[str]:
        implied = ("returns_to_scale", "substitution", "curvature", "cobb_douglas_bias")
        return (*self.input_names(), *implied)

    @property
    def _takes_spells(self) -> bool:
        return True

    def check(self, sample: Sample) -> None:
        rows = (
            require_consecutive(sample, "differencing") if self.differences else sample.mask.sum()
        )
        require_rows(int(rows), 4 + self.time_effects * (sample.nperiods - 1), "usable rows")

    def prepare(self, sample: Sample) -> KmentaTerms:
        return KmentaTerms.build(self, sample, self.differences)

    def prepare_draws(self, data: KmentaTerms) -> KmentaTerms:
        return data._replace(products=data.products.with_blocks())

    def estimate(self, data: KmentaTerms, weights: Array) -> Estimate:
        gram = data.products.gram(weights)
        rows, intensity = weights @ data.totals
        slopes, kept, _ = partial_out(gram, len(gram) - 1)
        labour, capital, curvature = slopes[-3:, 0]
        shift = 2 * curvature * intensity / rows
        scale = labour + capital
        labour = labour - shift
        capital = capital + shift
        substitution = 1 / (1 - 2 * curvature * scale / (labour * capital))
        bias = curvature * data.omitted(weights)
        identified = jnp.hstack([kept[-3:-1], True, True, kept[-1], True])
        params = jnp.array([labour, capital, scale, substitution, curvature, bias])
        return Estimate(params, identified=identified)

    def infer(self, sample: Sample, data: KmentaTerms, solution: Array) -> Inference:
        used = following(sample) if self.differences else sample
        sampled = sample.firm_weights()
        factor = self.small_sample_factor(used)
        inference = clustered(lambda w: self.estimate(data, w), sampled, factor, sample.sampling)
        return inference._replace(counts=jnp.array(used.counts()[:2]))

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        self._refuse_to_drop_noise(residual)
        inputs = sample.stack("labor", "capital") @ params[:2] + params[4] * _intensity(sample) ** 2
        return sample["output"][:, 0] - inputs

    def elasticities(self, sample: Sample, params: Array) -> Array:
        return params[:2] + 2 * params[4] * _intensity(sample)[:, None] * jnp.array([-1, 1])


def _intensity(sample: Sample) -> Array:
    ratio = (sample["capital"] - sample["labor"])[:, 0]
    return ratio - jnp.average(ratio, weights=sample.row_weights(sample.firm_weights()))
