"""From a time column to period numbers, which differ by 1 where periods are consecutive."""

from collections.abc import Callable
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxprod.data.panels.dates import DIGIT_FORMS, RIVAL_FORMS, TEXT_FORMS, Form, given_form
from jaxprod.data.panels.missing import as_text, is_marker
from jaxprod.errors import DataError, OptionError, setting

FREQUENCIES = ("year", "fiscal", "half", "quarter", "month", "week", "day", "count")
_PER_YEAR = {"year": 1, "fiscal": 1, "half": 2, "quarter": 4, "month": 12}
# Beyond this, floats no longer tell one period from the next.
_LARGEST_PERIOD = 2.0**52
_MONTHS_TO_1970 = 1970 * 12
_LAST_EARLY_MONTH = 5
_LONGEST_STEP = 10  # of a census, in years
_WEEK = r"(?:19|20)[0-9]{2}(?:0[1-9]|[1-4][0-9]|5[0-3])"
_DAYS_FROM_MONDAY = 3  # to the first day of 1970

Floats = NDArray[np.float64]
Days = NDArray[np.datetime64]


class Clock(NamedTuple):
    """What a panel's period numbers stand for."""

    frequency: str = "count"
    step: int = 1
    offset: int = 0  # a period's number times the step, plus this, counts units of the frequency

    def labels(self, numbers: ArrayLike) -> "pd.Index[Any]":
        """Periods as users write them: 2001, "2001Q1", "2001-01" or "2001-01-31"."""
        units = np.asarray(numbers).astype(np.int64) * self.step + self.offset
        if self.frequency == "half":
            return pd.Index([f"{unit // 2}H{unit % 2 + 1}" for unit in units])
        if self.frequency == "quarter":
            return pd.Index([f"{unit // 4}Q{unit % 4 + 1}" for unit in units])
        if self.frequency == "month":
            return pd.Index([f"{unit // 12}-{unit % 12 + 1:02d}" for unit in units])
        if self.frequency == "week":  # by its Monday
            return pd.Index((7 * units - _DAYS_FROM_MONDAY).astype("M8[D]").astype(str))
        return pd.Index(units.astype("M8[D]").astype(str) if self.frequency == "day" else units)


class TimeColumn:
    """A time column's distinct values, in the rows that have a firm."""

    def __init__(
        self,
        column: "pd.Series[Any]",
        firms: NDArray[np.intp],
        cite: Callable[[NDArray[np.bool_]], str],
        literal: bool = False,
    ) -> None:
        self._name = column.name
        self._literal = literal
        self._firms = firms
        self._cite_rows = cite
        try:
            codes, values = pd.factorize(column.where(firms >= 0))
        except TypeError as error:
            raise DataError(f"Column {column.name!r} cannot serve as time: {error}.") from error
        objects = pd.Series(np.asarray(values.astype(object)), dtype=object)
        known = ~is_marker(as_text(objects)).to_numpy(bool)
        self._codes = np.append(np.where(known, np.cumsum(known) - 1, -1), -1)[codes]
        self._values = objects[known].reset_index(drop=True)
        self.doubt = ""
        self.how = ""  # the end of a note, where the periods are not what they say
        self._step = 1

    def read(
        self, frequency: str | None, step: int, date_format: str | None
    ) -> tuple[Floats, Clock]:
        """Each row's period number, NaN if it has none."""
        self._step = step
        units, found = self._units(frequency, date_format)
        # With a step, the user has counted the days.
        if (
            frequency is None
            and step == 1
            and found in ("day", "month")
            and self._is_weekly(date_format)
        ):
            units, found = self._units("week", date_format)
        frequency = found
        remainders = units % step
        offset = int(_commonest(remainders[self._codes[self._codes >= 0]])) if len(units) else 0
        if (odd := remainders != offset).any():
            raise DataError(
                f"With step={step}, all values of {self._name!r} must be a multiple of {step} "
                f"apart, unlike {self._cite(odd)}. Drop those rows, or number the periods."
            )
        numbers = np.append((units - offset) // step, np.nan)
        return numbers[self._codes], Clock(frequency, step, offset)

    def _is_weekly(self, date_format: str | None) -> bool:
        """Whether a firm's dates are most often seven days apart, and never much closer."""
        days = self._units("day", date_format)[0]
        known = self._codes >= 0
        firms = self._firms[known]
        days = days[self._codes[known]]
        order = np.lexsort((days, firms))
        gaps = np.diff(days[order])[np.diff(firms[order]) == 0]
        return bool(len(gaps) and _commonest(gaps) == 7 and np.mean(gaps < 4) < 0.05)

    def _units(self, frequency: str | None, date_format: str | None) -> tuple[Floats, str]:
        values = self._values
        if len(values) and all(isinstance(each, date | pd.Period) for each in values):
            if date_format is not None:
                raise OptionError(f"{self._name!r} holds dates already. Leave out date_format.")
            own = getattr(values[0], "freqstr", "") if isinstance(values[0], pd.Period) else ""
            if own.startswith("Q") and not self._literal:  # a fiscal quarter keeps its own name
                values = pd.Series([date(e.qyear, 3 * e.quarter, 1) for e in values], dtype=object)
            days = np.array([f"{e.year:04d}-{e.month:02d}-{e.day:02d}" for e in values], "M8[D]")
            usual = {"Y": "year", "Q": "quarter", "M": "month"}.get(own[:1])
            return self._of_dates(days, frequency or usual)
        text = as_text(values)
        numbers = pd.to_numeric(values.where(values.map(np.isreal), text), errors="coerce")
        whole = (numbers % 1 == 0) & (numbers.abs() < _LARGEST_PERIOD)
        text = text.mask(whole, numbers[whole].astype(np.int64).astype(str))
        if date_format is not None:
            return self._of_text(text, [given_form(date_format)], frequency)
        if numbers.isna().any():
            return self._of_text(text, [*TEXT_FORMS, *RIVAL_FORMS], frequency, ~numbers.isna())
        coded = [form for form in DIGIT_FORMS if all(map(form.read, text))]
        # Within one year, five or six digits may as well be a count.
        if coded and frequency != "count" and (frequency or text.str[:4].nunique() > 1):
            return self._of_text(text, coded, frequency)
        if frequency is None and text.str[:4].nunique() > 1 and text.str.fullmatch(_WEEK).all():
            raise DataError(
                f"{self._name!r} seems to hold a year and a week, as in {text[0]}. Write each "
                f"week's first day, or pass {setting('frequency', 'count')} if it is a count."
            )
        counts = numbers.to_numpy(np.float64)
        may_be_years = frequency in (None, "year", "fiscal") and not self._literal
        if may_be_years and (years := _with_centuries(counts)) is not None:
            self.how = f", from {years.min():.0f} to {years.max():.0f}"
            return years, frequency or "year"
        return self._of_numbers(counts, frequency or "count")

    def _of_numbers(self, numbers: Floats, frequency: str) -> tuple[Floats, str]:
        parts = _PER_YEAR.get(frequency, 1)
        if frequency in ("day", "week") or (parts > 1 and (numbers % 1 == 0).all()):
            raise OptionError(f"{self._name!r} counts periods already. Leave out frequency.")
        units = np.round(numbers * parts)
        close = np.isclose(numbers * parts, units, rtol=0, atol=0.07 * (parts > 1))
        if (odd := ~(close & (np.abs(units) < _LARGEST_PERIOD))).any():
            raise DataError(
                f"Column {self._name!r} must count periods in whole numbers, but does not in "
                f"{self._cite(odd)}. For years with a fraction, such as 2001.25, pass "
                f"{setting('frequency', 'quarter')} or 'month'."
            )
        return units, frequency

    def _of_text(
        self, text: "pd.Series[str]", forms: list[Form], frequency: str | None, sound: Any = False
    ) -> tuple[Floats, str]:
        """`sound` marks the plain numbers, in case the column is meant to hold those."""
        fitting = [form for form in forms if all(map(form.read, text))]
        if not fitting:
            read: list[Any] = [text.map(form.read).notna() for form in forms]
            best = max([np.broadcast_to(sound, len(text)), *read], key=lambda fits: fits.sum())
            raise DataError(
                f"Cannot read {self._name!r} as periods in {self._cite(~best)}. "
                "Write all of them in one form, such as 2001, 2001Q1, 2001-01 or 2001-12-31, or "
                f"pass a {setting('date_format', '%d.%m.%Y')} of your own."
            )
        # 2001-02 and 2002-03 are years, but a lone 2001-02 may be a month.
        rivals = fitting if fitting[0].format else fitting[:1]
        readings = [self._of_form(form, text, frequency) for form in rivals]
        if (differ := readings[0][0] != readings[-1][0]).any():
            formats = [_like(form.format, text[0]) for form in rivals]
            raise DataError(
                f"In {self._name!r}, either the day or the month may come first: "
                f"{self._cite(differ)}. Pass {setting('date_format', formats[0])} or "
                f"{formats[1]!r}."
            )
        return readings[0]

    def _of_form(self, form: Form, text: "pd.Series[str]", given: str | None) -> tuple[Floats, str]:
        days = np.array([*map(form.read, text)], "M8[D]")
        if form.frequency is None or form.frequency == "year":
            return self._of_dates(days, given or form.frequency)
        length = 12 // _PER_YEAR[form.frequency]
        months = days.astype("M8[M]").astype(int) + _MONTHS_TO_1970
        year, place = months // 12, months % 12 // length
        gaps = self._gaps(months)
        gap = _commonest(gaps) if len(gaps) else length
        # Year after year with no fifth "month", they are quarters.
        for kind in ("half", "quarter") if form.is_bare and gap == length else ():
            is_meant = given == kind or (given is None and np.ptp(year) > 0)
            if is_meant and place.max() < _PER_YEAR[kind]:
                return (year * _PER_YEAR[kind] + place).astype(float), kind
        # Yearly accounts are often dated by the month in which they close.
        is_longer = self._step == 1 and gap > length and (gap >= 10 or gap % 3 == 0)
        return self._of_dates(days, given or (None if is_longer else form.frequency))

    def _of_dates(self, days: Days, given: str | None) -> tuple[Floats, str]:
        if given == "count":
            raise OptionError(f"{self._name!r} holds dates, not a count. Change frequency.")
        day = (days - days.astype("M8[M]")).astype(int) + 1
        # A year of 52 or 53 weeks may end in the first days of the next month.
        ends = np.mean(day[self._codes[self._codes >= 0]] > 21) > 0.5
        months = days.astype("M8[M]").astype(int) + _MONTHS_TO_1970 - (ends & (day <= 7))
        frequency = given or self._frequency(months)
        early = months % 12 < _LAST_EARLY_MONTH
        if given is None and frequency == "year" and early.any() and not early.all():
            self.doubt = (
                f"Some years of {self._name!r} end from January to May and others later. Each is "
                f"counted in its calendar year: {setting('frequency', 'year')} confirms that, and "
                "'fiscal' counts the former in the year before. It matters for time effects."
            )
        if frequency == "day":
            return days.astype(int).astype(float), frequency
        if frequency == "week":
            return ((days.astype(int) + _DAYS_FROM_MONDAY) // 7).astype(float), frequency
        units = months // (12 // _PER_YEAR[frequency]) - (early & (frequency == "fiscal"))
        return units.astype(float), frequency

    def _frequency(self, months: NDArray[np.int64]) -> str:
        """From the commonest gap between a firm's dates."""
        gaps = self._gaps(months)
        gap = _commonest(gaps if len(gaps) else np.append(np.diff(np.unique(months)), 12))
        if gap == 0:
            return "day"
        if gap == 6 and self._step == 1:  # with a step, the user has counted the quarters
            return "half"
        return "year" if gap >= 10 else "quarter" if gap % 3 == 0 else "month"

    def _gaps(self, months: NDArray[np.int64]) -> NDArray[np.int64]:
        """Between each firm's dates."""
        pairs = np.unique(self._firms[self._codes >= 0] * len(months) + self._rank(months))
        firm, rank = np.divmod(pairs, len(months))
        return np.diff(np.sort(months)[rank])[np.diff(firm) == 0]

    def _rank(self, months: NDArray[np.int64]) -> NDArray[np.intp]:
        return np.argsort(np.argsort(months))[self._codes[self._codes >= 0]]

    def _cite(self, flagged: ArrayLike) -> str:
        return self._cite_rows(np.append(np.asarray(flagged, bool), False)[self._codes])


def _with_centuries(numbers: Floats) -> Floats | None:
    """Years such as 97 to 02 in full. They leave one wide gap, which is not that from 99 to 00."""
    values = np.unique(numbers)
    short, full = values[values < 100], values[values >= 100]
    if len(short) < 2 or short[0] < 0 or (values % 1).any():
        return None
    if len(full):  # as in 98, 99, 2000
        nearest = numbers + 100 * np.round((np.median(full) - numbers) / 100)
        is_run = np.diff(np.unique(nearest)).max(initial=0) <= _LONGEST_STEP
        are_years = 1900 <= full[0] <= full[-1] <= 2100 and is_run
        return np.where(numbers < 100, nearest, numbers) if are_years else None
    gaps = np.diff(values, append=values[0] + 100)
    second, widest = np.sort(gaps)[-2:]
    if gaps[-1] > _LONGEST_STEP or widest < max(3 * second, 2 * _LONGEST_STEP):
        return None
    return numbers + np.where(numbers > values[gaps.argmax()], 1900, 2000)


def _commonest(values: NDArray[Any]) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[np.argmax(counts)]


def _like(date_format: str, example: str) -> str:
    """The format with the example's separator and length of year."""
    mark = next(character for character in example if not character.isdigit())
    short = len(example.split(" ")[0].split(mark)[-1]) == 2
    return date_format.replace("/", mark).replace("%Y", "%y" if short else "%Y")
