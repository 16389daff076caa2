"""Where a table begins and ends among the rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

import pandas as pd

from jaxprod.data.files.formats.cells import whole_where_possible
from jaxprod.data.files.formats.request import Request
from jaxprod.data.grammar.names import find_column, folded
from jaxprod.data.panels.dates import is_period, year_of
from jaxprod.errors import listing

# How far to look for the header, and for notes.
MARGIN = 200
# Rows of labels and units, between the header and the data.
BELOW_HEADER = 6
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


def count_notes(rows: Sequence[Row], header: Row, request: Request, below: str = "table") -> int:
    """How many rows at the end, or just `below` the "header", are notes, units or empty.

    The user is told of them.
    """
    names = [" ".join(name.split()) for name in header]
    keys = [names.index(find_column(key, names)) for key in request.keys]

    def is_note(row: Row) -> bool:
        located = [row[key].strip() if key < len(row) else "" for key in keys]
        if len(row) == len(header) and _filled(row) and not any(located):
            # With numbers, it is counted among the rows that have no firm.
            return below == "header" and not any(map(_is_number, row))
        numbers = sum(map(_is_number, row))
        if numbers == 0:
            return not is_period(located[-1])
        # A sentence that its commas have split, such as "Source: Orbis, 2020".
        return numbers == 1 and len(row) != len(header) and bool(_SENTENCE.fullmatch(row[0]))

    notes = list(takewhile(is_note, rows if below == "header" else reversed(rows)))
    tell_skipped(f"below the {below}", notes if below == "header" else notes[::-1], request)
    return len(notes)


def whole_header(rows: Sequence[Row], number: int, request: Request) -> tuple[list[str], range]:
    """The names, and their rows. A wide table may have periods in one and variables in the next."""
    header = list(rows[number])
    near = range(max(number - 2, 0), min(number + 2, len(rows))) if not request.time else ()
    for dated in sorted(near, key=lambda each: abs(each - number)):
        periods = _periods(_spread(rows[dated], len(header)))
        for named in sorted(
            {dated - 1, dated + 1} & {*range(len(rows))}, key=lambda e: e != number
        ):
            words = _spread(rows[named], len(header))
            counts = Counter(words[place] for place in periods)
            are_words = all(e and not _is_number(e) and not is_period(e) for e in counts)
            if are_words and sum(count > 1 for count in counts.values()) > 1:
                for place, period in periods.items():
                    header[place] = words[place] + f" {period}" * (counts[words[place]] > 1)
                return header, range(min(number, dated, named), max(number, dated, named) + 1)
    return header, range(number, number + 1)


def filled_down(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """With a key in every row, if it stands only at the top of a block, as merged cells do."""
    keys = [find_column(key, frame.columns) for key in request.keys]
    for key in keys if request.time and frame.columns.is_unique else ():
        if (blank := frame[key].isna()).mean() < 1 / 3 or frame[key].dropna().duplicated().any():
            continue
        # So do the outer levels of an index, which come before it.
        outer = [str(name) for name in frame.loc[:, :key] if frame[name][blank].isna().all()]
        filled = frame.copy()
        filled[outer] = frame[outer].ffill()
        if filled[keys].notna().all(axis=None) and not filled.duplicated(keys).any():
            request.notes.append(f"{key!r} stands only in the first of its rows, and is repeated.")
            return whole_where_possible(filled)
    return frame


def _spread(row: Row, width: int) -> list[str]:
    """A cell that was merged over several columns leaves all but the first empty."""
    cells = [*(cell.strip() for cell in row), *[""] * width][:width]
    for place in range(1, width):
        cells[place] = cells[place] or cells[place - 1]
    return cells


def _periods(row: Row) -> dict[int, str]:
    """By place. They are named by their years, if that tells them apart."""
    years = {cell: year for cell in set(row) if (year := year_of(cell))}
    are_years = len(set(years.values())) == len(years)
    return {n: str(years[e]) if are_years else e for n, e in enumerate(row) if e in years}


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def tell_skipped(where: str, rows: Sequence[Row], request: Request) -> None:
    """Leave a note of rows that are not data."""
    if texts := [repr(" ".join(row).strip()[:60]) for row in rows if _filled(row)]:
        request.notes.append(f"Skipped {where}: {listing(texts, 3)}.")


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)
