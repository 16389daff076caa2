"""Doraszelski and Jaumandreu (2013)."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.estimators.research.labour_demand import (
    InvertedLabourDemand,
    LabourDemandData,
    per_log_unit,
    performers,
)
from jaxprod.estimators.research.research_fit import ResearchFit
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import Point, Report
from jaxprod.parts.law_of_motion import Terms, complete_terms
from jaxprod.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class DoraszelskiJaumandreu(InvertedLabourDemand):
    """Expected productivity depends on its lag and on last period's R&D.

    Firms with and without R&D have a polynomial each. `effect: <research>` is productivity's mean
    elasticity to R&D among the former, and `persistence` that to its own lag among all.
    """

    short_name: ClassVar[str] = "dj"
    result_type: ClassVar[type[Fit]] = ResearchFit

    def parameter_names(self) -> Sequence[str]:
        return (*self._solved_names, f"effect: {self.research}", "persistence")

    def effect_names(self) -> Sequence[str]:
        """The columns of `fit.marginal_effects()`."""
        return ("L.productivity", self.research)

    @property
    def _terms(self) -> Terms:
        """In lagged productivity, whether the firm did R&D, and its logarithm."""
        common = ((power, 0, 0) for power in range(1, self.markov_degree + 1))
        with_research = ((a, 1, b) for a, b in ((0, 0), *complete_terms(2, self.markov_degree)))
        return (*common, *with_research)

    def _report(self, data: LabourDemandData, point: Point) -> Report:
        law, fitted = self._law, point.law
        assert fitted is not None
        to_research = self._effect_of_research(data, point)
        params = jnp.hstack([point.coefficients, to_research, law.mean_slope(fitted, 0)])
        lag, performs, research = np.array(self._terms).T > 0
        tested = OrderedDict(exogeneity=fitted.coefficients[performs])
        if self.markov_degree > 1:
            tested["separability"] = fitted.coefficients[lag & research]
        if self._is_polynomial:
            # With the cubic terms too, the test rejects a true law twice as often as it should.
            curved = [a + b == 2 or (a, does, b) == (1, 1, 0) for a, does, b in self._terms]
            tested["linear_law"] = fitted.coefficients[np.array(curved)]
        return Report(params, fitted.persistence, tested)

    def _by_row(
        self, data: LabourDemandData, innovation: Innovation, point: Point
    ) -> Mapping[str, Array]:
        assert point.law is not None
        lags = innovation.productivity.at(point.x)[1:]
        to_lag, _, to_research = innovation.law_on_rows.slopes(point.law.coefficients, lags)
        performs = performers(data.sample, data.pairs)[0].mask
        to_research = jnp.where(performs, to_research * per_log_unit(data), jnp.nan)
        effects = jnp.stack([to_lag, to_research])
        return {"marginal_effects": data.pairs.on_rows(effects, len(data.sample.firm))}
