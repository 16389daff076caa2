"""Where a table begins and ends among the rows of a text file or a sheet."""

import re
from collections.abc import Sequence

from jaxprod.data.dates import is_period
from jaxprod.data.formats.request import Request
from jaxprod.data.names import find_column, folded
from jaxprod.errors import listing

# How far to look for the header, and for notes.
MARGIN = 200
_NUMBER = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,'eE\s]*")
_SENTENCE = re.compile(r".*[^\W\d].*[ :].*", re.DOTALL)

Row = Sequence[str]


def named_header(rows: Sequence[Row], request: Request) -> int | None:
    """The fullest row that names the firm and time columns."""
    keys = {folded(key) for key in request.keys}
    naming = [number for number, row in enumerate(rows) if keys <= set(map(folded, row))]
    return max(naming, key=lambda number: _filled(rows[number]), default=None)


def likely_header(rows: Sequence[Row]) -> int:
    """The first of the fullest rows, whose names a message can offer."""
    return max(range(len(rows)), key=lambda number: _filled(rows[number]))


def count_notes(last: Sequence[Row], header: Row, request: Request, below: str = "table") -> int:
    """How many of the `last` rows are notes, units or empty. The user is told of them."""
    names = [name.strip() for name in header]
    keys = [names.index(find_column(key, names)) for key in request.keys]

    def is_note(row: Row) -> bool:
        located = [row[key].strip() if key < len(row) else "" for key in keys]
        if len(row) == len(header) and _filled(row) and not any(located):
            return False  # it is counted among the rows that have no firm
        numbers = sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in row)
        if numbers == 0:
            return not is_period(located[-1])
        # A sentence that its commas have split, such as "Source: Orbis, 2020".
        return numbers == 1 and len(row) != len(header) and bool(_SENTENCE.fullmatch(row[0]))

    count = next((n for n, row in enumerate(reversed(last)) if not is_note(row)), len(last))
    tell_skipped(f"below the {below}", last[len(last) - count :], request)
    return count


def tell_skipped(where: str, rows: Sequence[Row], request: Request) -> None:
    """Leave a note of rows that are not data."""
    if texts := [repr(" ".join(row).strip()[:60]) for row in rows if _filled(row)]:
        request.notes.append(f"Skipped {where}: {listing(texts, 3)}.")


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)
