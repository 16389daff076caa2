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
    is_bare: bool = False  # nothing says what the number after the year counts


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
        number = 6 * int(parts["half"]) - 5 if "half" in parts else number
        return date(year, number, int(parts.get("day", 1)))
    except ValueError:
        return None


def _form(pattern: str, frequency: str | None = None, format: str = "", bare: bool = False) -> Form:
    return Form(partial(_read, pattern), frequency, format, bare)


# Numbers that are no count of periods: 20011231, 200112, and 20014 or 2001.4.
_MODERN = r"(?P<year>(?:19|20)[0-9]{2})"
DIGIT_FORMS = (
    _form(rf"{_MODERN}(?P<month>[0-9]{{2}})(?P<day>[0-9]{{2}})"),
    _form(rf"{_MODERN}(?P<month>[0-9]{{2}})", "month", bare=True),
    _form(rf"{_MODERN}\.?(?P<quarter>[1-4])", "quarter", bare=True),
)
_FISCAL = rf"(?:fy ?)?'?{_SHORT_YEAR}"
_NEXT = r"[-/\u2013](?P<next>[0-9]{2}|[0-9]{4})"
TEXT_FORMS = (
    _form(rf"(?:fy|yr?) ?'?{_SHORT_YEAR}", "year"),
    _form(rf"{_YEAR} ?(?:fy|年)", "year"),
    _form(rf"{_FISCAL}{_NEXT}", "year"),
    *(
        _form(pattern, kind)
        for kind, letter, last in (("quarter", "[qt]", 4), ("half", "[hs]", 2))
        for pattern in (
            rf"{_FISCAL}[-/:_ ]*{letter}0?(?P<{kind}>[1-{last}])",
            rf"{letter}(?P<{kind}>[1-{last}])[-/_ ]*{_FISCAL}",
            rf"(?P<{kind}>[1-{last}]){letter}[-/_ ]*{_FISCAL}",
        )
    ),
    _form(rf"{_YEAR}[-/:_ ](?P<month>[0-9]{{1,2}})", "month", bare=True),
    _form(rf"{_YEAR}(?:[-_ ]?m(?=[0-9])|[-/ ]){_MONTH}", "month"),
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


def year_of(text: str) -> int | None:
    """That of a plain year, or of a period in any form."""
    forms = (_form(_MODERN), *TEXT_FORMS, *RIVAL_FORMS)
    return next((day.year for form in forms if (day := form.read(text))), None)
