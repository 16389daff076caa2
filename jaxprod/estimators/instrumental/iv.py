"""A production function with outside instruments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxprod.errors import OptionError
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.instrumental.base import InstrumentalEstimator


@dataclass(frozen=True, kw_only=True)
class IV(InstrumentalEstimator, ProductionEstimator):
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

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), "const")

    @property
    def _equation(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("state", "controls"), ("free", "output")
