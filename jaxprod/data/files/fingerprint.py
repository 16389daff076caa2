"""Short digests that tell whether two jobs saw the same data."""

import hashlib
import zlib
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Floats, Panel
from jaxprod.errors import DataError

# About 45 units in the last place, for each value.
_ROUNDING = 1e-14


class Sketch(TypedDict):
    """What a store keeps of a column, beside its digest."""

    gaps: str  # a digest of where values are missing or infinite
    scale: float
    sums: list[float]


def digest(values: ArrayLike) -> str:
    """Of an array of numbers, the same on any machine."""
    array = np.asarray(values, "<f8")
    # NaN has many bit patterns, and zero has two.
    canonical = np.where(np.isnan(array), np.nan, array + 0.0)
    return hashlib.sha256(repr(array.shape).encode() + canonical.tobytes()).hexdigest()[:16]


class Rounded(str):
    """A digest of numbers that a script may compute, whose last digits depend on the processor.

    Its `sketch` is four numbers, which rounding moves far less than one changed value does.
    """

    __slots__ = ("_values",)
    _values: Floats

    @staticmethod
    def of(values: ArrayLike) -> "Rounded":
        """A text that equals the values' `digest`, and that remembers the values too."""
        rounded = Rounded(digest(values))
        rounded._values = np.asarray(values, float).ravel()
        return rounded

    def sketch(self) -> Sketch:
        """Their mean size, and sums with signs that depend only on each value's place."""
        finite = np.isfinite(self._values)
        numbers = np.where(finite, self._values, 0)
        scale = float(np.abs(numbers).mean()) or 1.0
        # So that the largest firm does not hide a change in a small one.
        compressed = np.arcsinh(numbers / scale)
        sums = [float(np.sum(compressed * _signs(len(numbers), salt))) for salt in range(3)]
        return {"gaps": digest(np.where(finite, 0, self._values)), "scale": scale, "sums": sums}

    def agrees_with(self, stored: Sketch) -> bool:
        """Whether the numbers behind that sketch differ from these by rounding at most."""
        own = self.sketch()
        allowed = _ROUNDING * np.sqrt(len(self._values))
        return (
            own["gaps"] == stored["gaps"]
            and abs(own["scale"] / stored["scale"] - 1) < _ROUNDING
            and bool(np.abs(np.subtract(own["sums"], stored["sums"])).max() < allowed)
        )


def _signs(count: int, salt: int) -> Floats:
    """Between 0.5 and 1 in size, and as good as random: SplitMix64 of each place."""
    mixed = (3 * np.arange(1, count + 1, dtype=np.uint64) + salt) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> shift) * factor
    centred = (mixed >> 11) / 2.0**53 - 0.5
    return np.asarray(centred + np.copysign(0.5, centred))


def fingerprint(panel: Panel, roles: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """A digest of the panel's structure and of each column that `roles` use.

    It is of the raw columns, because a logarithm's last digit differs between machines.
    """
    digests = {"firms and periods": digest([panel._firm, panel._calendar[panel._period]])}
    used = [parse(text, panel.frame.columns) for names in roles.values() for text in names]
    for name in dict.fromkeys(n for each in used for n in each.columns_outside("is", "levels")):
        digests[f"column {name}"] = Rounded.of(_numbers_or_codes(panel, name))
    for each in used:
        if each.operation == "levels":
            digests[each.text] = digest(panel._evaluate(each.text).values)
    compared = [part for each in used for part in each.parts() if part.operation == "is"]
    for name in dict.fromkeys(part.operands[0].value for part in compared):
        codes, texts = panel._texts(name)
        # Neither the order of the levels nor one without rows changes a result.
        sums = [zlib.crc32(text.encode(errors="backslashreplace")) for text in texts]
        digests[f"text of column {name}"] = digest(np.array([*sums, np.nan])[codes])
    return digests


def _numbers_or_codes(panel: Panel, name: str) -> ArrayLike:
    """A grouped fit's model has categories that are yet to be written out."""
    try:
        return panel._numbers(name)
    except DataError:
        return panel._codes(name)
