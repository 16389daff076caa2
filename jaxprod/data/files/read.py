"""Reading a panel from a file."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxprod.data.files.formats.cells import whole_where_possible
from jaxprod.data.files.formats.columnar import read_columnar
from jaxprod.data.files.formats.compression import unpacked
from jaxprod.data.files.formats.delimited import read_delimited
from jaxprod.data.files.formats.layout import filled_down
from jaxprod.data.files.formats.request import Request
from jaxprod.data.files.formats.statistical import read_r, read_stata, read_with_readstat
from jaxprod.data.files.formats.workbooks import is_plain_text, read_workbook
from jaxprod.data.files.reshape import reshaped
from jaxprod.data.grammar.names import find_column
from jaxprod.data.panels.ids import ids_from_text
from jaxprod.data.panels.keys import key_columns, total_rows, with_firm
from jaxprod.data.panels.missing import Missing, numbers_if_all, without_codes
from jaxprod.data.panels.panel import Flags, Panel
from jaxprod.errors import DataError, DataWarning, JaxprodError, OptionError, setting, warn_caller
from jaxprod.options import check_choice, variable_names
from jaxprod.writing import protect_input


class _Format(NamedTuple):
    read: Callable[[Request], pd.DataFrame]
    options: tuple[str, ...] = ()


_FORMATS = {
    suffix: each
    for suffixes, each in {
        ".csv .tsv .txt .tab .dat": _Format(read_delimited, ("encoding", "separator", "decimal")),
        ".dta": _Format(read_stata, ("encoding",)),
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
_OF_FILE = ("sheet", "encoding", "separator", "decimal")


def read_panel(
    path: str | os.PathLike[str],
    *,
    firm: str | Sequence[str],
    time: str | Sequence[str],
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
        path: The file, or a folder of Parquet files.
        firm: The column of ids, or several.
        time: The column of periods, or the year and its part; with `wide`, the name to give it.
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
    reading = {"missing": missing, "step": step, "frequency": frequency, "date_format": date_format}
    return FileRows(path, firm, time, columns, wide=wide, **options, **reading).panel()


class FileRows:
    """A file's table, before it is held to be a panel. The options are those of `read_panel`."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        firm: object,
        time: object,
        columns: str | Sequence[str] | None,
        wide: bool | str | Sequence[str] = False,
        **options: Any,
    ) -> None:
        firms, times = key_columns("firm", firm), key_columns("time", time)
        of_file = {name: options.pop(name, None) for name in _OF_FILE}
        _check(firms, times, wide, **of_file)
        variables = None if columns is None else variable_names("columns", columns, 0, None)
        if variables is not None and isinstance(options.get("missing"), Mapping):
            variables += tuple(options["missing"])
        file = _existing(path)
        protect_input(file)
        given = [name for name, value in of_file.items() if value is not None]
        if of_file["separator"] in ("tab", "\\t"):
            of_file["separator"] = "\t"
        dates = options.get("frequency") != "count"
        asked = ([], None) if wide else (times, variables)
        self._request = request = Request(file, file.name, firms, *asked, **of_file, dates=dates)
        try:
            frame = _read(request, given)
        finally:  # a guessed code page may be why a column was not found
            for doubt in request.doubts:
                warn_caller(doubt, DataWarning)
        if wide:
            frame, joined = with_firm(frame, firms)
            frame, skipped = reshaped(frame, joined, times[0], None if wide is True else wide)
            request.notes += skipped
        self.frame = frame
        self._options: dict[str, Any] = options | {"firm": firms, "time": times}
        if len(firms) == 1:
            self._drop_totals(*(find_column(each[0], frame.columns) for each in (firms, times)))

    def panel(self, rows: Flags | slice = slice(None)) -> Panel:
        """Of all the rows, or some."""
        panel = Panel(self.frame.iloc[rows], **self._options)
        panel.notes[:0] = self._request.notes
        panel._stored_time = self._request.stored_time
        return panel

    def each_alone(self) -> Panel:
        """With each row as a firm of its own, so that rows may repeat or have any period."""
        numbered = self.frame.copy()
        numbered[" row"], numbered[" once"] = np.arange(len(numbered)), 0
        return Panel(numbered, firm=" row", time=" once", missing=self._options.get("missing", ()))

    @property
    def repeated(self) -> Flags:
        """The rows whose firm and period another has too."""
        keys = [*self._options["firm"], *self._options["time"]]
        columns = [find_column(key, self.frame.columns) for key in keys]
        return self.frame.duplicated(columns, keep=False).to_numpy()

    def _drop_totals(self, firm: str, time: str) -> None:
        """So that the ids and periods are what they would be without them."""
        missing = self._options.get("missing")
        declared = (
            without_codes(self.frame, missing, [firm]) if isinstance(missing, Mapping) else None
        )
        totals, notes = total_rows(self.frame if declared is None else declared, firm, time)
        if totals.any():
            frame = self.frame[~totals].infer_objects()
            frame[firm] = ids_from_text(frame[firm])
            if not pd.api.types.is_datetime64_any_dtype(frame[time]):
                frame[time] = numbers_if_all(frame[time])
            self.frame = whole_where_possible(frame)
            self._request.notes += notes


def _check(firm: list[object], time: list[object], wide: object, **options: object) -> None:
    if not all(isinstance(name, str) for name in (*firm, *time)) or (wide and len(time) > 1):
        raise OptionError("firm and time must each name one column, or in a long table several.")
    if not isinstance(wide, bool | str | list | tuple):
        raise OptionError(f"wide must be True, False or the names of columns, not {wide!r}.")
    if not isinstance(options["sheet"], str | int | None):
        raise OptionError(f"sheet must be a name or a number, not {options['sheet']!r}.")
    check_choice("decimal", options["decimal"], (None, ".", ","))
    if options["encoding"] is not None:
        try:
            "a".encode(str(options["encoding"]))
        except (LookupError, ValueError) as error:
            name = options["encoding"]
            raise OptionError(f"There is no encoding {name!r}. Try cp1252 or utf-8.") from error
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
    if not (os.path.isfile(file) or os.path.isdir(file)):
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
            return filled_down(_FORMATS[suffix].read(request), request)
    except JaxprodError:
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        fix = "Check that the file is whole, and in the format that its name says."
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            fix = f"Pass the code page of its text, such as {setting('encoding', 'cp1252')}."
        elif request.path.is_dir():
            fix = "It is a folder, which must hold only the parts of one Parquet table."
        cause = str(error).strip() or type(error).__name__
        raise DataError(f"Cannot read {request.name!r}: {cause}. {fix}") from error
