"""Choosing the rows that a model can use, and accounting for all the others."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxprod.data.expression import Levels
from jaxprod.data.ids import encode_ids
from jaxprod.data.panel import Flags, Floats, Indices, Panel
from jaxprod.data.sample import Sample
from jaxprod.data.survey import NO_SURVEY, Survey, as_counts
from jaxprod.errors import DataError, SmallSampleError, listing
from jaxprod.numerics.sampling import Sampling


@dataclass(frozen=True)
class Selection:
    """A sample, and its way back to the panel that it came from."""

    panel: Panel
    sample: Sample
    rows: Indices  # for each row of the sample, its position in `panel.frame`
    firms: Indices  # for each firm of the sample, its position in `panel.firms`
    losses: tuple[tuple[str, int], ...]  # (reason, rows), each row under its first reason
    doubts: tuple[str, ...] = ()  # about the variables' values
    survey: Survey = NO_SURVEY
    # Whether entry and exit are those of `Presence`, and how that differs from the rows as given.
    follows_presence: bool = False
    notes: tuple[str, ...] = ()

    @property
    def first_period(self) -> int:
        """The sample's first period, by its number."""
        return int(self.panel._periods()[self.rows].min())

    @property
    def row_weights(self) -> Floats:
        """The sampling weight of each row of the sample."""
        weights = self.sample.sampling.weights
        firm = np.asarray(self.sample.firm)
        return np.ones(len(firm)) if weights is None else np.asarray(weights)[firm]

    def spread(self, values: ArrayLike, columns: Sequence[str]) -> pd.DataFrame:
        """Index values of the sample's rows like the user's rows, NaN outside the sample."""
        full = np.full((len(self.panel), len(columns)), np.nan)
        usable = np.asarray(self.sample.mask)
        full[self.rows[usable]] = np.reshape(values, (len(self.rows), -1))[usable]
        return pd.DataFrame(full, index=self.panel.frame.index, columns=list(columns))

    def cite(self, flagged: ArrayLike) -> str:
        """The user's labels of some rows of the sample, for a message."""
        return listing(self.panel.frame.index[self.rows[np.asarray(flagged)]].tolist())

    def clusters(self, name: str) -> Indices:
        """For each firm of the sample, the number of its cluster in column `name`."""
        usable = np.asarray(self.sample.mask)
        codes, _ = encode_ids(self.panel._column(name).iloc[self.rows[usable]])
        firm = np.asarray(self.sample.firm)[usable]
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

    def _sampling(self, row_weights: Floats) -> Sampling:
        """What the survey says of each firm. The weights are of the sample's rows."""
        cluster = self.survey.cluster
        name = self.survey.sampling_weights
        # They stay NumPy arrays, as the sample's others do.
        arrays: dict[str, Any] = {}
        if cluster is not None:
            arrays["cluster"] = self.clusters(cluster).astype(np.int32)
        if name is not None:
            usable = np.asarray(self.sample.mask)
            firm = np.asarray(self.sample.firm)[usable]
            given = row_weights[usable]
            weights = given[np.searchsorted(firm, np.arange(self.sample.nfirms))]
            if (changes := ~np.isclose(given, weights[firm], rtol=1e-9, atol=0)).any():
                ids: list[Any] = self.panel.firms[self.firms[np.unique(firm[changes])]].tolist()
                raise DataError(
                    f"The sampling weight {name!r} changes over time for {self.panel.firm} "
                    f"{listing(ids)}. Lags, firm effects and draws tie a firm's rows together, so "
                    "it needs one weight. Give each firm its first or its mean, as with "
                    f"frame.groupby({self.panel.firm!r})[column].transform('mean')."
                )
            arrays["weights"] = as_counts(weights)
        return Sampling(**arrays)


def select(
    panel: Panel,
    roles: Mapping[str, Sequence[str]],
    optional: Collection[str] = (),
    allow_series: bool = False,
    survey: Survey = NO_SURVEY,
    among: Flags | None = None,
) -> Selection:
    """Keep the rows where every variable of every role is defined, of all or `among` some.

    The `optional` roles cost no row. For their sake a firm's other rows stay too, masked.
    With `allow_series`, the rows of a lone firm become the units that carry weights.
    """
    variables = {name: panel._evaluate(name) for names in roles.values() for name in names}
    needed = [name for role, names in roles.items() if role not in optional for name in names]
    keep = np.ones(len(panel._rows), bool) if among is None else among.copy()
    lost = {f"missing {panel.firm} or {panel.time}": len(panel) - len(keep)}
    for name in dict.fromkeys(needed):
        for reason, rows in variables[name].lost.items():
            lost[reason] = lost.get(reason, 0) + int((keep & rows).sum())
            keep &= ~rows
    weights = survey.row_weights(panel)
    lost[f"zero or missing weight {survey.sampling_weights}"] = int((keep & ~(weights > 0)).sum())
    keep &= weights > 0
    losses = tuple((reason, rows) for reason, rows in lost.items() if rows)
    if not keep.any():
        causes = "; ".join(f"{rows:,} to {reason}" for reason, rows in losses)
        advice = panel._step_advice() or " Check those variables."
        raise SmallSampleError(f"No usable row is left. Rows lost: {causes}.{advice}")

    usable = keep
    if optional:
        keep = np.isin(panel._firm, panel._firm[usable])
    firms, firm = np.unique(panel._firm[keep], return_inverse=True)
    periods, period = np.unique(panel._period[keep], return_inverse=True)
    position = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
    lag = position[panel._lag(1)[keep]]
    mask = usable[keep]
    one_series = allow_series and len(firms) == 1
    firm = np.arange(len(lag)) if one_series else firm
    elapsed = (panel._calendar[periods] - panel._calendar[periods[0]]).astype(np.int64)

    def columns(role: str) -> Floats:
        values = np.reshape([variables[name].values[keep] for name in roles[role]], (-1, len(lag)))
        return (values if role in optional else np.where(mask, values, 0)).T

    # They stay NumPy arrays: a JAX array that is unpickled outside `enable_x64` loses precision.
    arrays: dict[str, Any] = {
        "variables": {role: columns(role) for role in roles},
        "firm": firm.astype(np.int32),
        "period": period.astype(np.int32),
        "mask": mask,
        "lag": lag.astype(np.int32),
        "linked": np.flatnonzero(lag >= 0).astype(np.int32),
    }
    nlevels = 0
    if any(isinstance(name, Levels) for name in roles.get("absorb", ())):
        level = arrays["variables"]["absorb"][:, 0]
        level[mask] = np.unique(level[mask], return_inverse=True)[1]
        nlevels = int(level.max()) + 1
    sample = Sample(
        **arrays,
        nlevels=nlevels,
        nfirms=int(firm[-1]) + 1,
        nperiods=len(periods),
        calendar=tuple(elapsed.tolist()) if elapsed[-1] >= len(periods) else (),
        lead_in=int(elapsed[period[mask].min()]),
        one_series=one_series,
    )
    selection = Selection(panel, sample, panel._rows[keep], firms, losses, survey=survey)
    return replace(selection, sample=replace(sample, sampling=selection._sampling(weights[keep])))
