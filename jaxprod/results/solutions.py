"""The solutions of a search, as a table and in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.status import Status


def solutions_table(found: Solutions, names: Sequence[str], selected: int) -> pd.DataFrame:
    """A row for each distinct solution, in the selection rule's order."""
    distinct = np.asarray(found.distinct)
    facts = pd.DataFrame(
        {
            "criterion": found.criterion[distinct],
            "status": [Status(code).label for code in found.status[distinct].tolist()],
            "admissible": found.admissible[distinct],
            "persistence": found.persistence[distinct],
            "selected": np.arange(distinct.sum()) == selected,
        }
    )
    params = pd.DataFrame(np.asarray(found.params)[distinct], columns=list(names))
    return pd.concat([params, facts], axis=1).rename_axis("solution")


def solution_notes(found: Solutions, selected: int, candidates: str) -> list[str]:
    """What a reader should know about how this solution came to be the estimate."""
    distinct = np.asarray(found.distinct)
    if not distinct.any():
        return []
    candidate, admissible = found.candidate[distinct], found.admissible[distinct]
    count, roots, good = distinct.sum(), candidate.sum(), (candidate & admissible).sum()
    notes = []
    if len(distinct) == 1:
        notes.append("The solver began at the given start, and no other solution was sought.")
    elif selected:
        notes.append(f"This is solution {selected} of fit.solutions, not the selection rule's.")
    elif count > 1:
        if roots > 1 and good == 1:
            reason = f"{roots} {candidates}, and this is the only admissible one"
        elif roots > 1:
            reason = (
                f"{roots} {candidates}, {good} of them admissible, and of "
                "those this has the most persistent productivity"
            )
        elif (found.status[distinct] == Status.NO_ROOT).any() and roots:
            reason = "this is the only root"
        else:
            reason = "this has the lowest criterion"
        notes.append(
            f"The search found {count} solutions: {reason}. See fit.solutions and fit.select."
        )
    if not admissible[selected]:
        notes.append("An elasticity lies outside 0 to 1: this solution is not admissible.")
    return notes


def lacks_candidate(found: Solutions) -> bool:
    """Whether the search reached minima, but the selection rule accepted none."""
    return bool((found.status[0] == Status.CONVERGED) & ~found.candidate.any())
