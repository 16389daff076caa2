"""The roles from which an estimator infers entry and exit, once they agree with `Presence`."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxprod.data.panels.presence import Presence, Roles
from jaxprod.data.samples.selection import Selection
from jaxprod.errors import listing


def with_turnover(selection: Selection, roles: Roles) -> Selection:
    """For a model with the role `observed`, which is NaN throughout where a firm does not exist."""
    if not roles.get("observed"):
        return selection
    panel = selection.panel
    sample = selection.sample
    presence = Presence(selection.panel, roles)
    kept = np.isin(panel._rows, selection.rows)
    observed = np.where(presence.rows[kept, None], sample["observed"], np.nan)
    variables: dict[str, Any] = sample.variables | {"observed": observed}
    seen = np.zeros(len(kept), bool)
    seen[kept] = ~np.isnan(observed).all(axis=1)

    notes = []
    if emptied := int(np.sum(~np.isnan(np.asarray(sample["observed"])).all(axis=1) & ~seen[kept])):
        notes.append(
            f"{emptied:,} rows have only {listing(list(map(repr, presence.carried)))}, as most "
            "firms do before they enter or after they leave. The firm counts as absent there."
        )
    for name in roles.get("exit", ()):
        given = panel._evaluate(name).values
        flags = presence.exits_in_last_period(given)
        variables["exit"] = flags[kept, None]
        if moved := int(np.sum(((flags == 1) & (given != 1))[kept])):
            notes.append(
                f"For {moved:,} firms {name!r} is 1 only after their last period, and counts as 1 "
                "in that."
            )

    first, last = presence.ends(seen)
    unseen = np.column_stack([presence.first < first, presence.last > last])[selection.firms]
    # Cells that all have the array share one compiled program.
    lives_unseen: Any = unseen if unseen.any() or panel._elsewhere is not None else None
    sample = replace(sample, variables=variables, lives_unseen=lives_unseen)
    return replace(
        selection, sample=sample, notes=(*selection.notes, *notes), follows_presence=True
    )
