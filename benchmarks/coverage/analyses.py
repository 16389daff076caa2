"""The bootstrap intervals of what follows a fit. The truth is the figure of a very large panel."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.coverage.figures import Effort, warp_coverage

_SEED, _LARGE, _DRAWS, _SECTORS = 95, 100_000, 999, 50
_MODEL = jp.IV(output="y", free=["l", "m"], state="k", instruments=["w", "p"])
_MARKUPS = {"input": "m", "expenditure": "materials", "revenue": "revenue"}
_LEVELS = _MARKUPS | {"quantity": True}
_MARKDOWNS = {"labor": "l", "flexible": "m", "labor_expenditure": "wage_bill"}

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
    "dispersion": (jp.dispersion, ["90/10", "sd", "persistence"]),
}
NAMES = [*_AFTER_A_FIT, "misallocation"]


def measure(name: str, firms: int, periods: int, effort: Effort) -> dict[str, float]:
    """Draws are of every stage, as a user's are."""
    if name == "misallocation":
        return _misallocation(firms, effort)
    analyse, figures = _AFTER_A_FIT[name]
    design = jp.dgp.Monopsony(firms=firms, periods=periods)
    truth = _picked(analyse(_large_fit()), figures)
    boots = [
        analyse(_MODEL.fit(design.sample(_SEED, number)).bootstrap(2, seed=number))
        for number in effort.numbers()
    ]
    estimates = np.array([_picked(boot.params, figures) for boot in boots])
    draws = np.array([_picked(boot.draws.iloc[0], figures) for boot in boots])
    columns = zip(figures, (estimates - truth).T, (draws - estimates).T, strict=True)
    shares = {f"bootstrap: {figure}": warp_coverage(*each) for figure, *each in columns}
    return {"replications": len(boots), **shares}


@cache
def _large_fit() -> jp.Fit:
    return _MODEL.fit(jp.dgp.Monopsony(firms=_LARGE, periods=5).sample(_SEED + 1))


def _picked(result: "pd.Series[float] | pd.DataFrame", figures: list[str]) -> list[float]:
    has_periods = isinstance(result, pd.DataFrame) or result.index.nlevels > 1
    line: Mapping[str, float] = result.loc[1] if has_periods else result
    return [line[name] for name in figures]


def _misallocation(firms: int, effort: Effort) -> dict[str, float]:
    """Its interval is studentised, so it needs all its draws. Each sector is a replication."""
    design = jp.dgp.Distortions(firms=firms * _SECTORS, periods=1)
    amounts = {name: name for name in ("value_added", "capital", "wage_bill")}
    limits = []
    for number in effort._replace(replications=effort.replications // _SECTORS).numbers():
        frame = design.sample(_SEED, number).frame.eval(f"sector = firm % {_SECTORS}")
        panel = jp.Panel(frame, firm="firm", time="time")
        options = {"capital_share": 1 / 3, "by": "sector", "draws": _DRAWS, "seed": number}
        limits.append(jp.misallocation(panel, **amounts, **options).conf_int().drop("all"))
    found = {"replications": float(_SECTORS * len(limits))}
    for name in ("gain", "sd_tfpr"):
        gaps = pd.concat(limits).xs(name, level=-1) - design.truth[name]
        found[f"bootstrap: {name}"] = (gaps.prod(axis=1) <= 0).mean()
    return found
