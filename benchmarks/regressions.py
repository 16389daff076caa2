"""How often a regression's 95% intervals cover, with the fit's error counted and without.

The exit status is 1 if those of the bootstrap miss the target.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.doubts import CAPITAL, LABOUR, SEED, frame_of, panel_of
from benchmarks.robust import ACF, DESIGNS

DESIGN = replace(DESIGNS["strong"], firms=1000, periods=6, wage_sd=0.3)
DRAWS, REGIONS, COVERAGE = 400, 50, (92, 98)
REGRESSIONS: dict[str, Callable[[Any], Any]] = {
    "productivity on size": lambda fit: jp.regress_productivity(fit, "large"),
    "with firm effects": lambda fit: jp.regress_productivity(fit, "large", absorb="firm"),
    "capital on lagged productivity": lambda fit: jp.regress(fit, "D.k", "L.productivity"),
    "clustered by region": lambda fit: jp.regress(fit, "outcome", "policy", cluster="region"),
}


def with_regions(frame: pd.DataFrame, number: int) -> pd.DataFrame:
    """A policy that does nothing, and an outcome, both of which a region's firms share."""
    region, rng = frame["firm"] % REGIONS, np.random.default_rng([SEED, number])
    policy, shock = rng.normal(size=(2, REGIONS))[:, region]
    return frame.assign(region=region, policy=policy, outcome=frame["omega"] + 0.1 * shock)


def main() -> int:
    """Print the table, in percent of the panels."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=300)
    panels = parser.parse_args().panels
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    whole = panel_of(with_regions(frame_of(replace(DESIGN, firms=200_000), panels), panels))
    known = jp.OLS(output="y", free="l", state="k").fit(whole).at({"l": LABOUR, "k": CAPITAL})
    truth = {name: each(known).item() for name, each in REGRESSIONS.items()}
    truth["clustered by region"] = 0
    covered = []
    for number in range(panels):
        fit = ACF.fit(panel_of(with_regions(frame_of(DESIGN, number), number)))
        given = {"the fit taken as known": fit, "the bootstrap": fit.bootstrap(DRAWS)}
        covered.append(
            {
                (name, kind): np.prod(regress(each).conf_int().iloc[0] - truth[name]) <= 0
                for name, regress in REGRESSIONS.items()
                for kind, each in given.items()
            }
        )
    shares = 100 * pd.DataFrame(covered).mean()
    table = shares.set_axis(pd.MultiIndex.from_tuples(shares.index)).unstack(sort=False)
    print(f"Percent of {panels} panels of {DESIGN.firms:,} firms\n{table.round(1)}")
    return int(not table["the bootstrap"].between(*COVERAGE).all())


if __name__ == "__main__":
    sys.exit(main())
