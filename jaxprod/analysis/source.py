"""One way from a fit to a statistic of its rows, and from its bootstrap to that statistic's."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxprod.data.panel import Flags, Floats, Panel
from jaxprod.engine.programs import Quantity
from jaxprod.errors import DataError, JaxprodWarning, OptionError
from jaxprod.numerics.status import Status
from jaxprod.options import check_choice
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit

# From a weight for each row, and the quantities on those rows, to some numbers.
Statistic: TypeAlias = Callable[..., Floats]

_MOST_NUMBERS = 2**28


class Source:
    """A fit or its bootstrap. Arrays are in the panel's sorted order, NaN outside the sample."""

    def __init__(self, given: Fit | Bootstrap) -> None:
        self.boot = given if isinstance(given, Bootstrap) else None
        fit = fit_of(given) if isinstance(given, Fit | Bootstrap) else None
        if fit is None and self.boot:
            raise OptionError(
                "These draws have lost their fit. Call fit.bootstrap again; with the same store, "
                "finished draws are not repeated."
            )
        if fit is None:
            raise OptionError(f"Give a fit or its bootstrap, not {type(given).__name__}.")
        self.fit = fit
        self.panel: Panel = self.fit.panel
        selection = self.fit._selection
        place = np.zeros(len(self.panel), int)
        place[self.panel._rows] = np.arange(len(self.panel._rows))
        self._usable = np.asarray(selection.sample.mask)
        self._places = place[selection.rows[self._usable]]

    def values(self, quantity: Quantity) -> Floats:
        """The fit's."""
        return self._placed(self.fit._per_row(quantity))

    def rows_with(self, defined: Floats, needed: dict[str, Floats]) -> Flags:
        """The rows that have a value, less those that lack another variable, which it warns of."""
        rows = ~np.isnan(defined)
        for name, values in needed.items():
            if (lacking := rows & np.isnan(values)).any():
                message = (
                    f"{lacking.sum():,} rows of the fit are left out as {name!r} is undefined: "
                    f"{self.panel._places(lacking)}."
                )
                warnings.warn(message, JaxprodWarning, stacklevel=4)
                rows &= ~lacking
        if not rows.any():
            raise DataError("No row of the fit has all the variables. Check them.")
        return rows

    def summarise(
        self,
        quantities: Sequence[Quantity],
        rows: Flags,
        statistic: Statistic,
        index: "pd.Index[Any]",
    ) -> Any:
        """A Series, or for a bootstrap a `Bootstrap`. The statistic sees only `rows`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values = statistic(
                np.ones(rows.sum()), *(self.values(each)[rows] for each in quantities)
            )
        point, boot = pd.Series(values, index, name="estimate"), self.boot
        if boot is None or boot._origin is None:
            return point
        if len(boot._status) * len(point) > _MOST_NUMBERS:
            raise OptionError(
                f"{len(boot._status):,} draws of {len(point):,} numbers pass the limit of "
                f"{_MOST_NUMBERS:,}. Use fewer draws, or aggregates."
            )
        usable, draws = (
            np.flatnonzero(boot._usable),
            np.full((len(boot._status), len(point)), np.nan),
        )
        replayed = boot._origin[1].rows(
            quantities, boot._numbers.to_numpy()[usable], boot._values[usable]
        )
        taken = np.flatnonzero(self._usable)[rows[self._places]]
        with np.errstate(divide="ignore", invalid="ignore"):
            for draw, (weights, arrays) in zip(usable, replayed, strict=True):
                draws[draw] = statistic(weights[taken], *(each[taken] for each in arrays))
        # What the fit itself leaves undefined is no fault of a draw.
        undefined = boot._usable & ~np.isfinite(draws[:, np.isfinite(values)]).all(axis=1)
        draws[undefined] = np.nan
        status = np.where(undefined, np.int8(Status.NOT_FINITE), boot._status)
        unknown = np.full((1, len(point)), np.nan)
        table = pd.DataFrame(draws, boot._numbers)
        result = Bootstrap(point, table, status, unknown, boot._description)
        result._slid = boot.slid.to_numpy() & ~undefined
        return result

    def tabulate(
        self,
        quantities: Sequence[Quantity],
        rows: Flags,
        statistic: Statistic,
        periods: Sequence[Any],
        columns: Sequence[str],
    ) -> Any:
        """`summarise` for a statistic that is periods x columns, which a fit gives as a frame."""
        periods = [each if each == "all" else self.panel._labels([each]).item() for each in periods]
        index = pd.MultiIndex.from_product([periods, columns], names=[self.panel.time, "statistic"])
        result = self.summarise(quantities, rows, lambda *given: statistic(*given).ravel(), index)
        if self.boot is not None:
            return result
        values = result.to_numpy().reshape(len(periods), -1)
        return pd.DataFrame(values, pd.Index(periods, name=self.panel.time), list(columns))

    def _placed(self, values: Floats) -> Floats:
        placed = np.full((len(self.panel._rows), *values.shape[1:]), np.nan)
        placed[self._places] = values[self._usable]
        return placed


def fit_of(result: Fit | Bootstrap) -> Fit | None:
    """The fit itself, or that behind a bootstrap."""
    return result if isinstance(result, Fit) else result._origin and result._origin[0]


def productivity_kind(residual: bool) -> Quantity:
    """The quantity that `fit.productivity(residual)` gives."""
    check_choice("residual", residual, (True, False))
    return "productivity" if residual else "anticipated"
