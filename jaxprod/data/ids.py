"""Columns of ids, such as firms and clusters."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from jaxprod.errors import DataError, listing


def encode_ids(
    column: "pd.Series[Any]", spaces_count: bool = True
) -> tuple[NDArray[np.intp], "pd.Index[Any]"]:
    """Number the ids of a column in sorted order, with -1 for a missing or blank one.

    Unless `spaces_count`, ids that differ only in their spaces are one.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if not types.is_numeric_dtype(column):
        column = column.mask(column.astype(str).str.strip() == "")
    try:
        codes, ids = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"Column {column.name!r} cannot serve as an id: {error}.") from error
    if not spaces_count and not types.is_numeric_dtype(ids):
        spelt = [" ".join(e.split()) if isinstance(e, str) else e for e in ids]
        merged, plain = pd.factorize(pd.Series(spelt, dtype=object))
        if len(plain) < len(ids):
            codes, ids = np.append(merged, -1)[codes], plain
    try:
        order = ids.argsort()
    except TypeError:  # ids of several types
        order = np.argsort([repr(value) for value in ids])
    rank = np.append(np.argsort(order), -1)
    return rank[codes], ids[order].set_names(column.name)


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
