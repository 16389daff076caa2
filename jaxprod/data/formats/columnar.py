"""Parquet and Feather, through Arrow."""

import pandas as pd

from jaxprod.data.formats.request import Request
from jaxprod.options import import_extra


def read_columnar(kind: str, request: Request) -> pd.DataFrame:
    """Named levels of a stored index become columns."""
    import_extra("pyarrow", "parquet", f"Reading {kind.title()}")
    dataset = import_extra("pyarrow.dataset", "parquet", kind).dataset(request.path, format=kind)
    # An index that counts up is stored as a description, not as a column.
    stored = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
    counting = [each["name"] for each in stored if isinstance(each, dict) and each["name"]]
    names = dataset.schema.names
    wanted = request.wanted([*names, *counting], dataset.count_rows())
    read = pd.read_parquet if kind == "parquet" else pd.read_feather
    # Nullable types keep every digit of integer ids that have missing values.
    frame = read(
        request.path, columns=[n for n in names if n in wanted], dtype_backend="numpy_nullable"
    )
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame
