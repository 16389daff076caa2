"""Choosing the rows that a model can use, and accounting for all the others."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxprod.data.grammar.expression import Levels
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.data.panels.spells import most_frequent, movers, spells_of
from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.survey import NO_SURVEY, Survey, as_counts
from jaxprod.errors import DataError, SmallSampleError, listing
from jaxprod.machine import free_bytes, require_room
from jaxprod.numerics.sampling import Sampling

# Of each variable, on its way from the panel to the device.
_COPIES = 5
_SURELY_FREE = 10**8


@dataclass(frozen=True)
class Selection:
    """A sample, and its way back to the panel that it came from."""

    panel: Panel
    sample: Sample
    rows: Indices  # for each row of the sample, its position in `panel.frame`
    firms: Indices  # for each firm or spell of the sample, its position in `panel.firms`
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

    @property
    def owners(self) -> Indices:
        """For each firm of the sample, a number that all of one firm's spells share."""
        if self.sample.one_series:
            return np.arange(self.sample.nfirms)
        return np.unique(self.firms, return_inverse=True)[1]

    @property
    def firm_count(self) -> int:
        """However many spells they have."""
        return 1 + int(np.count_nonzero(np.diff(self.firms)))

    def clusters(self, name: str) -> Indices:
        """For each firm of the sample, the number of its cluster; of several, its most frequent."""
        codes, firm = self._of_usable(self.panel._codes(name))
        if (codes < 0).any():
            raise DataError(
                f"The cluster column {name!r} is missing for {self._named(firm[codes < 0])}. Fill "
                "it in, or drop those rows."
            )
        if len(moving := movers(firm, codes)) > len(self.firms) / 2:
            raise DataError(
                f"The cluster column {name!r} changes over time for {self._named(moving)}: most of "
                "the firms, whose rows must here stay together. Use groups of whole firms. OLS, "
                "for one, takes any cluster that is given to fit, without by."
            )
        codes = most_frequent(firm, codes) if len(moving) else codes
        first = np.searchsorted(firm, np.arange(len(self.firms)))
        cluster = np.unique(codes[first], return_inverse=True)[1]
        if cluster.max() == 0:
            raise DataError(f"The cluster column {name!r} has one value. Use a finer grouping.")
        return cluster

    def cluster_notes(self, name: str) -> list[str]:
        """On the firms that `clusters` keeps in one."""
        codes, firm = self._of_usable(self.panel._codes(name))
        count = len(movers(firm, codes))
        return [f"{count:,} firms change their {name!r}, and count in their most frequent."] * (
            count > 0
        )

    def _of_usable(self, values: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
        """Some values of the panel's sorted rows on the sample's usable ones; and their firms."""
        usable = np.asarray(self.sample.mask)
        by_row = np.empty(len(self.panel), values.dtype)
        by_row[self.panel._rows] = values
        return by_row[self.rows[usable]], np.asarray(self.sample.firm)[usable]

    def _named(self, firms: Indices) -> str:
        ids: list[Any] = self.panel.firms[np.unique(self.firms[firms])].tolist()
        return f"{self.panel.firm} {listing(ids)}"

    def _surveyed(self, row_weights: Floats) -> "Selection":
        """With what the survey says of each firm. The weights are of the panel's sorted rows."""
        # They stay NumPy arrays, as the sample's others do.
        arrays: dict[str, Any] = {}
        notes = []
        if (cluster := self.survey.cluster) is not None:
            arrays["cluster"] = self.clusters(cluster).astype(np.int32)
            notes += self.cluster_notes(cluster)
        elif self.sample.owner is not None:
            arrays["cluster"] = self.sample.owner
        if (name := self.survey.sampling_weights) is not None:
            given, firm = self._of_usable(row_weights)
            weights = given[np.searchsorted(firm, np.arange(self.sample.nfirms))]
            if len(moving := movers(firm, given)):
                weights = np.bincount(firm, given) / np.bincount(firm)
                notes.append(
                    f"The weight {name!r} changes over time for {len(moving):,} firms. This method "
                    "takes a firm's rows together, so each has its mean weight."
                )
            arrays["weights"] = as_counts(weights)
        sample = replace(self.sample, sampling=Sampling(**arrays))
        return replace(self, sample=sample, notes=tuple(notes))


def require_room_for(rows: int, variables: int) -> None:
    """Refuse more variables than the memory holds, before any is computed."""
    if (needed := _COPIES * 8 * rows * variables) > _SURELY_FREE:
        what = f"{variables:,} variables in {rows:,} rows"
        require_room(needed, what, "Use fewer dummies, or absorb them.", free_bytes())


def select(
    panel: Panel,
    roles: Mapping[str, Sequence[str]],
    optional: Collection[str] = (),
    allow_series: bool = False,
    survey: Survey = NO_SURVEY,
    among: Flags | None = None,
    allow_spells: bool = False,
) -> Selection:
    """Keep the rows where every variable of every role is defined, of all or `among` some.

    The `optional` roles cost no row. For their sake a firm's other rows stay too, masked.
    With `allow_series`, the rows of a lone firm become the units that carry weights. With
    `allow_spells`, so do the spells of a firm whose weight or cluster changes.
    """
    require_room_for(len(panel._rows), sum(map(len, roles.values())))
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
    owner = None
    if allow_spells and survey.named and len(firms) > 1:
        clusters = [] if survey.cluster is None else [1.0 * panel._codes(survey.cluster)[keep]]
        if (spell := spells_of(firm, mask, weights[keep], *clusters))[-1] >= len(firms):
            owner = firm[np.searchsorted(spell, np.arange(spell[-1] + 1))].astype(np.int32)
            firms, firm = firms[owner], spell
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
        "owner": owner,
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
    return Selection(panel, sample, panel._rows[keep], firms, losses, survey=survey)._surveyed(
        weights
    )
