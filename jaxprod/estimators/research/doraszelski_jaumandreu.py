"""Doraszelski and Jaumandreu (2013)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxprod.estimators.research.instruments import Research
from jaxprod.estimators.research.labour_demand import InvertedLabourDemand
from jaxprod.estimators.research.research_fit import ResearchFit
from jaxprod.parts.equations.language import Law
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

    @property
    def _terms(self) -> Terms:
        """In lagged productivity, whether the firm did R&D, and its logarithm."""
        common = ((power, 0, 0) for power in range(1, self.markov_degree + 1))
        with_research = ((a, 1, b) for a, b in ((0, 0), *complete_terms(2, self.markov_degree)))
        return (*common, *with_research)

    def _of_law(self, g: Law, research: Research) -> dict[str, Any]:
        lag, performs, logs = g.terms.T > 0
        tests = {"exogeneity": g.standardised[performs]}
        if self.markov_degree > 1:
            tests["separability"] = g.standardised[lag & logs]
        if self._is_polynomial:
            # With the cubic terms too, the test rejects a true law twice as often as it should.
            curved = [a + b == 2 or (a, does, b) == (1, 1, 0) for a, does, b in self._terms]
            tests["linear_law"] = g.standardised[np.array(curved)]
        to_research = jnp.where(research.performs, g.slopes[:, 2] / research.spread, jnp.nan)
        effect = self._effect_of_research(g, research)
        return {
            "report": {f"effect: {self.research}": effect, "persistence": g.mean_slope(0)},
            "tests": tests,
            "marginal_effects": {"L.productivity": g.slopes[:, 0], self.research: to_research},
        }
