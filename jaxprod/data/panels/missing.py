"""How missing values are written: the usual markers, and a user's own codes."""

from collections.abc import Iterable, Mapping
from numbers import Real
from string import ascii_lowercase
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from jaxprod.data.grammar.names import find_column
from jaxprod.errors import OptionError

Codes: TypeAlias = float | str | Iterable[float | str]
Missing: TypeAlias = Codes | Mapping[str, Codes]

# In lower case. A dash is not among them, since accountants write it for zero.
MARKERS = frozenset(
    {"", ".", "..", "...", ":", "._", *(f".{letter}" for letter in ascii_lowercase)}
    | {"na", "n.a", "n.a.", "n. a.", "n/a", "<na>", "nan", "-nan", "null", "none"}
    | {"#n/a", "#n/a n/a", "#na", "#nv", "#null!", "#num!", "#div/0!", "#value!"}
    | {"#ref!", "#name?", "#spill!", "#calc!", "#field!", "#error!", "#getting_data", "#n/d"}
    | {"#bezug!", "#wert!", "#zahl!", "#valeur!", "#nombre!", "#¡ref!", "#¡valor!", "#¡div/0!"}
)


def as_text(column: "pd.Series[Any]") -> "pd.Series[str]":
    """Each cell as text without surrounding spaces, and "" if it is empty."""
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def is_marker(text: "pd.Series[str]") -> "pd.Series[bool]":
    """Which cells of `as_text` stand for a missing value."""
    return text.str.lower().isin(MARKERS)


def without_codes(frame: pd.DataFrame, missing: Missing, firm: list[Any]) -> pd.DataFrame:
    """A copy, empty where it held the codes. The firm's columns keep them, unless named."""
    frame = frame.copy()
    if isinstance(missing, Mapping):
        codes = {find_column(name, frame.columns): _checked(own) for name, own in missing.items()}
    else:
        codes = dict.fromkeys(frame.columns.drop(firm), _checked(missing))
    for position, name in enumerate(frame.columns):
        if codes.get(name):
            column = frame.iloc[:, position]
            if (coded := _coded(column, codes[name])).any():
                # Ids must keep their zeros and their digits.
                kept = column.astype(object).mask(coded)
                frame.isetitem(position, (kept if name in firm else numbers_if_all(kept)).array)
    return frame


def _checked(codes: object) -> list[Any]:
    several = isinstance(codes, Iterable) and not isinstance(codes, str)
    listed = list(codes) if several and isinstance(codes, Iterable) else [codes]
    if codes is not None and not all(isinstance(code, Real | str) for code in listed):
        raise OptionError(
            f"missing takes codes, such as [-999, 'c'], or a dict of them by column, not {codes!r}."
        )
    return [code for code in listed if code is not None]


def _coded(column: "pd.Series[Any]", codes: list[Any]) -> NDArray[np.bool_]:
    numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().astype(float)
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        # In single precision, -99.9 is another number.
        own = numbers.astype(np.float32) if "float32" in str(column.dtype).lower() else numbers
        return np.isin(column.to_numpy(float, na_value=np.nan), own.to_numpy(float))
    text = as_text(column)
    words = [code.strip() for code in codes if isinstance(code, str)]
    return (text.isin(words) | pd.to_numeric(text, errors="coerce").isin(numbers)).to_numpy(bool)


def numbers_if_all(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Text as numbers, if every cell that is not missing is one, and no two codes become one."""
    numbers = pd.to_numeric(column, errors="coerce")
    if not is_marker(as_text(column[numbers.isna()])).all():
        return column
    repeats = numbers.notna() & numbers.duplicated(keep=False)
    return column.where(numbers.notna()) if are_codes(column[repeats]) else numbers


def are_codes(column: "pd.Series[Any]") -> bool:
    """Whether only zeros tell some cells apart, as 10.1 and 10.10, or 011 and 11. 11.0 is 11."""
    text = pd.Series([each for each in column.unique() if isinstance(each, str)], dtype=str)
    text = text.str.strip().str.replace(r"\.0*$", "", regex=True).drop_duplicates()
    return bool(text[text.str.fullmatch(r"[0-9]+(?:\.[0-9]+)?")].astype(float).duplicated().any())
