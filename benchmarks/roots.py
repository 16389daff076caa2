"""How often each rule reports a false solution, in economies where the model holds exactly.

The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxprod as jp

FIRMS, PERIODS, FALSE = 1000, 8, 0.25
TARGETS = {"false with no warning": 1, "false in all": 7, "right but warned, flexible labour": 5}

_ACF = jp.ACF(output="y", free="l", state="k", proxy="m")
_RESEARCH = jp.DoraszelskiJaumandreu(
    output="y",
    free=["l", "m"],
    prices=["w", "p"],
    state="k",
    research="rd",
    markov_degree=1,
    instrument_set="linear",
)


class Economy(NamedTuple):
    """One point of the grid."""

    family: str
    design: jp.dgp.Simulator
    model: jp.ACF | jp.DoraszelskiJaumandreu
    flexible: bool = True


def economies() -> Iterator[Economy]:
    """Productivity is more persistent than the wage in some, and less in others."""
    for rho, wage_rho in product((0.3, 0.5, 0.8), (0.1, 0.7, 0.95)):
        design = jp.dgp.LabourFrictions(firms=FIRMS, periods=PERIODS, rho=rho, wage_rho=wage_rho)
        yield Economy("flexible labour", design, _ACF)
        yield Economy("labour chosen early", replace(design, unseen=0.5), _ACF, flexible=False)
        yield Economy("sluggish labour", replace(design, sluggishness=0.5), _ACF, flexible=False)
        yield Economy("age as a state", design, replace(_ACF, state=["k", "age"]))
    for rho, price_rho in product((0.3, 0.7), (0.5, 0.9)):
        prices = jp.dgp.Research(firms=FIRMS, periods=PERIODS, rho=rho, price_rho=price_rho)
        yield Economy("persistent input prices", prices, _RESEARCH)


def fitted(model: jp.Estimator, panel: jp.Panel) -> tuple[jp.Fit, bool]:
    """The fit, and whether it gave any warning."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", jp.JaxprodWarning)
        return model.fit(panel), bool(seen)


def most_persistent(fit: jp.Fit) -> "pd.Series[Any]":
    """Of its solutions: exact ones first, then those with elasticities between 0 and 1."""
    table = fit.solutions
    persistence = table.loc[:, ["persistence"]].iloc[:, -1]  # a parameter may have that name too
    keys = -persistence, ~table["admissible"], table["status"] != "converged"
    return table.iloc[np.lexsort(keys)[0]]


def outcomes(economy: Economy, seed: int, replication: int) -> Iterator[dict[str, object]]:
    """What each rule makes of one panel."""
    model, panel = economy.model, economy.design.sample(seed, replication)
    inputs = list(model.input_names())
    fit, warned = fitted(model, panel)
    ols = fitted(jp.OLS(output="y", free=model.free, state=model.state), panel)[0].params[inputs]
    solutions, chosen = fit.solutions, most_persistent(fit)
    exact = solutions[solutions["status"] == "converged"]
    roots = (exact if len(exact) else solutions)[inputs].to_numpy()
    no_root = chosen["status"] != "converged"  # all that the other rules could warn of
    rules = {
        "screens": (fit.params[inputs], warned),
        "persistence": (chosen[inputs], no_root),
        "lowest criterion": (solutions.sort_values("criterion")[inputs].iloc[0], no_root),
        "nearest OLS": (roots[np.linalg.norm(roots - ols.to_numpy(), axis=1).argmin()], no_root),
    }
    truth = np.array([economy.design.truth[name] for name in inputs])
    for rule, (estimate, warns) in rules.items():
        false = np.abs(np.asarray(estimate, float) - truth).max() > FALSE
        yield {
            "family": economy.family,
            "rule": rule,
            "false with no warning": 100.0 * (false and not warns),
            "false in all": 100.0 * false,
            "right but warned, flexible labour": (
                100.0 * (warns and not false) if economy.flexible else np.nan
            ),
            "warned in all": 100.0 * warns,
        }


def main() -> int:
    """Print the table, in percent of the panels."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2015)
    parser.add_argument("--panels", type=int, default=25, help="of each economy")
    args = parser.parse_args()
    rows = pd.DataFrame(
        row
        for number, economy in enumerate(economies())
        for panel in range(args.panels)
        for row in outcomes(economy, args.seed, number * args.panels + panel)
    )
    table = rows.drop(columns="family").groupby("rule", sort=False).mean().T
    screens = rows[rows["rule"] == "screens"].drop(columns="rule")
    print(f"Percent of {len(screens):,} panels of {FIRMS:,} firms; false is off by over {FALSE}")
    print(table.assign(target=pd.Series(TARGETS)).round(1).to_string(na_rep=""), end="\n\n")
    print(screens.groupby("family", sort=False).mean().round(1).to_string(na_rep=""))
    return int((table["screens"][list(TARGETS)] > pd.Series(TARGETS)).any())


if __name__ == "__main__":
    sys.exit(main())
