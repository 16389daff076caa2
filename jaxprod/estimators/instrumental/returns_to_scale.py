"""Returns to scale and technical progress from growth rates that are measured with error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprod.errors import OptionError
from jaxprod.estimators.base import option, refuse_repeats, role
from jaxprod.estimators.instrumental.base import InstrumentalEstimator
from jaxprod.estimators.instrumental.variance import Variance
from jaxprod.numerics.k_class import Design, Solution
from jaxprod.options import check_choice, check_number


@dataclass(frozen=True, kw_only=True)
class ReturnsToScale(InstrumentalEstimator):
    """Output growth = technical_progress + returns_to_scale x input growth.

    Without instruments it is least squares, whose direct and reverse forms bracket the truth.
    Either form reports the parameters of the equation above.
    """

    output: str = role("growth of output, such as D.log(output)", least=1, most=1)
    input: str = role("growth of an index of all inputs", least=1, most=1)
    controls: Sequence[str] = role("exogenous shifters of output growth")
    reverse: bool = option(False, "regress input growth on output growth, and invert")
    variance_ratio: float | None = option(
        None, "the known variance of output growth's error over that of input growth's"
    )

    short_name: ClassVar[str] = "rts"

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_repeats(self)
        check_choice("reverse", self.reverse, (False, True))
        if self.variance_ratio is not None:
            self._store(
                "variance_ratio", check_number("variance_ratio", self.variance_ratio, 1e-12)
            )
            if self.instruments or self.estimator or self.kappa is not None:
                raise OptionError(
                    "A known variance_ratio identifies the slope by itself. Leave out "
                    "instruments, estimator and kappa."
                )
            if self.covariance == "conventional":
                raise OptionError('variance_ratio has no conventional errors. Use "robust".')
        elif not self.instruments and self.method != "ols":
            raise OptionError(f"The {self.method} estimator needs instruments. Name some.")

    def parameter_names(self) -> Sequence[str]:
        return ("returns_to_scale", *self.controls, "technical_progress")

    def input_names(self) -> Sequence[str]:
        return ("returns_to_scale",)

    @property
    def _equation(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("controls",), ("output", "input") if self.reverse else ("input", "output")

    @property
    def _bound_names(self) -> Sequence[str]:
        """None unless the parameters are the regression's coefficients, and solve its moments."""
        return () if self.reverse or self.variance_ratio else self.parameter_names()[:-1]

    def _solve(self, design: Design, variance: Variance) -> tuple[Solution, Array | None]:
        if self.variance_ratio is None:
            return super()._solve(design, variance)
        return design.known_ratio(self.variance_ratio ** (-1 if self.reverse else 1)), None

    def _present(self, exogenous: Array, endogenous: Array, const: Array, means: Array) -> Array:
        if self.reverse:
            return jnp.hstack([1, -exogenous, -const]) / endogenous
        return super()._present(exogenous, endogenous, const, means)
