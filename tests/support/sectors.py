"""Three industries with elasticities of their own."""

import numpy as np
import pandas as pd

from tests.support.economy import simulate

SECTORS = ("a", "b", "c")
LABOUR = dict(zip(SECTORS, (0.6, 0.5, 0.7), strict=True))


def sectors(firms=200, seed=0):
    """Each firm's labour costs its elasticity over its markup, as a share of revenue."""
    frames = []
    for number, (sector, labour) in enumerate(LABOUR.items()):
        frame = simulate(firms, 3 * seed + number)
        frame["y"] += (labour - 0.6) * frame["l"]
        frame["firm"] += number * firms
        frame["markup"] = 1.1 + 0.1 * number + 0.2 * np.tanh(frame["c"]) ** 2
        frame["revenue"] = np.exp(frame["y"])
        frame["bill"] = labour / frame["markup"] * np.exp(frame["y"] - frame["noise"])
        frames.append(frame.assign(sector=sector, industry=frame["firm"] // 5))
    return pd.concat(frames, ignore_index=True)
