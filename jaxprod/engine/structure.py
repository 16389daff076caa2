"""A model without its variables' names, so that renaming one compiles nothing."""

import re
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TypeVar

from jaxprod.engine.model import Model
from jaxprod.specification import is_library

Value = TypeVar("Value")

_PLACEHOLDER = re.compile("\0([0-9]+)\0")


@dataclass(frozen=True)
class Structure:
    """What is compiled for a model, and the way back to the user's names."""

    model: Model  # with a numbered placeholder for each name
    names: tuple[str, ...]

    @staticmethod
    def of(model: Model) -> "Structure":
        """A user's own code may read its names anywhere, and so keeps them."""
        if model._own_members:
            return Structure(model, ())
        numbers: dict[str, int] = {}

        def placeholders(value: object) -> object:
            if isinstance(value, str):
                return f"\0{numbers.setdefault(value, len(numbers))}\0"
            assert isinstance(value, tuple)
            return tuple(map(placeholders, value))

        bare = _as_its_base(model)
        roles = [each.name for each in fields(model) if "role" in each.metadata]
        options = {name: placeholders(getattr(model, name)) for name in roles}
        for name, value in (options | model._renamed_options(placeholders)).items():
            object.__setattr__(bare, name, value)
        for each in fields(model):
            if each.metadata.get("uncompiled"):
                object.__setattr__(bare, each.name, each.default)
        return Structure(bare, tuple(numbers))

    def with_names(self, results: Mapping[str, Value]) -> Mapping[str, Value]:
        """Results whose labels hold the user's names again."""
        if not self.names:
            return results
        return OrderedDict(
            (_PLACEHOLDER.sub(lambda found: self.names[int(found[1])], label), value)
            for label, value in results.items()
        )


def _as_its_base(model: Model) -> Model:
    """A copy. If its class adds nothing to one of ours, it is of that, and shares its programs."""
    ours = [each for each in type(model).__mro__ if is_library(each) and issubclass(each, Model)]
    is_same = [e.name for e in fields(model)] == [e.name for e in fields(ours[0])]
    bare = object.__new__(
        ours[0] if is_same and all(issubclass(ours[0], e) for e in ours) else type(model)
    )
    vars(bare).update(vars(model))
    return bare
