"""The models that a cell tries in turn, if the first fails or is doubtful."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxprod.engine.model import Model
from jaxprod.errors import OptionError, listing

Fallback: TypeAlias = str | Model | Sequence[str | Model] | Mapping[str, Model] | None


def ladder_of(first: Model, fallback: Fallback) -> tuple[dict[str, Model], object]:
    """The models by name, from the first on, or none; and the rest of that option."""
    if isinstance(fallback, Mapping):
        if not all(isinstance(k, str) and k and isinstance(v, Model) for k, v in fallback.items()):
            raise OptionError('A named fallback maps names to models, such as {"LP": model}.')
        name = type(first).__name__
        return {
            f"{name} 1" if name in fallback else name: first,
            **fallback,
        } if fallback else {}, None
    entries = [fallback] if isinstance(fallback, Model) else fallback
    if not isinstance(entries, list | tuple) or not any(isinstance(e, Model) for e in entries):
        return {}, fallback
    models = [first, *(each for each in entries if isinstance(each, Model))]
    if any(isinstance(each, Model) for each in entries[len(models) - 1 :]):
        raise OptionError("In fallback, list the models first, and then any coarser grouping.")
    kinds = [type(each).__name__ for each in models]
    names = [f"{e} {n}" if kinds.count(e) > 1 else e for n, e in enumerate(kinds, 1)]
    return dict(zip(names, models, strict=True)), entries[len(models) - 1 :]


def require_one_technology(ladder: Mapping[str, Model]) -> None:
    """Figures for all cells need the same output and the same inputs in each."""
    described = {
        name: (*model.roles().get("output", ()), *sorted(model.input_names()))
        for name, model in ladder.items()
    }
    for name, own in described.items():
        if own != (first := next(iter(described.values()))):
            raise OptionError(
                f"Every model of a ladder needs the first one's output and inputs, "
                f"{listing(list(map(repr, first)), 20)}, but {name} has "
                f"{listing(list(map(repr, own)), 20)}. Use compare for such models."
            )
