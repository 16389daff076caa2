"""Time an ACF replication, simulation and search included, beside StatsPAI's fit alone.

The two sides take turns, and the figures are medians. The exit status is 1 if a target is missed.
"""

import sys

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.measure import in_fresh_process, machine, peak_gigabytes, peer, timed

DESIGN = jp.dgp.ACF2015()
MODEL = jp.ACF(output="y", free="l", state="k", proxy="m")
ROUNDS, REPLICATIONS, MANY_REPLICATIONS = 5, 100, 2000
LEAST_RATIO, MOST_GROWTH = 30, 1.1


def study(replications: int, seed: int = 0) -> jp.Study:
    """The work that is timed."""
    return jp.monte_carlo(DESIGN, {"acf": MODEL}, replications, seed=seed, progress=False)


def memory_after(*counts: int) -> list[float]:
    """The peak after each of several studies."""
    peaks = []
    for count in counts:
        study(count)
        peaks.append(peak_gigabytes())
    return peaks


def one_round(seed: int) -> dict[str, float]:
    """Both sides' times. The peer fits the panel of our first replication."""
    panel = DESIGN.sample(seed)
    theirs, ours = timed(peer, MODEL, panel), timed(study, REPLICATIONS, seed)
    first = ours.result.draws["estimate"].to_numpy()[:2]
    roots = np.array(theirs.result.diagnostics["acf_roots"])
    # StatsPAI selects by another rule, so compare with all the roots that it found.
    np.testing.assert_array_less(np.abs(roots - first).max(axis=1).min(), 1e-5, "other problem")
    return {
        "jaxprod, ms a replication": 1e3 * ours.wall / REPLICATIONS,
        "StatsPAI, ms a fit": 1e3 * theirs.wall,
        "ratio": theirs.wall / ours.wall * REPLICATIONS,
        "jaxprod, cores busy": ours.cpu / ours.wall,
        "StatsPAI, cores busy": theirs.cpu / theirs.wall,
    }


def main() -> int:
    """Print the figures."""
    few, many = in_fresh_process(memory_after, REPLICATIONS, MANY_REPLICATIONS)
    compiling = timed(study, 1).wall - timed(study, 1).wall
    rounds = pd.DataFrame([one_round(seed) for seed in range(ROUNDS)])
    figures = rounds.median().to_dict() | {
        "lowest ratio": rounds["ratio"].min(),
        "compiling, s": compiling,
        f"peak GB, {REPLICATIONS:,} replications": few,
        f"peak GB, {MANY_REPLICATIONS:,} replications": many,
    }
    print(f"{machine()}\nMedians of {ROUNDS} rounds of {REPLICATIONS} replications\n")
    print(pd.Series(figures).to_string(float_format="{:.4g}".format))
    return int(figures["ratio"] < LEAST_RATIO or many > MOST_GROWTH * few)


if __name__ == "__main__":
    sys.exit(main())
