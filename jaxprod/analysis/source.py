"""One way from a fit to a statistic of its rows, and from its bootstrap to that statistic's."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxprod.data.grouping import EVERYONE, as_tuple
from jaxprod.data.panel import Flags, Floats, Indices, Panel
from jaxprod.data.survey import as_counts
from jaxprod.engine.programs import Quantity
from jaxprod.engine.solving import sharing_programs
from jaxprod.errors import BootstrapWarning, DataError, JaxprodWarning, OptionError, warn_caller
from jaxprod.numerics.status import Status
from jaxprod.options import check_choice
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.supplies import Supply, placed, supplies_of

Result: TypeAlias = Fit | Bootstrap | GroupedFit | GroupedBootstrap
# From a weight for each row, and the quantities on those rows, to some numbers.
Statistic: TypeAlias = Callable[..., Floats]

_MOST_NUMBERS = 2**28
# Draws are gone through together, up to so many of them or of their rows.
_LARGEST_BATCH, _BATCH_ROWS = 128, 2**23


class Ahead(NamedTuple):
    """A row's quantity under the window that its group takes so many periods later."""

    quantity: Quantity
    periods: int


Wanted: TypeAlias = Quantity | Ahead


class Source:
    """A fit or its bootstrap, grouped or not. Arrays are in the panel's sorted order.

    Attributes:
        group: Each row's; 0 without groups, and -1 for a row in none.
        groups: Their keys, or None.
        cell: The one whose results each row takes; 0 for a plain fit.
    """

    def __init__(self, given: Result) -> None:
        if not isinstance(given, Result):
            raise OptionError(f"Give a fit or its bootstrap, not {type(given).__name__}.")
        self.boot = given if isinstance(given, Bootstrap | GroupedBootstrap) else None
        fit = fit_of(given)
        if fit is None:
            raise OptionError(
                "These draws have lost their fit. Call fit.bootstrap again; with the same store, "
                "finished draws are not repeated."
            )
        self._fit = fit
        self.panel: Panel = fit.panel
        self.group = self.cell = np.zeros(len(self.panel._rows), np.intp)
        self.groups: pd.Index[Any] | None = None
        self.window: int | None = None
        self._supplies, self.values = cache(self._supplies_for), cache(self._values)
        if isinstance(fit, GroupedFit):
            cells, self._survey = fit._cells, fit._survey
            self.group, self.groups, self.cell = cells.group, cells.groups, cells.serving()
            self.window = cells.grouping.window
        else:
            self._survey = fit._selection.survey
        self.model = self._supplies(0)[0].fit.model

    @property
    def group_count(self) -> int:
        """1 without groups."""
        return 1 if self.groups is None else len(self.groups)

    def rows_with(self, defined: Floats, needed: dict[str, Floats]) -> Flags:
        """The rows that have a value, less those that lack another variable, which it warns of."""
        rows = ~np.isnan(defined)
        for name, values in needed.items():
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

    def weights(self, rows: Flags) -> Floats:
        """Their sampling weights."""
        return as_counts(np.nan_to_num(self._survey.row_weights(self.panel)[rows]))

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
        if (boot := self.boot) is None:
            return point
        if len(boot._numbers) * len(point) > _MOST_NUMBERS:
            raise OptionError(
                f"{len(boot._numbers):,} draws of {len(point):,} numbers pass the limit of "
                f"{_MOST_NUMBERS:,}. Use fewer draws, or aggregates."
            )
        draws, sampled = np.full((len(boot._numbers), len(point)), np.nan), self.weights(rows)
        with np.errstate(divide="ignore", invalid="ignore"), sharing_programs():
            for draw, weights, arrays in self._draws(quantities):
                draws[draw] = statistic(weights[rows] * sampled, *(each[rows] for each in arrays))
        if isinstance(boot, GroupedBootstrap):
            return _of_cells(point, draws, boot)
        # What the fit itself leaves undefined is no fault of a draw.
        undefined = boot._usable & ~np.isfinite(draws[:, np.isfinite(point)]).all(axis=1)
        draws[undefined] = np.nan
        status = np.where(undefined, np.int8(Status.NOT_FINITE), boot._status)
        unknown = np.full((1, len(point)), np.nan)
        table = pd.DataFrame(draws, boot._numbers)
        result = Bootstrap(point, table, status, unknown, boot._description)
        result._slid = boot.slid.to_numpy() & ~undefined
        return result

    def tabulate(
        self,
        quantities: Sequence[Wanted],
        rows: Flags,
        statistic: Statistic,
        periods: Sequence[Any],
        columns: Sequence[str],
    ) -> Any:
        """`summarise` for a statistic that is periods x columns, which a fit gives as a frame.

        With groups it is (groups + 1) x periods x columns, and ends with the figures for all.
        """
        labels = [each if each == "all" else self.panel._labels([each]).item() for each in periods]
        lines = self.keyed(labels, self.panel.time)
        shown = np.ones(len(lines), bool)
        if self.groups is not None:  # few groups have rows in every period
            found = self.estimate(quantities, rows, statistic).reshape(len(lines), -1)
            shown = np.isfinite(found[:, 0])
        lines = lines[shown]
        keys = [(*as_tuple(line), column) for line in lines for column in columns]
        index = pd.MultiIndex.from_tuples(keys, names=[*lines.names, "statistic"])

        def flat(*given: Floats) -> Floats:
            return statistic(*given).reshape(len(shown), -1)[shown].ravel()

        result = self.summarise(quantities, rows, flat, index)
        if self.boot is not None:
            return result
        return pd.DataFrame(result.to_numpy().reshape(len(lines), -1), lines, list(columns))

    def by_group_and_period(
        self, figures: Callable[[Indices, int], Floats], rows: Flags, period: Indices, periods: int
    ) -> Floats:
        """What `tabulate` takes, with a last period for all of them.

        `figures(number, count)` has a line for each of `count` sets, given each row's number.
        """
        tables, groupings = [], [(self.group[rows], self.group_count)]
        for group, count in groupings + [(0 * period, 1)] * (self.groups is not None):
            yearly = figures(group * periods + period, count * periods).reshape(count, periods, -1)
            tables.append(np.hstack([yearly, figures(group, count)[:, None]]))
        return np.vstack(tables)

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

    def _supplies_for(self, ahead: int) -> list[Supply]:
        if isinstance(self._fit, Fit):
            return [Supply.whole(self._fit)]
        return supplies_of(self._fit._outcomes, ahead=ahead)

    def _values(self, wanted: Wanted) -> Floats:
        """The fit's, NaN outside the sample."""
        quantity, ahead = wanted if isinstance(wanted, Ahead) else (wanted, 0)
        with sharing_programs():
            return placed(self._supplies(ahead), quantity, self.panel)

    def _draws(self, quantities: Sequence[Wanted]) -> Iterator[tuple[int, Floats, list[Floats]]]:
        """Each usable draw's place, every row's weight in it, and the quantities.

        A cell whose draw failed keeps the fit's values.
        """
        boot, rows = self.boot, len(self.group)
        assert boot is not None
        usable = (
            np.flatnonzero(boot._usable)
            if isinstance(boot, Bootstrap)
            else np.arange(len(boot._numbers))
        )
        size = min(2 ** max((_BATCH_ROWS // rows).bit_length() - 1, 0), _LARGEST_BATCH)
        wanted = [each if isinstance(each, Ahead) else Ahead(each, 0) for each in quantities]
        for first in range(0, len(usable), size):
            places = np.resize(usable[first : first + size], size)
            weights = np.zeros((size, rows))
            arrays = [np.repeat(self.values(each)[None], size, axis=0) for each in quantities]
            for ahead in {each.periods for each in wanted}:
                own = [
                    (w.quantity, a)
                    for w, a in zip(wanted, arrays, strict=True)
                    if w.periods == ahead
                ]
                for supply in self._supplies(ahead):
                    self._fill(supply, places, weights, own)
            for draw, place in enumerate(usable[first : first + size].tolist()):
                yield place, weights[draw], [each[draw] for each in arrays]

    def _fill(
        self,
        supply: Supply,
        places: Indices,
        weights: Floats,
        arrays: list[tuple[Quantity, Floats]],
    ) -> None:
        """Write the rows that one fit serves into draws x rows arrays."""
        whole = self.boot
        assert whole is not None
        boot = whole if isinstance(whole, Bootstrap) else whole._boots[supply.number]
        assert boot._origin is not None
        assert whole._origin is not None
        replay, numbers, inside = boot._origin[1], boot._numbers.to_numpy(), supply.inside
        by_firm = replay.firm_weights(numbers[places])
        firm = np.asarray(supply.joined.sample.firm)[supply.positions[:inside]]
        weights[:, supply.places[:inside]] = by_firm[:, firm]
        if len(others := supply.places[inside:]):
            shared = whole._origin[1]
            weights[:, others] = shared.of(self.panel._firm[others], numbers[places], len(others))
        solutions, solved = replay.solutions(numbers, boot._values)[places], boot._usable[places]
        for quantity, values in arrays:
            drawn = replay.by_row(quantity, supply.joined.sample, by_firm, solutions)
            values[np.ix_(solved, supply.places)] = supply.taken(quantity, drawn)[solved]


def _of_cells(point: "pd.Series[float]", draws: Floats, boot: GroupedBootstrap) -> Bootstrap:
    """Most draws leave one of so many figures undefined, so each uses the draws that it has."""
    table = pd.DataFrame(np.where(np.isfinite(draws), draws, np.nan), boot._numbers)
    status, unknown = np.zeros(len(draws), np.int8), np.full((1, len(point)), np.nan)
    result = Bootstrap(point, table, status, unknown, boot._description)
    if failed := sum(int((~each._usable).sum()) for each in boot._boots.values()):
        result._caution = (
            f"{failed:,} of the cells' {len(draws) * len(boot._boots):,} draws failed. In those "
            "a cell keeps its estimate, so intervals that depend on it are somewhat too narrow."
        )
        warn_caller(result._caution, BootstrapWarning)
    return result


def fit_of(result: Result) -> Any:
    """The fit itself, or that behind a bootstrap; None for draws that have lost it."""
    return result if isinstance(result, Fit | GroupedFit) else result._origin and result._origin[0]


def require_fit(given: object, taker: str) -> None:
    """Refuse anything but one fit."""
    if not isinstance(given, Fit):
        fix = "Take one cell, as fits[key]." if isinstance(given, GroupedFit) else "Call fit first."
        raise OptionError(f"{taker} takes a fit, not {type(given).__name__}. {fix}")


def productivity_kind(residual: bool) -> Quantity:
    """The quantity that `fit.productivity(residual)` gives."""
    check_choice("residual", residual, (True, False))
    return "productivity" if residual else "anticipated"
