"""Keeping users' text as text, and writing numbers, in formats that would read more into them."""

import re
from typing import Any

from jaxprod.results import text

_LATEX_SPECIALS = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row these would be read as options of the line break before it.
        "[": "{[}",
        "*": "{*}",
        "\n": " ",
        "\r": " ",
    }
)
_MARKDOWN_SPECIALS = re.compile(r"([\\`*_\[\]<>|&$~^])")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_plain_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def markdown_text(words: object) -> str:
    """Escape text for a cell of a Markdown table."""
    return _MARKDOWN_SPECIALS.sub(r"\\\1", " ".join(str(words).splitlines()))


def latex_text(words: object) -> str:
    """Escape text for a cell of a LaTeX table."""
    return str(words).translate(_LATEX_SPECIALS)


def latex_number(value: float | str) -> str:
    """As in the summaries, or as it is written already; with a real minus sign and power of ten."""
    mantissa, _, exponent = (value if isinstance(value, str) else text.number(value)).partition("e")
    if mantissa == "nan":
        return "--"
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"
