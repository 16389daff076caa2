"""One way from a fit to a statistic of its rows, and from its bootstrap to that statistic's."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.batches import Batch, Statistic, over_draws
from jaxprod.analysis.sources.cost_shares import CostShares
from jaxprod.analysis.sources.releasing import Behind
from jaxprod.analysis.sources.row_values import DataValues, Fitted, FitValues, Wanted
from jaxprod.data.checks.amounts import amount
from jaxprod.data.panels.grouping import EVERYONE, Cells, Grouping, as_tuple, column_names
from jaxprod.data.panels.panel import Flags, Floats, Indices
from jaxprod.data.panels.presence import Presence
from jaxprod.data.panels.row_groups import Groups, Table
from jaxprod.data.samples.survey import as_counts
from jaxprod.engine.model import Quantity
from jaxprod.errors import (
    DataError,
    DoubtWarning,
    JaxprodWarning,
    OptionError,
    suggestion,
    warn_caller,
)
from jaxprod.options import check_choice
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.doubts import in_words
from jaxprod.results.fit import Fit
from jaxprod.results.fitted import Rows
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.sealing import Public, Rules, rules

Result: TypeAlias = Fitted | CostShares
By: TypeAlias = str | Sequence[str] | None
Marked = TypeVar("Marked", pd.DataFrame, "pd.Series[float]")

# Among a table's `attrs`: the disclosure mode made it.
CHECKED = "disclosure"

_MOST_NUMBERS = 2**28
_SCALE = "scale"


class Source:
    """The rows' values, and the groups that figures are given for. Arrays are in sorted order.

    Attributes:
        group: Each row's; 0 without groups, and -1 for a row in none.
        groups: Their keys, or None.
        cell: The one whose results each row takes; 0 for a plain fit.
    """

    def __init__(self, given: Result | DataValues, by: By = None, rows: Rows = "all") -> None:
        """`by` takes the place of a grouped result's own groups. For `rows`, see `decompose`."""
        check_choice("rows", rows, ("sample", "all"))
        own = given._values if isinstance(given, CostShares) else given
        if not isinstance(own, Fitted | DataValues):
            raise OptionError(f"Give a fit or its bootstrap, not {type(given).__name__}.")
        self._rows = known = own if isinstance(own, DataValues) else FitValues(own, rows)
        for note in in_words(known.doubts):
            warn_caller(Public(note), DoubtWarning)
        self.panel = known.panel
        self.inputs = known.inputs
        self.roles, self.input_roles, self.variables = (
            known.roles,
            known.input_roles,
            known.variables,
        )
        self.values: Callable[[Wanted], Floats] = known.values
        self.survey, self.draw_count = known.survey, known.draw_count
        self.has_draws = known.draw_count > 0
        self.has_cells = known.cells is not None
        self.group = self.cell = np.zeros(len(self.panel._rows), np.intp)
        self.groups: pd.Index[Any] | None = None
        self.window = None if known.cells is None else known.cells.grouping.window
        if known.cells is not None:
            self.cell = known.cells.serving()
        names = column_names("by", by)
        if (cells := Cells(self.panel, Grouping(names)) if names else known.cells) is not None:
            self.group = cells.group
            self.groups = cells.groups

    def marked(self, figures: Marked) -> Marked:
        """A Series or a frame, with any `doubts` among its `attrs`."""
        figures.attrs |= {"doubts": self._rows.doubts} if self._rows.doubts else {}
        return figures

    def pooled(self) -> "Source":
        """The same, with all rows in one group."""
        other = copy.copy(self)
        other.group = 0 * self.group
        other.groups = None
        return other

    @cached_property
    def covering(self) -> Quantity | None:
        """The quantity that a row has if the fit covers it; None for a bare panel."""
        for quantity in ("productivity", "elasticities"):
            with suppress(OptionError):
                self.values(quantity)
                return quantity
        return None

    @property
    def covered(self) -> Flags:
        """Those rows."""
        if self.covering is None:
            return np.ones(len(self.group), bool)
        return np.asarray(~np.isnan(self.values(self.covering).reshape(len(self.group), -1)[:, 0]))

    @property
    def units(self) -> Indices:
        """For each row, the firm or the cluster with which it is drawn."""
        firms, drawn = self._rows.drawn_units()
        unit = len(self.panel.firms) + len(drawn) + np.arange(len(self.panel.firms))
        unit[firms] = drawn
        return np.asarray(unit[self.panel._firm])

    @property
    def presence(self) -> Presence:
        """When each firm exists, whether or not the fit could use it."""
        return self._rows.presence

    def amount(self, what: str, variable: str) -> Floats:
        """A variable in levels, NaN where it is not positive."""
        return amount(self.panel, what, variable, self.roles.get("output", ()))

    @property
    def group_count(self) -> int:
        """How many groups there are. Without groups, that is 1."""
        return 1 if self.groups is None else len(self.groups)

    def rows_with(self, defined: Floats, needed: dict[str, Floats]) -> Flags:
        """The rows that have a value, less those that lack another variable, which it warns of."""
        rows = ~np.isnan(defined) & self.weighed
        grouped = {"their group": np.where(self.group < 0, np.nan, 0)}
        for name, values in (needed | grouped).items():
            if (lacking := rows & np.isnan(values)).any():
                message = (
                    f"{lacking.sum():,} rows of the fit are left out as {name!r} is undefined: "
                    f"{self.panel._places(lacking)}."
                )
                warn_caller(message, JaxprodWarning)
                rows &= ~lacking
        if not rows.any():
            raise DataError("No row of the fit has all the variables. Check them.")
        return rows

    @property
    def weighed(self) -> Flags:
        """The rows that stand for some firms, as all do without sampling weights."""
        return self._rows.survey.row_weights(self.panel) > 0

    def column_of(self, name: str) -> int:
        """The place of an input among the columns of the elasticities."""
        if name not in self.inputs:
            raise OptionError(f"{name!r} is no input of this fit. {suggestion(name, self.inputs)}")
        return self.inputs.index(name)

    def weights(self, rows: Flags) -> Floats:
        """The sampling weight of each of those rows."""
        return as_counts(np.nan_to_num(self._rows.survey.row_weights(self.panel)[rows]))

    def estimate(self, quantities: Sequence[Wanted], rows: Flags, statistic: Statistic) -> Floats:
        """The statistic of the fit itself. It sees only `rows`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return statistic(self.weights(rows), *(self.values(each)[rows] for each in quantities))

    def summarise(
        self,
        quantities: Sequence[Wanted],
        rows: Flags,
        statistic: Statistic,
        index: "pd.Index[Any]",
    ) -> Any:
        """A Series, or for a bootstrap a `Bootstrap`. The statistic sees only `rows`."""
        point = pd.Series(self.estimate(quantities, rows, statistic), index, name="estimate")
        if not self.has_draws:
            return self.marked(point)
        self.require_room(len(point))
        draws = np.full((self.draw_count, len(point)), np.nan)
        over_draws(statistic, self.draws(quantities, rows), draws)
        return self.presented(point, draws)

    def draws(
        self, quantities: Sequence[Wanted], rows: Flags, at_once: int | None = None
    ) -> Iterator[Batch]:
        """The usable ones, on those rows. Their weights include the sampling weights."""
        sampled = self.weights(rows) if self.survey.named else None
        for batch in self._rows.draws(quantities, np.flatnonzero(rows), at_once):
            yield batch._replace(sampled=sampled)

    def require_room(self, figures: int) -> None:
        """Refuse more draws of so many figures than the limit allows."""
        if self.draw_count * figures > _MOST_NUMBERS:
            raise OptionError(
                f"{self.draw_count:,} draws of {figures:,} numbers pass the limit of "
                f"{_MOST_NUMBERS:,}. Use fewer draws, or aggregates."
            )

    def presented(self, point: "pd.Series[float]", draws: Floats, many: bool = False) -> Bootstrap:
        """With groups, or if figures are `many`, each uses the draws in which it is defined."""
        return self._rows.presented(point, draws, many or self.groups is not None)

    def tabulate(
        self,
        quantities: Sequence[Wanted],
        rows: Flags,
        statistic: Statistic,
        periods: Sequence[Any],
        columns: Sequence[str],
        behind: Behind,
        studentised: Callable[[Floats, Floats], Floats] | None = None,
    ) -> Any:
        """`summarise` for a statistic that is periods x columns, which a fit gives as a frame.

        With groups it is (groups + 1) x periods x columns, and ends with the figures for all.
        With `studentised` it has one further column, from which that makes the draws of intervals.
        """
        computed = [*columns, *([_SCALE] if studentised else [])]
        lines = self.keyed(self.period_labels(periods), self.panel.time)
        shown = np.ones(len(lines), bool)
        if self.groups is not None:  # few groups have rows in every period
            found = self.estimate(quantities, rows, statistic).reshape(len(lines), -1)
            shown = np.isfinite(found[:, 0])
        keys = [(*as_tuple(line), column) for line in lines[shown] for column in computed]
        index = pd.MultiIndex.from_tuples(keys, names=[*lines.names, "statistic"])

        def flat(*given: Floats) -> Floats:
            return statistic(*given).reshape(len(shown), -1)[shown].ravel()

        result = self.summarise(quantities, rows, flat, index)
        if studentised is not None:
            result = _without_scale(result, len(computed), studentised)
        self._count_firms(result, rows, len(periods) * len(columns), np.repeat(shown, len(columns)))
        if (active := rules()) is not None:
            released = behind.released(self, rows, periods, active)
            allowed = np.column_stack([released.first, *[released.others] * (len(columns) - 1)])
            allowed &= ~np.isin(columns, behind.quantiles)
            listed = np.repeat(released.listed[shown], len(columns))
            result = _censored(result, listed, allowed[shown].ravel(), active)
            shown &= released.listed
        if self.has_draws:
            return result
        values = result.to_numpy().reshape(-1, len(columns))
        table = pd.DataFrame(values, lines[shown], list(columns))
        table.attrs |= {CHECKED: True} if active else {}
        return self.marked(table)

    def by_group(
        self,
        quantities: Sequence[Wanted],
        rows: Flags,
        statistic: Statistic,
        names: Sequence[str],
        behind: Behind,
    ) -> Any:
        """`summarise` for a statistic that has some `names` for each group, and then for all."""
        result = self.summarise(quantities, rows, statistic, self.keyed(names, None))
        return self.released(result, rows, len(names), behind)

    def released(
        self, result: Any, rows: Flags, figures: int, behind: Behind, allowed: Flags | bool = True
    ) -> Any:
        """So many `figures` for each group and for all, as any disclosure mode lets them out.

        It leaves out those that are not `allowed` too.
        """
        self._count_firms(result, rows, figures, slice(None))
        if (active := rules()) is None:
            return result
        released = behind.released(self, rows, ["all"], active)
        shown = np.repeat(released.first & released.listed, figures) & allowed
        return _censored(result, shown, shown, active)

    def _count_firms(self, result: object, rows: Flags, figures: int, shown: Flags | slice) -> None:
        """Each group has so many `figures`, and no more units behind them than it has firms."""
        if isinstance(result, Bootstrap) and self.groups is not None:
            group = np.unique(self.panel._firm[rows] * self.group_count + self.group[rows])
            firms = np.bincount(group % self.group_count, minlength=self.group_count)
            each = np.repeat(np.append(firms, len(np.unique(self.panel._firm[rows]))), figures)
            result._units = np.minimum(result._units, each[shown])

    def period_labels(self, periods: Sequence[Any]) -> list[Any]:
        """Period numbers as the user knows them, such as years."""
        return [each if each == "all" else self.panel._labels([each]).item() for each in periods]

    def tables(self, rows: Flags) -> tuple[list[int], Callable[[Floats], Table]]:
        """The periods of those rows; and from their weights to a table that `tabulate` takes."""
        periods, period = np.unique(self.panel._times()[rows], return_inverse=True)
        cell, count = self.group[rows] * len(periods) + period, self.group_count * len(periods)

        def table(weights: Floats) -> Table:
            return Table(Groups(cell, count, weights), len(periods), self.groups is not None)

        return periods.tolist(), table

    def keyed(self, labels: Sequence[Any], name: str | None) -> "pd.Index[Any]":
        """The labels; with groups, for each of them and then for all."""
        if self.groups is None:
            return pd.Index(labels, name=name)
        groups = [*map(as_tuple, self.groups.tolist()), (EVERYONE,) * self.groups.nlevels]
        if groups[-1] in groups[:-1]:
            raise OptionError(
                f"A group is named {EVERYONE!r}, as the figures for all are. Rename it."
            )
        keys = [(*group, label) for group in groups for label in labels]
        return pd.MultiIndex.from_tuples(keys, names=[*self.groups.names, name])


def _without_scale(result: Any, width: int, studentised: Callable[[Floats, Floats], Floats]) -> Any:
    """Without the last column of each line, which a bootstrap uses for its intervals."""
    if not isinstance(result, Bootstrap):
        return result.drop(_SCALE, level=-1)
    point, draws = result.params, result._values
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        found = studentised(
            np.asarray(point, np.float64).reshape(-1, width), draws.reshape(len(draws), -1, width)
        )
    result._studentised = np.where(np.isfinite(found), found, np.nan).reshape(draws.shape)
    kept = np.asarray(point.index.get_level_values(-1) != _SCALE)
    return result._only(point[kept], kept)


def _censored(result: Any, listed: Flags, allowed: Flags, active: Rules) -> Any:
    """The `listed` figures, blank unless they are `allowed`. They were computed as always."""
    point = result.params if isinstance(result, Bootstrap) else result
    counts = (point.index.get_level_values(-1) == "affected") & (
        point.index.names[-1] == "statistic"
    )
    point = point.mask(counts, point[counts].map(active.count)).where(allowed)[listed]
    if isinstance(result, Bootstrap):
        return result._released_as(point, listed)
    point.attrs |= {CHECKED: True}
    return point


def require_fit(given: object, taker: str) -> None:
    """Refuse anything but one fit."""
    if not isinstance(given, Fit):
        fix = "Take one cell, as fits[key]." if isinstance(given, GroupedFit) else "Call fit first."
        raise OptionError(f"{taker} takes a fit, not {type(given).__name__}. {fix}")


def productivity_kind(residual: bool) -> Quantity:
    """The quantity that `fit.productivity(residual)` gives."""
    check_choice("residual", residual, (True, False))
    return "productivity" if residual else "anticipated"
