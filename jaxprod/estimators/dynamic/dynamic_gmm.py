"""Difference and system GMM for any dynamic panel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.estimators.base import option, role, small_option
from jaxprod.estimators.dynamic.base import PanelGMM
from jaxprod.estimators.dynamic.equations import Equations
from jaxprod.estimators.dynamic.groups import Group, Groups, check_groups, renamed
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference
from jaxprod.options import check_choice


@dataclass(frozen=True, kw_only=True)
class DynamicGMM(PanelGMM):
    """Stata's `xtabond2`, with its defaults and robust errors.

    A regressor is an instrument only if `gmm` or `iv` lists it. `gmm` maps each variable to its
    first and last lag, and then any of "collapse", "difference", "level" and "passthru":
    `gmm={"n": [2, None], "w": [1, 3, "collapse"]}`.
    """

    output: str = role("the dependent variable", least=1, most=1)
    regressors: Sequence[str] = role("the variables on the right, such as L.y", least=1)
    gmm: Groups = option(None, "lags that are instruments, written NAME=FIRST:LAST")
    iv: Sequence[str] = role("exogenous instruments of every equation, one column each")
    iv_difference: Sequence[str] = role("the same, of the transformed equation alone")
    iv_level: Sequence[str] = role("the same, of the level equation alone")
    system: bool = option(True, "add the equation in levels")
    constant: bool = option(True, "give the equation in levels a constant")
    small: bool | None = small_option(False)

    short_name: ClassVar[str] = "gmm"
    _droppable_role: ClassVar[str] = "regressors"

    def __post_init__(self) -> None:
        check_choice("system", self.system, (False, True))
        check_choice("constant", self.constant, (False, True))
        self._store("gmm", check_groups("gmm", self.gmm) or None)
        super().__post_init__()
        if self.iv_level and not self.system:
            raise OptionError("iv_level needs a level equation: use system=True.")
        if self.system and self.time_effects and not self.constant:
            raise OptionError("Time effects include a constant. Leave out constant=False.")
        if not (self.gmm or self.iv or self.iv_difference or self.iv_level):
            raise OptionError('Name the instruments in gmm or iv, such as gmm={"y": [2, None]}.')
        names = [self.output, *self.parameter_names()]
        for name in {name for name in names if names.count(name) > 1}:
            raise OptionError(f"{name!r} is in the equation twice. List it once, or rename it.")

    def parameter_names(self) -> Sequence[str]:
        return (*self.regressors, *(["const"] if self._constant else []))

    def estimate(self, data: Equations, weights: Array) -> Estimate:
        return self._regress(data, weights)

    def infer(self, sample: Sample, data: Equations, solution: Array) -> Inference:
        return self._infer_regression(sample, data)

    def _listed_options(self, listed: Callable[[Sequence[str]], Sequence[str]]) -> dict[str, Any]:
        return {"gmm": tuple((listed(each.variables), each.lags) for each in self._groups)}

    def _renamed_options(self, rename: Callable[[object], object]) -> dict[str, object]:
        return {"gmm": renamed(self._groups, rename)}

    @property
    def _groups(self) -> tuple[Group, ...]:
        return check_groups("gmm", self.gmm)

    @property
    def _equations(self) -> Literal["difference", "system"]:
        return "system" if self.system else "difference"

    @property
    def _constant(self) -> bool:
        return self.system and self.constant
