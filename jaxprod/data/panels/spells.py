"""Firms whose weight or cluster changes over time.

Each run of a firm's rows with one weight and one cluster is a spell. Where a model allows it, a
spell takes the place of the firm as the unit that has a weight. Lags still cross between spells.
"""

import numpy as np
import pandas as pd

from jaxprod.data.panels.panel import Flags, Floats, Indices


def spells_of(firm: Indices, usable: Flags, *traits: Floats) -> Indices:
    """For sorted rows, a number that rises with the firm and wherever a trait changes."""
    rows = np.flatnonzero(usable)
    begins = np.diff(firm, prepend=firm[0]) != 0
    for each in traits:
        differs = ~np.isclose(each[rows[1:]], each[rows[:-1]], rtol=1e-9, atol=0)
        begins[rows[1:][differs & (np.diff(firm[rows]) == 0)]] = True
    return np.cumsum(begins)


def most_frequent(firm: Indices, group: Indices) -> Indices:
    """Each row's firm's. Of two that are as frequent, it is the one that the firm had first."""
    rows = pd.DataFrame({"firm": firm, "group": group})[group >= 0]
    counts = rows.groupby(["firm", "group"])["firm"].transform("size")
    chosen = rows.loc[counts.groupby(rows["firm"]).idxmax().to_numpy()]
    of_firm = np.full(firm.max() + 1, -1)
    of_firm[chosen["firm"]] = chosen["group"]
    return of_firm[firm]


def movers(firm: Indices, trait: Floats | Indices) -> Indices:
    """The firms among sorted rows whose trait changes."""
    differs = ~np.isclose(trait[1:], trait[:-1], rtol=1e-9, atol=0)
    return np.unique(firm[1:][differs & (np.diff(firm) == 0)])
