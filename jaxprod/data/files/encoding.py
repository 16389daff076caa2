"""A data frame as plain arrays and JSON, so that it can be stored without pickle."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# What is stored as JSON, beside arrays.
Record = dict[str, Any]
Arrays = dict[str, NDArray[Any]]


def encode_frame(frame: pd.DataFrame) -> tuple[Record, Arrays]:
    """A description, and the arrays that it refers to. Objects of unusual types become text."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    entries, arrays = [], {}
    for number, column in enumerate(pd.Series(each) for each in [*levels, *columns]):
        entry: Record = {"name": _tag(column.name), "dtype": str(column.dtype)}
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            arrays[f"column{number}"] = column.to_numpy()
        else:
            if isinstance(column.dtype, pd.CategoricalDtype):
                codes = column.cat.codes.to_numpy()
                values = column.cat.categories
                entry["ordered"] = bool(column.cat.ordered)
            else:
                codes, values = _factorize(column)
            arrays[f"column{number}"] = codes
            entry["values"] = [_tag(each) for each in values]
        entries.append(entry)
    return {"levels": len(levels), "columns": entries}, arrays


def decode_frame(description: Record, arrays: Arrays) -> pd.DataFrame:
    """The inverse of `encode_frame`."""
    columns = [
        _decode(entry, arrays[f"column{number}"]).rename(_untag(entry["name"]))
        for number, entry in enumerate(description["columns"])
    ]
    levels = columns[: description["levels"]]
    columns = columns[description["levels"] :]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return pd.concat(columns, axis=1).set_axis(index)


def _factorize(column: "pd.Series[Any]") -> tuple[NDArray[Any], Any]:
    try:
        return pd.factorize(column)
    except TypeError:  # lists and the like
        return pd.factorize(column.map(str))


def _decode(entry: Record, array: NDArray[Any]) -> "pd.Series[Any]":
    if "values" not in entry:
        return pd.Series(array)
    values = pd.Series([*map(_untag, entry["values"]), None], dtype=object)
    if "ordered" in entry:
        categories = pd.Index(values[:-1].infer_objects())
        return pd.Series(pd.Categorical.from_codes(array, categories, entry["ordered"]))
    column = values.iloc[array].reset_index(drop=True)
    with suppress(TypeError, ValueError, ImportError):  # a type that this pandas lacks
        return column.astype(entry["dtype"])
    return column


def _tag(value: Any) -> Any:
    if isinstance(value, tuple):
        return {"tuple": [_tag(each) for each in value]}
    if isinstance(value, pd.Timestamp):
        return {"timestamp": value.isoformat()}
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _untag(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "tuple" in value:
        return tuple(map(_untag, value["tuple"]))
    return pd.Timestamp(value["timestamp"])
