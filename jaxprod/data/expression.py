"""Variable expressions such as `log(sales)`, `L.n` and `D.L2.log(k)`. Parsed, never executed."""

import re
from collections.abc import Collection, Hashable
from typing import Literal, NamedTuple

from jaxprod.data.names import matching_column
from jaxprod.errors import DataError, suggestion

MAX_NESTING = 20

_LAG = re.compile(r"[Ll]([0-9]{0,6})\.(.+)", re.DOTALL)
_DIFFERENCE = re.compile(r"[Dd]\.(.+)", re.DOTALL)
_LOG = re.compile(r"(?:log|ln)\s*\((.+)\)", re.DOTALL | re.IGNORECASE)


class Step(NamedTuple):
    """One operation, and the text of what it is applied to."""

    operation: Literal["log", "lag", "difference"]
    operand: str
    periods: int = 1


class Expression(NamedTuple):
    """A column, and the operations to apply to it in order."""

    column: str
    steps: tuple[Step, ...]

    @property
    def depth(self) -> int:
        """How many periods back it reaches."""
        return sum(step.periods for step in self.steps if step.operation != "log")


class Lagged(str):
    """`L.x` as an estimator asks for it: always the lag of x, even if a column has that name."""

    __slots__ = ()


def lagged(text: str, periods: int = 1) -> str:
    """The expression for an earlier value of another."""
    return Lagged(f"L{periods if periods > 1 else ''}.{text}") if periods else text


def parse(text: str, columns: Collection[Hashable]) -> Expression:
    """Read `text` from the outside in. At every depth, a column of that very name wins.

    Failing that, the innermost name that differs from a column's only in case or spaces does.
    """
    steps: list[Step] = []
    rest = text
    while isinstance(rest, Lagged) or rest not in columns:
        if rest != rest.strip() and not isinstance(rest, Lagged):
            rest = rest.strip()
            continue
        if match := _LAG.fullmatch(rest):
            steps.append(Step("lag", match[2], int(match[1] or 1)))
        elif match := _DIFFERENCE.fullmatch(rest):
            steps.append(Step("difference", match[1]))
        elif match := _LOG.fullmatch(rest):
            steps.append(Step("log", match[1]))
        else:
            return _loosely(rest, text, steps, columns)
        if len(steps) > MAX_NESTING:
            raise DataError(f"{text[:80]!r} nests more than {MAX_NESTING} operations. Use fewer.")
        rest = steps[-1].operand
    return Expression(rest, tuple(reversed(steps)))


def _loosely(name: str, text: str, steps: list[Step], columns: Collection[Hashable]) -> Expression:
    texts = [text, *(step.operand for step in steps)]
    for depth in reversed(range(isinstance(text, Lagged), len(texts))):
        if (column := matching_column(texts[depth], columns)) is not None:
            return Expression(column, tuple(reversed(steps[:depth])))
    raise DataError(_unknown(name, text, columns))


def _unknown(name: str, text: str, columns: Collection[Hashable]) -> str:
    within = "" if name == text else f" (in {text!r})"
    message = f"There is no column {name!r}{within}. {suggestion(name, columns)}"
    if not name.isidentifier():
        message += (
            " A variable is a column name, log(x), L.x, L2.x, D.x or a nesting of these;"
            " add anything else to the data as a column."
        )
    return message
