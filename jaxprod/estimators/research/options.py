"""The roles and options of the models in which R&D matters, and what their fits remark on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import ClassVar, Literal

from jaxprod.errors import IdentificationWarning, JaxprodWarning, OptionError, setting
from jaxprod.estimators.base import option, role
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.estimators.research.instruments import (
    DEGREE,
    FIRMS_PER_MOMENT,
    FIRMS_PER_QUADRATIC_MOMENT,
)
from jaxprod.options import check_choice, check_integer
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE

# Unless the false solution is rejected at the first, the estimate may be that solution. Unless it
# is at the second, intervals miss the truth too often.
_PRICE_INDEX_LEVEL, _FIRM_LEVEL = 0.05, 0.001
# The article has 0.7 to 1.6.
_LARGEST_NOISE_RATIO = 20


@dataclass(frozen=True, kw_only=True)
class ResearchOptions(ProductionEstimator):
    """What `DoraszelskiJaumandreu` and `KnowledgeCapital` share."""

    prices: Sequence[str] = role(
        "log price of each free input, less that of output", least=1, logs=True
    )
    research: str = role("real R&D spending, in levels; 0 for none", least=1, most=1, levels=True)
    instruments: Sequence[str] = role("further instruments, dated as typed", shared=True)
    markov_degree: int = option(3, "degree of productivity's law of motion")
    instrument_set: Literal["polynomial", "linear"] = option(
        "polynomial", "polynomial: a cubic in last period's data; linear: one spare moment"
    )
    demand: Sequence[str] = role(
        "what the elasticity of demand depends on: log output price, shifters", shared=True
    )
    demand_degree: int = option(2, "of the log markup's polynomial in those")
    system: bool = option(False, "also fit the law of motion to labour demand alone")

    handles_time_effects: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = check_integer("markov_degree", self.markov_degree, 1, HIGHEST_DEGREE)
        self._store("markov_degree", degree)
        if len(self.prices) != len(self.free):
            raise OptionError("prices needs one variable for each free input, with labour first.")
        check_choice("instrument_set", self.instrument_set, ("polynomial", "linear"))
        check_choice("system", self.system, (False, True))
        self._store("demand_degree", check_integer("demand_degree", self.demand_degree, 1, 3))
        self._require_polynomial(demand=bool(self.demand), system=self.system)

    def optional_roles(self) -> tuple[str, ...]:
        return ("instruments", "research")

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        remarks: list[tuple[type[JaxprodWarning] | None, str]] = []
        if facts.get("pvalue: price_index", 0) > _PRICE_INDEX_LEVEL:
            message = (
                "The estimate cannot be told from a false solution, in which the free inputs' "
                "elasticities sum to 1, the others are 0, and productivity is an index of prices "
                "(test price_index). It may be biased that way, with intervals that are too short. "
                "If firms take this period's prices as given, list those under instruments too. "
                "Otherwise pool more firms."
            )
            remarks.append((IdentificationWarning, message))
        elif facts.get("pvalue: price_index", 0) > _FIRM_LEVEL:
            note = (
                "The false solution, in which productivity is an index of prices, is rejected but "
                "not firmly (test price_index). The intervals may be too short."
            )
            remarks.append((None, note))
        if facts.get("noise_ratio", 0) > _LARGEST_NOISE_RATIO:
            message = (
                f"The noise in output has {facts['noise_ratio']:,.0f} times the variance of "
                "productivity, so output hardly follows the wage bill as this model requires. "
                "Check the units of output, labour and its price."
            )
            remarks.append((IdentificationWarning, message))
        if facts.get("instrument_degree", DEGREE) < self._instrument_degree:
            note = (
                "The instruments' cubic is cut down to a quadratic: the full set needs "
                f"{FIRMS_PER_MOMENT} firms for each moment."
            )
            remarks.append((None, note))
        if not facts.get("clustered_weights", 1):
            note = (
                f"With fewer than {self._firms_per_moment} firms or clusters for each moment, the "
                "weights and Hansen's test take errors to be independent and alike. Standard "
                "errors are still clustered."
            )
            remarks.append((None, note))
        return remarks

    @property
    def _is_polynomial(self) -> bool:
        return self.instrument_set == "polynomial"

    @property
    def _instrument_degree(self) -> int:
        return DEGREE

    @property
    def _firms_per_moment(self) -> int:
        """The fewest for clustered weights."""
        return FIRMS_PER_MOMENT if self._instrument_degree == DEGREE else FIRMS_PER_QUADRATIC_MOMENT

    @property
    def _markup_names(self) -> Sequence[str]:
        """Those of the polynomial's terms, in the order of `monomials`."""
        if not self.demand:
            return ()
        return [
            "markup: " + " * ".join(factors)
            for order in range(1, self.demand_degree + 1)
            for factors in combinations_with_replacement(self.demand, order)
        ]

    def _require_polynomial(self, **used: bool) -> None:
        for name in used:
            if used[name] and not self._is_polynomial:
                linear = setting("instrument_set", "linear")
                raise OptionError(f"{name} needs more instruments. Leave out {linear}.")
