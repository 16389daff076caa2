"""Time each piece of work that has a target beside its peer and a plain loop, and plot the ratios.

Each has a process of its own, in which the sides take turns so that a busy machine slows all of
them. Figures are medians of the rounds. The exit status is 1 if a target is missed.
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.arithmetic import operations, product_rate
from benchmarks.contests import CONTESTS
from benchmarks.measure import device_peak, in_fresh_process, machine, peak_gigabytes, read_options

PLOT = Path("build/performance.png")


def measure(name: str, folder: Path, rounds: int) -> dict[str, float]:
    """One contest's figures."""
    target, set_up = CONTESTS[name]
    contest = set_up(folder)
    figures = contest.compile()
    contest.ours(0)
    figures |= {"peak GB": peak_gigabytes(), **device_peak()}
    needed = operations(contest.work())
    contest.theirs(0)  # it may compile and import too

    def one_round(seed: int) -> dict[str, float]:
        rate, ours = product_rate(), contest.ours(seed)
        theirs, plain = contest.theirs(seed), contest.plain(seed)
        sides = {"jaxprod": ours, "peer": theirs, "plain loop": plain}
        return {
            "ratio to the peer": theirs.wall / ours.wall,
            "ratio to the plain loop": plain.wall / ours.wall,
            **{f"{side}, ms": 1e3 * each.wall for side, each in sides.items()},
            **{f"{side}, cores busy": each.cpu / each.wall for side, each in sides.items()},
            "plain loop agrees, %": 100 * plain.result,
            "matrix products, GFLOP/s": rate / 1e9,
            "share of the limit, %": 100 * needed / rate / ours.wall,
        }

    table = pd.DataFrame([one_round(seed) for seed in range(rounds)])
    ratios = table["ratio to the peer"]
    spread = {"target": target, "lowest round": ratios.min(), "highest round": ratios.max()}
    medians = {str(key): float(value) for key, value in table.median().items()}
    medians["plain loop agrees, %"] = table["plain loop agrees, %"].mean()
    return spread | medians | {"MFLOP": needed / 1e6} | figures | contest.details()


def plot(table: pd.DataFrame) -> None:
    """The ratios, their range over the rounds, and the targets."""
    figure, rows = Figure(figsize=(6.4, 2.8), layout="constrained"), table.T.iloc[::-1]
    axis = figure.subplots()
    axis.hlines(rows.index, rows["lowest round"], rows["highest round"], color="#0072B2")
    axis.plot(rows["ratio to the peer"], rows.index, "o", color="#0072B2", label="fastest peer")
    axis.plot(rows["target"], rows.index, "|", color="black", markersize=12, label="its target")
    axis.plot(rows["ratio to the plain loop"], rows.index, "s", color="#E69F00", label="plain loop")
    axis.set(xscale="log", xlabel="times faster, for one draw or replication")
    axis.xaxis.set_major_formatter("{x:g}")
    axis.grid(axis="x", color="0.9")
    axis.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=130)


def main() -> int:
    """Print the table, and write the plot."""
    rounds, path = read_options(__doc__, "chile.csv")
    table = pd.DataFrame(
        {name: in_fresh_process(measure, name, path.parent, rounds) for name in CONTESTS}
    )
    print(f"{machine()}\nMedians of {rounds} rounds\n")
    print(table.to_string(float_format="{:.3g}".format, na_rep=""))
    plot(table)
    rows = table.T
    return int((rows["ratio to the peer"] < rows["target"]).any())


if __name__ == "__main__":
    sys.exit(main())
