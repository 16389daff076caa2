"""A paper: a user's own loop over 24 industries, as a whole process, beside StatsPAI's.

Also the very first fit, the fit of another panel, and a translog's draw beside a Cobb-Douglas's.
The exit status is 1 if a target is missed.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.contests import ROLES, SIMULATED_ACF, plants
from benchmarks.industries import economy
from benchmarks.measure import in_fresh_process, machine, process, read_options, timed, verdict
from benchmarks.peer import FUNCTIONS, proxy_fit, proxy_options

DRAWS, PEER_DRAWS, MOST_ROUNDS = 1000, 40, 3
LEAST = {"loop, empty cache: times faster": 40, "loop, run again: times faster": 80}
MOST = {
    "loop: peak GB": 2,
    "another panel: share of StatsPAI's time": 0.5,
    "very first fit: multiple of StatsPAI's time": 2,
    "translog draw: multiple of a Cobb-Douglas's": 4,
}

PEER_LOOP = """
import json, pandas, statspai
industries = pandas.read_csv({path!r}).groupby("industry")
print(json.dumps([statspai.{function}(rows, **{options!r}).coef for _, rows in industries]))
"""
OUR_FIT = """
import jaxprod as jp
print(jp.ACF(**{roles!r}, proxy="m").fit(jp.read_panel({path!r}, firm="plant", time="year")).params)
"""
PEER_FIT = """
import pandas, statspai
print(statspai.{function}(pandas.read_csv({path!r}), **{options!r}).coef)
"""


def loop(folder: Path, number: int, data: Path) -> dict[str, float]:
    """The peer takes fewer draws, and their time is scaled up."""
    ours = "-m", "benchmarks.paper_loop", data, DRAWS
    panel = jp.Panel(pd.read_csv(data).query("industry == 0"), firm="firm", time="year")

    def peer(draws: int) -> str:
        options = proxy_options(SIMULATED_ACF, panel, draws)
        return PEER_LOOP.format(path=str(data), function=FUNCTIONS["ACF"], options=options)

    first = process(folder, f"loop{number}", *ours)
    fits, some = (process(folder, "peer", "-c", peer(draws)) for draws in (0, PEER_DRAWS))
    again = process(folder, f"loop{number}", *ours)
    theirs = fits.wall + (some.wall - fits.wall) * DRAWS / PEER_DRAWS

    found, repeated = (json.loads(each.result.stdout) for each in (first, again))
    solutions, failed, peak = found["solutions"], found["failed"], found["peak"]
    same = (repeated["solutions"], repeated["failed"]) == (solutions, failed)
    assert same, "the cache changed a result"
    # It selects by another rule, so its estimate need only be among our solutions.
    gaps = [
        np.abs(np.array(own) - [peers["l"], peers["k"]]).max(axis=1).min()
        for own, peers in zip(solutions, json.loads(fits.result.stdout), strict=True)
    ]
    return {
        "loop, empty cache: s": first.wall,
        "loop, run again: s": again.wall,
        "loop: StatsPAI, scaled, s": theirs,
        "loop, empty cache: times faster": theirs / first.wall,
        "loop, run again: times faster": theirs / again.wall,
        "loop: peak GB": peak / 1e9,
        "loop: failed draws": failed,
        "loop: industries where we find its estimate": float(np.sum(np.array(gaps) < 1e-4)),
    }


def first_fit(folder: Path, number: int, data: Path) -> dict[str, float]:
    """On chile.csv, with an empty cache."""
    options = proxy_options(jp.ACF(**ROLES, proxy="m"), plants(data))
    ours = process(folder, f"first{number}", "-c", OUR_FIT.format(roles=ROLES, path=str(data)))
    script = PEER_FIT.format(function=FUNCTIONS["ACF"], path=str(data), options=options)
    theirs = process(folder, "peer", "-c", script)
    return {
        "very first fit: s": ours.wall,
        "very first fit: StatsPAI, s": theirs.wall,
        "very first fit: multiple of StatsPAI's time": ours.wall / theirs.wall,
    }


def another_panel(data: Path, rounds: int) -> list[dict[str, float]]:
    """chile.csv under other names and with fewer rows each time, after one fit by each side."""
    panel, figures = plants(data), []
    model = jp.ACF(**ROLES, proxy="m")
    model.fit(panel)
    proxy_fit(model, panel)
    for number in range(1, rounds + 1):
        frame = panel.frame.iloc[7 * number :].add_suffix(str(number))
        other = jp.Panel(frame, firm=f"plant{number}", time=f"year{number}")
        free = [f"{name}{number}" for name in ROLES["free"]]
        model = jp.ACF(output=f"y{number}", free=free, state=f"k{number}", proxy=f"m{number}")
        ours, theirs = timed(model.fit, other).wall, timed(proxy_fit, model, other).wall
        figures.append(
            {
                "another panel: s": ours,
                "another panel: StatsPAI, s": theirs,
                "another panel: share of StatsPAI's time": ours / theirs,
            }
        )
    return figures


def translog(data: Path, rounds: int) -> list[dict[str, float]]:
    """Both technologies with time effects, on colombia.csv."""
    fits = [
        jp.ACF(
            output="y", free="l", state="k", proxy="m", time_effects=True, technology=technology
        ).fit(plants(data))
        for technology in ("translog", "cobb-douglas")
    ]
    figures = []
    for seed in range(rounds + 1):
        curved, plain = (timed(f.bootstrap, 4096, seed=seed, progress=False).wall for f in fits)
        figures.append(
            {
                "translog draw: ms": 1e3 * curved / 4096,
                "translog draw: a Cobb-Douglas's, ms": 1e3 * plain / 4096,
                "translog draw: multiple of a Cobb-Douglas's": curved / plain,
            }
        )
    return figures[1:]  # the first round compiles


def main() -> int:
    """Print the figures."""
    rounds, chile = read_options(__doc__, "chile.csv")
    with TemporaryDirectory() as name:
        folder, numbers = Path(name), range(min(rounds, MOST_ROUNDS))
        economy().to_csv(folder / "paper.csv", index=False)
        process(folder, "none", "-c", "import jaxprod, statspai; jaxprod.ACF")
        tables = [
            [loop(folder, number, folder / "paper.csv") for number in numbers],
            [first_fit(folder, number, chile) for number in range(rounds)],
            in_fresh_process(another_panel, chile, rounds),
            in_fresh_process(translog, chile.with_name("colombia.csv"), rounds),
        ]
    figures = pd.concat(pd.DataFrame(each).agg(["median", "min", "max"]).T for each in tables)
    print(f"{machine()}\nStatsPAI's {DRAWS:,} draws are scaled up from {PEER_DRAWS}\n")
    return verdict(figures, LEAST, MOST)


if __name__ == "__main__":
    sys.exit(main())
