"""Parquet and Feather, through Arrow."""

from typing import Any

import pandas as pd

from jaxprod.data.files.formats.request import Request
from jaxprod.options import import_extra


def read_columnar(kind: str, request: Request) -> pd.DataFrame:
    """Named levels of a stored index become columns, and so do folders such as `year=2011`."""
    import_extra("pyarrow", "parquet", f"Reading {kind.title()}")
    opened = import_extra("pyarrow.dataset", "parquet", kind).dataset
    dataset = opened(
        request.path, format=kind, partitioning="hive" if request.path.is_dir() else None
    )
    # An index that counts up is stored as a description, not as a column.
    stored = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
    counting = [each["name"] for each in stored if isinstance(each, dict) and each["name"]]
    names = dataset.schema.names
    wanted = request.wanted([*names, *counting], dataset.count_rows())
    read = pd.read_parquet if kind == "parquet" else pd.read_feather
    options: dict[str, Any] = {"columns": [name for name in names if name in wanted]}
    if request.path.is_dir():  # its parts' names are plain values, and no categories
        options["partitioning"] = dataset.partitioning
    # Nullable types keep every digit of integer ids that have missing values.
    frame = read(request.path, dtype_backend="numpy_nullable", **options)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    return frame.reset_index(drop=True) if request.path.is_dir() else frame
