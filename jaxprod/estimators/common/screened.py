"""The base of the estimators whose search can end at several solutions of their moments."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxprod.estimators.base import Estimator, option
from jaxprod.numerics.conditions import Conditions, at_each
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.screens import screened
from jaxprod.options import check_choice


@dataclass(frozen=True, kw_only=True)
class ScreenedEstimator(Estimator):
    """Its solutions go through the screens. It is a `HasMoments`."""

    selection: Literal["screens", "persistence"] = option(
        "screens", "the rule that chooses among solutions: screens, or persistence"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("selection", self.selection, ("screens", "persistence"))

    def search(self, data: Any, weights: Array) -> Solutions | None:
        found = self._solutions(data, weights)
        if found is None or not self._screens:
            return found
        conditions = None
        if self._has_moments:
            at = partial(self._conditions, data, weights, screening=True)
            conditions = at_each(at, found.solution, jnp.zeros_like(found.solution), found.distinct)
        return screened(self._elasticity_places, found, conditions)

    @abstractmethod
    def _solutions(self, data: Any, weights: Array) -> Solutions | None:
        """`search`, before any screen."""

    @abstractmethod
    def _conditions(
        self, data: Any, weights: Array, solution: Array, move: Array, screening: bool
    ) -> Conditions:
        """At a solution's point plus `move`. Both have an entry for each unknown."""

    @property
    def _screens(self) -> bool:
        return self.selection == "screens"

    @property
    def _has_moments(self) -> bool:
        return True

    @property
    def _elasticity_places(self) -> tuple[int, ...]:
        return tuple(map(list(self.parameter_names()).index, self._elasticity_names))

    @property
    def _jointly_tested(self) -> Sequence[str]:
        return self._elasticity_names

    @property
    def _tested_beside(self) -> Sequence[str]:
        return self.parameter_names()
