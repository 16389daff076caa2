"""Trimming or winsorising each period's tails, again in every draw."""

from typing import Any, NamedTuple

import numpy as np

from jaxprod.analysis.sources.source import Source
from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.data.panels.row_groups import Groups
from jaxprod.errors import OptionError
from jaxprod.numerics.arrays import namespace
from jaxprod.options import check_number
from jaxprod.results.bootstrap import Bootstrap


class Treated(NamedTuple):
    """Some rows, after their tails were dealt with."""

    weights: Floats  # 0 for a row that was trimmed
    values: Floats
    affected: Flags


class Tails:
    """What to do with a share of the rows at each end, in each period and over all groups."""

    def __init__(
        self, source: Source, rows: Flags, trim: float | None, winsorize: float | None
    ) -> None:
        self.share = share_of_tails(trim, winsorize)
        self.trims = bool(trim)
        self._period = source.panel._period[rows]
        self._periods = len(source.panel._calendar)

    def __call__(self, weights: Floats, values: Floats) -> Treated:
        if not self.share:
            return Treated(weights, values, np.zeros(len(values), bool))
        periods = Groups(self._period, self._periods, weights)
        low, high = (
            e[self._period] for e in periods.quantiles(values, [self.share, 1 - self.share])
        )
        affected = ((values < low) | (values > high)) & (weights > 0)
        if self.trims:
            return Treated(weights * ~affected, values, affected)
        xp = namespace(weights)
        return Treated(weights, xp.where(affected, xp.clip(values, low, high), values), affected)

    def counted(self, result: Any, affected: Flags) -> Any:
        """The result with the count of rows: in `attrs["affected"]`, or in a bootstrap's notes."""
        if self.share and isinstance(result, Bootstrap):
            done = "trimmed" if self.trims else "winsorised"
            result._cautions += (f"{affected.sum():,} rows are {done}. Each draw does that anew.",)
        elif self.share:
            result.attrs["affected"] = int(affected.sum())
        return result


def share_of_tails(trim: float | None, winsorize: float | None) -> float:
    """Check both options. Neither gives 0."""
    if trim and winsorize:
        raise OptionError("Give trim or winsorize, not both.")
    share = check_number("trim" if trim else "winsorize", trim or winsorize or 0, 0)
    if share >= 0.5:
        raise OptionError(f"Give the share of each tail, such as 0.01, not {share:g}.")
    return share
