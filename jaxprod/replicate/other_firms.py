"""A draw's weights for firms that a fit left out, and that an aggregate still counts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.data.samples.padding import rung
from jaxprod.data.samples.selection import Selection


@dataclass(frozen=True)
class PanelWeights:
    """For all of a panel's firms. Units that the bootstrap does not draw get independent weights.

    Those are Poisson counts, or exponential, so they vary as much as the others and move none.
    """

    drawn: Callable[[NDArray[np.int64], int], ArrayLike]  # the bootstrap's own
    firms: Indices  # whose columns those are, by their place in `panel.firms`
    unit: Indices  # for each of the panel's firms: its cluster, or itself
    scheme: str
    seed: int

    def __call__(self, numbers: NDArray[np.int64]) -> Floats:
        """The weights of those draws, as draws x all of the panel's firms."""
        of_unit = np.empty((len(numbers), self.unit.max() + 1))
        for own, number in zip(of_unit, numbers.tolist(), strict=True):
            random = np.random.default_rng([self.seed, number])
            draw = random.poisson if self.scheme == "resample" else random.exponential
            own[:] = draw(1.0, len(own))
        drawn = np.asarray(self.drawn(numbers, rung(len(self.firms), 1024)))
        of_unit[:, self.unit[self.firms]] = drawn[:, : len(self.firms)]
        return of_unit[:, self.unit]


def units_of(selection: Selection, cluster: str | None) -> Indices:
    """For each of the panel's firms, its cluster's number. One without a cluster is its own."""
    panel = selection.panel
    unit = np.arange(len(panel.firms))
    if cluster is not None:
        codes = panel._codes(cluster)
        used = np.zeros(len(panel), bool)
        used[selection.rows[np.asarray(selection.sample.mask)]] = True
        # A firm may name another cluster in rows that the fit left out.
        for rows in (codes >= 0, used[panel._rows]):
            unit[panel._firm[rows]] = len(unit) + codes[rows]
    return np.unique(unit, return_inverse=True)[1]
