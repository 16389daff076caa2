"""What the regressions of output on inputs share: the static form, and the dynamic one."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.estimators.base import option
from jaxprod.estimators.common.dynamic_fit import DynamicFit
from jaxprod.estimators.common.imposing import ImposingEstimator
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference, clustered
from jaxprod.numerics.sampling import Sampling
from jaxprod.options import check_choice
from jaxprod.parts.common_factor import dynamic_regressors, minimum_distance
from jaxprod.parts.imposed_scale import ImposedScale
from jaxprod.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class LinearEstimator(ImposingEstimator):
    """A linear regression of output on `sample["regressors"]`, and a constant if it has one."""

    ar1: bool = option(False, "let productivity be AR(1), through a dynamic regression")
    common_factor: bool = option(
        True, "with ar1, impose the restrictions on the dynamic regression"
    )

    handles_time_effects: ClassVar[bool] = True
    result_type: ClassVar[type[Fit]] = DynamicFit
    _reports_const: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("ar1", self.ar1, (False, True))
        check_choice("common_factor", self.common_factor, (False, True))
        if not (self.ar1 or self.common_factor):
            raise OptionError("common_factor=False asks for the dynamic regression. Add ar1=True.")
        super().__post_init__()

    def roles(self) -> dict[str, tuple[str, ...]]:
        return super().roles() | {"regressors": self._regressors}

    def parameter_names(self) -> Sequence[str]:
        if self._restricts:
            return (*super().parameter_names(), "rho")
        return (*map(str, self._regressors), *(["const"] if self._reports_const else []))

    def input_names(self) -> Sequence[str]:
        return super().input_names() if self.common_factor else ()

    def unrestricted(self) -> "LinearEstimator":
        """The dynamic regression behind an `ar1` model."""
        return replace(self, common_factor=False)

    def estimate(self, data: Any, weights: Array) -> Estimate:
        if self._restricts:
            return self._restrict(self._with_covariance(data, weights)).estimate
        estimate = self._regress(data, weights)
        scale = self._scale
        return estimate if scale is None else scale.estimate(estimate)

    def infer(self, sample: Sample, data: Any, solution: Array) -> Inference:
        inference = self._infer_regression(sample, data)
        scale = self._scale
        if not self._restricts:
            return inference if scale is None else scale.inference(inference)
        if sample.sampling.is_plain:
            return self._restrict(inference)
        # The estimate must be weighed as a draw's is.
        return self._restrict(inference, self._with_covariance(data, sample.firm_weights()).cov)

    @abstractmethod
    def _regress(self, data: Any, weights: Array) -> Estimate:
        """The regression's coefficients."""

    def _with_covariance(self, data: Any, weights: Array) -> Inference:
        """The regression and, up to scale, its covariance: each draw weighs by its own."""
        by_firm = Sampling(cluster=data.owner if self._takes_spells else None)
        return clustered(lambda each: self._regress(data, each), weights, sampling=by_firm)

    def _infer_regression(self, sample: Sample, data: Any) -> Inference:
        """The regression on the whole sample, with its tests."""
        # A user's subclass may have an `estimate` of its own.
        regress = self._regress if self._restricts or self._scale else self.estimate
        sampled = sample.firm_weights()
        factor = self.small_sample_factor(sample)
        return clustered(lambda weights: regress(data, weights), sampled, factor, sample.sampling)

    def _restrict(self, dynamic: Inference, weighing: Array | None = None) -> Inference:
        variables = len(super().parameter_names())
        scale = self._scale
        if scale is None:
            return minimum_distance(dynamic, variables, weighing)
        found = minimum_distance(dynamic, variables - 1, weighing)
        static = ImposedScale(scale.returns, scale.inputs, variables)
        return static.inference(found)._replace(unrestricted=scale.inference(dynamic))

    def _as_regressed(self, sample: Sample) -> Sample:
        return sample if self._scale is None else self._scale.on_sample(sample)

    @property
    def _scale(self) -> ImposedScale | None:
        if self.returns_to_scale is None:
            return None
        inputs = len(self.free) + len(self.state)
        return ImposedScale(self.returns_to_scale, inputs, len(self._regressors), self.ar1)

    @property
    def _slope_count(self) -> int:
        """How many regressors have a coefficient of their own."""
        return len(self._regressors) - (self.returns_to_scale is not None) * (1 + self.ar1)

    def _require_elasticities(self) -> None:
        if not self.common_factor:
            raise OptionError(
                "The dynamic regression has no single elasticity for an input. Use the restricted "
                "fit, or long_run()."
            )

    @property
    def _restricts(self) -> bool:
        return self.ar1 and self.common_factor

    @property
    def _regressors(self) -> tuple[str, ...]:
        return dynamic_regressors(self.output, super().parameter_names(), int(self.ar1))


def stata_factor(sample: Sample, coefficients: Array | int) -> Array:
    """What `regress` and `xtreg` multiply a clustered covariance by. It counts absorbed effects."""
    rows = sample.mask.sum()
    clusters = sample._clusters()
    spare = rows - coefficients - sample._absorbed_coefficients()
    return clusters / (clusters - 1) * (rows - 1) / spare
