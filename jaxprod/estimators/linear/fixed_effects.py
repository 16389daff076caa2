"""The within estimator."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.common.absorbing import AbsorbingEstimator
from jaxprod.estimators.common.linear import LinearEstimator
from jaxprod.estimators.linear.components import Components
from jaxprod.estimators.linear.firm_effects import WITHIN_ADVICE, SplitsVariation
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference


@dataclass(frozen=True, kw_only=True)
class FixedEffects(SplitsVariation, LinearEstimator, AbsorbingEstimator):
    """Least squares on deviations from each firm's means, as `xtreg, fe`.

    `const` is the mean of the firm and period effects over the rows.
    """

    short_name: ClassVar[str] = "fe"
    identification_advice: ClassVar[str] = WITHIN_ADVICE

    @property
    def _takes_spells(self) -> bool:
        return True

    def _regress(self, data: Components, weights: Array) -> Estimate:
        within = data.fixed_effects(weights)
        named = slice(data.nuisance, None)
        means = data.centre + data.means(weights)[named]
        slopes = within.slopes[named]
        return Estimate(
            jnp.append(slopes, means[-1] - means[:-1] @ slopes),
            identified=jnp.append(within.kept[named], True),
        )

    def _infer_regression(self, sample: Sample, data: Components) -> Inference:
        return super()._infer_regression(sample, data)._replace(tests=data.tests(sample))
