"""Dynamic panel GMM in production terms: the instruments follow from the roles."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from jaxprod.data.grammar.expression import lagged
from jaxprod.errors import OptionError, suggestion
from jaxprod.estimators.base import option
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.dynamic.base import CENTRE_HELP, COLLAPSE_HELP, STEPS_HELP, PanelGMM
from jaxprod.estimators.dynamic.equations import Equations
from jaxprod.estimators.dynamic.groups import Group, Lags, check_groups, check_lags, renamed
from jaxprod.numerics.gmm import GMM, Steps
from jaxprod.parts.quasi_difference import QuasiDifference

# Deeper lags add next to no precision, and in a long panel they bias the estimate.
_USUAL_LAGS = 4


@dataclass(frozen=True, kw_only=True)
class ProductionGMM(PanelGMM, ProductionEstimator):
    """Free inputs are endogenous, state inputs predetermined and controls exogenous."""

    # Every lag in every period overfits the inputs, and uncentred lags bring in their units.
    steps: Steps = option(2, STEPS_HELP)
    collapse: bool | None = field(
        default=None,
        metadata={"help": f"{COLLAPSE_HELP}; by default of {_USUAL_LAGS} lags", "switch": True},
    )
    centre: bool = option(True, CENTRE_HELP)
    lags: Lags | Mapping[str, Lags] | None = option(
        None, "the instruments' first and last lag, for all variables or by variable"
    )

    def __post_init__(self) -> None:
        if self.lags is not None:
            several = self._by_variable
            lags = check_groups("lags", self.lags) if several else check_lags("lags", self.lags)
            self._store("lags", lags)
        super().__post_init__()

    def roles(self) -> dict[str, tuple[str, ...]]:
        chosen = {name for group in self._groups for name in group.variables}
        exogenous = [name for name in self.controls if name not in chosen]
        own = tuple(lagged(name, lag) for name in exogenous for lag in range(self._order + 1))
        return super().roles() | {"iv": own}

    def _renamed_options(self, rename: Callable[[object], object]) -> dict[str, object]:
        if not self._by_variable:
            return {}
        return {"lags": renamed(check_groups("lags", self.lags), rename)}

    def _regression_at(self, data: Equations, gmm: GMM, solution: Array) -> Array:
        form = self._restriction
        if form is None:
            return super()._regression_at(data, gmm, solution)
        return form.coefficients(solution[np.array(self._estimated)])

    @property
    def _restriction(self) -> QuasiDifference | None:
        """What autoregressive productivity imposes on the dynamic regression, if anything."""
        if not (self._order and getattr(self, "common_factor", True)):
            return None
        return QuasiDifference(len(self._estimated) - self._order, self._order)

    @property
    def _estimated(self) -> list[int]:
        """The places of the parameters, without any that imposed returns to scale settle."""
        settled = len(self.free) + len(self.state) - 1
        imposed = getattr(self, "returns_to_scale", None) is not None
        return [n for n in range(len(self.parameter_names())) if not (imposed and n == settled)]

    @property
    @abstractmethod
    def _order(self) -> int:
        """The order of productivity's autoregression."""

    @property
    def _first_lags(self) -> dict[str, int]:
        """The nearest lag of each variable that is unrelated to the transformed error."""
        lags = dict.fromkeys(self.free, 2) | dict.fromkeys(self.state, 1)
        return lags | {self.output: 2} if self._order else lags

    @property
    def _by_variable(self) -> bool:
        pairs = isinstance(self.lags, list | tuple) and any(
            isinstance(each, list | tuple) for each in self.lags
        )
        return pairs or isinstance(self.lags, Mapping)

    @property
    def _groups(self) -> tuple[Group, ...]:
        common: Any = None if self._by_variable else self.lags
        given = check_groups("lags", self.lags) if self._by_variable else ()
        named = {name for group in given for name in group.variables}
        known = (self.output, *self.free, *self.state, *self.controls)
        for name in named - set(known):
            raise OptionError(f"lags names {name!r}, which has no role. {suggestion(name, known)}")
        implied = (
            Group(
                (name,),
                common or (first, first + _USUAL_LAGS - 1 if self.collapse is None else None),
            )
            for name, first in self._first_lags.items()
            if name not in named
        )
        return (*implied, *given)
