"""A model without its variables' names, so that renaming one compiles nothing."""

import copy
import re
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import TypeVar

from jaxprod.compiling import identity
from jaxprod.engine.model import Model

Value = TypeVar("Value")

_PLACEHOLDER = re.compile("\0([0-9]+)\0")


@dataclass(frozen=True)
class Structure:
    """What is compiled for a model, and the way back to the user's names."""

    model: Model  # with a numbered placeholder for each name
    names: tuple[str, ...]

    @staticmethod
    def of(model: Model) -> "Structure":
        """A user's own class may read its names anywhere, and so keeps them."""
        if not (is_built_in(model) and is_dataclass(model)):
            return Structure(model, ())
        numbers: dict[str, int] = {}

        def placeholders(value: object) -> object:
            if isinstance(value, str):
                return f"\0{numbers.setdefault(value, len(numbers))}\0"
            assert isinstance(value, tuple)
            return tuple(map(placeholders, value))

        bare = copy.copy(model)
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


def is_built_in(model: Model) -> bool:
    """Whether its class is one of this package's."""
    try:
        identity.describe(type(model))
    except identity.ForeignCodeError:
        return False
    return True
