"""Why an estimate is doubtful, in the few words that go wherever it goes."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxprod.errors import (
    BoundWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InstrumentWarning,
    JaxprodWarning,
)

_BY_CATEGORY = {
    BoundWarning: "on a bound",
    ConvergenceWarning: "not converged",
    IdentificationWarning: "identification in doubt",
    InstrumentWarning: "instruments in doubt",
}


class Remark(NamedTuple):
    """A note for the summary. With a category it warns, and makes the estimate doubtful."""

    category: type[JaxprodWarning] | None
    message: str
    reason: str = ""  # a few words for a table, with no figure or name in them


def reasons_of(remarks: Sequence[Remark]) -> list[str]:
    """Those of the remarks that warn, once each."""
    warned = [(e.reason, _BY_CATEGORY.get(e.category)) for e in remarks if e.category is not None]
    return list(dict.fromkeys(own or usual or "errors in doubt" for own, usual in warned))


def of_cells(reasons: Sequence[Sequence[str]]) -> list[str]:
    """From the reasons of each cell that has an estimate, those of a figure that uses them all."""
    counts = Counter(reason for each in reasons for reason in each)
    return [f"{why} in {n:,} of {len(reasons):,} cells" for why, n in counts.most_common()]


def in_words(doubts: Sequence[str]) -> list[str]:
    """The note for figures that are computed from a fit with those doubts; none without."""
    note = f"These figures rest on a doubtful estimate: {'; '.join(doubts)}."
    return [note] if doubts else []
