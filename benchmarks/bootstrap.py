"""Time the bootstrap beside StatsPAI's on chile.csv, and measure its peak memory.

Each timing is the median of several rounds in which the two sides take turns, so that a busy
machine slows both. The exit status is 1 if a target is missed.
"""

import sys
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.measure import in_fresh_process, machine, peak_gigabytes, peer, read_options, timed

ROLES: dict[str, Any] = {"output": "y", "free": ["skilled", "unskilled"], "state": ["k"]}
METHODS = {
    "LP": jp.LevinsohnPetrin(**ROLES, proxy="m", degree=2),
    "OP": jp.OlleyPakes(**ROLES, proxy="inv", degree=2),
    "ACF": jp.ACF(**ROLES, proxy="m", degree=2),
}
OUR_DRAWS, PEER_DRAWS, MEMORY_DRAWS = 20_000, 200, 100_000
LEAST_RATIO, MOST_GIGABYTES = 100, 1.5


def compare(name: str, panel: jp.Panel, rounds: int) -> dict[str, float]:
    """One method's figures."""
    model = METHODS[name]
    first_fit, fit = timed(model.fit, panel), timed(model.fit, panel)
    first_boot, second_boot = (timed(fit.result.bootstrap, 2, progress=False) for _ in range(2))
    theirs = pd.Series(peer(model, panel).coef)[fit.result.params.index]
    np.testing.assert_allclose(fit.result.params, theirs, atol=1e-5, err_msg="different problems")

    figures = []
    for seed in range(rounds):
        peer_fit, peer_boot = timed(peer, model, panel), timed(peer, model, panel, PEER_DRAWS, seed)
        ours = timed(fit.result.bootstrap, OUR_DRAWS, seed=seed, progress=False)
        ours_ms = 1e3 * ours.wall / OUR_DRAWS
        peer_ms = 1e3 * (peer_boot.wall - peer_fit.wall) / PEER_DRAWS
        figures.append(
            {
                "jaxprod, ms a draw": ours_ms,
                "StatsPAI, ms a draw": peer_ms,
                "ratio": peer_ms / ours_ms,
                "jaxprod, cores busy": ours.cpu / ours.wall,
                "StatsPAI, cores busy": peer_boot.cpu / peer_boot.wall,
                "jaxprod, % without a root": 100 * (ours.result.status == "no_root").mean(),
                "jaxprod, % failed": 100 * ours.result.draws.isna().any(axis=1).mean(),
                "StatsPAI, s a fit": peer_fit.wall,
            }
        )
    return {key: median(each[key] for each in figures) for key in figures[0]} | {
        "jaxprod, s a fit": fit.wall,
        "compiling the fit, s": first_fit.wall - fit.wall,
        "compiling the draws, s": first_boot.wall - second_boot.wall,
        "lowest ratio": min(each["ratio"] for each in figures),
    }


def memory_of(name: str, path: Path) -> float:
    """The peak after a fit and a long bootstrap."""
    METHODS[name].fit(read(path)).bootstrap(MEMORY_DRAWS, progress=False)
    return peak_gigabytes()


def read(path: Path) -> jp.Panel:
    """A reference panel of plants."""
    return jp.read_panel(path, firm="plant", time="year")


def main() -> int:
    """Print the table."""
    rounds, path = read_options(__doc__, "chile.csv")
    memory = {name: in_fresh_process(memory_of, name, path) for name in METHODS}
    table = pd.DataFrame({name: compare(name, read(path), rounds) for name in METHODS})
    table.loc[f"peak GB, {MEMORY_DRAWS:,} draws"] = pd.Series(memory)

    print(machine())
    print(f"Medians of {rounds} rounds: {OUR_DRAWS:,} of our draws, {PEER_DRAWS} of theirs\n")
    print(table.to_string(float_format="{:.3g}".format))
    slowest = table.loc["ratio"].to_numpy().min()
    return int(slowest < LEAST_RATIO or max(memory.values()) > MOST_GIGABYTES)


if __name__ == "__main__":
    sys.exit(main())
