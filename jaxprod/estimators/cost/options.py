"""The roles and options of the translog cost function, and the names of its results."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.errors import DataError, OptionError
from jaxprod.estimators.base import (
    Estimator,
    check_partition,
    option,
    partition,
    refuse_repeats,
    role,
)
from jaxprod.estimators.common.requirements import (
    require_consecutive,
    require_indicators,
    require_levels,
    require_rows,
)
from jaxprod.estimators.cost.translog import MEASURES, term_names
from jaxprod.numerics.polynomial import term_count
from jaxprod.options import check_choice, check_integer

_MOST_INPUTS = 12


@dataclass(frozen=True, kw_only=True)
class CostOptions(Estimator):
    """What a user can say about a translog cost function."""

    output: str = role("log output", least=1, most=1, logs=True)
    prices: Sequence[str] = role("log price of each input", least=2, most=_MOST_INPUTS, logs=True)
    costs: Sequence[str] = role(
        "cost of each input, or total cost, in levels", least=1, levels=True
    )
    revenue: str = role("revenue in levels, for markups", most=1, shared=True, levels=True)
    groups: Sequence[str] = partition(
        "i.name, or 0/1 columns: groups with multipliers of their own"
    )
    fixed_cost: bool = option(True, "add a fixed cost to the variable one")
    demands: bool = option(False, "add each input's demand as an equation")
    differences: bool = option(False, "fit changes from the period before")
    relative: bool = option(True, "divide each residual by the size of the row's cost")
    trend: bool = option(True, "let costs change with time")
    covariance: Literal["hac", "clustered"] | None = option(None, "clustered (default) or hac")
    hac_lags: int | None = option(None, "the lags of the Newey-West estimator")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("fixed_cost", "demands", "differences", "relative", "trend"):
            check_choice(name, getattr(self, name), (False, True))
        check_choice("covariance", self.covariance, (None, "hac", "clustered"))
        if self.hac_lags is not None:
            self._store("hac_lags", check_integer("hac_lags", self.hac_lags, 0, 10_000))
            if self.covariance == "clustered":
                raise OptionError('hac_lags is for covariance="hac". Leave one of them out.')
        if len(self.costs) != len(self.prices) and (self.demands or len(self.costs) > 1):
            raise OptionError(
                "costs needs a variable for each of prices, in the same order. Without demands, "
                "total cost alone will do."
            )
        check_partition("groups", self.groups)
        refuse_repeats(self)

    def parameter_names(self) -> Sequence[str]:
        variables = [*self.prices, *(["trend"] if self.trend else []), self.output]
        fixed = [f"fixed: {name}" for name in term_names(variables[:-1])] * self.fixed_cost
        kinds = ("variable", "fixed")[: 1 + self.fixed_cost]
        multipliers = [f"{kind} multiplier: {group}" for kind in kinds for group in self.groups]
        coefficients = [*term_names(variables), *fixed, *multipliers]
        return (*self._headline, *coefficients, *self._variance_names)

    def measure_names(self) -> Sequence[str]:
        """The columns of `fit.measures()`."""
        names = [name for name in MEASURES if self.trend or "technical" not in name]
        if not self.fixed_cost:
            names = [name for name in names if "fixed" not in name and ":" not in name]
        return (*names, *(["markup"] if self.revenue else []), "concave")

    def check(self, sample: Sample) -> None:
        variables = len(self.prices) + self.trend
        others = max(len(self.groups) - 1, 0)
        unknown = sum(term_count(variables - n, 2) + others for n in range(1 + self.fixed_cost))
        rows = (
            require_consecutive(sample, "differencing") if self.differences else sample.mask.sum()
        )
        require_rows(int(rows), unknown, "usable rows", "fewer inputs")
        if self.trend and sample.nperiods < 3:
            raise DataError("A quadratic trend needs three periods. Set trend=False.")

    def check_values(self, selection: Selection) -> None:
        require_levels(selection, "costs", self.costs)
        require_levels(selection, "revenue", [self.revenue] if self.revenue else [])
        require_indicators(selection, "groups", self.groups)
        if (free := np.sum(selection.sample["costs"], axis=1) == 0).any():
            raise DataError(
                f"Total cost is 0 in rows {selection.cite(free)}. Leave it empty there."
            )

    @property
    def _variance_names(self) -> list[str]:
        """The last of the parameters."""
        of_fixed = ["covariance", "variance: fixed"] if self.fixed_cost else []
        return ["variance: variable", *of_fixed, "variance: noise"]

    @property
    def _headline(self) -> list[str]:
        """The measures that are parameters too."""
        wanted = ("returns_to_scale", "markup", "fixed_share", "technical_change")
        return [name for name in wanted if name in self.measure_names()]
