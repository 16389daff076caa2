"""Reading a variable's text, from the outside in. It is never executed."""

import json
import re
from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace

from jaxprod.data.expression import COMPARISONS, FUNCTIONS, Expression, Lagged, Levels
from jaxprod.data.names import matching_column
from jaxprod.errors import DataError, suggestion

MAX_NESTING = 20

_LAG = re.compile(r"([LlFf])([0-9]{0,6})\.(.+)", re.DOTALL)
_PREFIX = re.compile(r"([DdIiCc])\.(.+)", re.DOTALL)
_PREFIXES = {"d": "difference", "i": "dummies", "c": "continuous"}
_FUNCTION = re.compile(rf"(ln|{'|'.join(FUNCTIONS)})\s*\((.+)\)", re.DOTALL | re.IGNORECASE)
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TEXT = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_OPERATOR = r"\*\*|##|[=!<>]=|[-+*/^#<>&|]"
_TOKEN = re.compile(rf"(?P<operator>{_OPERATOR})|{_TEXT}|{_NUMBER}(?!\w)|\w+|\S", re.DOTALL)
# From the loosest to the tightest. A power is tighter still, and tighter than a sign.
_PRECEDENCE = (("|",), ("&",), tuple(COMPARISONS), ("+", "-"), ("#", "##"), ("*", "/"))


class _UnknownNameError(Exception):
    """An expression names a column that does not exist. Its argument is that name."""


def parse(text: str, columns: Collection[Hashable]) -> Expression:
    """At every depth, a column of that very name wins.

    Failing that, the innermost name that differs from a column's only in case or spaces does.
    """
    try:
        expression = _Parser(text, columns).read(text, depth=0)
    except _UnknownNameError as error:
        raise DataError(_unknown(error.args[0], text, columns)) from None
    if not expression.columns:
        raise DataError(f"{text!r} names no column. A variable needs one.")
    return expression


@dataclass(frozen=True)
class _Parser:
    whole: str
    columns: Collection[Hashable]

    def read(self, text: str, depth: int) -> Expression:
        if depth > MAX_NESTING:
            raise DataError(
                f"{self.whole[:80]!r} nests more than {MAX_NESTING} operations. Use fewer."
            )
        if isinstance(text, Lagged):
            return Expression("lag", text, (self.read(text.operand, depth + 1),), text.periods)
        if isinstance(text, Levels):
            sides = _categories(self.read(text.categories, depth + 1), text.categories)
            return Expression("levels", text, sides, text.with_lag)
        text = text if text in self.columns else text.strip()
        if text in self.columns:
            return Expression("column", text, value=text)
        try:
            return self._operation(text, depth + 1)
        except _UnknownNameError:
            if (column := matching_column(text, self.columns)) is None:
                raise
            return Expression("column", text, value=column)

    def _operation(self, text: str, depth: int) -> Expression:
        operators = self._operators(text)
        for level in _PRECEDENCE:
            if found := [each for each in operators if each[0] in level]:
                if len(found) > 1 and found[0][0] in COMPARISONS:
                    raise DataError(f"{text!r} chains comparisons. Join them with &.")
                return self._binary(text, found[-1], depth)
        if text.startswith("-"):
            return Expression("negative", text, (self._operand(text[1:], depth),))
        if operators:
            return self._binary(text, operators[0], depth)
        if match := _LAG.fullmatch(text):
            periods = int(match[2] or 1) * (1 if match[1] in "Ll" else -1)
            return Expression("lag", text, (self.read(match[3], depth),), periods)
        if match := _PREFIX.fullmatch(text):
            return Expression(_PREFIXES[match[1].lower()], text, (self.read(match[2], depth),))
        if match := _FUNCTION.fullmatch(text):
            name = match[1].lower().replace("ln", "log")
            return Expression(name, text, (self.read(match[2], depth),))
        if text.startswith("(") and text.endswith(")"):
            return replace(self.read(text[1:-1], depth), text=text)
        raise _UnknownNameError(text)

    def _binary(self, text: str, operator: re.Match[str], depth: int) -> Expression:
        symbol = operator[0].replace("**", "^")
        sides = text[: operator.start()].strip(), text[operator.end() :].strip()
        if symbol in ("==", "!=") and re.fullmatch(_TEXT, sides[1], re.DOTALL):
            column = self.read(sides[0], depth)
            if column.operation != "column":
                raise DataError(f"In {text!r}, text can only be compared with a plain column.")
            same = Expression("is", text, (column, _constant_text(sides[1])))
            zero = Expression("number", "0", value=0.0)
            return same if symbol == "==" else Expression("==", text, (same, zero))
        return Expression(symbol, text, tuple(self._operand(side, depth) for side in sides))

    def _operand(self, text: str, depth: int) -> Expression:
        """Beside an operator a number is a number, though a column may have it as its name."""
        if re.fullmatch(rf"-?{_NUMBER}", text.strip()):
            return Expression("number", text.strip(), value=float(text))
        return self.read(text, depth)

    def _operators(self, text: str) -> list[re.Match[str]]:
        """Those between two operands, and outside parentheses, quotes and columns' names."""
        found = []
        level = 0
        follows_operand = False
        for token in _TOKEN.finditer(self._without_odd_names(text)):
            level += (token[0] == "(") - (token[0] == ")")
            if token["operator"] and follows_operand and not level:
                found.append(token)
            follows_operand = not token["operator"]
        return found

    def _without_odd_names(self, text: str) -> str:
        """With letters in place of names such as `value-added` or `Sales (USD)`."""
        letters, lower = list(text), text.lower()
        for name in self.columns:
            is_odd = isinstance(name, str) and not name.isidentifier()
            if is_odd and str(name).strip().lower() in lower and re.search(r"\w", str(name)):
                pattern = rf"(?<!\w){re.escape(str(name).strip())}(?!\w)"
                for match in re.finditer(pattern, text, re.IGNORECASE):
                    if not re.fullmatch(rf"-?{_NUMBER}", match[0]):
                        letters[match.start() : match.end()] = "x" * len(match[0])
        return "".join(letters)


def _categories(expression: Expression, whole: str) -> tuple[Expression, ...]:
    """The sides of each `#`, with or without `i.`. The effects of `a#b` span those of `a##b`."""
    if expression.operation == "continuous":
        raise DataError(f"{whole!r} asks for slopes, and only categories can be absorbed.")
    if expression.operation not in ("#", "##", "dummies"):
        return (expression,)
    return tuple(side for each in expression.operands for side in _categories(each, whole))


def _constant_text(quoted: str) -> Expression:
    value = quoted[1:-1]
    with suppress(ValueError):  # in double quotes, a backslash escapes as in JSON
        value = json.loads(quoted)
    return Expression("text", quoted, value=value)


def _unknown(name: str, text: str, columns: Collection[Hashable]) -> str:
    text = getattr(text, "categories", text)
    within = "" if name == text else f" (in {text!r})"
    message = f"There is no column {name!r}{within}. {suggestion(name, columns)}"
    if not name.isidentifier():
        message += (
            " A variable is made of column names, log(x), L.x, F.x, D.x, i.x, arithmetic and"
            " comparisons such as x == 1; add anything else to the data as a column."
        )
    return message
