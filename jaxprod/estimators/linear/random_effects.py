"""Generalised least squares with a random firm effect."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.common.linear import LinearEstimator
from jaxprod.estimators.common.requirements import require_rows
from jaxprod.estimators.linear.components import Components, LeastSquares
from jaxprod.estimators.linear.firm_effects import SplitsVariation
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.status import Status


@dataclass(frozen=True, kw_only=True)
class RandomEffects(SplitsVariation, LinearEstimator):
    """`xtreg, re`: efficient if firm effects are unrelated to the inputs, and biased if not.

    With time effects, `const` is the mean of the periods' intercepts over the rows.
    """

    short_name: ClassVar[str] = "re"
    convergence_advice: ClassVar[str] = (
        "The firms are too few to estimate the variance of their effects. Use FixedEffects."
    )

    @property
    def _removes_firm_effects(self) -> bool:
        return False

    def check(self, sample: Sample) -> None:
        super().check(sample)
        require_rows(sample.nfirms, len(self._regressors) + 1, "firms")

    def _regress(self, data: Components, weights: Array) -> Estimate:
        within = data.within.gram(weights)
        gls = data.gls_weights(weights)
        gram = within + data.between.gram(weights * gls)
        slopes, kept, _ = LeastSquares.of(gram, data.yardstick(within, weights))
        first = data.nuisance
        intercept = data.means(weights)[:first] @ slopes[:first]
        const = intercept + data.centre[-1] - data.centre[:-1] @ slopes[first:]
        known = jnp.isfinite(gls).all()
        return Estimate(
            jnp.append(slopes[first:], const),
            jnp.where(known, Status.CONVERGED, Status.NOT_FINITE),
            jnp.append(kept[first:], True) | ~known,
        )

    def _infer_regression(self, sample: Sample, data: Components) -> Inference:
        effect, error = data.variances(sample.firm_weights())
        spreads = OrderedDict(sigma_u=jnp.sqrt(effect), sigma_e=jnp.sqrt(error))
        inference = super()._infer_regression(sample, data)
        return inference._replace(tests=data.tests(sample), statistics=spreads)
