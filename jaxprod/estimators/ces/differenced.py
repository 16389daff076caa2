"""Chen (2012): a CES with biased technical change, in first differences."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.padding import Ladder, Padding
from jaxprod.data.sample import Sample, following
from jaxprod.errors import JaxprodWarning
from jaxprod.estimators.ces.ces_fit import CESFit
from jaxprod.estimators.ces.changes import ControlledChanges
from jaxprod.estimators.ces.technology import (
    CESEstimator,
    firm_totals,
    regressors,
    technology_params,
)
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference, clustered_with_tests
from jaxprod.numerics.linear import is_substantial, partial_out
from jaxprod.numerics.polynomial import term_count
from jaxprod.parts.first_stage import sieve
from jaxprod.results.fit import Fit

_STRONG_INSTRUMENTS = 10


class _Data(NamedTuple):
    changes: ControlledChanges  # of labour; the instruments; then those of s and of output
    totals: Array


@dataclass(frozen=True, kw_only=True)
class CES(CESEstimator):
    """A CES with neutral and capital-augmenting productivity, estimated in first differences.

    A control function of capital and the proxy removes the change in neutral productivity. The
    residual of a reduced form removes errors in the cost ratio; its instrument is by default the
    change in the ratio of the prices.
    """

    result_type: ClassVar[type[Fit]] = CESFit
    unused_rows: ClassVar[str] = "differencing: no usable row one period earlier, or no instrument"

    def check(self, sample: Sample) -> None:
        reduced_form = term_count(len(self.instruments) or 1, self.degree)
        unknown = ControlledChanges.width(self, sample) + reduced_form + 1
        require_consecutive(sample, "differencing")
        require_rows(int(np.sum(self._used(sample).mask)), unknown, "changes", "a lower degree")

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        weak = (
            f"gamma and substitution are weakly identified: the instruments' F statistic is below "
            f"{_STRONG_INSTRUMENTS}."
        )
        own = [(None, weak)] * (facts["first_stage_f"] < _STRONG_INSTRUMENTS)
        return [*own, *super().remarks(facts, firms)]

    def prepare(self, sample: Sample) -> _Data:
        used = self._used(sample)
        prices = sample["log_wage"] - sample["log_rental"]
        given = sample["instruments"] if self.instruments else prices - prices[sample.lag]
        terms = sieve(jnp.where(used.mask[:, None], given, 0), used.mask, self.degree)
        levels = jnp.hstack([regressors(sample), sample["output"]])
        change = levels - levels[sample.lag]
        instruments = orthonormal_basis(terms, used.mask)(terms)
        columns = jnp.hstack([change[:, :1], instruments, change[:, 1:]])
        return _Data(ControlledChanges.build(self, used, columns), firm_totals(sample))

    def prepare_draws(self, data: _Data) -> _Data:
        return data._replace(changes=data.changes.with_blocks())

    @property
    def _padding(self) -> Padding:
        return Padding(Ladder.CLOSE if self._smooths else Ladder.FIRMS)

    def cpu_batch(self) -> int:
        return 8 if self._smooths else super().cpu_batch()

    def estimate(self, data: _Data, weights: Array) -> Estimate:
        return self._solve(data, weights)[0]

    def infer(self, sample: Sample, data: _Data, solution: Array) -> Inference:
        used = self._used(sample)
        inference, _ = clustered_with_tests(
            lambda weights: (*self._solve(data, weights), None),
            sample.firm_weights(),
            self.small_sample_factor(used),
            sample.sampling,
        )
        statistic, df, _ = inference.tests["first_stage"]
        return inference._replace(
            statistics={"first_stage_f": statistic / df}, counts=jnp.array(used.counts()[:2])
        )

    def _used(self, sample: Sample) -> Sample:
        known = (sample["instruments"] == sample["instruments"]).all(axis=1)
        return replace(sample, mask=following(sample).mask & known)

    def _solve(self, data: _Data, weights: Array) -> tuple[Estimate, Mapping[str, Array]]:
        moments, yardsticks = data.changes.moments(weights), data.changes.yardsticks
        # The reduced form has every exogenous variable. With the instruments alone, its residual
        # would hold the change in labour too, and errors in s would bias both coefficients.
        slopes, _, left = partial_out(moments, len(moments) - 2, yardsticks)
        labour, output = jnp.eye(len(moments))[np.array([0, -1])]
        loadings = jnp.stack([labour, jnp.append(slopes[:, 0], jnp.zeros(2)), output])
        fitted = partial_out(loadings @ moments @ loadings.T, 2, yardsticks[np.array([0, -2])])
        coefficients = fitted.slopes[:, 0]

        varies = is_substantial(left[0, 0], yardsticks[-2])
        on_residual = left[0, 1] / jnp.where(varies, left[0, 0], 1) - coefficients[1]
        tested = OrderedDict(first_stage=slopes[1:, 0], exogeneity=(varies * on_residual)[None])
        params = technology_params(weights @ data.totals, coefficients)
        scale, gamma = fitted.kept
        identified = jnp.array([scale, scale, scale, scale & gamma, gamma, True, True])
        return Estimate(params, identified=identified, state=coefficients), tested
