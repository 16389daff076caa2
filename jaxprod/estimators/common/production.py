"""The roles that production estimators share, with a Cobb-Douglas technology."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample, time_dummies
from jaxprod.engine.model import Dependence, Quantity
from jaxprod.errors import OptionError
from jaxprod.estimators.base import Estimator, option, refuse_repeats, role
from jaxprod.options import check_choice


@dataclass(frozen=True, kw_only=True)
class ProductionEstimator(Estimator):
    """An estimator of log output on log inputs.

    Its parameters begin with one coefficient for each free input, state input and control.
    """

    output: str = role("log output", least=1, most=1, logs=True)
    free: Sequence[str] = role(
        "log inputs chosen after this period's productivity is seen", logs=True
    )
    state: Sequence[str] = role("log inputs chosen before it is seen", logs=True)
    controls: Sequence[str] = role("exogenous shifters of output that are not inputs")
    time_effects: bool = option(False, "give each period its own intercept")

    # A subclass that implements the option says so; for any other it is refused.
    handles_time_effects: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("time_effects", self.time_effects, (False, True))
        if self.time_effects and not self.handles_time_effects:
            raise OptionError(f"{type(self).__name__} has no time effects. Leave the option out.")
        if not (self.free or self.state or self.input_names()):
            raise OptionError("Name at least one input, in free or state.")
        refuse_repeats(self)

    def parameter_names(self) -> Sequence[str]:
        return (*self.free, *self.state, *self.controls)

    def input_names(self) -> Sequence[str]:
        return (*self.free, *self.state)

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        self._require_elasticities()
        if not residual:
            raise OptionError(
                f"{type(self).__name__} has no first stage to tell productivity from noise. "
                "Use residual=True, or a proxy method."
            )
        columns = sample.stack("free", "state", "controls")
        return sample["output"][:, 0] - columns @ params[: columns.shape[1]]

    def elasticities(self, sample: Sample, params: Array) -> Array:
        self._require_elasticities()
        return jnp.tile(params[: len(self.input_names())], (len(sample.firm), 1))

    def _require_elasticities(self) -> None:
        """Refuse if the options leave the inputs without any."""

    def _dependence(self, quantity: Quantity) -> Dependence:
        is_plain = self._takes_from(quantity, ProductionEstimator)
        return Dependence.LINEAR if is_plain else Dependence.ANY

    def _time_dummies(self, sample: Sample) -> Array:
        """Indicators of every period but the first; none without time effects."""
        return time_dummies(sample, self.time_effects)

    def _effect_count(self, sample: Sample) -> int:
        """The time effects and absorbed ones, beside a constant."""
        return self._time_dummy_count(sample) + max(sample.nlevels - 1, 0)

    def _time_dummy_count(self, sample: Sample) -> int:
        return sample.nperiods - 1 if self.time_effects else 0
