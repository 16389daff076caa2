"""The bootstrap intervals of what follows a fit. The truth is the figure of a very large panel.

Each sector of a simulated panel is a replication.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.coverage.figures import Effort, warp_coverage

_SEED, _LARGE, _DRAWS, _TEST_DRAWS, _SECTORS = 95, 100_000, 999, 99, 50
_MODEL = jp.IV(output="y", free=["l", "m"], state="k", instruments=["w", "p"])
_MARKUPS: dict[str, Any] = {"input": "m", "expenditure": "materials", "revenue": "revenue"}
_LEVELS: dict[str, Any] = _MARKUPS | {"quantity": True}
_SPENT = {"l": "wage_bill", "m": "materials", "k": "0.1 * revenue"}
_MARKDOWNS: dict[str, Any] = {"labor": "l", "flexible": "m", "labor_expenditure": "wage_bill"}

# Each analysis, and its figures. Of a table, those are in the second period.
_AFTER_A_FIT: dict[str, tuple[Callable[[Any], Any], list[str]]] = {
    "aggregate_markups": (
        partial(jp.aggregate_markups, **_LEVELS),
        ["mean", "median", "by_revenue"],
    ),
    "decompose_markups": (partial(jp.decompose_markups, **_LEVELS), ["change", "within"]),
    "regress_markups": (partial(jp.regress_markups, traits="k", **_MARKUPS), ["k"]),
    "aggregate_markdowns": (
        partial(jp.aggregate_markdowns, **_MARKDOWNS, flexible_expenditure="materials"),
        ["mean", "aggregate"],
    ),
    "raval_test": (
        partial(
            jp.raval_test, expenditures={"l": "wage_bill", "m": "materials"}, revenue="revenue"
        ),
        ["slope"],
    ),
    "regress_productivity": (partial(jp.regress_productivity, traits="omega"), ["omega"]),
    "decompose": (jp.decompose, ["aggregate", "covariance"]),
    "decompose, growth": (partial(jp.decompose, method="melitz-polanec"), ["growth", "mean"]),
    "decompose, Domar": (
        partial(
            jp.decompose,
            method="petrin-levinsohn",
            revenue="revenue",
            expenditures=_SPENT,
            intermediates=["m"],
        ),
        ["growth", "efficiency"],
    ),
    "dispersion": (jp.dispersion, ["90/10", "sd", "persistence"]),
}
_OF_COST_SHARES = partial(jp.aggregate_markups, **_MARKUPS), ["mean", "by_revenue"]
NAMES = [*_AFTER_A_FIT, "CostShares", "research_premium", "misallocation"]


def measure(name: str, firms: int, periods: int, effort: Effort) -> dict[str, float]:
    """Draws are of every stage, as a user's are."""
    numbers = effort._replace(replications=effort.replications // _SECTORS).numbers()
    if name == "misallocation":
        return _misallocation(firms, numbers)
    design = jp.dgp.Monopsony(firms=firms * _SECTORS, periods=periods)
    if name == "research_premium":
        return _research_premium(design, numbers)
    estimate_on = _cost_shares if name == "CostShares" else _MODEL.fit
    analyse, figures = _AFTER_A_FIT.get(name, _OF_COST_SHARES)
    boots = [
        analyse(estimate_on(_in_sectors(design, n), by="sector").bootstrap(2, seed=n))
        for n in numbers
    ]
    truths = analyse(estimate_on(_large_panel()).bootstrap(2)).params
    estimates = pd.concat([boot.params.drop("all") for boot in boots])
    draws = pd.concat([boot.draws.iloc[0].drop("all") for boot in boots])
    found = {"replications": float(_SECTORS * len(boots))}
    for figure in figures:
        key = (figure,) if truths.index.nlevels == 1 else (1, figure)
        own = np.array([each[1:] == key for each in estimates.index])
        estimate, draw = (each.to_numpy()[own] for each in (estimates, draws))
        truth = truths[key if len(key) > 1 else figure]
        found[f"bootstrap: {figure}"] = warp_coverage(estimate - truth, draw - estimate)
    return found


@cache
def _large_panel() -> jp.Panel:
    return jp.dgp.Monopsony(firms=_LARGE, periods=5).sample(_SEED + 1)


def _cost_shares(panel: jp.Panel, by: str | None = None) -> Any:
    return jp.CostShares(panel, _SPENT, by=by)


def _in_sectors(design: jp.dgp.Simulator, number: int) -> jp.Panel:
    frame = design.sample(_SEED, number).frame
    return jp.Panel(frame.assign(sector=frame["firm"] % _SECTORS), firm="firm", time="time")


def _research_premium(design: jp.dgp.Simulator, numbers: Iterable[int]) -> dict[str, float]:
    """Its tests, where a third of the firms do R&D that is unrelated to their productivity."""
    tables = []
    for number in numbers:
        frame = _in_sectors(design, number).frame
        panel = jp.Panel(frame.assign(rd=1 * (frame["firm"] % 3 == 0)), firm="firm", time="time")
        boot = _MODEL.fit(panel, by="sector").bootstrap(_TEST_DRAWS, seed=number)
        tables.append(jp.research_premium(boot, "rd").drop("all"))
    rejects = (pd.concat(tables)["pvalue"] <= 0.05).groupby(level=-1).mean()
    found = {f"test: {name}": float(share) for name, share in rejects.items()}
    return found | {"replications": _SECTORS * len(tables)}


def _misallocation(firms: int, numbers: Iterable[int]) -> dict[str, float]:
    """Its interval is studentised, so it needs all its draws. It has one period."""
    design = jp.dgp.Distortions(firms=firms * _SECTORS, periods=1)
    amounts: dict[str, Any] = {name: name for name in ("value_added", "capital", "wage_bill")}
    options: dict[str, Any] = {"capital_share": 1 / 3, "by": "sector", "draws": _DRAWS}
    limits = [
        jp.misallocation(_in_sectors(design, n), **amounts, **options, seed=n)
        .conf_int()
        .drop("all")
        for n in numbers
    ]
    found = {"replications": float(_SECTORS * len(limits))}
    for name in ("gain", "sd_tfpr"):
        gaps = pd.concat(limits).xs(name, level=-1) - design.truth[name]
        found[f"bootstrap: {name}"] = (gaps.prod(axis=1) <= 0).mean()
    return found
