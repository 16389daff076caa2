"""Time a system GMM bootstrap draw beside one StatsPAI fit, and measure a large fit's memory.

The exit status is 1 if a target is missed.
"""

import sys
import warnings
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.measure import in_fresh_process, machine, peak_gigabytes, read_options, timed

MODEL = jp.BlundellBond(
    output="y", free="l", state="k", ar1=True, time_effects=True, lags=[2, None], steps=2
)
DRAWS, LARGE_FIRMS, LARGE_DRAWS = 2400, 50_000, 20
LEAST_RATIO, MOST_GIGABYTES = 100, 4


def peer(frame: pd.DataFrame) -> Any:
    """StatsPAI's fit. Its own year dummies would instrument the other equation."""
    import statspai

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return statspai.xtabond(
            frame,
            y="y",
            x=frame.filter(like="in_").columns.tolist(),
            id="id",
            time="year",
            endogenous=["l(0/1).l", "l(0/1).k"],
            method="system",
            twostep=True,
            iv_equation="level",
        )


def compare(frame: pd.DataFrame, rounds: int) -> dict[str, float]:
    """The figures on one panel."""
    panel = jp.Panel(frame, firm="id", time="year")
    first_fit, fit = timed(MODEL.fit, panel), timed(MODEL.fit, panel)
    first_boot, second_boot = (timed(fit.result.bootstrap, 2, progress=False) for _ in range(2))
    theirs = peer(frame)
    table = theirs.detail.set_index("variable").loc[["l", "L1.l", "k", "L1.k", "L1.y"]]
    np.testing.assert_allclose(
        fit.result.unrestricted.tidy().iloc[:5, :2],
        table[["coefficient", "se"]],
        atol=1e-6,
        err_msg="different problems",
    )

    figures = []
    for seed in range(rounds):
        peer_fit = timed(peer, frame)
        ours = timed(fit.result.bootstrap, DRAWS, seed=seed, progress=False)
        figures.append(
            {
                "jaxprod, ms a draw": 1e3 * ours.wall / DRAWS,
                "StatsPAI, ms a fit": 1e3 * peer_fit.wall,
                "ratio": peer_fit.wall * DRAWS / ours.wall,
                "jaxprod, cores busy": ours.cpu / ours.wall,
                "StatsPAI, cores busy": peer_fit.cpu / peer_fit.wall,
            }
        )
    return {key: median(each[key] for each in figures) for key in figures[0]} | {
        "lowest ratio": min(each["ratio"] for each in figures),
        "jaxprod, instruments": fit.result.statistics["instruments"],
        "StatsPAI, instruments": theirs.model_info["n_instruments"],
        "jaxprod, ms a fit": 1e3 * fit.wall,
        "compiling the fit, s": first_fit.wall - fit.wall,
        "compiling the draws, s": first_boot.wall - second_boot.wall,
    }


def large() -> dict[str, float]:
    """A fit and a short bootstrap of many firms by 10 years, in a process of their own."""
    panel = jp.dgp.BlundellBond(firms=LARGE_FIRMS, noise_sd=0).sample()
    MODEL.fit(panel)
    fit = timed(MODEL.fit, panel)
    after_fit = peak_gigabytes()
    fit.result.bootstrap(LARGE_DRAWS, progress=False)
    return {
        f"{LARGE_FIRMS:,} firms: instruments": fit.result.statistics["instruments"],
        f"{LARGE_FIRMS:,} firms: s a fit": fit.wall,
        f"{LARGE_FIRMS:,} firms: peak GB, the fit": after_fit,
        f"{LARGE_FIRMS:,} firms: peak GB, with {LARGE_DRAWS} draws": peak_gigabytes(),
    }


def main() -> int:
    """Print the table."""
    rounds, path = read_options(__doc__, "bb2000.dta")
    memory = in_fresh_process(large)
    levels = pd.read_stata(path).astype(float)
    logs = {"y": "sales", "l": "labor", "k": "capital"}
    frame = levels[["id", "year"]].assign(**{k: np.log(levels[v]) for k, v in logs.items()})
    dummies = pd.get_dummies(frame["year"].astype(int), prefix="in", dtype=float)
    figures = pd.Series(compare(frame.join(dummies.iloc[:, 2:]), rounds) | memory)

    print(machine())
    print(f"Medians of {rounds} rounds: {DRAWS:,} of our draws, one fit of theirs\n")
    print(figures.to_string(float_format="{:.3g}".format))
    return int(figures["ratio"] < LEAST_RATIO or figures.iloc[-1] > MOST_GIGABYTES)


if __name__ == "__main__":
    sys.exit(main())
