"""A production function with outside instruments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.estimators.common.absorbing import AbsorbingEstimator
from jaxprod.estimators.common.imposing import ImposingEstimator
from jaxprod.estimators.instrumental.base import InstrumentalEstimator
from jaxprod.parts.imposed_scale import ImposedScale


@dataclass(frozen=True, kw_only=True)
class IV(InstrumentalEstimator, AbsorbingEstimator, ImposingEstimator):
    """Stata's `ivregress`: free inputs are instrumented, and state inputs and controls are not.

    To instrument capital too, list it in `free`.
    """

    handles_time_effects: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.free:
            raise OptionError("IV instruments the free inputs, and there are none. Name one.")
        if len(self.instruments) < len(self.free):
            raise OptionError(
                f"instruments must name at least as many variables as free, which has "
                f"{len(self.free)}. Add instruments, or move an input to state."
            )
        if self.returns_to_scale is not None and not self.state:
            raise OptionError(
                "With returns_to_scale, IV needs a state input, whose elasticity is what the "
                "others leave. Or divide output and the inputs by one of them yourself."
            )

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), "const")

    @property
    def _equation(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("state", "controls"), ("free", "output")

    @property
    def _scale(self) -> ImposedScale | None:
        inputs = len(self.input_names())
        return (
            None
            if self.returns_to_scale is None
            else ImposedScale(self.returns_to_scale, inputs, inputs)
        )

    def _as_regressed(self, sample: Sample) -> Sample:
        """The last state input is still exogenous, so it joins the excluded instruments."""
        if self._scale is None:
            return sample
        inputs, output = self._scale.relative(sample.stack("free", "state"), sample["output"])
        free, state = jnp.split(inputs, [len(self.free)], axis=1)
        instruments = jnp.hstack([sample["instruments"], sample["state"][:, -1:]])
        changed = {"free": free, "state": state, "output": output, "instruments": instruments}
        return replace(sample, variables=sample.variables | changed)

    @property
    def _bound_names(self) -> Sequence[str]:
        settled = self.state[-1:] if self._scale else ()
        return [name for name in super()._bound_names if name not in settled]

    @property
    def _exogenous_count(self) -> int:
        return super()._exogenous_count - (self._scale is not None)

    @property
    def _excluded_count(self) -> int:
        return super()._excluded_count + (self._scale is not None)

    def _present(self, exogenous: Array, endogenous: Array, const: Array, means: Array) -> Array:
        params = super()._present(exogenous, endogenous, const, means)
        return params if self._scale is None else self._scale.coefficients(params)

    def _present_flags(self, flags: Array) -> Array:
        return flags if self._scale is None else self._scale.flags(flags)
