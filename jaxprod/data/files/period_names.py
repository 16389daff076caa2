"""The variable and the period in the name of a column, such as `sales2001`."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from datetime import date
from typing import NamedTuple

from jaxprod.data.panels.dates import year_of

_YEAR = r"(?:1[89]|2[01])[0-9]{2}"
_PERIOD = re.compile(rf"(?<![0-9]){_YEAR}(?:[-_ ]?(?:q[1-4]|h[12]|m[0-9]{{1,2}}))?(?![0-9])", re.I)
_SHORT_FISCAL = re.compile(r"(?<![a-z])fy ?[0-9]{2}(?![0-9])", re.I)
# As in 2001-2003, 2001 to 2003, X2001.2003 or 2001/03.
_TWO_YEARS = re.compile(
    rf"(?<![0-9])(?P<first>{_YEAR})(?:q[1-4])?(?:(?P<mark> ?(?:[-/\u2013\u2014]|to) ?|[_.])"
    rf"(?P<last>{_YEAR})(?:q[1-4])?|[-/\u2013](?P<short>[0-9]{{2}}))(?![0-9]|-[0-9])",
    re.I,
)
# As in 2001 [YR2001], FY2001 or X2001.
_TRIMMINGS = re.compile(r"\[YR[0-9]{4}\]|^(?:FY|YR|X)$|\(\s*\)|\[\s*\]")


class Dated(NamedTuple):
    """The variable and the period in a wide column's name, such as `sales2001`."""

    variable: str
    period: int | str


def read_names(names: Iterable[Hashable]) -> tuple[dict[Hashable, Dated], list[Hashable]]:
    """The columns that hold one period; and those that hold a span, such as a mean over years."""
    texts = {n: " ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in names}
    dated: dict[Hashable, Dated] = {}
    pairs = {n: found for n, text in texts.items() if (found := _two_years(n, text))}
    # In sales_2010_2011, sales_2010_2012 and so on, the first year is that of the prices.
    stems = Counter(texts[n][: found.end("first")] for n, found in pairs.items())
    pairs = {
        n: found
        for n, found in pairs.items()
        if found["mark"] not in ("_", ".") or stems[texts[n][: found.end("first")]] < 3
    }
    for name, text in texts.items():
        if isinstance(name, date):
            dated[name] = Dated("", name.isoformat()[:10])
        elif name not in pairs and (matches := list(_PERIOD.finditer(text))):
            # In "sales at 2010 prices 2001", the last is the period.
            match = matches[0] if "[YR" in text else matches[-1]
            dated[name] = Dated(_rest(match), int(match[0]) if match[0].isdigit() else match[0])
        elif name not in pairs and (short := _SHORT_FISCAL.search(text)):
            dated[name] = Dated(_rest(short), year_of(short[0]) or short[0])
    if dated:
        return dated, list(pairs)
    # With no plain year among them, they may all be fiscal years, or months such as 2001-02.
    fiscal = {n: found for n, found in pairs.items() if _last(found) == int(found["first"]) + 1}
    months = {n: found for n, found in pairs.items() if 0 < int(found["short"] or 0) <= 12}
    if len(months) == len(pairs) > len(fiscal):
        return {n: Dated(_rest(f), f"{f['first']}m{f['short']}") for n, f in months.items()}, []
    dated = {n: Dated(_rest(f), f"{f['first']}/{_last(f)}") for n, f in fiscal.items()}
    return dated, [name for name in pairs if name not in dated]


def _two_years(name: Hashable, text: str) -> re.Match[str] | None:
    """Unless another year stands apart from them, as in "sales 2001 (2010-12 = 100)"."""
    found = None if isinstance(name, date) else _TWO_YEARS.search(text)
    if found is None or _PERIOD.search(_rest(found)):
        return None
    backwards = found["last"] and int(found["last"]) < int(found["first"])
    return None if backwards else found


def _last(found: re.Match[str]) -> int:
    first = int(found["first"])
    return int(found["last"]) if found["last"] else first + (int(found["short"]) - first) % 100


def _rest(match: re.Match[str]) -> str:
    text = match.string
    stem = f"{text[: match.start()].rstrip('_.- ')} {text[match.end() :].lstrip('_.- ')}"
    return " ".join(_TRIMMINGS.sub("", stem.strip()).split())
