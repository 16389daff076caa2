"""Short digests that tell whether two jobs saw the same data."""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxprod.data.expression import parse
from jaxprod.data.panel import Panel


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
    known = list(panel.frame.columns)
    used = [parse(text, known).column for names in roles.values() for text in names]
    return {"firms and periods": digest([panel._firm, panel._calendar[panel._period]])} | {
        f"column {name}": digest(panel._numbers(name)) for name in used
    }
