"""Reading a panel from a file."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxprod.data.formats.columnar import read_columnar
from jaxprod.data.formats.compression import unpacked
from jaxprod.data.formats.decoding import check_encoding
from jaxprod.data.formats.delimited import read_delimited
from jaxprod.data.formats.request import Request
from jaxprod.data.formats.statistical import read_r, read_stata, read_with_readstat
from jaxprod.data.formats.workbooks import is_plain_text, read_workbook
from jaxprod.data.missing import Missing
from jaxprod.data.panel import Panel
from jaxprod.data.reshape import reshaped
from jaxprod.errors import DataError, DataWarning, JaxprodError, OptionError, warn_caller
from jaxprod.options import check_choice, variable_names
from jaxprod.writing import protect_input


class _Format(NamedTuple):
    read: Callable[[Request], pd.DataFrame]
    options: tuple[str, ...] = ()


_FORMATS = {
    suffix: each
    for suffixes, each in {
        ".csv .tsv .txt .tab .dat": _Format(read_delimited, ("encoding", "separator", "decimal")),
        ".dta": _Format(read_stata),
        ".xlsx .xlsm .xlsb .xls .ods": _Format(read_workbook, ("sheet", "decimal")),
        ".sas7bdat": _Format(partial(read_with_readstat, "read_sas7bdat"), ("encoding",)),
        ".xpt": _Format(partial(read_with_readstat, "read_xport"), ("encoding",)),
        ".sav .zsav": _Format(partial(read_with_readstat, "read_sav"), ("encoding",)),
        ".por": _Format(partial(read_with_readstat, "read_por")),
        ".parquet .pq": _Format(partial(read_columnar, "parquet")),
        ".feather .arrow": _Format(partial(read_columnar, "feather")),
        ".rds .rda .rdata": _Format(read_r, ("sheet", "encoding")),
    }.items()
    for suffix in suffixes.split()
}


def read_panel(
    path: str | os.PathLike[str],
    *,
    firm: str,
    time: str,
    columns: str | Sequence[str] | None = None,
    missing: Missing = (),
    step: int = 1,
    frequency: str | None = None,
    date_format: str | None = None,
    wide: bool | str | Sequence[str] = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Panel:
    """Read a text, Excel, Stata, SAS, SPSS, Parquet, Feather or R file, compressed or not.

    The suffix gives the format. What a file leaves in doubt is refused or warned of, with the
    option that settles it.

    Args:
        path: The file.
        firm: The column of ids.
        time: The column of periods; with `wide`, the name to give it.
        columns: The other columns or variable expressions to read; by default all.
        missing: As for `Panel`, like the next three.
        step: The distance between consecutive periods.
        frequency: What a period is, for dates.
        date_format: How dates are written.
        wide: True if years are in the column names. If each row holds one variable, the column
            that says which, or a list of them. See `to_long`.
        sheet: A workbook's sheet or an R workspace's data frame, by name or counted from 0.
        encoding: The code page of text that does not declare one.
        separator: The character between a text file's fields.
        decimal: "." or ",", for columns that could be read either way.
    """
    options = {"sheet": sheet, "encoding": encoding, "separator": separator, "decimal": decimal}
    _check(firm, time, wide, **options)
    variables = None if columns is None else variable_names("columns", columns, 0, None)
    if variables is not None and isinstance(missing, Mapping):
        variables += tuple(missing)
    file = _existing(path)
    protect_input(file)
    request = Request(
        file,
        file.name,
        firm,
        None if wide else time,
        None if wide else variables,
        sheet,
        encoding,
        "\t" if separator in ("tab", "\\t") else separator,
        decimal,
        dates=frequency != "count",
    )
    try:
        frame = _read(request, [name for name, value in options.items() if value is not None])
    finally:  # a guessed code page may be why a column was not found
        for doubt in request.doubts:
            warn_caller(doubt, DataWarning)
    if wide:
        frame, skipped = reshaped(frame, firm, time, None if wide is True else wide)
        request.notes += skipped
    panel = Panel(
        frame,
        firm=firm,
        time=time,
        missing=missing,
        step=step,
        frequency=frequency,
        date_format=date_format,
    )
    panel.notes[:0] = request.notes
    return panel


def _check(firm: object, time: object, wide: object, **options: object) -> None:
    if not (isinstance(firm, str) and isinstance(time, str)):
        raise OptionError("firm and time must each name one column.")
    if not isinstance(wide, bool | str | list | tuple):
        raise OptionError(f"wide must be True, False or the names of columns, not {wide!r}.")
    if not isinstance(options["sheet"], str | int | None):
        raise OptionError(f"sheet must be a name or a number, not {options['sheet']!r}.")
    check_choice("decimal", options["decimal"], (None, ".", ","))
    if options["encoding"] is not None:
        check_encoding(options["encoding"])
    mark = options["separator"]
    if mark not in (None, "tab", "\\t") and not (
        isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n'
    ):
        raise OptionError(f"separator must be one ASCII character, or 'tab', not {mark!r}.")


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"read_panel takes a path, not {type(path).__name__}. For a table, use Panel."
        )
    file = Path(os.path.expanduser(path))
    if not os.path.isfile(file):
        raise DataError(f"There is no file {str(path)!r}. Check the path.")
    return file


def _read(request: Request, given: list[str]) -> pd.DataFrame:
    try:
        with unpacked(request.path, _FORMATS) as (request.path, suffix):
            if suffix not in _FORMATS:
                raise DataError(
                    f"Cannot tell the format of {request.name!r}. Its name must end in one of "
                    f"{', '.join(_FORMATS)}; or load it with pandas and pass the frame to Panel."
                )
            if _FORMATS[suffix].read is read_workbook and is_plain_text(request):
                request.notes.append(f"{request.name!r} is text, not a workbook, and is read so.")
                suffix = ".txt"
            if unused := [name for name in given if name not in _FORMATS[suffix].options]:
                raise OptionError(f"A {suffix} file has no use for {unused[0]}. Leave it out.")
            return _FORMATS[suffix].read(request)
    except JaxprodError:
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        raise DataError(
            f"Cannot read {request.name!r}: {str(error).strip() or type(error).__name__}. "
            "Check that the file is whole, and in the format that its name says."
        ) from error
