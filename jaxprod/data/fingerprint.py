"""Short digests that tell whether two jobs saw the same data."""

import hashlib
import zlib
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxprod.data.panel import Panel
from jaxprod.data.parsing import parse
from jaxprod.errors import DataError


def digest(values: ArrayLike) -> str:
    """Of an array of numbers, the same on any machine."""
    array = np.asarray(values, "<f8")
    # NaN has many bit patterns, and zero has two.
    canonical = np.where(np.isnan(array), np.nan, array + 0.0)
    return hashlib.sha256(repr(array.shape).encode() + canonical.tobytes()).hexdigest()[:16]


def fingerprint(panel: Panel, roles: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """A digest of the panel's structure and of each column that `roles` use.

    It is of the raw columns, because a logarithm's last digit differs between machines.
    """
    digests = {"firms and periods": digest([panel._firm, panel._calendar[panel._period]])}
    used = [parse(text, panel.frame.columns) for names in roles.values() for text in names]
    for name in dict.fromkeys(n for each in used for n in each.columns_outside("is", "levels")):
        digests[f"column {name}"] = digest(_numbers_or_codes(panel, name))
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
