"""This checkout beside the last release, on the same work, taking turns.

Figures are our time or memory over the release's, after compilation. The exit status is 1 if a
median misses its target. Names of workloads may be given, to run only those.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

from benchmarks import workloads
from benchmarks.measure import checked_out, machine

RELEASE, ROUNDS, MOST_RATIO = "f2ce34e", 3, 1.1
# By workload and part, how many times faster than the release it should be.
FASTER = {
    ("ACF with effects", "draw"): 3,
    ("ACF with instruments", "draw"): 3,
    ("ACF with exit", "draw"): 2,
    ("translog with a shifter", "draw"): 2,
    ("Wooldridge", "draw"): 30,
    ("after the fit", "markups"): 8,
    ("after the fit", "regression"): 4,
    ("after the fit", "decomposition"): 3,
    ("after the fit", "decomposition of growth"): 3,
    ("Monte Carlo", "replication"): 1.5,
}
ROOT = Path(__file__).parents[1]


def compare(name: str, release: Path, reference: str) -> pd.DataFrame:
    """A row for each part of a workload."""

    def start(source: Path) -> "subprocess.Popen[str]":
        # With -P the script's own folder is not searched, so the package is that of `source`.
        command = [sys.executable, "-P", workloads.__file__, name, reference]
        environment = os.environ | {"PYTHONPATH": str(source), "JAXPROD_NO_CACHE": "1"}
        pipe = subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True)

    def ask(side: "subprocess.Popen[str]", seed: int) -> None:
        print(seed, file=side.stdin, flush=True)

    def answer(side: "subprocess.Popen[str]") -> dict[str, float]:
        assert side.stdout is not None
        return json.loads(side.stdout.readline())

    with start(ROOT) as ours, start(release) as theirs:
        # Both compile at once in a round that does not count.
        ask(ours, 0)
        ask(theirs, 0)
        answer(ours)
        answer(theirs)
        rounds = []
        for seed in range(1, ROUNDS + 1):
            for side in (ours, theirs):
                ask(side, seed)
                rounds.append(answer(side))
    now, then = pd.DataFrame(rounds[::2]), pd.DataFrame(rounds[1::2])
    figures = (now / then).agg(["median", "min", "max"]).T
    targets = [1 / FASTER.get((name, part), 1 / MOST_RATIO) for part in figures.index]
    return figures.assign(target=targets, ms=1e3 * now.drop(columns="peak memory").median())


def main() -> int:
    """Print the table."""
    reference = os.environ.get("JAXPROD_REFERENCE_DIR")
    if not reference:
        raise SystemExit("set JAXPROD_REFERENCE_DIR to the folder that holds chile.csv")
    with checked_out(RELEASE) as folder:
        names = sys.argv[1:] or list(workloads.WORKLOADS)
        table = pd.concat({name: compare(name, folder, reference) for name in names})
    print(f"{machine()}\nOurs over {RELEASE}'s, in {ROUNDS} rounds\n")
    print(table.to_string(float_format="{:.3g}".format, na_rep=""))
    return int((table["median"] > table["target"]).any())


if __name__ == "__main__":
    sys.exit(main())
