"""Excel and OpenDocument workbooks, through calamine."""

import re
from contextlib import suppress
from typing import Any

import pandas as pd

from jaxprod.data.files.formats import layout
from jaxprod.data.files.formats.cells import interpret, whole_where_possible
from jaxprod.data.files.formats.formulas import uncalculated
from jaxprod.data.files.formats.request import Request
from jaxprod.data.grammar.names import find_column
from jaxprod.errors import DataError
from jaxprod.options import import_extra

# The first bytes of a zip archive, of Excel's older container, and of its oldest records.
_WORKBOOKS = (
    b"PK",
    b"\xd0\xcf\x11\xe0",
    b"\x09\x00\x04",
    b"\x09\x02\x06",
    b"\x09\x04\x06",
    b"\x09\x08",
)


def is_plain_text(request: Request) -> bool:
    """Excel opens text that is named like a workbook, so many programs write such files."""
    with request.path.open("rb") as file:
        head = file.read(4096)
    if not head or head.startswith(_WORKBOOKS):
        return False
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    if text.startswith((b"<", b"mime-version")):
        raise DataError(
            f"{request.name!r} is HTML or XML text, not a workbook. Open it in a spreadsheet "
            "program, and save it as .xlsx or .csv."
        )
    return not re.search(rb"[\x01-\x08\x0e-\x19]", text)


def read_workbook(request: Request) -> pd.DataFrame:
    """The sheet that holds the panel."""
    calamine = import_extra("python_calamine", "formats", "Reading a workbook")
    with request.path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    try:
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=True) for name in names}
    except calamine.MergedCellsNotSupported:  # OpenDocument's are left to `filled_down`
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
    tops = {name: _texts(each.to_python(nrows=layout.MARGIN)) for name, each in sheets.items()}
    named = {name: layout.named_header(rows, request) for name, rows in tops.items()}
    filled = [name for name in sheets if tops[name] or request.sheet is not None]
    sheet = request.choose("sheet", filled, [name for name in filled if named[name] is not None])
    if not tops[sheet]:
        raise DataError(f"The sheet {sheet!r} of {request.name!r} is empty. Choose another.")
    if (first := named[sheet]) is None:
        first = layout.likely_header(tops[sheet])
    header, taken = layout.whole_header(tops[sheet], first, request)
    layout.tell_skipped("above the header", tops[sheet][: taken.start], request)

    names = [" ".join(name.split()) for name in header]
    wanted = set(request.wanted(names))
    cells = _cells(sheets[sheet], taken.stop, request)
    rows = [row for row in cells[taken.stop :] if any(cell != "" for cell in row)]
    del rows[: layout.count_notes(_texts(rows[: layout.BELOW_HEADER]), header, request, "header")]
    del rows[len(rows) - layout.count_notes(_texts(rows[-layout.MARGIN :]), header, request) :]
    ids = [find_column(name, names) for name in request.firm]
    columns = [
        pd.Series(
            [_text(row[n]) if name in ids else None if row[n] == "" else row[n] for row in rows],
            name=name,
            dtype=object,
        )
        for n, name in enumerate(names)
        if name in wanted
    ]
    frame = whole_where_possible(pd.concat(columns, axis=1).infer_objects())
    return interpret(frame, request, usual=None)


def _cells(sheet: Any, first: int, request: Request) -> list[list[Any]]:
    """From the row `first` on, a merged cell is in each of its rows. A bare formula is text."""
    cells: list[list[Any]] = sheet.to_python()
    top, left = sheet.start
    width = len(cells[0])
    for (row, column), formula in uncalculated(request.path, sheet.name).items():
        if 0 <= row - top < len(cells) and 0 <= column - left < width:
            cells[row - top][column - left] = formula
    with suppress(import_extra("python_calamine", "formats", "").MergedCellsNotSupported):
        for (row, column), (last, _) in sheet.merged_cell_ranges:
            if row - top >= first and 0 <= column - left < width:
                for below in cells[row - top + 1 : last - top + 1]:
                    below[column - left] = cells[row - top][column - left]
    return cells


def _texts(rows: list[list[Any]]) -> list[list[str]]:
    return [[_text(cell) for cell in row] for row in rows]


def _text(cell: Any) -> str:
    """A sheet stores every number as a float, with 15 digits: a longer id shows as rounded."""
    if isinstance(cell, int | float) and cell % 1 == 0:
        return str(int(cell)) if abs(cell) < 1e15 else f"{cell:.14E}"
    return str(cell)
