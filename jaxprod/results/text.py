"""The plain-text layout that summaries share."""

import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from jaxprod.data.panels.grouping import label

# Of the columns that are no estimates.
FORMATS = {"pvalue": "{:.4f}".format, "statistic": "{:.2f}".format, "affected": "{:.0f}".format}
_WIDTH = 88


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def number(value: float) -> str:
    """Four decimals, or scientific notation where they would hide the size."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def with_codes(frame: pd.DataFrame) -> pd.DataFrame:
    """An industry that was stored as 311.0 is printed as 311."""
    return frame.rename(index=lambda key: label(key) if isinstance(key, float) else key)


def table(frame: pd.DataFrame) -> str:
    """A frame of results, aligned."""
    return with_codes(frame).to_string(
        float_format=number, formatters=dict(FORMATS), index_names=False
    )


def tests(frame: pd.DataFrame) -> str:
    """A table of tests, with a word in place of each that the data cannot support."""
    if frame.empty:
        return ""
    cells = {
        name: frame[name].map(form.format, na_action="ignore").astype(object).fillna(missing)
        for name, form, missing in [
            ("statistic", "{:.2f}", "unavailable"),
            ("df", "{:.0f}", ""),
            ("pvalue", "{:.4f}", ""),
        ]
    }
    return with_codes(pd.DataFrame(cells)).to_string()


def scalars(values: Mapping[str, float]) -> str:
    """Named numbers, run together."""
    words = (f"{name}={v if isinstance(v, int) else number(v)}" for name, v in values.items())
    return textwrap.fill(", ".join(words), _WIDTH)


def paragraphs(sentences: Iterable[str]) -> str:
    """Each sentence from a new line, wrapped. Its own further lines are indented."""
    return "\n".join(
        textwrap.fill(line, _WIDTH, initial_indent="  " if number else "", subsequent_indent="  ")
        for each in sentences
        for number, line in enumerate(each.split("\n"))
    )


def summary(*blocks: str) -> Summary:
    """The blocks that are not empty, a blank line apart."""
    return Summary("\n\n".join(block for block in blocks if block))
