"""Least squares on changes."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample, following
from jaxprod.errors import DataError
from jaxprod.estimators.common.linear import LinearEstimator, stata_factor
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.estimators.linear.firm_effects import WITHIN_ADVICE
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.linear import partial_out
from jaxprod.numerics.products import Products


@dataclass(frozen=True, kw_only=True)
class FirstDifference(LinearEstimator):
    """Least squares on each row's change from the period before.

    Differencing removes the constant. With time effects, each period's change has an intercept.
    """

    short_name: ClassVar[str] = "fd"
    identification_advice: ClassVar[str] = WITHIN_ADVICE
    unused_rows: ClassVar[str] = "differencing: no usable row one period earlier"
    _reports_const: ClassVar[bool] = False

    def check(self, sample: Sample) -> None:
        coefficients = len(self._regressors) + self._time_dummy_count(sample)
        require_rows(require_consecutive(sample, "differencing"), coefficients, "changes")
        if len(set(sample.firm[sample.linked].tolist())) < 2:
            raise DataError(
                "Only one firm has usable rows in two consecutive periods. Errors clustered by "
                "firm need at least two."
            )

    def small_sample_factor(self, sample: Sample) -> Array:
        rows, firms, periods = following(sample).counts()
        return stata_factor(rows, firms, len(self._regressors) + self.time_effects * periods)

    def prepare(self, sample: Sample) -> Products:
        levels = sample.stack("regressors", "output")
        changes = jnp.hstack([self._time_dummies(sample), levels - levels[sample.lag]])
        return Products(changes * following(sample).mask[:, None], sample.firm, sample.nfirms)

    def prepare_draws(self, data: Products) -> Products:
        return data.with_blocks()

    def _regress(self, data: Products, weights: Array) -> Estimate:
        gram, named = data.gram(weights), slice(-len(self._regressors), None)
        slopes, kept, _ = partial_out(gram, len(gram) - 1)
        return Estimate(slopes[named, 0], identified=kept[named])

    def _infer_regression(self, sample: Sample, data: Products) -> Inference:
        counts = jnp.array(following(sample).counts()[:2])
        return super()._infer_regression(sample, data)._replace(counts=counts)
