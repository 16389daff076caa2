"""Choosing the rows that a model can use, and accounting for all the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxprod.data.panel import Indices, Panel, encode_ids
from jaxprod.data.sample import Sample
from jaxprod.errors import DataError, listing


@dataclass(frozen=True)
class Selection:
    """A sample, and its way back to the panel that it came from."""

    panel: Panel
    sample: Sample
    rows: Indices  # for each row of the sample, its position in `panel.frame`
    firms: Indices  # for each firm of the sample, its position in `panel.firms`
    losses: tuple[tuple[str, int], ...]  # (reason, rows), each row under its first reason

    def spread(self, values: ArrayLike, columns: Sequence[str]) -> pd.DataFrame:
        """Index values of the sample's rows like the user's rows, NaN outside the sample."""
        full = np.full((len(self.panel), len(columns)), np.nan)
        full[self.rows] = np.reshape(values, (len(self.rows), -1))
        return pd.DataFrame(full, index=self.panel.frame.index, columns=list(columns))

    def clusters(self, name: str) -> Indices:
        """For each firm of the sample, the number of its cluster in column `name`."""
        codes, _ = encode_ids(self.panel._column(name).iloc[self.rows])
        firm = np.asarray(self.sample.firm)
        cluster = codes[np.searchsorted(firm, np.arange(len(self.firms)))]
        for flagged, problem, fix in [
            (codes < 0, "is missing", "Fill it in, or drop those rows"),
            (
                codes != cluster[firm],
                "changes over time",
                "Give each firm one value, its first say",
            ),
        ]:
            if flagged.any():
                ids: list[Any] = self.panel.firms[self.firms[np.unique(firm[flagged])]].tolist()
                raise DataError(
                    f"The cluster column {name!r} {problem} for {self.panel.firm} {listing(ids)}. "
                    f"{fix}: a cluster is a group of whole firms."
                )
        if cluster.max() == 0:
            raise DataError(f"The cluster column {name!r} has one value. Use a finer grouping.")
        return cluster


def select(panel: Panel, roles: Mapping[str, Sequence[str]]) -> Selection:
    """Keep the rows where every variable of every role is defined."""
    variables = {name: panel._evaluate(name) for names in roles.values() for name in names}
    keep = np.ones(len(panel._rows), bool)
    lost = {f"missing {panel.firm} or {panel.time}": len(panel) - len(keep)}
    for variable in variables.values():
        for reason, rows in variable.lost.items():
            lost[reason] = lost.get(reason, 0) + int((keep & rows).sum())
            keep &= ~rows
    losses = tuple((reason, rows) for reason, rows in lost.items() if rows)
    if not keep.any():
        causes = "; ".join(f"{rows:,} to {reason}" for reason, rows in losses)
        raise DataError(f"No usable row is left. Rows lost: {causes}. Check those variables.")

    firms, firm = np.unique(panel._firm[keep], return_inverse=True)
    periods, period = np.unique(panel._period[keep], return_inverse=True)
    position = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
    lag = position[panel._lag(1)[keep]]
    # They stay NumPy arrays: a JAX array that is unpickled outside `enable_x64` loses precision.
    arrays: dict[str, Any] = {
        "variables": {
            role: np.reshape([variables[name].values[keep] for name in names], (-1, len(lag))).T
            for role, names in roles.items()
        },
        "firm": firm.astype(np.int32),
        "period": period.astype(np.int32),
        "mask": np.ones(len(lag), bool),
        "lag": lag.astype(np.int32),
        "linked": np.flatnonzero(lag >= 0).astype(np.int32),
    }
    sample = Sample(**arrays, nfirms=len(firms), nperiods=len(periods))
    return Selection(panel, sample, panel._rows[keep], firms, losses)
