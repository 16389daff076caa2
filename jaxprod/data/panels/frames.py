"""Tables of any library as pandas frames."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxprod.data.grammar.names import matching_column
from jaxprod.errors import DataError
from jaxprod.options import import_extra


def to_frame(table: object, keys: Collection[str]) -> pd.DataFrame:
    """A pandas frame. Any of `keys` that is a level of its index becomes a column too."""
    if not isinstance(table, pd.DataFrame):
        return _from_arrow(table)
    levels = [name for name in table.index.names if name is not None]
    for key in keys:
        level = matching_column(key, levels)
        if level is not None and matching_column(key, table.columns) is None:
            table = table.copy(deep=False)
            table.insert(0, level, table.index.get_level_values(level))
    return table


def _from_arrow(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series) or not hasattr(table, "__arrow_c_stream__"):
        raise DataError(
            f"Panel takes a pandas DataFrame, or a Polars or Arrow table, not "
            f"{type(table).__name__}. To read a file, use read_panel; collect a lazy frame first."
        )
    arrow = import_extra("pyarrow", "parquet", "A Polars or Arrow table")
    # Nullable types keep every digit of integer ids that have missing values.
    nullable = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    try:
        return arrow.table(table).to_pandas(types_mapper=nullable.get, ignore_metadata=True)
    except arrow.ArrowException as error:
        raise DataError(f"Cannot convert the table: {error}. Keep only plain columns.") from error


class StoredColumn(NamedTuple):
    """A column as Stata stores and shows it. A file that merges back must have the same."""

    values: "pd.Series[Any]"
    shown: str
    labels: Mapping[Any, str]
