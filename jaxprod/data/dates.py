"""Reading dates, quarters and months that are written as text or as digits."""

import re
from collections.abc import Callable
from datetime import date, datetime
from functools import partial
from typing import NamedTuple

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR, _MONTH = r"(?P<year>[12][0-9]{3})", r"(?P<month>[0-9]{1,2}|[a-z]{3,9})\.?"
_SHORT_YEAR, _DAY = r"(?P<year>[12][0-9]{3}|[0-9]{2})", r"(?P<day>[0-9]{1,2})"
_NAME, _GAP = r"(?P<month>[a-z]{3,9})\.?", r"[-/., ]+"
_CLOCK = r"(?:[t ]+[0-9]{1,2}:[0-9:.,]+ ?(?:[ap]m|z|utc|[-+][0-9:]+)?)?"
_CENTURY_TURN = 69  # as in POSIX: 68 is 2068, and 69 is 1969


class Form(NamedTuple):
    """A way to write a period."""

    read: Callable[[str], date | None]  # its first day, or None if the text is not in this form
    frequency: str | None  # None for a date, whose frequency the data must show
    format: str = ""  # the `date_format` that picks it from its rival


def _read(pattern: str, text: str) -> date | None:
    if not (match := re.fullmatch(pattern, text.lower())):
        return None
    parts = match.groupdict()
    year = int(parts["year"])
    month = parts.get("month", "1")
    if year < 100:
        year += 2000 if year < _CENTURY_TURN else 1900
    if "next" in parts and int(parts["next"]) not in (year + 1, (year + 1) % 100):
        return None
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        number = 3 * int(parts["quarter"]) - 2 if "quarter" in parts else number
        return date(year, number, int(parts.get("day", 1)))
    except ValueError:
        return None


def _form(pattern: str, frequency: str | None = None, format: str = "") -> Form:
    return Form(partial(_read, pattern), frequency, format)


# Whole numbers that are no count of periods: 20011231, 200112 and 20014.
_MODERN = r"(?P<year>(?:19|20)[0-9]{2})"
DIGIT_FORMS = (
    _form(rf"{_MODERN}(?P<month>[0-9]{{2}})(?P<day>[0-9]{{2}})"),
    _form(rf"{_MODERN}(?P<month>[0-9]{{2}})", "month"),
    _form(rf"{_MODERN}(?P<quarter>[1-4])", "quarter"),
)
TEXT_FORMS = (
    _form(rf"(?:fy|yr?) ?{_YEAR}", "year"),
    _form(rf"(?:fy ?)?{_YEAR}[-/\u2013](?P<next>[0-9]{{2}}|[0-9]{{4}})", "year"),
    _form(rf"{_YEAR}[-/:_ ]*q(?P<quarter>[1-4])", "quarter"),
    _form(rf"q(?P<quarter>[1-4])[-/_ ]*{_YEAR}", "quarter"),
    _form(rf"{_YEAR}(?:[-_ ]?m|[-/ ]){_MONTH}", "month"),
    _form(rf"{_MONTH}[-/ ]*{_YEAR}", "month"),
    _form(rf"{_NAME}[-/ ]*{_SHORT_YEAR}", "month"),
    _form(rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}{_CLOCK}"),
    _form(rf"{_DAY}[-/. ]*{_NAME}[-/., ]*{_SHORT_YEAR}{_CLOCK}"),
    _form(rf"{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}{_CLOCK}"),
)
# Where both of these fit, only the user can tell.
RIVAL_FORMS = (
    _form(rf"{_DAY}{_GAP}(?P<month>[0-9]{{1,2}}){_GAP}{_SHORT_YEAR}{_CLOCK}", None, "%d/%m/%Y"),
    _form(rf"(?P<month>[0-9]{{1,2}}){_GAP}{_DAY}{_GAP}{_SHORT_YEAR}{_CLOCK}", None, "%m/%d/%Y"),
)


def given_form(date_format: str) -> Form:
    """The way to write a period that a `strptime` format describes."""

    def read(text: str) -> date | None:
        try:
            return datetime.strptime(text, date_format).date()
        except (ValueError, re.error):
            return None

    return Form(read, None)


def is_period(text: str) -> bool:
    """Whether some form fits."""
    return any(form.read(text) for form in (*TEXT_FORMS, *RIVAL_FORMS))
