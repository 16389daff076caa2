"""Checking what a panel says about exit."""

import numpy as np

from jaxprod.data.selection import Selection
from jaxprod.engine.model import Model
from jaxprod.engine.solving import on_any_rows
from jaxprod.errors import DataError
from jaxprod.parts.survival import exits


def check_exits(model: Model, selection: Selection, column: str | None) -> None:
    """Refuse an exit column that is no such thing, and a panel without exit."""
    sample = selection.sample
    leaves, known = on_any_rows(exits, model, sample)
    if column:
        values, firm = np.asarray(sample["exit"][:, 0]), np.asarray(sample.firm)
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
                    "must be 1 in the last period before a firm leaves, and else 0."
                )
    if leaves[known].all() or not leaves[known].any():
        raise DataError(
            f"{'Every' if leaves[known].any() else 'No'} usable row before the last period is a "
            "firm's exit, so there is nothing to correct for. Set survival=False, and "
            "leave out exit."
        )
