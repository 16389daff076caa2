"""Columns of ids and of labels, such as firms and industries."""

import unicodedata
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from jaxprod.data.panels.missing import as_text, is_marker
from jaxprod.errors import DataError, listing

# From a text to what it has in common with its other spellings.
Meaning: TypeAlias = Callable[[str], str]

# In a shorter label letter case may be all that counts, as in the ratings AA and Aa.
_SHORTEST_WORD = 4


def as_id(text: str) -> str:
    """Without stray spaces, and with accents stored in one way."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def as_label(text: str) -> str:
    """The same in letters of any width; and for words, without letter case or a final stop."""
    text = as_id(unicodedata.normalize("NFKC", text))
    is_word = sum(map(str.isalpha, text)) >= _SHORTEST_WORD and not any(map(str.isdigit, text))
    return text.casefold().rstrip(".") if is_word else text


def encode_ids(
    column: "pd.Series[Any]", meaning: Meaning | None = None
) -> tuple[NDArray[np.intp], "pd.Index[Any]"]:
    """Number the ids of a column in sorted order, with -1 for a missing or blank one.

    Those of one `meaning` are one, in their commonest spelling.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if not types.is_numeric_dtype(column):
        column = column.mask(column.astype(str).str.strip() == "")
    try:
        codes, ids = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"Column {column.name!r} cannot serve as an id: {error}.") from error
    if meaning is not None and (ids.dtype == object or types.is_string_dtype(ids)):
        merged, spellings = respelt(codes, ids.tolist(), meaning)
        if len(spellings) < len(ids) or (meaning is as_label and spellings != ids.tolist()):
            codes, ids = merged, pd.Index(spellings, tupleize_cols=False)
    try:
        order = ids.argsort()
    except TypeError:  # ids of several types
        order = np.argsort([repr(value) for value in ids])
    rank = np.append(np.argsort(order), -1)
    return rank[codes], ids[order].set_names(column.name)


def respelt(
    codes: NDArray[np.intp], values: list[Any], meaning: Meaning
) -> tuple[NDArray[np.intp], list[Any]]:
    """Codes and their values, once those of one meaning are merged. The order stays."""
    merged, _ = pd.factorize(pd.Series(list(_meanings(values, meaning)), dtype=object))
    by_use = np.argsort(-np.bincount(codes[codes >= 0], minlength=len(values)), kind="stable")
    commonest = (values[n] for n in by_use[np.unique(merged[by_use], return_index=True)[1]])
    return np.append(merged, -1)[codes], [as_id(e) if isinstance(e, str) else e for e in commonest]


def _meanings(values: list[Any], meaning: Meaning) -> Iterable[object]:
    """Sheets that are stacked may have a label as a number in some rows and as text in others."""
    for value in values:
        is_whole = not isinstance(value, str) and isinstance(value, Real) and value % 1 == 0
        text = str(int(value)) if is_whole and meaning is as_label else value
        yield meaning(text) if isinstance(text, str) else text


def ids_from_text(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Make ids integers only if nothing is lost: 007 and 7 are two firms."""
    text = as_text(column)
    text = text.mask(is_marker(text))
    if text.dropna().str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        return text.astype("Int64") if text.hasnans else text.astype("int64")
    return text


def id_doubt(column: "pd.Series[Any]", ids: "pd.Index[Any]") -> str:
    """A message if several firms may share an id."""
    rounded = np.zeros(len(ids), bool)
    if types.is_float_dtype(column):
        rounded = np.abs(ids.to_numpy(float)) > 2.0 ** (24 if "32" in str(column.dtype) else 53)
    elif types.is_string_dtype(ids):
        rounded = np.asarray(ids.str.fullmatch(r"[0-9](?:[.,][0-9]{1,14})?E\+[0-9]{2}"), bool)
    if not rounded.any():
        return ""
    return (
        f"Ids in {column.name!r} seem to be rounded, so several firms may share one: "
        f"{listing(ids[rounded].tolist(), 3)}. Export them as text, or as whole numbers."
    )
