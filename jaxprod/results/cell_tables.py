"""What a grouped fit and its bootstrap present alike: a row for each cell."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.data.panels.grouping import as_tuple, label, without_last_level
from jaxprod.data.panels.panel import Flags, Indices
from jaxprod.errors import MissingCellError, listing

# A summary lists up to this many cells or groups, and beyond that gives their distribution.
_MOST_LISTED = 40
_QUANTILES = {"lowest": 0, "10%": 0.1, "median": 0.5, "90%": 0.9, "highest": 1}


@dataclass(frozen=True)
class CellIndex:
    """The cells' keys, and whose results each takes."""

    keys: "pd.Index[Any]"
    supplier: Indices  # -1 for a cell without results
    fallbacks: Sequence[str]
    has_windows: bool

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.keys[self.supplier >= 0].tolist())

    def __len__(self) -> int:
        return int(np.sum(self.supplier >= 0))

    def __contains__(self, key: Hashable) -> bool:
        whole = len(as_tuple(key)) == self.keys.nlevels
        return whole and key in self.keys and bool(self.supplier[self.number(key)] >= 0)

    def only(self, kept: Flags) -> "CellIndex":
        """Some of the cells."""
        fallbacks = list(compress(self.fallbacks, kept))
        return CellIndex(self.keys[kept], self.supplier[kept], fallbacks, self.has_windows)

    def number(self, key: Hashable) -> int:
        """The position of the cell with that key."""
        found = self.keys.get_loc(key) if key in self.keys else None
        if not isinstance(found, int | np.integer):
            raise MissingCellError(
                f"There is no cell {key!r}. A key gives {' and '.join(map(str, self.keys.names))}, "
                f"such as {listing([repr(each) for each in self.keys.tolist()], 3)}."
            )
        return int(found)

    def frame(self, values: Mapping[int, Mapping[Any, float]]) -> pd.DataFrame:
        """From each supplier's values by parameter. Cells may differ in their dummies."""
        return pd.DataFrame(
            [values.get(n, {}) for n in self.supplier.tolist()], self.keys, dtype=float
        )

    def entries(self, params: pd.DataFrame) -> tuple[Indices, ...]:
        """The cell and the column of each parameter that a cell has; all, if it has no results."""
        return np.nonzero(params.notna().to_numpy() | (self.supplier < 0)[:, None])

    def long(self, **columns: pd.DataFrame) -> pd.DataFrame:
        """A row for each of those, from cells x parameters frames that begin with the estimates."""
        first = next(iter(columns.values()))
        cell, parameter = self.entries(first)
        levels = [self.keys.get_level_values(n)[cell] for n in range(self.keys.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, first.columns[parameter].rename("parameter")])
        table = {name: frame.to_numpy()[cell, parameter] for name, frame in columns.items()}
        return pd.DataFrame(table, index)

    def marked(self, table: pd.DataFrame, reasons: Sequence[Sequence[str]]) -> pd.DataFrame:
        """What `long` gave, with columns `fallback` and `doubts` if any cell has those."""
        cell = self.keys.get_indexer(without_last_level(table.index))
        marks = {"fallback": self.fallbacks, "doubts": list(map("; ".join, reasons))}
        return table.assign(**{n: np.array(e, object)[cell] for n, e in marks.items() if any(e)})

    def labels(self) -> list[str]:
        """For each cell its key as text, with any fallback."""
        pairs = zip(self.keys, self.fallbacks, strict=True)
        return [label(key) + (f" (from {other})" if other else "") for key, other in pairs]

    def overview(
        self, params: pd.DataFrame, std_errors: pd.DataFrame, beside: pd.DataFrame
    ) -> dict[str, pd.DataFrame]:
        """Tables by title, which stay short however many cells there are."""
        if len(params) <= _MOST_LISTED:
            pairs = [e for n in params for e in (params[n], std_errors[n].rename("s.e."))]
            return {"": pd.concat([*pairs, beside], axis=1).set_axis(self.labels())}
        spread = params.quantile(list(_QUANTILES.values())).set_axis(list(_QUANTILES))
        spread.loc["median s.e."] = std_errors.median()
        tables = {"Over the cells": spread}
        groups = list(range(self.keys.nlevels - 1))
        if self.has_windows and groups:
            medians = params.groupby(level=groups if len(groups) > 1 else 0, sort=False).median()
            if len(medians) <= _MOST_LISTED:
                tables["Medians over the windows"] = medians
        return tables
