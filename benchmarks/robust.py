"""The robust test's size and power beside the Wald test's, and the time of a robust set.

The exit status is 1 if a target is missed.
"""

import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.measure import machine, read_options, timed

ACF = jp.ACF(output="y", free="l", state="k", proxy="m")
_STRONG = jp.dgp.LabourFrictions(firms=250, periods=8, rho=0.3, wage_rho=0.7, noise_sd=0.3)
DESIGNS = {
    "strong": _STRONG,
    "roots nearly merge": replace(_STRONG, unseen=0.5),
    "a line of roots": replace(_STRONG, rho=0.7),
}
TRUTH, WRONG = {"l": 0.6, "k": 0.35}, {"l": 0.6, "k": 0.2}
PANELS, SIZE, MOST_SECONDS = 1000, (93, 97), 1.0


def _gaps(values: Mapping[str, float], params: "pd.Series[float]") -> list[float]:
    return [params[name] - value for name, value in values.items()]


def kept(
    model: jp.Estimator,
    design: jp.dgp.Simulator,
    hypotheses: Sequence[Mapping[str, float]],
    panels: int,
) -> pd.DataFrame:
    """A row for each hypothesis: the percent of panels in which each test keeps it at 5%."""
    pvalues = []
    with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
        for number in range(panels):
            fit = model.fit(design.sample(15, number))
            tests = [(fit.robust_test(h), fit.wald_test(partial(_gaps, h))) for h in hypotheses]
            pvalues.append([[test["pvalue"] for test in both] for both in tests])
    return pd.DataFrame(100 * np.mean(np.array(pvalues) > 0.05, axis=0), columns=["S", "Wald"])


def main() -> int:
    """Print the figures."""
    rounds, chile = read_options(__doc__, "chile.csv")
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    seconds = {}
    for labour in ("skilled", "unskilled"):
        fit = replace(ACF, free=labour).fit(jp.read_panel(chile, firm="plant", time="year"))
        fit.robust_conf_int()
        seconds[labour] = median(timed(fit.robust_conf_int).wall for _ in range(rounds))
    print(f"{machine()}\nA robust set of two coefficients, once compiled; medians of {rounds}")
    print(*(f"{name} and k: {each:.2f} s" for name, each in seconds.items()), sep="\n", flush=True)

    labels = pd.Index(["the truth", "capital 0.15 too low"])
    table = pd.concat(
        {
            name: kept(ACF, design, [TRUTH, WRONG], PANELS).set_index(labels).unstack()
            for name, design in DESIGNS.items()
        },
        axis=1,
    )
    print(f"\nPercent of {PANELS:,} panels in which a test keeps the hypothesis\n{table.round(1)}")
    sized = all(SIZE[0] <= each <= SIZE[1] for each in table.to_numpy()[0])
    return int(not sized or max(seconds.values()) > MOST_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
