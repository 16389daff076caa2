"""What the estimators that split variation into within and between firms share."""

import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.estimators.common.linear import stata_factor
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.common.requirements import require_rows
from jaxprod.estimators.linear.components import Components

WITHIN_ADVICE = (
    "Each does not change within firms, or changes only as other variables or the period do. "
    "Drop it, or use a method without firm effects."
)


class SplitsVariation(ProductionEstimator):
    """An estimator whose data are the `Components` of `sample["regressors"]`."""

    @property
    def _removes_firm_effects(self) -> bool:
        return True

    def check(self, sample: Sample) -> None:
        later_rows = int(np.sum(sample.mask)) - sample.nfirms
        coefficients = sample["regressors"].shape[1] + self._effect_count(sample)
        require_rows(later_rows, coefficients, "usable rows beyond each firm's first")

    def small_sample_factor(self, sample: Sample) -> Array:
        # Firm effects are nested in the clusters, so they do not count.
        slopes = self._as_regressed(sample)["regressors"].shape[1]
        periods = sample.counts()[2]
        return stata_factor(sample, slopes + 1 + self.time_effects * (periods - 1))

    def prepare(self, sample: Sample) -> Components:
        return Components.build(self._as_regressed(sample), self._time_dummies(sample))

    def prepare_draws(self, data: Components) -> Components:
        return data.with_blocks()
