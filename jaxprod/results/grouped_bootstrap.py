"""Inference from draws that all the cells of a grouped fit share."""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.data.panels.grouping import label
from jaxprod.data.panels.panel import Floats
from jaxprod.errors import BootstrapWarning, MissingCellError, OptionError, listing, warn_caller
from jaxprod.numerics.status import Status
from jaxprod.options import check_choice, check_level
from jaxprod.results import html, inference, intervals, text
from jaxprod.results.bootstrap import INFERRED, Bootstrap
from jaxprod.results.cell_intervals import allowing_for_doubt
from jaxprod.results.cell_tables import CellIndex
from jaxprod.results.doubts import in_words, of_cells
from jaxprod.results.fitted import Resampled, Section
from jaxprod.results.release import UNCHECKED
from jaxprod.sealing import rules, with_safe_counts


class GroupedBootstrap(Resampled):
    """The result of `fits.bootstrap()`. `boot[key]` is one cell's `Bootstrap`.

    Draw i is the same draw of firms in every cell. A draw that fails in one cell is left out there
    alone.
    """

    _units = np.inf  # how many clusters are drawn
    _few_clusters = ""  # a caution, if some cell has them

    def __init__(self, index: CellIndex, boots: dict[int, Bootstrap], description: str) -> None:
        self._index = index
        self._boots = boots  # by supplier
        self._description = description
        numbers = np.unique(np.concatenate([boot._numbers for boot in boots.values()]))
        self._numbers = pd.Index(numbers, name="draw")

    def __getitem__(self, key: Hashable) -> Bootstrap:
        if (supplier := self._index.supplier[self._index.number(key)]) < 0:
            raise MissingCellError(f"Cell {label(key)} has no estimate, and so no draws.")
        boot = copy.copy(self._boots[supplier])
        if self._origin is not None and (origin := self._boots[supplier]._origin) is not None:
            boot._origin = self._origin[0][key], origin[1]
        return boot

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._index)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._index

    def __len__(self) -> int:
        return len(self._index)

    @property
    def params(self) -> pd.DataFrame:
        """The full sample's estimates: a row a cell, a column a parameter."""
        return self._params.copy()

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard deviation of each cell's draws; NaN with fewer than two usable ones."""
        return self._table(
            {n: np.asarray(boot.std_errors, np.float64) for n, boot in self._enough.items()}
        )

    @property
    def draws(self) -> pd.DataFrame:
        """A row a draw, and a column for each cell and parameter. NaN where a draw failed."""
        cell, parameter = self._index.entries(self._params)
        columns = self._index.long(estimate=self._params).index
        return pd.DataFrame(self._values[:, cell, parameter], self._numbers, columns)

    @property
    def status(self) -> pd.DataFrame:
        """How each draw ended: a row a draw, a column a cell. Missing where there is no draw."""
        own = {number: boot.status for number, boot in self._boots.items()}
        table = pd.DataFrame(own, self._numbers).reindex(columns=self._index.supplier)
        return table.set_axis(self._index.keys, axis=1)

    @property
    def notes(self) -> list[str]:
        """How the draws ended, and any caution, as the summary prints it."""
        codes = np.concatenate([boot._status for boot in self._boots.values()])
        counts = Counter(Status(code).label for code in codes.tolist()).most_common()
        notes = ["Over all cells: " + ", ".join(f"{n:,} {kind}" for kind, n in counts) + "."]
        return [*notes, *in_words(self.doubts), *self._strayed(), *self._cautions()]

    @property
    def doubts(self) -> list[str]:
        """Each reason for which some cells have a doubtful estimate, with their count."""
        return of_cells(list(compress(self._reasons, self._index.supplier >= 0)))

    def tidy(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """`GroupedFit.tidy`, with the bootstrap's standard errors and intervals."""
        check_level(level)
        check_choice("method", method, intervals.METHODS)
        found = {n: boot._inferred(level, method).T for n, boot in self._enough.items()}
        columns = {
            name: self._table({number: each[place] for number, each in found.items()})
            for place, name in enumerate(INFERRED)
        }
        errors = self.std_errors
        if undefined := int((columns["lower"].isna() & errors.notna()).any(axis=1).sum()):
            message = f"A {method} interval is undefined in {undefined:,} cells. Use percentile."
            warn_caller(message, BootstrapWarning)
        long = self._index.long(estimate=self._params, std_error=errors, **columns)
        interval = long[INFERRED]
        table = inference.coefficient_table(long["estimate"], long["std_error"], interval)
        if method is None and self._origin is not None:
            table = allowing_for_doubt(table, self._origin[0]._outcomes, self._index, level, True)
        shown = np.asarray(self._visible())[self._index.entries(self._params)]
        return self._index.marked(table, self._reasons)[shown]

    def apply(self, function: Callable[[pd.DataFrame], Any]) -> Bootstrap:
        """The bootstrap of a function of `params`, such as the gap between two windows.

        It returns a number, a list, a dict or a Series. A cell is NaN in a draw that failed there.
        """
        params = self.params

        def results(values: Floats) -> "pd.Series[float]":
            found = function(pd.DataFrame(values, params.index, params.columns, copy=True))
            return pd.Series({"value": found} if np.isscalar(found) else found, dtype=float)

        point = results(params.to_numpy()).rename("estimate")
        with np.errstate(all="ignore"):
            values = np.array([results(each) for each in self._values])
        undefined = ~np.isfinite(values[:, np.isfinite(point)]).all(axis=1)
        values[undefined] = np.nan
        status = np.where(undefined, Status.NOT_FINITE, Status.CONVERGED).astype(np.int8)
        draws = pd.DataFrame(values, self._numbers)
        unknown = np.full((1, len(point)), np.nan)
        applied = Bootstrap(point, draws, status, unknown, self._description)
        self._hand_down(applied)
        if rules() is None:
            return applied
        # Only what follows from the released estimates alone.
        seen = results(np.where(self._visible(), params, np.nan)).reindex(point.index)
        listed = (seen == point).to_numpy()
        return applied._released_as(point[listed], listed)

    def summary(self) -> text.Summary:
        """Estimates and standard errors, or their distribution if cells are many, as text."""
        return text.summary(*(each.text for each in self._sections()))

    def _repr_html_(self) -> str:
        return html.block(*(each.html for each in self._sections()))

    def _sections(self) -> Iterator[Section]:
        visible = self._visible()
        shown = visible.any(axis=1).to_numpy()
        columns = visible.any().to_numpy()
        tables = [
            each.where(visible).loc[shown, columns] for each in (self.params, self.std_errors)
        ]
        beside = self._usable_draws.to_frame()
        if self.doubts:
            beside["doubts"] = list(map("; ".join, self._reasons))
        beside = beside[shown]
        overview = (
            self._index.only(shown).overview(tables[0], tables[1], beside) if shown.any() else {}
        )
        yield Section.words(self._title)
        yield from (Section.table(table, title) for title, table in overview.items())
        yield Section.notes(self.notes)

    def _visible(self) -> pd.DataFrame:
        """Cells x parameters: whether any disclosure mode lets it out."""
        if self._origin is not None:
            return self._origin[0]._visible()
        if rules() is not None:
            raise OptionError(UNCHECKED)
        return self.params.notna() | True

    @property
    def _reflected(self) -> bool:
        return any(boot._reflected for boot in self._boots.values())

    @property
    def _title(self) -> str:
        return with_safe_counts(
            f"Bootstrap of {len(self):,} cells: {len(self._numbers):,} draws, {self._description}"
        )

    @property
    def _usable_draws(self) -> "pd.Series[int]":
        usable = {number: int(boot._usable.sum()) for number, boot in self._boots.items()}
        counts = [usable.get(number, 0) for number in self._index.supplier.tolist()]
        return pd.Series(counts, self._index.keys, name="draws")

    @cached_property
    def _params(self) -> pd.DataFrame:
        return self._index.frame({n: boot._params.to_dict() for n, boot in self._boots.items()})

    @property
    def _enough(self) -> dict[int, Bootstrap]:
        """By supplier, those with the two usable draws that inference needs."""
        return {number: boot for number, boot in self._boots.items() if boot._usable.sum() > 1}

    @cached_property
    def _values(self) -> Floats:
        """The estimates of every draw, as draws x cells x parameters."""
        columns = self.params.columns
        values = np.full((len(self._numbers), len(self._index.keys), len(columns)), np.nan)
        for cell, supplier in enumerate(self._index.supplier.tolist()):
            if (boot := self._boots.get(supplier)) is not None:
                rows = self._numbers.get_indexer(boot._numbers)
                own = columns.get_indexer(boot._params.index)
                values[rows[:, None], cell, own] = boot._values
        return values

    def _table(self, figures: Mapping[int, Floats]) -> pd.DataFrame:
        """Shaped like `params`, from some suppliers' figures for their parameters."""
        values = {
            number: dict(zip(self._boots[number]._params.index, own, strict=True))
            for number, own in figures.items()
        }
        return self._index.frame(values).reindex(columns=self._params.columns)

    @property
    def _reasons(self) -> list[list[str]]:
        return [[] if n < 0 else self._boots[n].doubts for n in self._index.supplier.tolist()]

    def _hand_down(self, figures: Bootstrap) -> None:
        """Give figures that are computed from these draws all that is known to trouble them."""
        ladder = "" if self._origin is None else self._origin[0]._outcomes.caution
        empty = int(np.sum(self._index.supplier < 0))
        left_out = f"{empty:,} cells have no estimate, and their rows are left out." * bool(empty)
        cautions = self._few_clusters, *self._strayed(), ladder, left_out
        figures._cautions = tuple(filter(None, cautions))
        figures._units, figures._reflected = self._units, self._reflected
        figures._doubts = self.doubts
        figures._failed_in_cells = sum(int((~each._usable).sum()) for each in self._boots.values())

    def _strayed(self) -> Iterator[str]:
        """Of the draws that are used, but did not end at the solution that they follow."""
        boots = self._boots.values()
        if lost := [n for each in boots if (n := int(np.sum(each._status == Status.NO_ROOT)))]:
            yield f"{sum(lost):,} draws in {len(lost):,} cells have no root (used)."
        if slid := [n for each in boots if (n := int(each.slid.sum()))]:
            yield (
                f"{sum(slid):,} draws in {len(slid):,} cells slid (used): they ended nearer to "
                "another solution than to the estimate. See boot[key].slid."
            )

    def _cautions(self) -> list[str]:
        failed = {n: int((~boot._usable).sum()) for n, boot in self._boots.items()}
        cells = [cell for cell, n in enumerate(self._index.supplier.tolist()) if failed.get(n)]
        named = "" if rules() else f": {listing(list(map(label, self._index.keys[cells])), 3)}"
        message = (
            f"{sum(failed.values()):,} draws failed in {len(cells):,} cells, and are left out "
            f"there{named}. boot.status says why."
        )
        return [each for each in (self._few_clusters, message if cells else "") if each]
