"""Each row's productivity, as a file that merges back into the user's data."""

import io
import re
from contextlib import suppress
from pathlib import Path

import pandas as pd
from pandas.api import types

from jaxprod.errors import OptionError
from jaxprod.options import import_extra
from jaxprod.replicate.archive import write_atomically
from jaxprod.report.escaping import as_plain_text
from jaxprod.results.fit import Fit

ROW_FORMATS = (".csv", ".dta", ".parquet")


def write_rows(path: Path, fit: Fit) -> None:
    """The firm, the period, log productivity, and the same without noise if the method has that."""
    panel, columns = fit.panel, [fit.productivity()]
    with suppress(OptionError):
        columns.append(fit.productivity(residual=False).rename("productivity_without_noise"))
    frame = pd.concat([panel.frame[[panel.firm, panel.time]], *columns], axis=1)
    if not frame.columns.is_unique:
        raise OptionError("The firm or time column is named like a column of results. Rename it.")
    buffer, suffix = io.BytesIO(), path.suffix.lower()
    if suffix == ".csv":
        frame = frame.assign(**{panel.firm: frame[panel.firm].map(_as_id)})
        frame.rename(columns=as_plain_text).to_csv(buffer, index=False, lineterminator="\n")
    elif suffix == ".dta":
        _stata(frame, buffer)
    else:
        import_extra("pyarrow", "parquet", "Writing Parquet")
        frame.to_parquet(buffer, index=False)
    write_atomically(path, buffer.getvalue())


def _stata(frame: pd.DataFrame, buffer: io.BytesIO) -> None:
    """Stata has no 64-bit integer, and a double would merge ids that differ in a last digit."""
    for name in frame.columns[:2]:
        key = frame[name]
        if types.is_datetime64_dtype(key):
            continue
        if not types.is_numeric_dtype(key) or (key.abs() >= 2**53).any():
            frame = frame.assign(**{name: key.astype(object).fillna("").map(str).astype(object)})
    frame.to_stata(buffer, write_index=False, version=118)


def _as_id(value: object) -> object:
    """A negative number is no formula, and must still match the user's id."""
    return (
        value if isinstance(value, str) and re.fullmatch(r"-\d+", value) else as_plain_text(value)
    )
