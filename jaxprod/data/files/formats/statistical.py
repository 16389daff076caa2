"""The files of Stata, SAS, SPSS and R.

Columns keep their stored codes, not their value labels, which may repeat. The time column is the
exception if its labels are periods: codes 1, 2, 3 would hide the gaps between them.
"""

import codecs
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from jaxprod.data.checks.categories import LABELLED
from jaxprod.data.files.formats.date_formats import as_dates
from jaxprod.data.files.formats.request import Request
from jaxprod.data.grammar.names import find_column, matching_column
from jaxprod.data.panels.dates import is_period
from jaxprod.data.panels.frames import StoredColumn
from jaxprod.errors import DataError, setting
from jaxprod.options import import_extra

_STATA_ROWS, _STATA_IN_UNICODE, _XPORT_RECORD = 100_000, 118, 80


@dataclass
class _Recoded:
    """Old Stata files are in their computer's code page, and pandas reads any as Latin-1."""

    encoding: str | None
    is_guessed: bool = False

    def __call__(self, text: str) -> str:
        self.is_guessed |= self.encoding is None and not text.isascii()
        return text.encode("latin-1").decode(self.encoding or "latin-1")


def read_stata(request: Request) -> pd.DataFrame:
    """In pieces, so that unwanted columns never fill the memory."""
    options: dict[str, Any] = {"convert_categoricals": False, "convert_dates": False}
    reader: Any
    with pd.read_stata(request.path, iterator=True, **options) as reader:
        stored_names = list(reader.variable_labels())
        # pandas has no public way to the count of rows, the formats or the labels' names.
        rows, formats, label_names = (getattr(reader, a) for a in ("_nobs", "_fmtlist", "_lbllist"))
        is_old = reader._format_version < _STATA_IN_UNICODE
        recoded = _Recoded(request.encoding)
        names = list(map(recoded, stored_names)) if is_old else stored_names
        wanted = request.wanted(names, rows)
        pieces = [
            reader.read(_STATA_ROWS).set_axis(names, axis=1)[wanted]
            for _ in range(0, max(rows, 1), _STATA_ROWS)
        ]
        labels = reader.value_labels()
    frame = pd.concat(pieces, ignore_index=True)
    by_column = {name: labels.get(own, {}) for name, own in zip(names, label_names, strict=True)}
    for name in frame.select_dtypes(exclude="number").columns if is_old else ():
        frame[name] = frame[name].map({text: recoded(text) for text in frame[name].unique()})
    if (time := request.time_among(names)) is not None:
        shown, own = formats[names.index(time)], by_column[time]
        request.stored_time = StoredColumn(frame[time].copy(), shown, own)
        if request.dates:
            frame[time] = _labelled_periods(as_dates(frame[time], "stata", shown), own)
    for part in map(partial(find_column, columns=names), request.time if time is None else ()):
        frame[part] = _labelled_periods(frame[part], by_column[part])
    if recoded.is_guessed:
        request.doubts.append(
            f"{request.name!r} is of Stata 13 or earlier, and its text is read as Latin-1. If "
            f"names look wrong, pass their code page, such as {setting('encoding', 'cp1250')}."
        )
    return _with_categories_marked(frame, by_column)


def read_with_readstat(function: str, request: Request) -> pd.DataFrame:
    """A SAS or SPSS file. Values that it declares missing are."""
    read = getattr(import_extra("pyreadstat", "formats", "Reading SAS and SPSS files"), function)
    if function == "read_xport" and request.path.stat().st_size % _XPORT_RECORD:
        raise EOFError("it ends within a record")  # the format has no count of rows
    options: dict[str, Any] = {"disable_datetime_conversion": not request.dates}
    if request.encoding:  # by the name that iconv knows
        options["encoding"] = codecs.lookup(request.encoding).name.replace("_", "-")
    _, about = read(str(request.path), metadataonly=True, **options)
    wanted = request.wanted(about.column_names, about.number_rows)
    time = request.time_among(wanted) if request.dates else None
    frame, about = read(str(request.path), usecols=[n for n in wanted if n != time], **options)
    if time is not None:  # pyreadstat converts only the formats that show a whole date
        options["disable_datetime_conversion"] = True
        stored, its = read(str(request.path), usecols=[time], **options)
        package = "sas" if function in ("read_sas7bdat", "read_xport") else "spss"
        column = as_dates(stored[time], package, its.original_variable_types.get(time))
        column = _labelled_periods(column, its.variable_value_labels.get(time, {}))
        frame.insert(wanted.index(time), time, column)
    return _with_categories_marked(frame, about.variable_value_labels)


def read_r(request: Request) -> pd.DataFrame:
    """The data frame of an .rds file, or one of those in a saved workspace."""
    rdata = import_extra("rdata", "formats", "Reading R data")
    with request.path.open("rb") as file:
        workspace = file.read(2) == b"RD"
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP) | _R_CLASSES
    with warnings.catch_warnings():
        # Of classes, such as tibbles, that fall back on a parent.
        warnings.filterwarnings("ignore", module="rdata")
        parsed = rdata.parser.parse_file(request.path, extension=".rda" if workspace else ".rds")
        content = rdata.conversion.convert(
            parsed, constructors, default_encoding=request.encoding or "utf-8"
        )
    objects = content if workspace else {request.name: content}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    fitting = [
        name
        for name, each in frames.items()
        if all(matching_column(key, each.columns) is not None for key in request.keys)
    ]
    chosen = request.choose("data frame", list(frames), fitting)
    frame = frames[chosen].rename(columns=str)
    kept = _r_attributes(rdata, parsed, chosen if workspace else None, request.encoding or "utf-8")
    attributes = dict(zip(frame.columns, kept, strict=False))
    frame = frame[request.wanted(list(frame.columns))].reset_index(drop=True)
    labels = {name: _haven_labels(attributes.get(name, {})) for name in frame.columns}
    if (time := request.time_among(list(frame.columns))) is not None and request.dates:
        for package in ("stata", "sas", "spss"):
            for shown in attributes.get(time, {}).get(f"format.{package}", ()):
                frame[time] = as_dates(frame[time], package, str(shown))
        frame[time] = _labelled_periods(frame[time], labels[time])
    return _with_categories_marked(frame, labels)


def _r_attributes(rdata: Any, parsed: Any, name: str | None, encoding: str) -> list[dict[str, Any]]:
    """Each column's. haven keeps there the formats and labels of the file that it read."""
    converter = rdata.conversion.SimpleConverter({}, default_encoding=encoding)
    table = parsed.object
    while name is not None:  # a workspace is a chain of pairs
        own, rest = table.value
        found = converter.convert(table.tag) == name
        table, name = (own, None) if found else (rest, name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")
        return [converter.convert(e.attributes) if e.attributes else {} for e in table.value]


def _haven_labels(attributes: Mapping[str, Any]) -> dict[Any, str]:
    codes = attributes.get("labels")
    if not hasattr(codes, "coords"):  # rdata gives a named vector as an array with coordinates
        return {}
    assert codes is not None
    return dict(zip(codes.values.tolist(), map(str, codes[codes.dims[0]].values), strict=True))


def _with_categories_marked(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]
) -> pd.DataFrame:
    """An amount may have a label too, for a code such as "refused". A category has one for most."""
    values = {
        name: frame[name].drop_duplicates().dropna() for name in frame.columns if labels.get(name)
    }
    marked = [name for name, own in values.items() if own.isin(list(labels[name])).mean() > 0.5]
    if marked:
        frame.attrs[LABELLED] = marked
    return frame


def _labelled_periods(column: "pd.Series[Any]", labels: Mapping[Any, str]) -> "pd.Series[Any]":
    text = column.map(labels) if labels else column.iloc[:0]
    periods = [
        label.isdigit() or is_period(label) for label in map(str.strip, text.dropna().unique())
    ]
    if not (periods and all(periods)):
        return column
    if text.count() < column.count():
        raise DataError(f"Only some values of {column.name!r} have a period as label. Label all.")
    return text


def _r_moments(values: Any, attributes: Mapping[str, Any]) -> Any:
    """In the zone that R shows them in: midnight on New Year's Day may be December in UTC."""
    zone = str(next(iter(attributes.get("tzone", ())), "")) or None
    moments = pd.to_datetime(values, unit="s", utc=True)
    return (moments.tz_convert(zone) if zone else moments.round("D")).tz_localize(None)


def _r_integers(values: Any, attributes: Mapping[str, Any]) -> Any:
    """bit64 keeps long ids in the bits of doubles."""
    numbers = values.astype("=f8").view("int64")
    return pd.arrays.IntegerArray(numbers, numbers == -(2**63))


_R_CLASSES = {
    "Date": lambda values, _: pd.to_datetime(pd.array(values).astype(float), unit="D"),
    "POSIXct": _r_moments,
    "integer64": _r_integers,
}
