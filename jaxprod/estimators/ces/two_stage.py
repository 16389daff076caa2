"""Chen and Olland (2013): a CES with biased technical change, in levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.estimators.base import option
from jaxprod.estimators.ces.ces_fit import CESFit
from jaxprod.estimators.ces.technology import (
    CESEstimator,
    firm_totals,
    productivities,
    regressors,
    technology_params,
)
from jaxprod.estimators.proxy.control_function import KernelStage, SieveStage, sieve
from jaxprod.estimators.requirements import require_consecutive, require_rows
from jaxprod.estimators.two_stage.affine_stage import affine_stage, in_chart
from jaxprod.estimators.two_stage.base import Prepared, TwoStageEstimator
from jaxprod.estimators.two_stage.law import HIGHEST_DEGREE, Law, complete_terms
from jaxprod.estimators.two_stage.pairs import Frame, Pairs
from jaxprod.estimators.two_stage.stage import Report, Stage
from jaxprod.numerics.polynomial import term_count
from jaxprod.options import check_integer
from jaxprod.results.fit import Fit

_REVEALING = ("labor", "capital", "proxy", "log_wage", "log_rental")


class Arranged(NamedTuple):
    """What no weight changes."""

    sample: Sample
    pairs: Pairs
    frame: Frame
    first: SieveStage | KernelStage
    features: Array  # 2 x rows
    instruments: Array  # l x pairs
    totals: Array

    def planned(self, weights: Array) -> Array:
        """Each row's log output, less the first stage's residual."""
        return self.sample["output"][:, 0] - self.first.solve(weights).noise


@dataclass(frozen=True, kw_only=True)
class TwoStageCES(TwoStageEstimator, CESEstimator):
    """A CES in levels, with a proxy that may respond to both kinds of productivity.

    The first stage only removes noise: labour is a function of capital, the cost ratio and the
    prices, so it cannot give returns to scale. In the second, the innovation in neutral
    productivity is orthogonal to the cost ratio and to labour, or to `instruments` in its place.
    """

    markov_degree: int = option(3, "degree of productivity's law of motion")

    short_name: ClassVar[str] = "ces-levels"
    result_type: ClassVar[type[Fit]] = CESFit

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = check_integer("markov_degree", self.markov_degree, 1, HIGHEST_DEGREE)
        self._store("markov_degree", degree)

    def candidates(self) -> str:
        return "pass Hansen's test" if len(self.instruments) > 1 else super().candidates()

    def check(self, sample: Sample) -> None:
        dummies = self.time_effects * (sample.nperiods - 1)
        terms = term_count(len(_REVEALING), 1 if self._smooths else self.degree) + 1 + dummies
        require_rows(int(sample.mask.sum()), terms, "usable rows", "a lower degree")
        pairs, unknown = require_consecutive(sample, "the law of motion"), 3 + self.markov_degree
        require_rows(pairs, unknown + dummies, "usable rows that follow a usable row")

    def prepare_draws(self, data: Prepared) -> Prepared:
        return data._replace(own=data.own._replace(first=data.own.first.with_blocks()))

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        if residual:
            return super().productivity(sample, params, residual)
        planned = self._arrange(sample).planned(sample.firm_weights())
        return productivities(sample, planned, params[:2])[:, 0]

    @property
    def _searched(self) -> Sequence[str]:
        return ("returns_to_scale", "gamma")

    def _arrange(self, sample: Sample) -> Arranged:
        features, dummies = regressors(sample), self._time_dummies(sample)
        seen, linear = sample.stack(*_REVEALING), jnp.hstack([features[:, 1:], dummies])
        first: SieveStage | KernelStage
        if self._smooths:
            first = KernelStage.build(sample, seen, linear, False, self.bandwidth)
        else:
            first = SieveStage.build(sample, sieve(seen, sample.mask, self.degree), linear, False)

        pairs = Pairs.build(sample, 1, self.time_effects)
        for_scale = sample["instruments" if self.instruments else "labor"]
        instruments = jnp.hstack([features[:, 1:], for_scale])[pairs.now].T
        pairs = pairs.needing(instruments)
        frame = Frame.build(features, dummies, sample["output"][:, 0], sample.mask)
        instruments = pairs.standardised(instruments)
        return Arranged(sample, pairs, frame, first, features.T, instruments, firm_totals(sample))

    def _stage(self, data: Arranged, weights: Array) -> Stage:
        pairs, frame, planned = data.pairs, data.frame, data.planned(weights)
        rows = jnp.stack([pairs.now, pairs.before[0]])
        affine = in_chart(frame, pairs, planned[rows], data.features[:, rows].swapaxes(0, 1))
        terms, no_shifters = complete_terms(1, self.markov_degree), data.instruments[:0]
        law = Law(pairs.shares(weights), pairs.intercepts, no_shifters, terms, self.time_effects)

        def report(x: Array, _: Array) -> Report:
            params = self._params(data, weights, planned, frame.chart.coefficients(x))
            return Report(params, law.persistence(*affine.at(x)))

        flags = dict(zip(self._searched, frame.identified, strict=True))
        stage = affine_stage(frame, law, affine, data.instruments, report)
        return stage._replace(identified=self._identified(flags))

    def _params(self, data: Arranged, weights: Array, planned: Array, coefficients: Array) -> Array:
        return technology_params(weights @ data.totals, coefficients)
