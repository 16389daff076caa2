"""Each row's productivity, as a file that merges back into the user's data."""

import io
import re
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import types
from pandas.io.stata import StataWriterUTF8  # type: ignore[attr-defined]

from jaxprod.data.panels.frames import StoredColumn
from jaxprod.data.panels.panel import Panel
from jaxprod.errors import DataWarning, OptionError, warn_caller
from jaxprod.options import import_extra
from jaxprod.report.escaping import as_plain_text
from jaxprod.results.fit import Fit
from jaxprod.results.fitted import Rows
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.sealing import Public, rules
from jaxprod.writing import Kind, Output

_FORMATS = (".csv", ".dta", ".parquet")
_BESIDE = re.compile("productivity_without_noise|(elasticity|cell)_.*|status|doubtful|fallback")


@cache
def productivity_file(keys: int) -> Kind:
    """That of a panel whose firm and period take so many columns."""
    name = "a file of productivity that jaxprod wrote"
    return Kind(name, _FORMATS, partial(_has, keys, ["productivity"]))


@cache
def markups_file(keys: int) -> Kind:
    """Likewise."""
    name = "a file of markups that jaxprod wrote"
    return Kind(name, _FORMATS, partial(_has, keys, ["markup", "productivity"]))


def columns_of(path: Path) -> list[str]:
    """The header of a table in one of the formats that are written."""
    suffix = path.suffix.lower()
    if suffix == ".dta":
        with pd.read_stata(path, iterator=True) as reader:
            return list(reader.variable_labels())
    if suffix == ".parquet":
        return list(import_extra("pyarrow.parquet", "parquet", "Parquet").read_schema(path).names)
    return list(pd.read_csv(path, nrows=0).columns)


def _has(keys: int, results: list[str], path: Path) -> bool:
    """Whether a table has the ids, then these `results`, and nothing that a user has added."""
    names = columns_of(path)[keys:]
    first, others = names[: len(results)], names[len(results) :]
    return first == results and all(map(_BESIDE.fullmatch, others))


def rows_of(
    fit: Fit | GroupedFit, rows: Rows = "sample", other: Panel | None = None
) -> pd.DataFrame:
    """The firm, the period, log productivity, and the same without noise if the method has that.

    A grouped fit adds each row's elasticities and cell. An `other` panel gets what `predict` gives.
    """
    panel = other or fit.panel
    columns = list[pd.DataFrame | pd.Series]()
    if other is not None and isinstance(fit, Fit):
        predicted = fit.predict(other)
        columns += [predicted.pop("productivity"), predicted.add_prefix("elasticity_")]
    else:
        columns.append(fit.productivity(rows=rows))
        with suppress(OptionError):
            columns.append(fit.productivity(residual=False).rename("productivity_without_noise"))
    if isinstance(fit, GroupedFit):
        columns += [fit.elasticities(rows=rows).add_prefix("elasticity_"), fit.row_cells()]
    elif fit.doubts:
        columns.append(pd.Series(True, panel.frame.index, name="doubtful"))
    frame = pd.concat([panel.frame[panel._keys], *columns], axis=1)
    if not frame.columns.is_unique:
        raise OptionError("The firm or time column is named like a column of results. Rename it.")
    return frame


def write_rows(output: Output, frame: pd.DataFrame, time: StoredColumn | None = None) -> None:
    """Write the table that `rows_of` gave to a file. Stata's gets any `time` as it was stored."""
    path = output.path
    if rules():
        warn_caller(
            Public(f"{path.name} holds single firms. It must stay in the lab."), DataWarning
        )
    buffer = io.BytesIO()
    suffix = path.suffix.lower()
    if suffix == ".csv":
        words = [name for name in frame.columns if not types.is_numeric_dtype(frame[name])]
        frame = frame.assign(**{name: frame[name].map(_as_id) for name in words})
        frame.rename(columns=as_plain_text).to_csv(buffer, index=False, lineterminator="\n")
    elif suffix == ".dta":
        _stata(frame, buffer, time)
    else:
        import_extra("pyarrow", "parquet", "Writing Parquet")
        frame.to_parquet(buffer, index=False)
    output.write(buffer.getvalue())


def _stata(frame: pd.DataFrame, buffer: io.BytesIO, time: StoredColumn | None) -> None:
    """Stata has no 64-bit integer, and a double would merge ids that differ in a last digit."""
    if time is not None:
        frame = frame.assign(**{str(time.values.name): time.values})
    days: dict[Any, Any] = {}
    for name, column in frame.items():
        if types.is_bool_dtype(column):
            frame = frame.assign(**{str(name): column.astype("Int8")})
        elif types.is_datetime64_dtype(column):
            days[name] = "td" if column.equals(column.dt.normalize()) else "tc"
        elif not types.is_numeric_dtype(column) or (column.abs() >= 2**53).any():
            words = column.astype(object).map(str).astype(object).where(column.notna(), "")
            frame = frame.assign(**{str(name): words})
    # An input may be an expression, which Stata takes for no name.
    inputs = [name for name in frame.columns[2:] if name.startswith("elasticity_")]
    names = {name: re.sub(r"\W+", "_", name).strip("_")[:32] for name in inputs}
    if len(set(names.values())) == len(names):
        frame = frame.rename(columns=names)
    labels: Any = {time.values.name: dict(time.labels)} if time and time.labels else None
    writer: Any = StataWriterUTF8(buffer, frame, days, False, version=118, value_labels=labels)
    if time is not None:
        writer.fmtlist[list(frame.columns).index(str(time.values.name))] = time.shown
    writer.write_file()


def _as_id(value: object) -> object:
    """A negative number is no formula, and must still match the user's id."""
    return (
        value if isinstance(value, str) and re.fullmatch(r"-\d+", value) else as_plain_text(value)
    )
