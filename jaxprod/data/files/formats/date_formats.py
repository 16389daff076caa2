"""Stata, SAS and SPSS store a date as a number, and only its display format says that it is one."""

import re
from typing import Any

import pandas as pd

_SAS, _SPSS, _SECONDS = "1960-01-01", "1582-10-14", 86_400
# For each package: patterns of formats, and the origin and the units a day of what they display.
# Stata's weeks, months, quarters and half-years are whole numbers that differ by 1 already.
_CALENDARS = {
    "stata": [(r"%-?t?d.*", _SAS, 1), (r"%-?t[cC].*", _SAS, 1000 * _SECONDS)],
    "sas": [
        (
            r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
            r"|(B|E|IS)8601(D[NTXZ]|LX))[0-9.]*",
            _SAS,
            _SECONDS,
        ),
        (
            r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|QTRR?|MONTH"
            r"|MONNAME|DAY|DOWNAME|(YY)?WEEK[UVW]|WEEKDAY|(WEEK|WORD)DAT[EX]|JULIAN|JULDAY|MINGUO"
            r"|NENGO|NLDATE[A-Z]*|EURDF[A-Z]+|(B|E|IS)8601DA)[0-9.]*",
            _SAS,
            1,
        ),
    ],
    "spss": [(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[0-9.]*", _SPSS, _SECONDS)],
}
# SPSS's seconds from 1800 to 2200. No count of periods lies there.
_SPSS_DATES = (6.8e9, 1.95e10)


def as_dates(column: "pd.Series[Any]", package: str, shown: str | None) -> "pd.Series[Any]":
    """The days that a format shows, or the column as it is if that is no format of dates."""
    if not pd.api.types.is_numeric_dtype(column):
        return column
    numbers = column.astype(float)
    shown = shown or ""
    if package != "stata":
        shown = shown.upper()
    if package == "spss" and numbers.dropna().between(*_SPSS_DATES).all():
        shown = "DATE"  # a portable file can lose its formats
    # A plain year that was given this format would be a day in 1965.
    if shown.startswith("YEAR") and numbers.dropna().between(1900, 2100).all():
        return column
    for pattern, origin, per_day in _CALENDARS[package]:
        if re.fullmatch(pattern, shown):
            since_1970 = pd.Timestamp(origin).toordinal() - pd.Timestamp("1970").toordinal()
            return pd.to_datetime(numbers // per_day + since_1970, unit="D")
    return column
