"""Dummies for the time since an event, from its date or from a treatment."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Flags, Floats, Panel
from jaxprod.data.panels.periods import TimeColumn
from jaxprod.errors import DataError, OptionError
from jaxprod.options import check_integer

PREFIX, BASE = "event: ", -1
_MOST_PERIODS = 200


class EventTime(NamedTuple):
    """For each sorted row, the periods since its firm's event, kept within a window.

    It is NaN if the firm has no event, or if the event's date is `unknown`.
    """

    periods: Floats
    unknown: Flags

    def dummies(self, rows: Flags) -> dict[str, Floats]:
        """For each time that those rows have, but the base."""
        times = np.unique(self.periods[rows & ~np.isnan(self.periods)])
        if BASE not in times or len(times) < 2:
            raise DataError(
                "An event study needs rows one period before an event, and at other times. Check "
                "the event's dates."
            )
        return {
            f"{PREFIX}{time:.0f}": 1.0 * (self.periods == time) for time in times if time != BASE
        }


def event_time(panel: Panel, event: str, window: Sequence[int]) -> EventTime:
    """`event` is 0 before the event and 1 from then on, or else holds its date."""
    if not isinstance(event, str):
        raise OptionError(f"event must name one variable, not {event!r:.60}.")
    if not isinstance(window, list | tuple) or len(window) != 2:
        raise OptionError("event_window gives the first and the last period, as in (-5, 5).")
    first = check_integer("The start of event_window", window[0], -_MOST_PERIODS, BASE)
    last = check_integer("The end of event_window", window[1], 0, _MOST_PERIODS)
    read = parse(event, panel.frame.columns)
    column = panel._column(read.value) if read.operation == "column" else panel.variable(event)
    is_number = types.is_numeric_dtype(column)
    if is_number and column.dropna().isin([0, 1]).all():
        date, unknown = _from_treatment(panel, panel._evaluate(event).values)
    else:
        dates = _periods_of(panel, _without_nevers(panel, column))
        date, unknown = _one_for_each_firm(panel, dates, event), np.zeros(len(dates), bool)
    return EventTime(np.clip(panel._times() - date, first, last), unknown)


def _from_treatment(panel: Panel, treated: Floats) -> tuple[Floats, Flags]:
    """The date is known only if the firm is seen untreated in the period before."""
    firm, times, before = panel._firm, 1.0 * panel._times(), panel._lag(1)
    date = (
        pd.Series(np.where(treated == 1, times, np.nan)).groupby(firm).transform("min").to_numpy()
    )
    begins_unseen = (times == date) & ~((before >= 0) & (treated[before] == 0))
    never_seen = np.bincount(firm, ~np.isnan(treated)) == 0
    unknown = ((np.bincount(firm, begins_unseen) > 0) | never_seen)[firm]
    return np.where(unknown, np.nan, date), unknown


def _without_nevers(panel: Panel, dates: "pd.Series[float]") -> "pd.Series[float]":
    """Writers of such data give a firm without an event the date 0, or an infinite one."""
    dates = dates.mask(dates.isin([np.inf, -np.inf]))
    if not (dates.isin([0]).any() and panel._column(panel.time).isin([0]).any()):
        return dates.mask(dates.isin([0]))
    if dates.notna().all():
        raise DataError(
            f"A 0 in {dates.name!r} may mean that the firm has no event, or be that period of "
            f"{panel.time!r}. Leave the date missing for no event, or give a 0/1 treatment."
        )
    return dates


def _periods_of(panel: Panel, dates: "pd.Series[float]") -> Floats:
    """For each sorted row, the first period that is not before that date."""
    clock, own = panel._clock, panel._column(panel.time)
    if types.is_numeric_dtype(dates) and types.is_numeric_dtype(own):
        units = panel._times() * clock.step + clock.offset
        if (np.asarray(own, np.float64)[panel._rows] == units).all():
            return np.ceil((np.asarray(dates, np.float64)[panel._rows] - clock.offset) / clock.step)
    if dates.isna().all():
        return np.full(len(panel._rows), np.nan)
    # With the panel's own times beside them, dates get the same century and the same form.
    both = pd.concat([dates.astype(object), own.astype(object)], ignore_index=True).rename(
        str(dates.name)
    )
    is_alike = types.is_numeric_dtype(dates) == types.is_numeric_dtype(own)
    given = both if is_alike and types.is_numeric_dtype(own) else dates.reset_index(drop=True)
    cite = partial(_cite, panel, str(dates.name))
    frequency = "year" if clock.frequency == "count" else clock.frequency
    read = TimeColumn(given, np.zeros(len(given), np.intp), cite).read(frequency, 1, None)[0]
    return np.ceil((read[: len(dates)][panel._rows] - clock.offset) / clock.step)


def _cite(panel: Panel, name: str, flagged: Flags) -> str:
    return panel._cite(flagged[: len(panel)], name)


def _one_for_each_firm(panel: Panel, dates: Floats, event: str) -> Floats:
    by_firm = pd.Series(dates).groupby(panel._firm)
    earliest, latest = (np.asarray(by_firm.transform(end), np.float64) for end in ("min", "max"))
    if (several := earliest < latest).any():
        raise DataError(
            f"{event!r} must be 0 or 1, or hold one date for each firm, unlike for "
            f"{panel._places(several)}. Keep each firm's first date."
        )
    return earliest
