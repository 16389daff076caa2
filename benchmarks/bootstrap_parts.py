"""Time the bootstrap of a translog, of the exit correction and of GNR.

StatsPAI is the peer where it has the method. The exit status is 1 if a target is missed.
"""

import sys
from statistics import median

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.contests import ROLES, plants
from benchmarks.measure import machine, read_options, timed
from benchmarks.peer import proxy_fit

TRANSLOG = jp.ACF(**ROLES, proxy="m", degree=2, technology="translog")
METHODS = {
    "translog ACF": (TRANSLOG, "chile.csv"),
    "OP with exit": (jp.OlleyPakes(**ROLES, proxy="inv", degree=2, survival=True), "chile.csv"),
    "GNR": (
        jp.GNR(output="y", state=["l", "k"], flexible="m", log_share="log_share"),
        "colombia.csv",
    ),
}
OUR_DRAWS, PEER_DRAWS, LEAST_RATIO = 400, 30, 20


def measure(model: jp.Estimator, panel: jp.Panel, rounds: int) -> dict[str, float]:
    """One method's figures."""
    first_fit, fit = timed(model.fit, panel), timed(model.fit, panel)
    first_boot, second_boot = (timed(fit.result.bootstrap, 2, progress=False) for _ in range(2))
    figures = []
    for seed in range(rounds):
        ours = timed(fit.result.bootstrap, OUR_DRAWS, seed=seed, progress=False)
        each = {
            "jaxprod, ms a draw": 1e3 * ours.wall / OUR_DRAWS,
            "jaxprod, cores busy": ours.cpu / ours.wall,
            "jaxprod, % without a root": 100 * (ours.result.status == "no_root").mean(),
            "jaxprod, % failed": 100 * ours.result.draws.isna().any(axis=1).mean(),
        }
        if model is TRANSLOG:
            peer_fit, peer_boot = (
                timed(proxy_fit, model, panel),
                timed(proxy_fit, model, panel, PEER_DRAWS, seed),
            )
            assert_same_root(fit.result, peer_fit.result.coef)
            each["StatsPAI, ms a draw"] = 1e3 * (peer_boot.wall - peer_fit.wall) / PEER_DRAWS
            each["StatsPAI, s a fit"] = peer_fit.wall
            each["ratio"] = each["StatsPAI, ms a draw"] / each["jaxprod, ms a draw"]
        figures.append(each)
    return {key: median(each[key] for each in figures) for key in figures[0]} | {
        "lowest ratio": min(each.get("ratio", np.nan) for each in figures),
        "jaxprod, s a fit": fit.wall,
        "compiling the fit, s": first_fit.wall - fit.wall,
        "compiling the draws, s": first_boot.wall - second_boot.wall,
    }


def assert_same_root(fit: jp.Fit, theirs: dict[str, float]) -> None:
    """Compare the curvatures. StatsPAI writes a square with a factor of one half."""
    for name, value in fit.params.iloc[3:].items():
        left, _, right = str(name).removesuffix("^2").partition("*")
        expected = theirs[left + right] if right else theirs[left + left] / 2
        np.testing.assert_allclose(value, expected, atol=1e-5, err_msg="different problems")


def main() -> int:
    """Print the table."""
    rounds, path = read_options(__doc__, "colombia.csv")
    columns = {
        name: measure(model, plants(path.with_name(file)), rounds)
        for name, (model, file) in METHODS.items()
    }
    print(machine())
    print(f"Medians of {rounds} rounds: {OUR_DRAWS} of our draws, {PEER_DRAWS} of theirs\n")
    print(pd.DataFrame(columns).to_string(float_format="{:.3g}".format, na_rep=""))
    return int(columns["translog ACF"]["ratio"] < LEAST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
