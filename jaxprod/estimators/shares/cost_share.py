"""Elasticities from revenue shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.errors import OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.common.markov_fit import MarkovFit
from jaxprod.estimators.common.moment_estimator import MomentEstimator
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.common.requirements import require_consecutive, require_log_shares
from jaxprod.estimators.common.revenue_shares import EXPECTED_NOISE, mean_shares
from jaxprod.options import check_choice, check_number
from jaxprod.parts.equations.language import Data, Moments, Named
from jaxprod.parts.equations.unknowns import ELASTICITY, Coefficients
from jaxprod.results.fit import Fit


class CostShareFit(MarkovFit):
    """A `Fit` with productivity as an index number."""

    def productivity_index(self) -> "pd.Series[float]":
        """Each row's log productivity relative to the mean row, indexed like `productivity`.

        An input's gap from its mean is weighed by the mean of the row's share and the mean share,
        as in Caves, Christensen and Diewert. So firms need not share a technology.
        """
        sample = self._selection.sample
        gaps = np.hstack([sample[name] for name in ("free", "state", "controls", "output")])
        each = self._selection.row_weights / self._selection.row_weights.sum()
        gaps = gaps - each @ gaps
        shares = np.exp(sample["log_share"])
        shares, count = (shares + each @ shares) / 2, shares.shape[1]
        others = np.tile(self._params[count : gaps.shape[1] - 1], (len(gaps), 1))
        if self.model.returns_to_scale is not None:
            others = self.model.returns_to_scale - shares.sum(axis=1, keepdims=True)
        index = gaps[:, -1] - (np.hstack([shares, others]) * gaps[:, :-1]).sum(axis=1)
        return self._selection.spread(index, ["productivity"])["productivity"]


@dataclass(frozen=True, kw_only=True)
class CostShare(MomentEstimator, ProductionEstimator):
    """A price-taking firm spends on each free input its elasticity times revenue.

    The state inputs then follow from assumed `returns_to_scale`, or else by GMM on the
    quasi-differenced equation, with AR(1) productivity.
    """

    log_share: Sequence[str] = role("log revenue share of each free input", least=1, logs=True)
    returns_to_scale: float | None = option(None, "assume this, such as 1, and estimate no more")
    expected_noise: bool = option(True, EXPECTED_NOISE)

    short_name: ClassVar[str] = "cost-share"
    handles_time_effects: ClassVar[bool] = True
    result_type: ClassVar[type[Fit]] = CostShareFit
    convergence_advice: ClassVar[str] = "Look at fit.solutions, or assume returns_to_scale."

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("expected_noise", self.expected_noise, (False, True))
        if len(self.log_share) != len(self.free) or not self.state:
            raise OptionError(
                "CostShare needs one log_share for each free input, in order, and a state input."
            )
        if self.returns_to_scale is not None:
            self._store(
                "returns_to_scale", check_number("returns_to_scale", self.returns_to_scale, 0)
            )
            if len(self.state) > 1 or self.controls or self.time_effects:
                raise OptionError(
                    "Assumed returns to scale settle one state input and nothing else. Leave out "
                    "other state inputs, controls and time_effects."
                )

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), *(["rho"] if self._estimates_scale else []))

    def tests_constant_returns(self) -> bool:
        return self._estimates_scale

    def check(self, sample: Sample) -> None:
        super().check(sample)
        if self._estimates_scale:
            require_consecutive(sample, "quasi-differencing")

    def check_values(self, selection: Selection) -> None:
        require_log_shares(selection, self.log_share)

    def equations(self, d: Data, b: Named) -> Moments:
        """y - shares x free inputs - b x state inputs = rho x its own lag + a residual."""
        shares = mean_shares(d, self.expected_noise)
        state = (
            b.state if self.returns_to_scale is None else self.returns_to_scale - shares.sum()[None]
        )
        omega = d.output - d.free @ shares - d.state @ state - d.controls @ b.controls
        results: dict[str, Any] = {
            "productivity": omega,
            "elasticities": {self.free: shares, self.state: state},
        }
        if not self._estimates_scale:
            return Moments(omega, **results)
        g = d.law_of_motion(omega, 1, fit="moments")
        # Lagged output holds noise, so the lagged free inputs stand in for it.
        instruments = [d.state, d.controls, d.lag([d.free, d.state, d.controls])]
        (rho,) = g.coefficients
        return Moments(g.innovation, instruments, persistence=rho, report={"rho": rho}, **results)

    @property
    def _coefficients(self) -> Coefficients:
        state = dict.fromkeys(self.state if self._estimates_scale else (), ELASTICITY)
        return {"state": state, "controls": dict.fromkeys(self.controls)}

    @property
    def _estimates_scale(self) -> bool:
        return self.returns_to_scale is None

    @property
    def _tested_beside(self) -> Sequence[str]:
        return self.parameter_names()
