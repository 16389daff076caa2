"""The pieces of HTML that notebooks and reports show. Whatever is given as text stays text."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from jaxprod.results import text


def block(*pieces: str) -> str:
    """Pieces that are HTML already. The classes keep a notebook from reading `$` as mathematics."""
    return (
        '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(filter(None, pieces)) + "</div>"
    )


def paragraph(words: str) -> str:
    """With its line breaks; nothing for no words."""
    return f"<p>{escape(words).replace(chr(10), '<br>')}</p>" if words else ""


def bullets(items: Iterable[str]) -> str:
    """An HTML list of the items, or nothing if there are none."""
    lines = "".join(f"<li>{escape(item).replace(chr(10), '<br>')}</li>" for item in items)
    return f"<ul>{lines}</ul>" if lines else ""


def table(frame: pd.DataFrame, title: str = "") -> str:
    """With numbers as in the summaries; nothing for an empty frame."""
    if frame.empty:
        return ""
    forms = text.FORMATS | {"df": "{:.0f}".format}
    with pd.option_context("display.max_colwidth", None):
        cells = text.with_codes(frame).to_html(
            float_format=text.number, formatters=dict(forms), na_rep="", border=0, index_names=False
        )
    return paragraph(title) + cells
