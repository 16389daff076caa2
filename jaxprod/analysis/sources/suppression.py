"""Which lines of a table by group and period the disclosure mode leaves out.

The table is a grid with a last row for all groups and a last column for all periods. A line that
fails the rules is suppressed, and so are others until no total gives it away.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxprod.data.disclosure.backing import Backing
from jaxprod.data.panels.grouping import places_of
from jaxprod.data.panels.panel import Flags, Floats, Indices
from jaxprod.sealing import Rules

# (groups + 1) x (periods + 1) of `Backing`.
Grid = list[list[Backing]]
_COMPLEMENT = "would give another line away"


def grid_of(
    shape: tuple[int, int], group: Indices, period: Indices, firm: Indices, size: Floats
) -> Grid:
    """From rows. The shape is that of the groups and periods, without their totals."""
    groups, periods = shape
    rows = places_of(np.append(group * periods + period, groups * periods))[:-1]
    inner = [Backing.of(firm[own], size[own]) for own in rows]
    grid = [inner[first : first + periods] for first in range(0, len(inner), periods)]
    grid.append([Backing.together(column) for column in zip(*grid, strict=True)])
    return [[*row, Backing.together(row)] for row in grid]


def verdicts(grids: Sequence[Grid], published: Flags, rules: Rules) -> NDArray[np.object_]:
    """For each line, why it is left out; empty if it is not.

    Each grid is a set of firms that the lines rest on, such as all of them or the entrants.
    """
    found = np.full(published.shape, "", object)
    for grid in grids:
        faults = np.array([[each.fault(rules) for each in row] for row in grid], object)
        found = np.where(found == "", faults, found)
    firms = np.array([[len(each.firms) for each in row] for row in grids[0]])
    # A line without firms is known to be zero, and can cover for no other.
    unsafe = found != ""
    hidden = unsafe | (~published & (firms > 0))
    while more := _for_totals(grids, hidden, firms, rules) or _for_chains(unsafe, hidden, firms):
        hidden[more] = True
        found[more] = _COMPLEMENT
    return found


def _lines(shape: tuple[int, ...]) -> Iterator[tuple[Indices, Indices]]:
    """Each row and each column, whose last entry is the total of the others."""
    rows, columns = np.indices(shape)
    yield from zip(rows.T, columns.T, strict=True)
    yield from zip(rows, columns, strict=True)


def _for_totals(
    grids: Sequence[Grid], hidden: Flags, firms: Indices, rules: Rules
) -> tuple[int, int] | None:
    """A total less its released parts is the sum of the hidden ones, which must pass the rules."""
    for rows, columns in _lines(hidden.shape):
        parts = hidden[rows, columns]
        if parts[-1] or not parts.any():
            continue
        places = list(zip(rows[parts].tolist(), columns[parts].tolist(), strict=True))
        if any(Backing.together([g[r][c] for r, c in places]).fault(rules) for g in grids):
            sizes = np.where(parts | (firms[rows, columns] == 0), np.inf, firms[rows, columns])
            return int(rows[sizes.argmin()]), int(columns[sizes.argmin()])
    return None


def _for_chains(unsafe: Flags, hidden: Flags, firms: Indices) -> tuple[int, int] | None:
    """Rows and columns together can give a line away although none does alone.

    Take them as points, which hidden lines join. A line is unknown just if it lies on a circle.
    """
    for row, column in np.argwhere(unsafe).tolist():
        joins = hidden.copy()
        joins[row, column] = False
        rows, columns = _reached(joins, row)
        if not columns[column]:
            far_columns, far_rows = _reached(joins.T, column)
            leaves = rows[:, None] != columns
            closes = (rows[:, None] & far_columns) | (far_rows[:, None] & columns)
            for wanted in (closes, leaves):
                if (open := wanted & ~hidden & (firms > 0)).any():
                    chosen = np.unravel_index(np.where(open, firms, np.inf).argmin(), firms.shape)
                    return int(chosen[0]), int(chosen[1])
    return None


def _reached(joins: Flags, row: int) -> tuple[Flags, Flags]:
    """The rows and the columns that are joined to a row."""
    rows = np.arange(len(joins)) == row
    while True:
        columns = np.asarray(joins[rows].any(axis=0))
        further = rows | joins[:, columns].any(axis=1)
        if (further == rows).all():
            return rows, columns
        rows = further
