"""Finding a column by a name that may differ from its own in letter case or spaces."""

import unicodedata
from collections.abc import Collection, Hashable
from typing import Any

from jaxprod.errors import DataError, listing, suggestion


def folded(name: object) -> str:
    """What is left of a name without letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def matching_column(name: Hashable, columns: Collection[Hashable]) -> Any:
    """The column of exactly that name, or else the only one like it, or else None."""
    if name in columns:
        return name
    wanted = folded(name)
    alike = list(dict.fromkeys(each for each in columns if folded(each) == wanted))
    if len(alike) > 1:
        raise DataError(
            f"{name!r} could be any of {listing([*map(repr, alike)])}. Type one exactly."
        )
    return alike[0] if alike and wanted else None


def find_column(name: Hashable, columns: Collection[Hashable], kind: str = "column") -> Any:
    """`matching_column`, for a column that must exist."""
    if (found := matching_column(name, columns)) is None:
        raise DataError(f"There is no {kind} {name!r}. {suggestion(name, columns)}")
    return found
