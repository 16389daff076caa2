"""The numbers of a table, before any form."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from jaxprod.errors import OptionError, suggestion


class Content(NamedTuple):
    """The first four have the same columns."""

    estimates: pd.DataFrame  # a row a parameter
    errors: pd.DataFrame
    counts: pd.DataFrame  # whole numbers, other numbers and words
    pvalues: pd.DataFrame | None = None  # only if stars need them
    # To show it on its side: for each column its line, and the title of its block.
    places: Sequence[tuple[str, str]] | None = None
    total: str | None = None  # the line that comes last, under a rule
    notes: Sequence[str] = ()

    def of_parameters(self, parameters: Sequence[str] | None) -> "Content":
        """Only those, in their order, and no count that is empty."""
        given = [parameters] if isinstance(parameters, str) else parameters
        known = self.estimates.index
        rows = list(known if given is None else given)
        for name in set(rows) - set(known):
            raise OptionError(f"No result has a parameter {name!r}. {suggestion(name, known)}")
        return self._replace(
            estimates=self.estimates.loc[rows],
            errors=self.errors.loc[rows],
            counts=self.counts.dropna(how="all"),
            pvalues=None if self.pvalues is None else self.pvalues.loc[rows],
        )


def in_blocks(blocks: Mapping[str, Content]) -> Content:
    """Several that are on their side, each under its title."""
    own = list(blocks.values())
    places = [(line, title) for title, each in blocks.items() for line, _ in each.places or ()]
    names = [f"{line}: {title}" for line, title in places]

    def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(frames, axis=1).set_axis(names, axis=1)

    estimates, errors, counts = (joined([each[field] for each in own]) for field in range(3))  # type: ignore[misc]
    pvalues = [each.pvalues for each in own if each.pvalues is not None]
    notes = list(dict.fromkeys(note for each in own for note in each.notes))
    return Content(
        estimates, errors, counts, joined(pvalues) if pvalues else None, places, own[0].total, notes
    )


def status(ended: str, doubts: Sequence[str]) -> str | None:
    """Nothing for a sound estimate."""
    words = [ended] * (ended not in ("converged", *doubts))
    return ", ".join([*words, *[f"doubtful ({'; '.join(doubts)})"] * bool(doubts)]) or None
