"""ACF as five lines beside the built-in one, and first fits beside those of commit f2ce34e.

The exit status is 1 if a median misses its target.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import jaxprod as jp
from benchmarks.measure import checked_out, machine, process, read_options, timed, verdict

RELEASE, DRAWS = "f2ce34e", 10_000
FIRST_FITS = {"basic": "", "instruments": "instruments='L.k'", "survival": "survival=True"}
_FIRST_FIT = """
import sys, time, warnings, jaxprod as jp
warnings.simplefilter("ignore")
panel = jp.read_panel(sys.argv[1], firm="plant", time="year")
model = jp.ACF(output="y", free="l", state="k", proxy="m", {})
began = time.perf_counter()
model.fit(panel)
print(time.perf_counter() - began)
"""


def acf(d: Any, b: Any) -> jp.Moments:
    """As the manual has it."""
    phi = d.fitted(d.y, on=[d.l, d.k, d.m], degree=3)
    omega = phi - b.l * d.l - b.k * d.k
    xi = d.innovation(omega, degree=3)
    return jp.Moments(xi, [d.lag(d.l), d.k], productivity=omega, elasticities={"l": b.l, "k": b.k})


FIVE_LINES = jp.MomentModel(acf, variables=list("ylkm"), coefficients={"l": (0, 1), "k": (0, 1)})


def first_fit(source: Path, options: str, data: Path) -> float:
    """The seconds that it takes with an empty cache, with the package in that folder."""
    with TemporaryDirectory() as folder:
        script = "-P", "-c", _FIRST_FIT.format(options), data
        return float(process(Path(folder), "cache", *script, PYTHONPATH=str(source)).result.stdout)


def main() -> int:
    """Print the table."""
    rounds, data = read_options(__doc__, "colombia.csv")
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    panel = jp.read_panel(data, firm="plant", time="year")
    built_in = jp.ACF(output="y", free="l", state="k", proxy="m")
    fits = [each.fit(panel) for each in (FIVE_LINES, built_in)]
    for fit in fits:
        fit.bootstrap(DRAWS)
    figures = []
    with checked_out(RELEASE) as release:
        for seed in range(rounds):
            mine, ours = (timed(fit.bootstrap, DRAWS, seed=seed).wall for fit in fits)
            row = {"five lines over ACF, a draw": mine / ours}
            for name, options in FIRST_FITS.items():
                now, then = (
                    first_fit(e, options, data) for e in (Path(jp.__file__).parents[1], release)
                )
                row |= {f"{name}, s": now, f"{name}, times faster": then / now}
            figures.append(row)
    print(machine(), end="\n\n")
    least = {f"{name}, times faster": 2 if options else 1.5 for name, options in FIRST_FITS.items()}
    table = pd.DataFrame(figures).agg(["median", "min", "max"]).T
    return verdict(table, least, {"five lines over ACF, a draw": 1.5})


if __name__ == "__main__":
    sys.exit(main())
