"""Olley and Pakes's estimator in first differences: what a CES is compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.errors import JaxprodWarning
from jaxprod.estimators.ces.changes import ControlledChanges
from jaxprod.estimators.ces.roles import TwoInputsWithProxy
from jaxprod.estimators.common.moment_estimator import MomentEstimator
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.parts.equations.language import Data, Moments, Named
from jaxprod.parts.equations.unknowns import ELASTICITY, Coefficients


@dataclass(frozen=True, kw_only=True)
class DifferencedCobbDouglas(MomentEstimator, TwoInputsWithProxy):
    """Labour from a control function in changes, then capital from AR(1) productivity.

    If the technology is a CES, the bias in `returns_to_scale` has the sign of `bias_factor` where
    the elasticity of substitution is above 1, and the opposite sign where it is below.
    """

    short_name: ClassVar[str] = "differenced-cd"

    def parameter_names(self) -> Sequence[str]:
        return (*self.input_names(), "returns_to_scale", "rho", "bias_factor")

    def check(self, sample: Sample) -> None:
        changes = require_consecutive(sample, "differencing")
        require_rows(
            changes, ControlledChanges.width(self, sample) + 1, "changes", "a lower degree"
        )

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        if not abs(facts["bias_factor"]) > 2 * facts["std_error: bias_factor"]:
            return ()
        above, below = ("high", "low")[:: 1 if facts["bias_factor"] > 0 else -1]
        note = (
            f"By bias_factor, the curvature left out makes returns to scale too {below} if the "
            f"elasticity of substitution is below 1, and too {above} if it is above."
        )
        return [(None, note)]

    def equations(self, d: Data, b: Named) -> Moments:
        """With D the change from the period before, and a proxy m:

        first stage    D y = a D l + phi(k, m) - phi(k, m a period earlier) + noise
        productivity   omega = y - a l - b k = rho x its own lag + a residual
        moments        E[residual x (D k, l a period earlier)] = 0
        """

        def change(x: Array) -> Array:
            return x - d.lag(x)

        now = d.table(d.capital, d.proxy)
        function: dict[str, Any] = {
            "on": [now, d.lag(now)],
            "kernel": True,
            "bandwidth": self.bandwidth,
        }
        if not self._smooths:
            function = {
                "on": now,
                "degree": self.degree,
                "beside": d.basis(d.lag(now), self.degree),
            }
        labour = d.regress(change(d.output), linear=change(d.labor), **function).slopes
        omega = d.output - labour[0] * d.labor - b.capital[0] * d.capital
        g = d.law_of_motion(omega, 1, fit="moments")
        (rho,) = g.coefficients
        # Kmenta's term, which a Cobb-Douglas leaves out.
        square = d.centre(d.capital - d.labor).values ** 2
        omitted = d.regress(change(square), linear=change(d.table(d.labor, d.capital))).slopes
        return Moments(
            g.innovation,
            [change(d.capital), d.lag(d.labor)],
            productivity=omega,
            persistence=rho,
            elasticities={self.labor: labour, self.capital: b.capital},
            report={
                "returns_to_scale": labour + b.capital,
                "rho": rho,
                "bias_factor": omitted.sum(),
            },
        )

    @property
    def _coefficients(self) -> Coefficients:
        return {"capital": {self.capital: ELASTICITY}}

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        self._refuse_to_drop_noise(residual)
        return super().productivity(sample, params, residual)

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array]:
        return sample["labor"], sample["capital"]
