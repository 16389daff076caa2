"""Time and peak memory of reading, fitting and bootstrapping ACF, from 10,000 to 1,000,000 rows.

Each size runs in a process of its own. The exit status is 1 if a target is missed.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import jaxprod as jp
from benchmarks.measure import in_fresh_process, machine, peak_gigabytes, timed, turn_off_the_cache

MODEL = jp.ACF(output="y", free="l", state="k", proxy="m")
SIZES, PERIODS, DRAWS = (10_000, 100_000, 1_000_000), 10, 1000
# Ten times the rows may take this many times the seconds.
MOST_GROWTH, MOST_GIGABYTES = 15, 4


def write(rows: int, path: Path) -> None:
    """A CSV file of nine columns, in pieces that keep the simulation small."""
    design = jp.dgp.ACF2015(firms=SIZES[0] // PERIODS, periods=PERIODS)
    for number in range(rows // SIZES[0]):
        frame = design.sample(0, number).frame
        frame["firm"] += number * design.firms
        frame.to_csv(path, mode="a", header=not number, index=False)


def measure(path: Path) -> dict[str, float]:
    """Each step is timed the second time, without compilation."""
    figures = {"peak GB, imported": peak_gigabytes()}
    reading = min(timed(jp.read_panel, path, firm="firm", time="time").wall for _ in range(2))
    panel = jp.read_panel(path, firm="firm", time="time")
    figures |= {"reading, s": reading, "peak GB, read": peak_gigabytes()}
    MODEL.fit(panel)
    fit = timed(MODEL.fit, panel)
    figures |= {"fitting, s": fit.wall, "peak GB, fitted": peak_gigabytes()}
    fit.result.bootstrap(2, progress=False)
    boot = timed(fit.result.bootstrap, DRAWS, progress=False)
    if boot.result.draws.isna().any(axis=None):
        raise SystemExit("some draws failed")
    return figures | {f"{DRAWS:,} draws, s": boot.wall, "peak GB, drawn": peak_gigabytes()}


def main() -> int:
    """Print the table."""
    turn_off_the_cache()
    columns = {}
    with TemporaryDirectory() as folder:
        for rows in SIZES:
            in_fresh_process(write, rows, path := Path(folder) / f"{rows}.csv")
            columns[f"{rows:,} rows"] = in_fresh_process(measure, path)
    table = pd.DataFrame(columns)
    print(f"{machine()}\n\n{table.to_string(float_format='{:.3g}'.format)}")
    seconds = table.filter(like=", s", axis=0).to_numpy()
    growth = (seconds[:, 1:] / seconds[:, :-1]).max()
    return int(growth > MOST_GROWTH or table.to_numpy()[-1, -1] > MOST_GIGABYTES)


if __name__ == "__main__":
    sys.exit(main())
