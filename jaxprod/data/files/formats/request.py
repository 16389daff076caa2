"""What a reader is asked for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxprod.data.grammar.lists import columns_in
from jaxprod.data.grammar.names import find_column, matching_column
from jaxprod.data.panels.frames import StoredColumn
from jaxprod.errors import DataError, setting
from jaxprod.machine import require_room


@dataclass
class Request:
    """A file, the options of `read_panel`, and what the reader has to tell the user."""

    path: Path  # decompressed
    name: str  # as the user knows it
    firm: Sequence[str]
    time: Sequence[str]  # none if years are in the columns
    variables: Sequence[str] | None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: bool = True  # whether a time column that is displayed as dates becomes dates
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    stored_time: StoredColumn | None = None

    @property
    def keys(self) -> list[str]:
        """The columns that the table must have."""
        return [*self.firm, *self.time]

    def wanted(self, names: Sequence[Hashable], rows: int | None = None) -> list[Any]:
        """Which of a file's columns to read, if that many `rows` of them can be held."""
        needed = {find_column(key, names) for key in self.keys}
        needed.update(names if self.variables is None else ())
        needed.update(name for text in self.variables or () for name in columns_in(text, names))
        what = f"{rows or 0:,} rows of {len(needed):,} columns of {self.name!r}"
        require_room(8 * (rows or 0) * len(needed), what, "Name fewer columns, or split the file.")
        return [name for name in names if name in needed]

    def time_among(self, names: Sequence[Hashable]) -> Any:
        """The time column's own name; None unless there is one alone."""
        return matching_column(self.time[0], names) if len(self.time) == 1 else None

    def choose(self, kind: str, tables: Sequence[str], fitting: Sequence[str]) -> str:
        """Of a file's `tables`, the one asked for, or else the only one that has the keys."""
        if isinstance(self.sheet, int) and self.sheet not in range(len(tables)):
            raise DataError(f"The {kind}s of {self.name!r} count from 0 to {len(tables) - 1}.")
        if isinstance(self.sheet, int):
            return tables[self.sheet]
        if self.sheet is not None:
            return find_column(self.sheet, tables, kind)
        if len(fitting) > 1:
            raise DataError(
                f"Several {kind}s of {self.name!r} could be the panel: {', '.join(fitting)}. "
                f"Choose one with {setting('sheet', fitting[0])}."
            )
        if not tables:
            raise DataError(f"{self.name!r} holds no {kind}. Check the file.")
        return (fitting or tables)[0]
