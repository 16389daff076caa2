"""Print one table of coverage and size, for every estimator and analysis.

Run as `python -m benchmarks.coverage [NAME ...]`. A cell that misses its goal by more than two
Monte Carlo errors has a star, and makes the run fail. One with too few replications has a dash.
"""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import jax
import pandas as pd

import jaxprod as jp
from benchmarks.coverage import analyses, estimators, procedures
from benchmarks.coverage.cases import CASES
from benchmarks.coverage.figures import Effort

SHAPES = [(100, 5), (100, 15), (1000, 5), (1000, 15)]
GOALS = {"analytic": (0.92, 0.98), "bootstrap": (0.92, 0.98), "test": (0.025, 0.08)}
_FEWEST = 100
_MEASURES = {
    **{name: partial(estimators.measure, case) for name, case in CASES.items()},
    **{name: partial(analyses.measure, name) for name in analyses.NAMES},
    **{name: partial(procedures.measure, name) for name in procedures.PROCEDURES},
}


def cell(found: Mapping[str, float], kind: str) -> str:
    """In percent: of the figures of that kind, the one that is farthest from its nominal level."""
    shares = [value for key, value in found.items() if key.startswith(kind) and value == value]
    if found["replications"] < _FEWEST or not shares:
        return "-"
    low, high = GOALS[kind]
    nominal = 0.05 if kind == "test" else 0.95
    worst = max(shares, key=lambda share: abs(share - nominal))
    # Pooled quantiles of single draws are as noisy as the share that they enclose.
    variance = (1 + (kind == "bootstrap")) * nominal * (1 - nominal) / found["replications"]
    misses = max(low - worst, worst - high) > 2 * math.sqrt(variance)
    return f"{100 * worst:.0f}{'*' * misses}"


def main() -> int:
    """Measure the cells that are not yet in the folder, and print all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(_MEASURES))
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=120, help="a cell stops after so many")
    parser.add_argument("--out", type=Path, default="build/coverage", help="empty it to start anew")
    parser.add_argument("--firms", type=int, nargs="*", default=[100, 1000], help="to measure")
    parser.add_argument("--periods", type=int, nargs="*", default=[5, 15], help="to measure")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    args.out.mkdir(parents=True, exist_ok=True)
    effort, rows = Effort(args.replications, args.seconds), {}
    for name in args.names:
        cells = []
        for shape in SHAPES:
            path = args.out / f"{name} {shape[0]} {shape[1]}.json"
            if shape[0] in args.firms and shape[1] in args.periods and not path.exists():
                found = _MEASURES[name](*shape, effort)
                path.write_text(json.dumps(found))
                print(path.stem, {k: round(float(v), 3) for k, v in found.items()}, file=sys.stderr)
                jax.clear_caches()
            cells.append(json.loads(path.read_text()) if path.exists() else {"replications": 0})
        kinds = [kind for kind in GOALS if any(key.startswith(kind) for e in cells for key in e)]
        rows[name] = {kind: " ".join(cell(each, kind) for each in cells) for kind in kinds}
        rows[name]["replications"] = " ".join(f"{each['replications']:.0f}" for each in cells)
    table = pd.DataFrame(rows, [*GOALS, "replications"]).T.fillna("")
    print(f"Each entry is for these firms and periods: {SHAPES}\n{table.to_string()}")
    return int(table.map(lambda entry: "*" in entry).any(axis=None))


if __name__ == "__main__":
    sys.exit(main())
