"""The coefficients of some equations: their names, and where each is looked for."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaxprod.errors import OptionError

# A range for the starts; one start; or None, to start from least squares.
Start: TypeAlias = tuple[float, float] | float | None
Coefficients: TypeAlias = Mapping[str, Start | Mapping[str, Start]]
ELASTICITY = (0.0, 1.0)


class Unknowns(NamedTuple):
    """Each name in `b` is one coefficient or a vector of them. The solver sees them end to end."""

    given: tuple[tuple[str, Any], ...]  # as a store keeps them
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    box: tuple[tuple[float, float], ...]

    @staticmethod
    def of(coefficients: Any) -> "Unknowns":
        """From `Coefficients`, or from what an earlier call gave."""
        try:
            given = tuple((name, _checked(each, True)) for name, each in dict(coefficients).items())
            flat = [pair for e in given for pair in (e[1] if _is_vector(e[1]) else [e])]
            if not all(isinstance(name, str) for name, _ in (*given, *flat)):
                raise TypeError
        except (TypeError, ValueError):
            raise OptionError(
                'coefficients gives each a plausible range, from low to high, as in {"l": (0, 1)}, '
                f"not {coefficients!r:.80}."
            ) from None
        return Unknowns(
            given,
            tuple((len(each),) if _is_vector(each) else () for _, each in given),
            tuple(name for name, _ in flat),
            tuple(e if isinstance(e, tuple) else (e or 0.0, e or 0.0) for _, e in flat),
        )

    @property
    def middle(self) -> NDArray[np.float64]:
        """That of each one's range."""
        return np.reshape(self.box, (-1, 2)).mean(axis=1)

    @property
    def searched(self) -> list[int]:
        """The places of those that have a range."""
        return [place for place, (low, high) in enumerate(self.box) if low < high]

    def places(self, number: int) -> slice:
        """Where that entry of `b` lies among all."""
        first = sum(map(math.prod, self.shapes[:number]))
        return slice(first, first + math.prod(self.shapes[number]))


def _is_vector(entry: object) -> bool:
    return isinstance(entry, tuple) and all(isinstance(each, tuple) for each in entry)


def _checked(entry: Any, may_be_vector: bool = False) -> Any:
    if may_be_vector and (isinstance(entry, Mapping) or _is_vector(entry)):
        return tuple((name, _checked(each)) for name, each in dict(entry).items())
    if entry is None or (isinstance(entry, Real) and math.isfinite(entry)):
        return entry if entry is None else float(entry)
    low, high = map(float, entry)
    if not 0 < high - low < math.inf:
        raise ValueError
    return low, high
