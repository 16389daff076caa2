"""How often `TranslogCost`'s intervals for its variances cover, and its allocation tests reject.

Run as `python -m benchmarks.variances`. All figures are in percent of the panels.
"""

import argparse
import warnings
from dataclasses import replace

import pandas as pd

import jaxprod as jp
from jaxprod.estimators.cost.cost_fit import CostFit

MODEL = jp.TranslogCost(
    output="y", prices=["w1", "w2", "w3"], costs=["c1", "c2", "c3"], relative=True
)
BASE = jp.dgp.FixedCosts(firms=200)
# The multipliers are lognormal, so their variance matrix is singular only if they vary little.
CASES = {
    "200 firms": (MODEL, BASE),
    "fixed share of 10%": (MODEL, replace(BASE, fixed_share=0.1)),
    "firms alike in size": (MODEL, replace(BASE, output_sd=0.6)),
    "no covariance": (MODEL, replace(BASE, correlation=0)),
    "positive covariance": (MODEL, replace(BASE, correlation=0.5)),
    "singular": (MODEL, replace(BASE, correlation=-1, variable_sd=0.01, fixed_sd=0.03)),
    "100 firms": (MODEL, replace(BASE, firms=100)),
    "model IV": (replace(MODEL, demands=True, differences=True), BASE),
}


def outcomes(model: jp.TranslogCost, design: jp.dgp.FixedCosts, panels: int) -> "pd.Series[float]":
    """Coverage and rejections are among the panels that have intervals."""
    truth, rows = pd.Series(design.truth | {"variance: noise": 0}), []
    for number in range(panels):
        with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
            try:
                fit = model.fit(design.sample(45, number))
                assert isinstance(fit, CostFit)
                table, tests = fit.heterogeneity(), fit.allocation_tests()
            except (jp.ConvergenceError, jp.IdentificationError):
                continue
        if table["std_error"].notna().all():
            own = truth[table.index]
            covered = (table["lower"] < own) & (own < table["upper"])
            rows.append(pd.concat([covered, tests["pvalue"] < 0.05]))
    shares = pd.concat(
        [pd.Series({"has intervals": len(rows) / panels}), pd.DataFrame(rows).mean()]
    )
    return 100 * shares


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=200)
    panels = parser.parse_args().panels
    table = pd.DataFrame({name: outcomes(*case, panels) for name, case in CASES.items()})
    print(table.T.round(1).to_string())


if __name__ == "__main__":
    main()
