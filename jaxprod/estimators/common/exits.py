"""Checking what a panel says about exit."""

import numpy as np

from jaxprod.data.panels.presence import Presence
from jaxprod.data.samples.selection import Selection
from jaxprod.engine.model import Model
from jaxprod.engine.solving import on_any_rows
from jaxprod.errors import DataError, listing
from jaxprod.parts.survival import exits


def check_exits(model: Model, selection: Selection, column: str | None) -> None:
    """Refuse an exit column that is no such thing, and a panel without exit."""
    sample = selection.sample
    leaves, known = on_any_rows(exits, model, sample)
    if column:
        values = np.asarray(sample["exit"][:, 0])
        firm = np.asarray(sample.firm)
        usable = np.flatnonzero(sample.mask)
        last = np.zeros(sample.nfirms, int)
        last[firm[usable]] = usable
        for flagged, problem in [
            (~np.isin(values, (0, 1)) & ~np.isnan(values), "is neither 0 nor 1"),
            (leaves & (np.arange(len(firm)) < last[firm]), "is 1 before the firm's last period"),
        ]:
            if flagged.any():
                raise DataError(
                    f"The exit column {column!r} {problem} in rows {selection.cite(flagged)}. It "
                    "must be 1 in a firm's last period or in empty rows after it, and else 0."
                )
    if not leaves[known].any():
        reason = _why_no_exit(model, selection, column, int(leaves.sum()))
        raise DataError(f"No usable row before the last period is a firm's exit. {reason}")
    if leaves[known].all():
        fix = "Check that a firm keeps its id from one period to the next."
        if column:
            fix = f"Make {column!r} 0, not missing, where a firm goes on."
        raise DataError(f"Every usable row before the last period is a firm's exit. {fix}")


def _why_no_exit(model: Model, selection: Selection, column: str | None, leavers: int) -> str:
    if leavers:
        return (
            f"{leavers:,} firms leave, but each lacks a variable of the model in its last period. "
            "Use variables that they have there, such as materials in place of investment."
        )
    if column:
        return (
            f"{column!r} is never 1 for these firms. Check it, or infer exits with survival=True "
            "in its place."
        )
    activity = listing(list(map(repr, Presence(selection.panel, model.roles()).activity)))
    return (
        f"A firm exists as long as it has any of {activity}, in any group. If rows were filled in "
        "after firms closed, leave those variables empty there. If no firm closes, there is "
        "nothing to correct for. Set survival=False."
    )
