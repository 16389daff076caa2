"""Pooled least squares."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.padding import Ladder, Padding
from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.common.absorbing import AbsorbingEstimator
from jaxprod.estimators.common.linear import LinearEstimator, stata_factor
from jaxprod.estimators.common.requirements import require_rows
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.regression import Regression


class OLSData(NamedTuple):
    regression: Regression
    totals: Array  # firms x (2 + k): each firm's rows, and its sums of output and the regressors
    owner: Array | None  # where spells take the place of firms, each one's firm


@dataclass(frozen=True, kw_only=True)
class OLS(LinearEstimator, AbsorbingEstimator):
    """Pooled least squares, biased wherever inputs respond to productivity.

    With time effects or absorbed ones, `const` is the mean intercept over the rows.
    """

    def check(self, sample: Sample) -> None:
        coefficients = self._slope_count + 1 + self._effect_count(sample)
        require_rows(len(sample.firm), coefficients, "usable rows")

    def small_sample_factor(self, sample: Sample) -> Array:
        periods = sample.counts()[2]
        return stata_factor(sample, self._slope_count + 1 + self.time_effects * (periods - 1))

    def prepare(self, sample: Sample) -> OLSData:
        sample = self._as_regressed(sample)
        output = sample["output"][:, 0]
        named = sample["regressors"]
        columns = jnp.hstack([self._time_dummies(sample), named])
        summed = jnp.column_stack([jnp.ones_like(output), output, named]) * sample.mask[:, None]
        return OLSData(
            Regression.build(
                output, columns, sample.firm, sample.nfirms, sample.mask, sample.absorbed()
            ),
            jax.ops.segment_sum(summed, sample.firm, sample.nfirms),
            sample.owner,
        )

    def prepare_draws(self, data: OLSData) -> OLSData:
        return data._replace(regression=data.regression.with_blocks())

    @property
    def _takes_spells(self) -> bool:
        return True

    @property
    def _padding(self) -> Padding:
        # To impose the restrictions, each draw needs its own covariance, and that needs the rows.
        return Padding(Ladder.ROWS if self._restricts or self._absorb else Ladder.FIRMS)

    def _regress(self, data: OLSData, weights: Array) -> Estimate:
        named = slice(-self._slope_count, None)
        solved = data.regression.solve(weights)
        totals = weights @ data.totals
        const = (totals[1] - totals[2:] @ solved.slopes[named]) / totals[0]
        identified = (data.regression.basis.identified & solved.kept)[named]
        return Estimate(
            jnp.append(solved.slopes[named], const), identified=jnp.append(identified, True)
        )
