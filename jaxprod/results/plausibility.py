"""Estimates that lie outside what the economics allows."""

from collections.abc import Mapping, Sequence
from math import inf

from jaxprod.errors import IdentificationWarning
from jaxprod.numerics.screens import PLAUSIBLE
from jaxprod.results.doubts import Remark

IMPLAUSIBLE = "implausible"
NOT_ADMISSIBLE = "An elasticity lies outside 0 to 1: this solution is not admissible."
_ADVICE = "Do not report it as it is. Check the variables, or try another method."
# Wider than for the screens: least squares is often fitted just to show its bias.
_FAR, _SCALE = (-0.5, 1.5), (0, 3)
_EXPLODES = (-1.1, 1.1, "productivity would explode")
# The least and most that a parameter can plausibly be, and what it would mean otherwise.
_LIMITS = {
    "returns_to_scale": (*_SCALE, "no technology has such returns to scale"),
    "substitution": (0, inf, "a negative elasticity of substitution fits no CES technology"),
    "markup": (0, inf, "price or marginal cost would be negative"),
    "knowledge": (*PLAUSIBLE, "no input has such an elasticity"),
    "rho": _EXPLODES,
    "persistence": _EXPLODES,
}


def of_elasticities(elasticities: Mapping[str, float], is_noted: bool) -> list[Remark]:
    """A note if one is outside 0 to 1, as for the solutions of a search; a warning if far."""
    remarks: list[Remark] = []
    if odd := [n for n, value in elasticities.items() if value < _FAR[0] or value > _FAR[1]]:
        message = (
            f"The estimate ({_values(elasticities, odd)}) has an elasticity far outside 0 to 1. "
            + _ADVICE
        )
        remarks.append(Remark(IdentificationWarning, message, IMPLAUSIBLE))
    elif (
        len(elasticities) > 1
        and not _SCALE[0] <= (total := sum(elasticities.values())) <= _SCALE[1]
    ):
        message = f"The elasticities sum to {total:.3f}, as those of no technology do. {_ADVICE}"
        remarks.append(Remark(IdentificationWarning, message, IMPLAUSIBLE))
    if not is_noted and any(value < 0 or value > 1 for value in elasticities.values()):
        remarks.append(Remark(None, NOT_ADMISSIBLE))
    return remarks


def of_idle_inputs(sets: Sequence[Mapping[str, float]], other: str) -> list[Remark]:
    """A warning if the elasticities of one of the sets sum to less than 0."""
    idle = {name: value for each in sets if sum(each.values()) < 0 for name, value in each.items()}
    if not idle:
        return []
    message = (
        f"At the estimate an input produces nothing ({_values(idle, list(idle))}). {other}{_ADVICE}"
    )
    return [Remark(IdentificationWarning, message, "an input produces nothing")]


def of_parameters(parameters: Mapping[str, float]) -> list[Remark]:
    """Warnings about implausible values of the parameters that a method itself names."""
    return [
        Remark(
            IdentificationWarning,
            f"With {_values(parameters, [name])}, {meaning}. {_ADVICE}",
            IMPLAUSIBLE,
        )
        for name, (least, most, meaning) in _LIMITS.items()
        if name in parameters and (parameters[name] < least or parameters[name] > most)
    ]


def _values(estimates: Mapping[str, float], names: Sequence[str]) -> str:
    return ", ".join(f"{name} = {estimates[name]:.3f}" for name in names)
