"""What tests/replicate/format3 holds. Commit f2ce34e wrote it: never write it anew."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jaxprod as jp
from tests.support.economy import COSTS, PRICES, ROLES, panel_of, simulate

FOLDER = Path(__file__).parents[1] / "replicate/format3"
DESIGN = jp.dgp.BlundellBond(firms=60, periods=5)


@dataclass(frozen=True, kw_only=True)
class MyGrowth(jp.FirmGrowth):
    pass


def plants():
    return panel_of(simulate(60)[["firm", "year", "y", "l", "k", "industry", *PRICES]])


def untidy():
    """A code for a missing value, and ids that differ in their spaces."""
    frame = simulate(60)[["firm", "year", "y", "l", "k"]]
    ids = "F" + frame["firm"].astype(str) + np.where(frame["year"] > 2003, " ", "")
    return panel_of(frame.assign(firm=ids, l=frame["l"].mask(frame.index % 50 == 0, -999)))


def sample_of(design):
    return lambda: design(firms=60, periods=5).sample()


GROSS = {"output": "y", "state": "k", "log_share": "log_share"}
GROWTH = {"size": "y", "excluded": "debt"}
# The model, its panel and the arguments of `fit`.
FITS = {
    "ab": (jp.ArellanoBond(**ROLES), plants, {}),
    "bb": (jp.BlundellBond(**ROLES, ar1=True), plants, {}),
    "quasi": (jp.QuasiDifferencedGMM(**ROLES), plants, {}),
    "iv": (jp.IV(**ROLES, instruments=PRICES), plants, {"cluster": "industry"}),
    "untidy": (jp.OLS(**ROLES), untidy, {}),
    "share": (
        jp.CostShare(**GROSS, free="m", returns_to_scale=1),
        sample_of(jp.dgp.GrossOutput),
        {},
    ),
    "acf-share": (
        jp.ACF(**GROSS, free="l", flexible="m", proxy="m", degree=1, markov_degree=1),
        sample_of(jp.dgp.GrossOutput),
        {},
    ),
    "cost": (jp.TranslogCost(**COSTS, fixed_cost=False), sample_of(jp.dgp.FixedCosts), {}),
    "growth": (jp.FirmGrowth(**GROWTH), sample_of(jp.dgp.Gibrat), {}),
    "own-growth": (MyGrowth(**GROWTH), sample_of(jp.dgp.Gibrat), {}),
    "windows": (jp.ArellanoBond(**ROLES), plants, {"window": 5}),
}
STUDIED = {"ab": jp.ArellanoBond(**ROLES), "ols": jp.OLS(**ROLES)}
