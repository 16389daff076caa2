"""What a stored model means: formats 1 to 3 left out options that were at their defaults.

Format 4 records every option. Whoever changes a default must add the old one here.
"""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, replace
from typing import Any, NamedTuple, TypeVar

from jaxprod.specification import Specification, recorded_fields

Value = TypeVar("Value")
Options = Mapping[str, Any]


class _Earlier(NamedTuple):
    """What a record means if it does not name an option."""

    owner: str  # the class that has it, or hands it down
    option: str
    value: object
    until: int = 3  # the last format in which it was the default too
    matters: Callable[[Options], object] = lambda _: True


def _is_classical_difference(options: Options) -> bool:
    one_step = not options["robust"] and options["steps"] == 1
    equations = options.get("equations", "system" if options.get("system") else "difference")
    return one_step and equations == "difference"


_EARLIER = (
    _Earlier("ScreenedEstimator", "selection", "persistence", 2),
    _Earlier("ResearchOptions", "instrument_set", "linear", 2),
    _Earlier("InteractiveEffects", "complete_only", True, 2),
    _Earlier("BlundellBond", "shock_persistence", 0.0, 2),
    _Earlier("Estimator", "small", False, 0),  # no run depends on it, so no store need keep it
    _Earlier("ProductionGMM", "steps", 1),
    _Earlier("ProductionGMM", "collapse", False),
    _Earlier("ArellanoBond", "centre", False),
    _Earlier("BlundellBond", "centre", False),
    _Earlier("PanelGMM", "recentre", False),
    *(
        _Earlier(owner, "residual_df", False, 2, _is_classical_difference)
        for owner in ("ArellanoBond", "DynamicGMM", "QuasiDifferencedGMM")
    ),
    _Earlier("InstrumentalEstimator", "recentre", False, 3, lambda each: each["instruments"]),
    _Earlier("KnowledgeCapital", "quadratic", False, 4, lambda e: e["instrument_set"] != "linear"),
    _Earlier("CostShare", "expected_noise", False),
    _Earlier("ProxyOptions", "expected_noise", False, 3, lambda each: each["log_share"]),
    _Earlier("CostOptions", "relative", False),
    _Earlier("CostOptions", "covariance", "hac", 3, lambda each: each["hac_lags"] is None),
    _Earlier("FirmGrowth", "heteroskedastic", False, 3, lambda each: each["survival"]),
)


def stored_options(cls: type[Specification], named: Options) -> dict[str, Any]:
    """Every option of a stored specification, from those that its record names."""
    options = {e.name: e.default for e in recorded_fields(cls) if e.default is not MISSING}
    options |= named
    for earlier in _earlier_for(cls, named):
        if earlier.matters(options):
            options[earlier.option] = earlier.value
    return options


def as_begun(value: Value, record: Mapping[str, Any] | None, format: int) -> Value:
    """With the defaults of the time when a store was begun, so that the same program goes on."""
    if record is None or record["class"] != type(value).__name__:
        return value
    assert isinstance(value, Specification)
    cls = type(value)
    stored = stored_options(cls, record["options"])
    at_default = {each.name for each in fields(cls) if getattr(value, each.name) == each.default}
    changed = {e.option for e in _earlier_for(cls, record["options"]) if format <= e.until}
    return replace(value, **{name: stored[name] for name in changed & at_default})


def with_default(value: Value, option: str) -> Value:
    """The same specification, with today's default for that option."""
    assert isinstance(value, Specification)
    return replace(value, **{option: getattr(type(value), option)})


def _earlier_for(cls: type[Specification], named: Options) -> list[_Earlier]:
    owners = {each.__name__ for each in cls.__mro__ if each.__module__.startswith("jaxprod.")}
    unnamed = {each.name for each in fields(cls)} - set(named)
    return [each for each in _EARLIER if each.owner in owners and each.option in unnamed]
