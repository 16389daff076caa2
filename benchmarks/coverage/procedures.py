"""Intervals and tests that take more than one call, or data that no simulator gives.

Each function takes the firms, the periods and a replication's number. It says which of its
intervals hold the truth, and which of its tests reject a true hypothesis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.coverage.cases import CASES
from benchmarks.coverage.figures import Effort
from jaxprod.estimators.ces.entry_cost import EntryCostFit
from jaxprod.estimators.instrumental.iv_fit import IVFit

_SEED, _DRAWS = 95, 999
Outcomes = dict[str, bool]


def measure(name: str, firms: int, periods: int, effort: Effort) -> dict[str, float]:
    """The share of the replications with each outcome."""
    outcomes = pd.DataFrame([PROCEDURES[name](firms, periods, n) for n in effort.numbers()])
    shares = {str(key): float(share) for key, share in outcomes.mean().items()}
    return shares | {"replications": len(outcomes)}


def _panel(case: str, firms: int, periods: int, number: int) -> jp.Panel:
    return CASES[case].economy(firms=firms, periods=periods).sample(_SEED, number)


def _with(frame: pd.DataFrame) -> jp.Panel:
    return jp.Panel(frame, firm="firm", time="time")


def _holds(limits: pd.DataFrame, truth: float) -> bool:
    """Whether any of the rows does, since a set may have several pieces."""
    return bool(((limits["lower"] < truth) & (truth < limits["upper"])).any())


def _checks(firms: int, periods: int, number: int) -> Outcomes:
    table = jp.check(CASES["ACF"].model.fit(_panel("ACF", firms, periods, number)))
    return {f"test: {name}": not table["passed"][name] for name in ("leontief", "lagged_inputs")}


def _comparison(firms: int, periods: int, number: int) -> Outcomes:
    models = {name: CASES[name].model for name in ("OLS", "FirstDifference")}
    result = jp.compare(models, _panel("OLS", firms, periods, number), draws=_DRAWS, seed=number)
    return {f"test: {key}": pvalue < 0.05 for key, pvalue in result.differences()["pvalue"].items()}


def _other_intervals(firms: int, periods: int, number: int) -> Outcomes:
    fit = CASES["ACF"].model.fit(_panel("ACF", firms, periods, number))
    boot = fit.bootstrap(_DRAWS, seed=number)
    return {
        f"bootstrap: {method}, {name}": _holds(boot.conf_int(method=method).loc[[name]], truth)
        for method in ("basic", "normal", "bca")
        for name, truth in jp.dgp.ACF2015().truth.items()
    }


def _windows(firms: int, periods: int, number: int) -> Outcomes:
    """A figure of three sectors together, and a gap between windows that share their firms."""
    design = jp.dgp.Monopsony(firms=3 * firms, periods=periods)
    frame = design.sample(_SEED, number).frame
    panel = _with(frame.assign(sector=frame["firm"] % 3))
    model = jp.IV(output="y", free=["l", "m"], state="k", instruments=["w", "p"])
    boot = model.fit(panel, by="sector", window=3).bootstrap(199, seed=number)
    spent: dict[str, Any] = {"labor_expenditure": "wage_bill", "flexible_expenditure": "materials"}
    limits = jp.aggregate_markdowns(boot, labor="l", flexible="m", **spent).conf_int()
    gap = boot.apply(lambda params: params["l"][0, 2] - params["l"][0, 1]).conf_int()
    return {
        "bootstrap: markdown": _holds(limits.loc[[("all", 2, "mean")]], design.mean_markdown),
        "bootstrap: gap": _holds(gap, 0),
    }


def _weights_and_clusters(case: str, firms: int, periods: int, number: int) -> Outcomes:
    """Firms come in fours that are nearly copies, which errors by firm would not see."""
    rng, frame = np.random.default_rng(number), _panel(case, firms, periods, number).frame
    frame = frame.assign(original=frame["firm"], weight=rng.uniform(1, 4, firms)[frame["firm"]])
    frame = pd.concat([frame.assign(firm=4 * frame["firm"] + n) for n in range(4)])
    frame = frame.reset_index(drop=True)
    frame["y"] += rng.normal(0, 0.02, len(frame))
    fit = CASES[case].model.fit(_with(frame), sampling_weights="weight", cluster="original")
    return {"analytic: l": _holds(fit.conf_int().loc[["l"]], CASES[case].economy().truth["l"])}


def _shared_shocks(firms: int, periods: int, number: int) -> Outcomes:
    """Each market has a persistent shock to revenue that nobody foresees."""
    frame = _panel("DeLoecker", firms, periods, number).frame
    markets = frame["firm"] // 20
    shocks = np.random.default_rng(number).normal(0, 0.035, (markets.max() + 1, periods))
    frame = frame.assign(y=frame["y"] + (shocks + shocks[:, :1])[markets, frame["time"]])
    limits = CASES["DeLoecker"].model.fit(_with(frame)).conf_int().loc[["markup"]]
    return {"analytic: markup": _holds(limits, CASES["DeLoecker"].economy().truth["markup"])}


def _matching(firms: int, periods: int, number: int) -> Outcomes:
    case = CASES["ExportEntryCost"]
    fit = case.model.fit(_panel("ExportEntryCost", firms, periods, number))
    assert isinstance(fit, EntryCostFit)
    truth, neutral = case.economy().truth, "entry_cost: neutral"
    return {
        "analytic: matching": _holds(fit.matching()[:1], truth["entry_cost"]),
        "analytic: neutral": _holds(fit.conf_int().loc[[neutral]], truth[neutral]),
    }


def _anderson_rubin(firms: int, periods: int, number: int) -> Outcomes:
    """The instruments are all but useless."""
    design = jp.dgp.NoisyGrowth(firms=firms, periods=periods, strength=0.001, input_error_sd=0.08)
    fit = CASES["ReturnsToScale"].model.fit(design.sample(_SEED, number))
    assert isinstance(fit, IVFit)
    return {"analytic: returns_to_scale": _holds(fit.anderson_rubin(), design.returns_to_scale)}


PROCEDURES: dict[str, Callable[[int, int, int], Outcomes]] = {
    "check": _checks,
    "compare": _comparison,
    "ACF, other intervals": _other_intervals,
    "by and window": _windows,
    **{
        f"{case}, weights and clusters": partial(_weights_and_clusters, case)
        for case in ("LevinsohnPetrin", "ACF", "Wooldridge")
    },
    "DeLoecker, shared shocks": _shared_shocks,
    "matching": _matching,
    "anderson_rubin": _anderson_rubin,
}
