"""Checks of single arguments, shared by every layer."""

import importlib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from types import ModuleType

from jaxprod.errors import MissingExtraError, OptionError, listing, suggestion


def check_integer(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int within its limits."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    limits = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise OptionError(f"{name} must be a whole number {limits}, not {value!r}.")


def check_number(name: str, value: object, least: float = -math.inf) -> float:
    """Return `value` as a finite float of at least `least`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and least <= number:
            return number
    limit = "" if least == -math.inf else f" of at least {least:g}"
    raise OptionError(f"{name} must be a finite number{limit}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        allowed = listing([repr(choice) for choice in choices], len(choices))
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        hint = f" {hint}" if hint.startswith("Did") else ""
        raise OptionError(f"{name} must be one of {allowed}, not {value!r}.{hint}")


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def variable_names(name: str, value: object, least: int, most: int | None) -> tuple[str, ...]:
    """The expressions that a user gave for the option `name`."""
    if value is None:
        value = ()
    several = isinstance(value, Iterable) and not isinstance(value, str | set | frozenset)
    names = tuple(value) if several and isinstance(value, Iterable) else (value,)
    if not all(isinstance(each, str) and each for each in names):
        raise OptionError(f"{name} takes a variable name or a list of names, not {value!r:.80}.")
    if len(names) < least:
        raise OptionError(f"{name} is required: name at least {least} variable.")
    if most is not None and len(names) > most:
        raise OptionError(
            f"{name} takes at most {most:,} variable{'s' if most > 1 else ''}, not {len(names):,}."
        )
    return tuple(map(str, names))


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module}, which did not import ({error}). "
            f"Install it with `pip install {module.partition('.')[0]}`, or install jaxprod with "
            f"its [{extra}] extra."
        ) from error
