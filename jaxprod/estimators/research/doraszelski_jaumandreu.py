"""Doraszelski and Jaumandreu (2013)."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.estimators.research.labour_demand import Inverted, InvertedLabourDemand
from jaxprod.estimators.two_stage.expansion import Affine
from jaxprod.estimators.two_stage.law import Law, Terms, complete_terms
from jaxprod.estimators.two_stage.pairs import Pairs
from jaxprod.estimators.two_stage.stage import Report


@dataclass(frozen=True, kw_only=True)
class DoraszelskiJaumandreu(InvertedLabourDemand):
    """Expected productivity depends on its lag and on last period's R&D.

    Firms with and without R&D have a polynomial each. `effect: <research>` is productivity's mean
    elasticity to R&D among the former, and `persistence` that to its own lag among all.
    """

    short_name: ClassVar[str] = "dj"

    def parameter_names(self) -> Sequence[str]:
        return (*super().parameter_names(), f"effect: {self.research}", "persistence")

    def effect_names(self) -> Sequence[str]:
        """The columns of `fit.marginal_effects()`."""
        return ("L.productivity", self.research)

    @property
    def _terms(self) -> Terms:
        """In lagged productivity, whether the firm did R&D, and its logarithm."""
        common = ((power, 0, 0) for power in range(1, self.markov_degree + 1))
        with_research = ((a, 1, b) for a, b in ((0, 0), *complete_terms(2, self.markov_degree)))
        return (*common, *with_research)

    def _usable_pairs(self, sample: Sample, pairs: Pairs) -> Pairs:
        return pairs.needing(sample["research"][pairs.before[0]].T)

    def _performers(self, data: Inverted) -> tuple[Pairs, Array]:
        """The pairs with R&D a period earlier, and its logarithm."""
        spending = data.sample["research"][data.pairs.before[0], 0]
        performers = data.pairs._replace(mask=data.pairs.mask & (spending > 0))
        return performers, jnp.log(jnp.where(performers.mask, spending, 1))

    def _shifters(self, data: Inverted) -> Array:
        performers, logs = self._performers(data)
        return jnp.stack([performers.mask * 1.0, performers.standardised(logs)])

    def _report(self, data: Inverted, law: Law, affine: Affine, x: Array) -> Report:
        (now, before), (performers, logs) = affine.at(x), self._performers(data)
        variables = law.variables(before[None])
        coefficients, function = law.fit(now, variables)
        to_lag, _, to_research = law.slopes(function, variables)
        to_research *= data.frame.unit / performers.spread(logs)
        among = law.shares * performers.mask
        means = to_research @ among / among.sum(), to_lag @ law.shares
        lag, performs, research = np.array(self._terms).T > 0
        tested = OrderedDict(exogeneity=coefficients[performs])
        if self.markov_degree > 1:
            tested["separability"] = coefficients[lag & research]
        effects = jnp.stack([to_lag, jnp.where(performers.mask, to_research, jnp.nan)])
        return Report(
            jnp.hstack([data.frame.chart.coefficients(x), *means]),
            law.persistence(now, before),
            tested,
            {"marginal_effects": data.pairs.on_rows(effects, len(data.sample.firm))},
        )
