"""What the estimators that split variation into within and between firms share."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.common.linear import stata_factor
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.common.requirements import require_rows
from jaxprod.estimators.linear.components import Components
from jaxprod.numerics.absorbing import Absorbed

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
        firms = sample.nfirms if sample.owner is None else len(np.unique(sample.owner))
        later_rows = int(np.sum(sample.mask)) - firms
        coefficients = sample["regressors"].shape[1] + self._effect_count(sample)
        require_rows(later_rows, coefficients, "usable rows beyond each firm's first")

    def small_sample_factor(self, sample: Sample) -> Array:
        slopes = self._as_regressed(sample)["regressors"].shape[1]
        periods = sample.counts()[2]
        coefficients = slopes + 1 + self.time_effects * (periods - 1)
        # Firm effects count only if they are not nested in the clusters.
        if (owner := sample.owner) is not None and (cluster := sample.sampling.cluster) is not None:
            is_split = ((jnp.diff(owner) == 0) & (jnp.diff(cluster) != 0)).any()
            firms = Absorbed(owner[sample.firm], sample.nfirms).present(sample.mask)
            coefficients += is_split * (firms - 1)
        return stata_factor(sample, coefficients)

    def prepare(self, sample: Sample) -> Components:
        return Components.build(self._as_regressed(sample), self._time_dummies(sample))

    def prepare_draws(self, data: Components) -> Components:
        return data.with_blocks()
