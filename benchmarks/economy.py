"""What follows the fit, for a million rows in 100 industries with 200 draws.

Each job is a process of its own, from the file to its intervals. The exit status is 1 if one takes
over 4 GB, or if the first takes over twelve times as long as on a tenth of the rows.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import jaxprod as jp
from benchmarks.measure import in_fresh_process, machine, peak_gigabytes, timed, turn_off_the_cache
from jaxprod.dgp.base import Simulator

FIRMS, PERIODS, INDUSTRIES, DRAWS, MOST_GIGABYTES = 100_000, 10, 100, 200, 4
MOST_GROWTH = 12
Analyses = dict[str, Callable[[], jp.Bootstrap]]


def write(economy: Simulator, path: Path) -> None:
    """With an industry for each firm."""
    frame = economy.sample().frame
    frame.assign(industry=frame["firm"] % INDUSTRIES).to_parquet(path)


def after_acf(panel: jp.Panel) -> Analyses:
    """Markups, and misallocation."""
    model = jp.ACF(output="y", free="l", state="k", proxy="m")
    boot = model.fit(panel, by="industry").bootstrap(DRAWS)
    return {
        "aggregate markups, trimmed": lambda: jp.aggregate_markups(
            boot,
            input="l",
            expenditure="wage_bill",
            revenue="revenue",
            measures=["by_revenue", "harmonic", "p90"],
            trim=0.01,
        ),
        "their change": lambda: jp.decompose_markups(
            boot, input="l", expenditure="wage_bill", revenue="revenue"
        ),
        "misallocation": lambda: jp.misallocation(
            boot, value_added="revenue", capital="exp(k)", wage_bill="wage_bill"
        ),
    }


def after_iv(panel: jp.Panel) -> Analyses:
    """What needs two flexible inputs."""
    model = jp.IV(output="y", free=["l", "m"], state="k", instruments=["w", "p"])
    boot = model.fit(panel, by="industry").bootstrap(DRAWS)
    costs = {"l": "wage_bill", "m": "materials", "k": "0.1 * exp(k)"}
    return {
        "aggregate markdowns": lambda: jp.aggregate_markdowns(
            boot,
            labor="l",
            flexible="m",
            labor_expenditure="wage_bill",
            flexible_expenditure="materials",
        ),
        "Petrin and Levinsohn": lambda: jp.decompose(
            boot, "petrin-levinsohn", revenue="revenue", expenditures=costs, intermediates=["m"]
        ),
    }


def measure(job: Callable[[jp.Panel], Analyses], path: Path) -> pd.DataFrame:
    """Each step's seconds, and the peak of the process up to its end."""
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    fitting = timed(lambda: job(jp.read_panel(path, firm="firm", time="time")))
    steps = {f"{job.__name__}: reading, fits and draws": (fitting.wall, peak_gigabytes())}
    for name, analysis in fitting.result.items():
        done = timed(analysis)
        # A term that is 0 in every draw, such as entry in a balanced panel, has no interval.
        assert done.result.conf_int()[done.result.params != 0].loc["all"].notna().all(axis=None)
        steps[name] = done.wall, peak_gigabytes()
    return pd.DataFrame(steps, index=["seconds", "peak GB"]).T


def main() -> int:
    """Print the figures."""
    turn_off_the_cache()
    tables = []
    with TemporaryDirectory() as folder:
        path = Path(folder) / "economy.parquet"
        for job, economy in ((after_acf, jp.dgp.MarketPower), (after_iv, jp.dgp.Monopsony)):
            in_fresh_process(write, economy(firms=FIRMS, periods=PERIODS), path)
            tables.append(in_fresh_process(measure, job, path))
        in_fresh_process(write, jp.dgp.MarketPower(firms=FIRMS // 10, periods=PERIODS), path)
        tenth = in_fresh_process(measure, after_acf, path)
    table = pd.concat(tables)
    table["times as long as a tenth"] = table["seconds"] / tenth["seconds"]
    print(f"{machine()}\n\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}")
    growth = tables[0]["seconds"].sum() / tenth["seconds"].sum()
    return int(table["peak GB"].max() > MOST_GIGABYTES or growth > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
