"""Productivity that can be compared between cells whose elasticities differ.

Its level in a cell moves with the units of the inputs, by an amount that the elasticities decide.
As in Pavcnik (2002), each group is measured from its mean firm in its first period.
"""

import numpy as np

from jaxprod.analysis.productivity.changes import Units
from jaxprod.data.panels.panel import Floats
from jaxprod.data.panels.row_groups import Groups


class Bases:
    """The base of each group in each period. It changes only where the window does."""

    def __init__(self, firms: Units) -> None:
        self._group = firms.group
        periods, self._period = np.unique(firms.time, return_inverse=True)
        self._ahead = np.searchsorted(periods[:-1], firms.time + firms.span)
        self._shape = firms.groups, len(periods)

    def taken_from(
        self, weights: Floats, later: Floats, earlier: Floats, shifted: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Each row's log productivity less its base, as the later end of a change and the earlier.

        With windows, `shifted` is that under the next period's. It splices one window to the next.
        """
        means = self._means(weights, later)
        first = np.take_along_axis(means, np.isfinite(means).argmax(axis=1)[:, None], axis=1)
        bases = np.broadcast_to(first, self._shape)
        if shifted is not None:
            jumps = np.where(np.isfinite(means), self._means(weights, shifted - later), 0)
            bases = bases + np.pad(np.cumsum(jumps[:, :-1], axis=1), ((0, 0), (1, 0)))
        return later - bases[self._group, self._period], earlier - bases[self._group, self._ahead]

    def _means(self, weights: Floats, values: Floats) -> Floats:
        """Groups x periods."""
        number = self._group * self._shape[1] + self._period
        known = Groups(number, self._shape[0] * self._shape[1], weights * ~np.isnan(values))
        return known.mean(np.nan_to_num(values)).reshape(self._shape)
