"""What a stored model means: formats 1 to 3 left out options that were at their defaults.

Format 4 records every option. Whoever changes a default must add the old one here.
"""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, replace
from typing import Any, NamedTuple, TypeVar

from jaxprod.specification import Specification, recorded_fields

Value = TypeVar("Value")
Options = Mapping[str, Any]

# How the screens choose among rivals, as a study records it.
RIVALS = "all moments"


class _Earlier(NamedTuple):
    """What a record means if it does not name an option."""

    owner: str  # the class that has it, or hands it down
    option: str
    value: object
    matters: Callable[[Options], object] = lambda _: True


def _is_classical_difference(options: Options) -> bool:
    one_step = not options["robust"] and options["steps"] == 1
    equations = options.get("equations", "system" if options.get("system") else "difference")
    return one_step and equations == "difference"


_EARLIER = (
    _Earlier("ResearchOptions", "instrument_set", "linear"),
    _Earlier("InteractiveEffects", "complete_only", True),
    _Earlier("BlundellBond", "shock_persistence", 0.0),
    _Earlier("Estimator", "small", False),
    _Earlier("ProductionGMM", "steps", 1),
    _Earlier("ProductionGMM", "collapse", False),
    _Earlier("ArellanoBond", "centre", False),
    _Earlier("BlundellBond", "centre", False),
    _Earlier("PanelGMM", "recentre", False),
    *(
        _Earlier(owner, "residual_df", False, _is_classical_difference)
        for owner in ("ArellanoBond", "DynamicGMM", "QuasiDifferencedGMM")
    ),
    _Earlier("InstrumentalEstimator", "recentre", False, lambda each: each["instruments"]),
    _Earlier("KnowledgeCapital", "quadratic", False, lambda e: e["instrument_set"] != "linear"),
    _Earlier("CostShare", "expected_noise", False),
    _Earlier("ProxyOptions", "expected_noise", False, lambda each: each["log_share"]),
    _Earlier("CostOptions", "relative", False),
    _Earlier("CostOptions", "covariance", "hac", lambda each: each["hac_lags"] is None),
    _Earlier("FirmGrowth", "heteroskedastic", False, lambda each: each["survival"]),
)


def stored_options(cls: type[Specification], named: Options) -> dict[str, Any]:
    """Every option of a stored specification, from those that its record names."""
    options = {e.name: e.default for e in recorded_fields(cls) if e.default is not MISSING}
    options |= {
        name: value for name, value in named.items() if name in options or name != "selection"
    }
    for earlier in _earlier_for(cls, named):
        if earlier.matters(options):
            options[earlier.option] = earlier.value
    return options


def gone_rule(cls: type[Specification], named: Options, format: int) -> str:
    """Why runs of that record cannot be added to, if their rule for choosing a solution is gone."""
    has_screens = any(each.__name__ == "ScreenedEstimator" for each in cls.__mro__)
    if not has_screens or named.get("selection", "screens" if format > 3 else None) == "screens":
        return ""
    return f"{cls.__name__} chose the most persistent solution there, and now has the screens"


def chose_otherwise(context: Mapping[str, Any]) -> bool:
    """Whether a study was begun while the screens took the most persistent of rival solutions."""
    return "warned" in context["fields"] and context.get("rivals") != RIVALS


def with_default(value: Value, option: str) -> Value:
    """The same specification, with today's default for that option."""
    assert isinstance(value, Specification)
    return replace(value, **{option: getattr(type(value), option)})


def _earlier_for(cls: type[Specification], named: Options) -> list[_Earlier]:
    owners = {each.__name__ for each in cls.__mro__ if each.__module__.startswith("jaxprod.")}
    unnamed = {each.name for each in fields(cls)} - set(named)
    return [each for each in _EARLIER if each.owner in owners and each.option in unnamed]
