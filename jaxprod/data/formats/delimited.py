"""CSV and its relatives.

The csv module finds the table and checks each row's length, which pandas does not do when it reads
only some columns. Then pandas parses the numbers.
"""

import csv
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxprod.data.formats import layout
from jaxprod.data.formats.cells import interpret, may_be_grouped, whole_where_possible
from jaxprod.data.formats.decoding import encoding_of
from jaxprod.data.formats.request import Request
from jaxprod.data.missing import MARKERS
from jaxprod.data.names import find_column
from jaxprod.errors import DataError, listing, setting

# A space stands for any run of them.
_SEPARATORS = (",", ";", "\t", "|", " ")


@dataclass
class _Table:
    """Where the header is, and how its rows are split."""

    request: Request
    encoding: str
    separator: str
    skipped: int  # lines above the header
    header: list[str]

    def parse(
        self, positions: list[int], as_text: list[int], kept: NDArray[np.bool_]
    ) -> pd.DataFrame:
        """Some columns, named by position, of the rows that are `kept`."""
        with self.request.path.open(encoding=self.encoding) as file:
            for _ in range(self.skipped):
                file.readline()
            frame = pd.read_csv(
                file,
                sep=r"\s+" if self.separator == " " else self.separator,
                header=0,
                names=range(len(self.header)),
                usecols=positions,
                dtype=dict.fromkeys(as_text, str),
                nrows=len(kept),
                na_values=list(MARKERS),
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
        return frame if kept.all() else whole_where_possible(frame[kept].reset_index(drop=True))


def read_delimited(request: Request) -> pd.DataFrame:
    """The table in a text file."""
    table = _find_table(request, encoding_of(request))
    names = [name.strip() for name in table.header]
    wanted = set(request.wanted(names))
    positions = [position for position, name in enumerate(names) if name in wanted]
    kept = _data_rows(table)
    request.wanted(names, len(kept))
    keys = {find_column(key, names) for key in request.keys}
    frame = table.parse(positions, [each for each in positions if names[each] in keys], kept)

    # Only its text can show whether 1.200 stood for twelve hundred.
    usual = "." if table.separator == "," else None
    others = frame.drop(columns=[each for each in positions if names[each] in keys])
    foreign = (
        request.decimal == ","
        or not usual
        or not others.select_dtypes(exclude=["number", "bool"]).empty
    )
    if unsure := [n for n in positions if foreign and n in others and may_be_grouped(others[n])]:
        frame[unsure] = table.parse(unsure, unsure, kept)
    points = others.drop(columns=unsure).select_dtypes("float")
    frame.columns = pd.Index([names[position] for position in positions])
    return interpret(frame, request, usual, has_points=bool((points % 1 > 0).any(axis=None)))


def _records(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_table(request: Request, encoding: str) -> _Table:
    with request.path.open(encoding=encoding) as file:
        lines = list(islice(file, layout.MARGIN))
    if not "".join(lines).strip():
        raise DataError(f"Cannot read {request.name!r}: it is empty. Check the export.")
    guesses = []
    for separator in [request.separator] if request.separator else _SEPARATORS:
        # Each line starts afresh, so that a stray quote in a title cannot swallow the header.
        rows = [_first_record(lines[number:], separator) for number in range(len(lines))]
        named = layout.named_header(rows, request)
        number = layout.likely_header(rows) if named is None else named
        rank = named is not None, separator != " ", len(rows[number])
        guesses.append((rank if rank[2] > 1 else (False,), separator, number, rows))
    _, separator, number, rows = max(guesses, key=lambda guess: guess[0])
    if len(rows[number]) < 2:
        raise DataError(
            f"Cannot find the columns of {request.name!r} in {lines[number].strip()[:80]!r}. Pass "
            f"the character between them, such as {setting('separator', ':')}."
        )
    layout.tell_skipped("above the header", [[line] for line in lines[:number]], request)
    return _Table(request, encoding, separator, number, rows[number])


def _first_record(lines: list[str], separator: str) -> list[str]:
    with suppress(csv.Error):
        return next(_records(lines, separator))
    return []


def _data_rows(table: _Table) -> NDArray[np.bool_]:
    """For each record from the header to the table's end, whether it holds anything."""
    request = table.request
    width = len(table.header)
    widths = array("i")
    lines = array("q")
    last = deque[list[str]](maxlen=layout.MARGIN)
    overflowing = []
    for line, row in _numbered(table):
        blank = len(row) != width and not "".join(row).strip()
        if not widths and layout.count_notes([row], table.header, request, "header"):
            blank, row = True, []
        if len(row) > width and "".join(row[width:]).strip():
            overflowing.append(len(widths))
        widths.append(0 if blank else len(row))
        lines.append(line)
        last.append(row)
    count = len(widths) - layout.count_notes(list(last), table.header, request)
    found = np.array(widths)[:count]
    numbers = np.array(lines)[:count]

    # A separator may end every row. If it ends only some, their cells have probably slipped.
    long = (found > width) & (len(np.unique(found[found > 0])) > 1)
    long[[each for each in overflowing if each < count]] = True
    if long.any():
        raise DataError(
            f"{request.name!r} has more fields than its {width} column names in line "
            f"{listing(numbers[long][:5].tolist(), total=int(long.sum()))}. Name every column, and "
            f"quote any value that contains {table.separator!r}."
        )
    if (short := (found > 0) & (found < width - _unnamed_at_end(table.header))).any():
        request.doubts.append(
            f"{request.name!r} has fewer fields than its {width} column names in line "
            f"{listing(numbers[short][:5].tolist(), total=int(short.sum()))}. The last columns are "
            "taken as missing there. Check that nothing was cut off or has slipped."
        )
    return found > 0


def _numbered(table: _Table) -> Iterator[tuple[int, list[str]]]:
    """Each record below the header, and the line on which it begins."""
    with table.request.path.open(encoding=table.encoding) as file:
        records = _records(islice(file, table.skipped, None), table.separator)
        next(records)
        ended = records.line_num
        with suppress(csv.Error):
            for row in records:
                if records.line_num > ended + 1 and _swallows_rows(row, table):
                    break
                yield table.skipped + ended + 1, row
                ended = records.line_num
            else:
                return
    raise DataError(
        f"A quote that opens in line {table.skipped + ended + 1} of {table.request.name!r} is not "
        "closed. Remove it, or close it."
    )


def _swallows_rows(row: list[str], table: _Table) -> bool:
    least = max(len(table.header) - 1, 2)
    return any("\n" in cell and cell.count(table.separator) >= least for cell in row)


def _unnamed_at_end(header: list[str]) -> int:
    return next(number for number, name in enumerate(reversed(header)) if name.strip())
