"""The base of the estimators whose search can end at several solutions of their moments."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprod.estimators.base import Estimator
from jaxprod.numerics.conditions import Conditions, at_each
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.screens import screened


@dataclass(frozen=True, kw_only=True)
class ScreenedEstimator(Estimator):
    """Its solutions go through the screens. It is a `HasMoments`."""

    def search(self, data: Any, weights: Array) -> Solutions | None:
        found = self._solutions(data, weights)
        if found is None:
            return found
        conditions = None
        if self._has_moments:
            at = partial(self._conditions, data, weights, screening=True)
            conditions = at_each(
                at, found.solution, jnp.zeros_like(found.solution), found.distinct
            )[0]
        return screened(self._inputs, found, conditions)

    @abstractmethod
    def _solutions(self, data: Any, weights: Array) -> Solutions | None:
        """`search`, before any screen."""

    @abstractmethod
    def _conditions(
        self, data: Any, weights: Array, solution: Array, move: Array, screening: bool
    ) -> Conditions:
        """At a solution's point plus `move`. Both have an entry for each unknown."""

    def _at_sample(self, data: Any) -> Any:
        return data

    def _with_groundwork(self, data: Any, groundwork: Any) -> Any:
        return data

    @property
    def _infers_at_roots(self) -> bool:
        return False

    @property
    def _searches_sums(self) -> bool:
        return False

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
