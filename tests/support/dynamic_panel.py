"""A dynamic panel with gaps, late entry, early exit and missing cells."""

from functools import cache

import numpy as np
import pandas as pd

import jaxprod as jp


@cache
def ragged_panel(firms=150, years=7):
    """y = 0.5 L.y + x + 0.3 z + effect + error, where x is predetermined and z exogenous."""
    rng = np.random.default_rng(0)
    effect, rows = rng.normal(size=firms), []
    y = x = error = np.zeros(firms)
    for year in range(-10, years):
        x = 0.6 * x + 0.2 * effect + 0.4 * error + rng.normal(size=firms)
        z, w, error = rng.normal(size=(3, firms))
        y = 0.5 * y + x + 0.3 * z + effect + error + np.sin(year)
        columns = {"id": np.arange(firms), "year": 1990 + year, "y": y, "x": x, "z": z, "w": w}
        rows += [pd.DataFrame(columns)] * (year >= 0)
    frame = pd.concat(rows, ignore_index=True)
    for name in ("y", "x", "w"):
        frame.loc[rng.random(len(frame)) < 0.03, name] = np.nan
    return jp.Panel(frame.sample(frac=0.92, random_state=0), firm="id", time="year")
