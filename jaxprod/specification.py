"""The base of estimators and simulators: frozen dataclasses of named options."""

import copy
import hashlib
import inspect
from contextlib import suppress
from dataclasses import Field, dataclass, field, fields, is_dataclass
from typing import Any, Self, TypeVar

from jaxprod.errors import OptionError, suggestion

Value = TypeVar("Value")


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

    def _store(self, name: str, value: object) -> None:
        """Replace an option by its checked, hashable form, during construction."""
        object.__setattr__(self, name, value)


def describe(value: Any) -> dict[str, Any]:
    """The class and options of a specification, as stored.

    Built-in classes leave their defaults out, so that a store still matches when a later release
    adds an option. A user's class may be edited, so all its options and its code are recorded.
    """
    own = [cls for cls in type(value).__mro__ if not _is_library(cls)]
    options = {
        each.name: getattr(value, each.name)
        for each in fields(value)
        if (own or each.compare) and _is_recorded(each, getattr(value, each.name), bool(own))
    }
    record = {"class": type(value).__name__, "options": options}
    return record | {"code": _code_fingerprint(own)} if own else record


def earlier_options(cls: type) -> dict[str, object]:
    """Options that changed a default, each with the value that gives what was done `before` it.

    A store that does not name such an option means that value.
    """
    declared = fields(cls) if is_dataclass(cls) else ()
    return {each.name: each.metadata["before"] for each in declared if "before" in each.metadata}


def added(option: Any) -> Any:
    """Mark an option that earlier releases lacked, so that their stores match if it is unused."""
    return field(default=option.default, metadata={**option.metadata, "added": True})


def added_value(value: object, name: str) -> Any:
    """That of an `added` option; None if a user's subclass has its own option by that name."""
    declared = getattr(value, "__dataclass_fields__", {}).get(name)
    return getattr(value, name) if declared and "added" in declared.metadata else None


def as_before(value: Value, only: str | None = None) -> Value:
    """A specification with its `earlier_options`, or with `only` one of them."""
    earlier = copy.copy(value)
    for name, before in earlier_options(type(value)).items():
        if only in (None, name):
            object.__setattr__(earlier, name, before)
    return earlier


def _is_recorded(option: Field[object], value: object, users_own: bool) -> bool:
    if "before" in option.metadata:
        return bool(value != option.metadata["before"])
    users_own = users_own and "added" not in option.metadata
    return users_own or bool(value != option.metadata.get("unrecorded", option.default))


def _is_library(cls: type) -> bool:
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
