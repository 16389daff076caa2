"""Groups of GMM-style instruments, from what users type to one hashable form."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

from jaxprod.errors import OptionError, suggestion
from jaxprod.options import variable_names

# [first lag, last lag or None, then any of the words below]
Lags: TypeAlias = Sequence[int | str | None]
Groups: TypeAlias = Mapping[Any, Lags] | Sequence[Any] | str | None

_EQUATIONS = ("both", "difference", "level")
_WORDS = (*_EQUATIONS, "collapse", "passthru")


class Group(NamedTuple):
    """Variables whose lags are instruments, as in one `gmm()` option of xtabond2."""

    variables: tuple[str, ...]
    lags: tuple[Any, ...]

    @property
    def first(self) -> int:
        """The nearest lag."""
        return int(self.lags[0])

    @property
    def last(self) -> int | None:
        """The deepest, or None for all that there are."""
        return None if self.lags[1] is None else int(self.lags[1])

    @property
    def equation(self) -> str:
        """One of "both", "difference" and "level"."""
        return next((word for word in _EQUATIONS if word in self.lags), "both")

    @property
    def label(self) -> str:
        """The group's name in the table of tests."""
        words = [f"{self.first}:{'' if self.last is None else self.last}", *self.lags[2:]]
        return f"gmm({' '.join(self.variables)}, {' '.join(words)})"


def check_groups(name: str, given: Any) -> tuple[Group, ...]:
    """Groups from a dict of variables to lags, a list of such pairs, or bare variables."""
    if isinstance(given, Mapping):
        given = list(given.items())
    elif not isinstance(given, list | tuple):
        given = [] if given is None else [given]
    groups = []
    for entry in given:
        pair = (entry, (1, None)) if isinstance(entry, str) else entry
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise OptionError(
                f'{name} maps variables to lags, such as {{"n": [2, 4], "w": [1, None]}}, not '
                f"{entry!r:.80}."
            )
        variables = variable_names(name, pair[0], 1, None)
        groups.append(Group(variables, check_lags(f"{name} of {' '.join(variables)}", pair[1])))
    for group in {each for each in groups if groups.count(each) > 1}:
        raise OptionError(f"{name} lists {group.label} twice. List it once.")
    return tuple(groups)


def renamed(groups: tuple[Group, ...], rename: Callable[[object], object]) -> tuple[object, ...]:
    """The same groups of other variables, as `check_groups` takes them."""
    return tuple((rename(group.variables), group.lags) for group in groups)


def check_lags(name: str, given: object) -> tuple[Any, ...]:
    """(first, last, *words). A missing last lag means all, since TOML cannot write None."""
    items = list(given) if isinstance(given, list | tuple) else []
    words = [item for item in items if isinstance(item, str)]
    ends = [item for item in items if not isinstance(item, str)]
    whole = all(
        end is None or (isinstance(end, Integral) and not isinstance(end, bool)) for end in ends
    )
    if not (items and whole and len(ends) <= 2):
        raise OptionError(
            f"{name} must be [first lag, last lag], such as [2, 4] or [2, None] for all from the "
            f"second, not {given!r:.80}."
        )
    first, last = (None if end is None else int(end) for end in [*ends, None, None][:2])
    first = 1 if first is None else first
    if last is not None and last < first:
        raise OptionError(f"{name} runs from lag {first} to lag {last}. Put the nearer lag first.")
    for word in set(words) - set(_WORDS):
        raise OptionError(f"{name} has an unknown word {word!r}. {suggestion(word, _WORDS)}")
    if len(set(words) & set(_EQUATIONS)) > 1:
        raise OptionError(f'{name} names two equations. Name one, or "both".')
    if "passthru" in words and "level" not in words:
        raise OptionError(f'{name}: "passthru" is for the level equation alone. Add "level".')
    return (first, last, *(word for word in _WORDS[1:] if word in words))
