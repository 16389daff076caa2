"""`start=` and `bounds=` as users type them, turned into one hashable entry a coefficient."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import pandas as pd

from jaxprod.errors import OptionError, listing

Interval: TypeAlias = tuple[float | None, float | None]
Start: TypeAlias = Mapping[str, float] | Sequence[float] | None
Bounds: TypeAlias = Mapping[str, Interval] | Sequence[Interval] | Interval | None


def check_start(start: Start, names: Sequence[str]) -> tuple[float, ...] | None:
    """One finite starting value for each of `names`."""
    if start is None:
        return None
    values = _by_coefficient("start", start, names, absent=None)
    for name, value in zip(names, values, strict=True):
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise OptionError(f"start needs a finite number for {name!r}, not {value!r}.")
    return tuple(map(float, values))


def check_bounds(bounds: Bounds, names: Sequence[str]) -> tuple[tuple[float, float], ...] | None:
    """A (lower, upper) pair for each of `names`. A single pair serves for all."""
    if bounds is None:
        return None
    pairs = (
        [bounds] * len(names)
        if _is_interval(bounds)
        else _by_coefficient("bounds", bounds, names, absent=(None, None))
    )
    return tuple(_interval(name, pair) for name, pair in zip(names, pairs, strict=True))


def check_start_within(
    start: Sequence[float], bounds: Sequence[tuple[float, float]], names: Sequence[str]
) -> None:
    """Refuse a start outside the bounds."""
    for name, value, (low, high) in zip(names, start, bounds, strict=True):
        if not low <= value <= high:
            raise OptionError(f"The start {value} of {name!r} is outside its bounds. Move either.")


def _by_coefficient(option: str, given: Any, names: Sequence[str], absent: object) -> list[Any]:
    expected = f"The solver's coefficients are {listing([repr(name) for name in names], 20)}."
    if isinstance(given, Mapping | pd.Series):
        for name in dict(given).keys() - set(names):
            raise OptionError(f"{option} cannot be set for {name!r}. {expected}")
        return [given.get(name, absent) for name in names]
    values = list(given) if isinstance(given, Iterable) else [given]
    if len(values) != len(names):
        raise OptionError(f"{option} has {len(values)} entries, not {len(names)}. {expected}")
    return values


def _is_interval(value: object) -> bool:
    return (
        isinstance(value, tuple | list)
        and len(value) == 2
        and all(end is None or isinstance(end, Real) for end in value)
    )


def _interval(name: str, pair: Any) -> tuple[float, float]:
    if _is_interval(pair):
        low = -math.inf if pair[0] is None else float(pair[0])
        high = math.inf if pair[1] is None else float(pair[1])
        if low < high:
            return low, high
    raise OptionError(
        f"The bounds of {name!r} must be (lower, upper) with lower < upper, not {pair!r}. "
        "Write None for no limit."
    )
