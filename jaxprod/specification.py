"""The base of estimators and simulators: frozen dataclasses of named options."""

import hashlib
import inspect
from contextlib import suppress
from dataclasses import Field, dataclass, fields
from typing import Any, Self

from jaxprod.errors import OptionError, suggestion


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A value that refuses unknown options, and can describe itself for a store."""

    def __new__(cls, *values: Any, **options: Any) -> Self:
        known = [each.name for each in fields(cls)]
        if values:
            raise OptionError(f"{cls.__name__} takes named options only, written name=value.")
        if unknown := [name for name in options if name not in known]:
            hint = suggestion(unknown[0], known)
            raise OptionError(f"{cls.__name__} has no option {unknown[0]!r}. {hint}")
        return super().__new__(cls)

    def _recorded_options(self) -> dict[str, object]:
        """What a store keeps in place of options that are no plain values."""
        return {}

    def _store(self, name: str, value: object) -> None:
        """Replace an option by its checked, hashable form, during construction."""
        object.__setattr__(self, name, value)


class Description(dict[str, Any]):
    """The record of a specification. It knows the class, by which a stored one is read."""

    cls: type[Specification]


def describe(value: Any) -> Description:
    """The class and all options, as stored. A user's class may be edited, so its code is too."""
    own = [cls for cls in type(value).__mro__ if not is_library(cls)]
    options = {each.name: getattr(value, each.name) for each in recorded_fields(type(value))}
    options |= value._recorded_options()
    record = Description({"class": type(value).__name__, "options": options})
    record.cls = type(value)
    if own:
        record["code"] = _code_fingerprint(own)
    return record


def recorded_fields(cls: type[Specification]) -> list[Field[Any]]:
    """The options, without what a built-in class holds beside them."""
    return [each for each in fields(cls) if each.compare or not is_library(cls)]


def chosen_options(value: Any) -> dict[str, Any]:
    """Those that are not at their defaults."""
    given = ((each, getattr(value, each.name)) for each in recorded_fields(type(value)))
    return {each.name: own for each, own in given if own != each.default}


def is_library(cls: type) -> bool:
    """Rather than a user's class."""
    return cls.__module__.partition(".")[0] in ("jaxprod", "builtins", "abc", "typing")


def _code_fingerprint(classes: list[type]) -> str:
    digest = hashlib.sha256()
    for cls in classes:
        for _, member in sorted(vars(cls).items()):
            function = member.fget if isinstance(member, property) else member
            if inspect.isfunction(function) and not function.__name__.startswith("__"):
                with suppress(OSError):  # typed at a prompt that keeps no source
                    digest.update(inspect.getsource(function).encode())
    return digest.hexdigest()[:16]
