"""Cutting a variable's text where no parentheses, quotes or column's name hold it together."""

import re
from collections.abc import Collection, Hashable, Sequence
from itertools import pairwise
from typing import TypeAlias

Columns: TypeAlias = Collection[Hashable]
Token: TypeAlias = re.Match[str]

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
TEXT = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_OPERATOR = r"\*\*|##|&&|\|\||[=!~<>]=|[-+*/^#:<>&|]"
_TOKEN = re.compile(rf"(?P<operator>{_OPERATOR})|{TEXT}|{NUMBER}(?!\w)|\w+|\S", re.DOTALL)


def outer_tokens(text: str, columns: Columns) -> list[Token]:
    """With the outermost parentheses themselves, and nothing that is within them."""
    found, level = [], 0
    for token in _TOKEN.finditer(_without_odd_names(text, columns)):
        level -= token[0] == ")"
        if not level:
            found.append(token)
        level += token[0] == "("
    return found


def operators(text: str, columns: Columns) -> list[Token]:
    """Those that stand between two operands, and so are no sign."""
    pairs = pairwise(outer_tokens(text, columns))
    return [token for before, token in pairs if token["operator"] and not before["operator"]]


def cut(text: str, spans: Sequence[tuple[int, int]]) -> list[str]:
    """What lies before, between and after the spans."""
    starts = [0, *(end for _, end in spans)]
    ends = [*(start for start, _ in spans), len(text)]
    return [text[start:end].strip() for start, end in zip(starts, ends, strict=True)]


def is_number(text: str) -> bool:
    """With or without a sign."""
    return bool(re.fullmatch(rf"-?{NUMBER}", text.strip()))


def _without_odd_names(text: str, columns: Columns) -> str:
    """With letters in place of names such as `value-added` or `Sales (USD)`."""
    letters, lower = list(text), text.lower()
    for name in columns:
        is_odd = isinstance(name, str) and not name.isidentifier()
        if is_odd and str(name).strip().lower() in lower and re.search(r"\w", str(name)):
            pattern = rf"(?<!\w){re.escape(str(name).strip())}(?!\w)"
            for match in re.finditer(pattern, text, re.IGNORECASE):
                if not is_number(match[0]):
                    letters[match.start() : match.end()] = "x" * len(match[0])
    return "".join(letters)
