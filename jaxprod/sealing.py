"""The rules of the disclosure mode while it is on, and what it keeps for the checker."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

_COUNT = re.compile(r"\b([0-9][0-9,]*) (?=rows|firms|values of|clusters|effects|of them have)")


@dataclass
class Rules:
    """The settings and the record of a disclosure mode. `Disclosure` describes the settings."""

    min_firms: int
    largest: int
    share: float
    size: str | None
    round_counts: int
    # By output and line, the latest verdict; and by message, its number.
    checks: dict[tuple[str, str], dict[str, object]] = field(default_factory=dict)
    messages: dict[str, int] = field(default_factory=dict)
    # By subject, the rows of each sum that was released.
    sums: dict[str, dict[int, Any]] = field(default_factory=dict)
    # By regression, the coefficients that few firms carry.
    carriers: dict[tuple[str, ...], Any] = field(default_factory=dict)

    def count(self, number: float) -> float:
        """Rounded, and NaN if it is so small that it would point to a few firms."""
        if not (number == 0 or number >= self.min_firms):
            return math.nan
        return self.round_counts * math.floor(number / self.round_counts + 0.5)


class Public(str):
    """A message that is known to say nothing about any firm."""

    __slots__ = ()


# One for the whole process, so that no thread escapes it.
ACTIVE: list[Rules] = []


def rules() -> Rules | None:
    """The rules of the disclosure mode, or None if it is off."""
    return ACTIVE[-1] if ACTIVE else None


def withheld(message: object, kind: str) -> object:
    """In the mode, the checker gets a message that may name firms, and the user a pointer to it."""
    if (active := rules()) is None or isinstance(message, Public):
        return message
    number = active.messages.setdefault(str(message), len(active.messages) + 1)
    return Public(f"{kind} The details may name firms: see message {number} of the checker's file.")


def with_safe_counts(text: str) -> str:
    """In the mode, a sentence's counts of rows and firms are rounded, and small ones left out."""
    if (active := rules()) is None:
        return text

    def safe(found: re.Match[str]) -> str:
        count = active.count(int(found[1].replace(",", "")))
        return f"fewer than {active.min_firms} " if math.isnan(count) else f"{count:,} "

    return _COUNT.sub(safe, text)
