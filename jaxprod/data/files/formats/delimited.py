"""CSV and its relatives.

The csv module finds the table and checks each row's length, which pandas does not do when it reads
only some columns. Then pandas parses the numbers.
"""

import csv
import math
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes
from numpy.typing import NDArray

from jaxprod.data.files.formats import layout
from jaxprod.data.files.formats.cells import interpret, may_be_grouped, whole_where_possible
from jaxprod.data.files.formats.request import Request
from jaxprod.data.grammar.names import find_column
from jaxprod.data.panels.missing import MARKERS, are_codes
from jaxprod.errors import DataError, listing, setting

# A space stands for any run of them.
_SEPARATORS = (",", ";", "\t", "|", " ")
# Both code pages give each byte a letter of its own, so ids stay apart whatever the true one.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_JUDGED_BYTES, _LONGEST_LINE = 2**26, 2**22
_JUDGED_ROWS, _MOST_FIELDS = 20_000, 100_000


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
            next(_records(islice(iter(file.readline, ""), self.skipped, None), self.separator))
            frame = pd.read_csv(
                file,
                sep=r"\s+" if self.separator == " " else self.separator,
                header=None,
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
    table = _find_table(request, _encoding(request))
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
    # Nor can its number tell the code 10.10 from 10.1.
    head = others.drop(columns=unsure).select_dtypes("number").head(_JUDGED_ROWS)
    if repeating := [n for n in positions if n in head and 1 < 2 * head[n].nunique() <= len(head)]:
        texts = table.parse(repeating, repeating, kept)
        codes = [n for n in repeating if are_codes(texts[n])]
        frame[codes] = texts[codes]
    points = others.drop(columns=unsure).select_dtypes("float")
    frame.columns = pd.Index([names[position] for position in positions])
    return interpret(frame, request, usual, has_points=bool((points % 1 > 0).any(axis=None)))


def _encoding(request: Request) -> str:
    """The one that the file declares, the user's, or else the one that fits."""
    with request.path.open("rb") as file:
        head = file.read(_JUDGED_BYTES)
    head = head[: head.rfind(b"\n")] if len(head) == _JUDGED_BYTES else head
    found = from_bytes(head, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    assert found is not None  # any bytes are Latin-1
    if found.bom:
        return found.encoding.replace("utf_8", "utf_8_sig")
    if request.encoding is None and not found.encoding.startswith("utf"):
        request.doubts.append(
            f"{request.name!r} is not UTF-8, and is read as {found.encoding}. That changes no "
            f"number. If names look wrong, pass their code page, such as "
            f"{setting('encoding', 'cp1250')}."
        )
    return request.encoding or found.encoding


def _lines(request: Request, encoding: str) -> Iterator[str]:
    with request.path.open(encoding=encoding) as file:
        while line := file.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise DataError(
                    f"A line of {request.name!r} is beyond the limit of {_LONGEST_LINE:,} "
                    "characters. Check the file, or export fewer columns."
                )
            yield line


def _records(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_table(request: Request, encoding: str) -> _Table:
    lines, size = [], 0
    for line in islice(_lines(request, encoding), layout.MARGIN):
        if (size := size + len(line)) > _LONGEST_LINE:
            break
        lines.append(line)
    if "\0" in "".join(lines)[:4096]:
        raise DataError(
            f"{request.name!r} is not text, since it holds NUL characters. Give it the suffix of "
            "its format, or remove them."
        )
    if not "".join(lines).strip():
        raise DataError(f"Cannot read {request.name!r}: it is empty. Check the export.")
    guesses = []
    for separator in [request.separator] if request.separator else _SEPARATORS:
        # Each line starts afresh, so that a stray quote in a title cannot swallow the header.
        rows = [_first_record(lines[number:], separator) for number in range(len(lines))]
        if max(map(len, rows)) > _MOST_FIELDS:
            raise DataError(
                f"{request.name!r} has over {_MOST_FIELDS:,} fields in a line. Export fewer."
            )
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
    header, taken = layout.whole_header(rows, number, request)
    layout.tell_skipped("above the header", [[line] for line in lines[: taken.start]], request)
    if _has_row_names(header, [row for row in rows[taken.stop :] if row]):
        request.notes.append("Each row begins with a row name, as R writes it, which is skipped.")
        header.insert(0, "")
    return _Table(request, encoding, separator, taken.stop - 1, header)


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R gives them no place in the header."""
    are_longer = all(len(row) == len(header) + 1 for row in rows) and any(e[-1] for e in rows)
    return are_longer and len({row[0] for row in rows}) == len(rows) > 1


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
    records = _numbered(table)
    first = list(islice(records, layout.BELOW_HEADER))
    notes = layout.count_notes([row for _, row in first], table.header, request, "header")
    first[:notes] = [(line, []) for line, _ in first[:notes]]
    for line, row in chain(first, records):
        blank = len(row) != width and not "".join(row).strip()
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
    lines = islice(_lines(table.request, table.encoding), table.skipped, None)
    records = _records(lines, table.separator)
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
