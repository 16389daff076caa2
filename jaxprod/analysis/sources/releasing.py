"""The firms behind each line of an analysis, and what the disclosure mode makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.suppression import Grid, grid_of, verdicts
from jaxprod.data.disclosure import ledger
from jaxprod.data.disclosure.backing import sizes_for
from jaxprod.data.panels.grouping import label, places_of
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.sealing import Rules


class Lines(Protocol):
    """What an analysis's `Source` says of the rows behind its table, and of the table's lines."""

    panel: Panel
    group: Indices
    groups: "pd.Index[Any] | None"

    @property
    def roles(self) -> Mapping[str, Sequence[str]]: ...

    @property
    def group_count(self) -> int: ...

    def weights(self, rows: Flags) -> Floats: ...

    def keyed(self, labels: Any, name: None, /) -> "pd.Index[Any]": ...

    def period_labels(self, periods: Sequence[object], /) -> Any: ...


class Subset(NamedTuple):
    """Some of an analysis's rows. They count in the line of their period plus `later`."""

    rows: Flags
    later: int = 0
    kind: str = ""  # of sum, if it is not that of the subject's own values


class Released(NamedTuple):
    """What the disclosure rules let out, with a flag for each line of the whole table."""

    listed: Flags  # False for a group so small that even its name is withheld
    first: Flags  # its first figure is released
    others: Flags


@dataclass(frozen=True)
class Behind:
    """What an analysis says of its own figures."""

    name: str
    sizes: Floats | None = None  # on its rows: what it weighs firms by
    affected: Flags | None = None  # rows in the tails
    trims: bool = True  # those count in no figure; otherwise they are winsorised
    subsets: Sequence[Subset] = ()  # that every figure rests on; by default, all the rows
    parts: Sequence[Subset] = ()  # that those after the first rest on too, such as the entrants
    subject: str = ""  # shared by tables whose lines can be subtracted; by default, the name
    shares: Sequence[Floats] = ()  # what each row adds to the sum behind some figure
    quantiles: Sequence[str] = ()  # columns that hold one firm's value, or lie between two

    def released(
        self, source: Lines, rows: Flags, periods: Sequence[object], rules: Rules
    ) -> Released:
        """Check the lines of those `periods`, of which the last may be "all", and keep a record."""
        panel = source.panel
        group = source.group[rows]
        grouped = source.groups is not None
        times = np.array([each for each in periods if each != "all"], np.intp)
        own = None if self.sizes is None else np.zeros(len(rows))
        if own is not None:
            own[rows] = self.sizes
        sizes = sizes_for(rules, panel, source.roles, own)[rows] * source.weights(rows)
        firm = panel._firm[rows]
        time = panel._times()[rows]
        affected = np.zeros(len(firm), bool) if self.affected is None else self.affected
        kept = ~(affected & self.trims)
        shape = source.group_count, max(len(times), 1)

        def placed(subset: Subset) -> tuple[Flags, Indices]:
            """Its rows that are in the table, and their periods' places."""
            own = subset.rows & kept & (np.isin(time + subset.later, times) | (not len(times)))
            return own, np.searchsorted(times, time + subset.later)[own]

        def grid(subset: Subset, by: Floats = sizes) -> Grid:
            own, at = placed(subset)
            return grid_of(shape, group[own], at, firm[own], by[own])

        subsets = self.subsets or [Subset(kept)]
        main = list(map(grid, subsets))
        main += [grid(subsets[0], each * source.weights(rows)) for each in self.shares]
        published = np.ones((len(main[0]), len(main[0][0])), bool)
        published[-1] &= grouped
        published[:, -1] &= "all" in periods
        published[:, :-1] &= len(times) > 0
        found = [verdicts(main, published, rules)]
        parts = list(map(grid, self.parts))
        # The parts add up to the first figure, so they are never released without it.
        found += [verdicts([*main, *parts], published, rules)] if parts else found
        keyed = ledger.Rows.of(panel, rows, sizes).capped(affected)
        for verdict, sets in ((found[0], subsets), (found[1], self.parts)):
            for kind in dict.fromkeys(each.kind for each in sets):
                sums = [
                    _sums(keyed.at(own), group[own] * shape[1] + at, shape)
                    for own, at in (placed(each) for each in sets if each.kind == kind)
                ]
                # Cells come before their totals, which then add nothing unless a cell is hidden.
                open = np.argwhere(published & (found[0] == "") & (verdict == ""))
                open = open[np.argsort((open == shape).sum(axis=1), kind="stable")]
                asked = [[each[row][column] for each in sums] for row, column in open]
                refused = ~ledger.admitted(rules, f"{self.subject or self.name} {kind}", asked)
                verdict[tuple(open[refused].T)] = ledger.BESIDE_EARLIER
        lines = source.keyed(source.period_labels(periods), None)
        for line, (row, column) in zip(lines, np.argwhere(published).tolist(), strict=True):
            first, others = (each[row, column] for each in found)
            for grids, output, verdict in (
                (main, self.name, first),
                (parts, f"{self.name}, its parts", first or others),
            ):
                own_firms = [each[row][column] for each in grids if len(each[row][column].firms)]
                if own_firms:  # the checker sees the set of firms that is most at risk
                    weakest = min(own_firms, key=lambda e: (not e.fault(rules), len(e.firms)))
                    weakest.record(rules, panel, output, label(line), verdict)
        named = np.array([len(row[-1].firms) >= rules.min_firms or not grouped for row in main[0]])
        first, others = ((each == "")[published] for each in found)
        return Released(
            np.broadcast_to(named[:, None], published.shape)[published], first, first & others
        )


def _sums(rows: ledger.Rows, cell: Indices, shape: tuple[int, int]) -> list[list[ledger.Rows]]:
    """The rows of each line of a table, whose last row and column are totals."""
    groups, periods = shape
    places = places_of(np.append(cell, groups * periods))[:-1]
    table = [places[first : first + periods] for first in range(0, len(places), periods)]
    table.append([np.concatenate(column) for column in zip(*table, strict=True)])
    return [[rows.at(each) for each in (*row, np.concatenate(row))] for row in table]
