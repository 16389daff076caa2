"""Productivity that can be compared between cells whose elasticities differ.

Its level in a cell moves with the units of the inputs, by an amount that the elasticities decide.
As in Pavcnik (2002), each group is measured from its mean firm in its first period.
"""

import numpy as np

from jaxprod.analysis.productivity.changes import Units
from jaxprod.data.panels.panel import Floats
from jaxprod.data.panels.row_groups import Groups
from jaxprod.numerics.arrays import namespace, or_zero


class Bases:
    """The base of each group in each period. It changes only where the window does."""

    def __init__(self, firms: Units) -> None:
        periods, period = np.unique(firms.time, return_inverse=True)
        self._number = firms.group * len(periods) + period
        self._ahead = self._number - period + np.searchsorted(periods[:-1], firms.time + firms.span)
        self._shape = firms.groups, len(periods)

    def taken_from(
        self, weights: Floats, later: Floats, earlier: Floats, shifted: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Each row's log productivity less its base, as the later end of a change and the earlier.

        With windows, `shifted` is that under the next period's. It splices one window to the next.
        """
        bases = self.from_means(self._means(weights, later), weights, later, shifted).ravel()
        return later - bases[self._number], earlier - bases[self._ahead]

    def from_means(
        self, means: Floats, weights: Floats, later: Floats, shifted: Floats | None = None
    ) -> Floats:
        """Groups x periods, where the means of `later` are known."""
        xp = namespace(weights)
        first = xp.take_along_axis(means, xp.isfinite(means).argmax(axis=1)[:, None], axis=1)
        bases = xp.broadcast_to(first, self._shape)
        if shifted is not None:
            jumps = xp.where(xp.isfinite(means), self._means(weights, shifted - later), 0)
            bases = bases + xp.pad(xp.cumsum(jumps[:, :-1], axis=1), ((0, 0), (1, 0)))
        return bases

    def _means(self, weights: Floats, values: Floats) -> Floats:
        """Groups x periods."""
        known = weights * ~namespace(values).isnan(values)
        cells = Groups(self._number, self._shape[0] * self._shape[1], known)
        return cells.mean(or_zero(values)).reshape(self._shape)
