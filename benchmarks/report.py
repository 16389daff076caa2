"""Time `jaxprod compare --report` as a whole process. The exit status is 1 if it is too slow."""

import os
import resource
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.measure import machine, read_options, timed

FLAGS = (
    "--firm plant --time year --output y --free skilled unskilled --state k --proxy m "
    "--investment inv --draws 1000"
)
MOST_SECONDS, MOST_ROUNDS = 60, 3


def first_and_second_run(data: Path) -> list[float]:
    """Seconds with an empty cache of compiled code, and then with what that run left in it."""
    with TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        command = [
            sys.executable,
            "-m",
            "jaxprod",
            "compare",
            data,
            *FLAGS.split(),
            "--report",
            page,
        ]
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        environment["XDG_CACHE_HOME"] = folder
        runs = [
            timed(subprocess.run, command, env=environment, capture_output=True, check=True)
            for _ in range(2)
        ]
        assert b"failed." not in runs[0].result.stderr, "an estimator failed"
        assert "could not be shown" not in page.read_text(), "the page lacks a part"
        return [run.wall for run in runs]


def main() -> int:
    """Print the figures."""
    rounds, path = read_options(__doc__, "chile.csv")
    pairs = [first_and_second_run(path) for _ in range(min(rounds, MOST_ROUNDS))]
    first, second = zip(*pairs, strict=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(f"{machine()}\nSeven estimators, 1,000 draws each; medians of {len(pairs)} rounds\n")
    print(f"first run, s: {median(first):.1f} (slowest {max(first):.1f})")
    print(f"second run, s: {median(second):.1f}")
    print(f"peak GB: {peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f}")
    return int(median(first) > MOST_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
