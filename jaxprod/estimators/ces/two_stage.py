"""Chen and Olland (2013): a CES with biased technical change, in levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.estimators.base import option
from jaxprod.estimators.ces.ces_fit import CESFit
from jaxprod.estimators.ces.technology import (
    CESEstimator,
    log_cost_ratio,
    observed,
    regressors,
    technology_params,
)
from jaxprod.estimators.common.moment_estimator import MomentEstimator
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.numerics.polynomial import term_count
from jaxprod.options import check_integer
from jaxprod.parts.equations.language import Data, Moments, Named
from jaxprod.parts.equations.unknowns import ELASTICITY, Coefficients
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE
from jaxprod.results.fit import Fit

_REVEALING = ("labor", "capital", "proxy", "log_wage", "log_rental")


@dataclass(frozen=True, kw_only=True)
class TwoStageCES(MomentEstimator, CESEstimator):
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

    def check(self, sample: Sample) -> None:
        dummies = self.time_effects * (sample.nperiods - 1)
        terms = term_count(len(_REVEALING), 1 if self._smooths else self.degree) + 1 + dummies
        require_rows(int(sample.mask.sum()), terms, "usable rows", "a lower degree")
        pairs = require_consecutive(sample, "the law of motion")
        unknown = 3 + self.markov_degree
        require_rows(pairs, unknown + dummies, "usable rows that follow a usable row")

    def equations(self, d: Data, b: Named) -> Moments:
        """With labour l, and s the log of total cost over the wage bill:

        first stage    y = phi(l, k, proxy, prices) + c s + noise
        productivity   omega = phi + c s - returns_to_scale l - gamma s
        moments        E[innovation in omega x (s, l)] = 0
        """
        columns = {role: d.table(d[role]) for role in _REVEALING}
        (labour, s), coefficients = regressors(columns).T, jnp.array([b.returns_to_scale, b.gamma])
        first = d.regress(
            d.output,
            list(columns.values()),
            self.degree,
            beside=s,
            kernel=self._smooths,
            bandwidth=self.bandwidth,
        )
        inputs = b.returns_to_scale * labour + b.gamma * s
        g = d.law_of_motion(first.fitted - inputs, self.markov_degree, by_period=self.time_effects)

        levels, share = observed(columns, d.output), jax.nn.sigmoid(-log_cost_ratio(columns))
        params = technology_params(d.mean(share), d.mean(levels - d.lag(levels)), coefficients)
        return Moments(
            g.innovation,
            [s, d.instruments if self.instruments else labour],
            productivity=d.output - inputs,
            anticipated=d.output - inputs - first.residual,
            report={tuple(CESEstimator.parameter_names(self)): params},
        )

    @property
    def _coefficients(self) -> Coefficients:
        return {"returns_to_scale": ELASTICITY, "gamma": ELASTICITY}

    @property
    def _jointly_tested(self) -> Sequence[str]:
        return self._solved_names

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array]:
        # Without `instruments` labour is its own, and so does not respond to the innovation.
        free = 1 if self.instruments else 0
        features = regressors(sample)
        return features[:, :free], features[:, free:]
