"""Pieces of work in the public interface alone, so that any release can do them.

Run as a script, this does the named one again for each line that it reads, and prints the seconds.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxprod as jp

# From a seed to the seconds that each part took.
Workload = Callable[[int], dict[str, float]]

_CHILE: dict[str, Any] = {
    "output": "y",
    "free": ["skilled", "unskilled"],
    "state": "k",
    "degree": 2,
}
_ACF = jp.ACF(output="y", free="l", state="k", proxy="m")
INPUTS = ("capital", "labor", "energy", "materials", "services")
CES = jp.CES(
    output="log(output)",
    labor="log(labor)",
    capital="log(capital)",
    proxy="log(materials)",
    log_wage="log(wage)",
    log_rental="log(rental)",
)
COST = jp.TranslogCost(
    output="log(quantity)",
    prices=[f"log({name}_price)" for name in INPUTS],
    costs=[f"{name}_cost" for name in INPUTS],
)


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _draws(model: jp.Estimator, panel: jp.Panel, count: int) -> Workload:
    fit = model.fit(panel)
    return lambda seed: {"draw": _seconds(partial(fit.bootstrap, count, seed=seed)) / count}


def _on_plants(model: jp.Estimator, file: str, count: int, folder: Path) -> Workload:
    return _draws(model, jp.read_panel(folder / file, firm="plant", time="year"), count)


def _system_gmm(folder: Path) -> Workload:
    levels = pd.read_stata(folder / "bb2000.dta").astype(float)
    logs = {"y": "sales", "l": "labor", "k": "capital"}
    frame = levels[["id", "year"]].assign(**{k: np.log(levels[v]) for k, v in logs.items()})
    model = jp.BlundellBond(
        output="y",
        free="l",
        state="k",
        ar1=True,
        time_effects=True,
        lags=[2, None],
        steps=2,
        collapse=False,
        centre=False,
    )
    return _draws(model, jp.Panel(frame, firm="id", time="year"), 2400)


def _study(_: Path) -> Workload:
    study = partial(jp.monte_carlo, jp.dgp.ACF2015(), {"acf": _ACF}, 100)
    return lambda seed: {"replication": _seconds(partial(study, seed=seed)) / 100}


def _million_rows(_: Path) -> Workload:
    design = jp.dgp.ACF2015()
    pieces = [design.sample(0, n).frame for n in range(100)]
    pieces = [each.assign(firm=each["firm"] + 1000 * n) for n, each in enumerate(pieces)]
    panel = jp.Panel(pd.concat(pieces, ignore_index=True), firm="firm", time="time")
    draws = _draws(_ACF, panel, 256)
    return lambda seed: {"fit": _seconds(partial(_ACF.fit, panel))} | draws(seed)


def _on_colombia(model: jp.Estimator, count: int, folder: Path) -> Workload:
    """With twelve regions and a shifter of productivity, which the file lacks."""
    frame = pd.read_csv(folder / "colombia.csv")
    shifter = np.random.default_rng(0).normal(size=len(frame))
    frame = frame.assign(region=frame["plant"] % 12, shifter=shifter)
    return _draws(model, jp.Panel(frame, firm="plant", time="year"), count)


def _after_the_fit(_: Path) -> Workload:
    """100,000 rows in 20 industries, with 500 draws."""
    frame = jp.dgp.MarketPower(firms=10_000, periods=10).sample().frame
    frame = frame.assign(industry=frame["firm"] % 20, large=1.0 * (frame["k"] > frame["k"].mean()))
    boot = _ACF.fit(jp.Panel(frame, firm="firm", time="time"), by="industry").bootstrap(500)
    amounts: dict[str, Any] = {"input": "l", "expenditure": "wage_bill", "revenue": "revenue"}
    analyses = {
        "markups": partial(jp.aggregate_markups, boot, **amounts),
        "regression": partial(jp.regress_productivity, boot, "large"),
        "decomposition": partial(jp.decompose, boot),
        "decomposition of growth": partial(jp.decompose, boot, "melitz-polanec"),
    }
    return lambda seed: {name: _seconds(each) for name, each in analyses.items()}


def klems(path: Path) -> jp.Panel:
    """With the quantity and the prices that the file leaves implicit."""
    frame = pd.read_csv(path)
    frame = frame.assign(
        quantity=frame["output_value"] / frame["output_price"],
        wage=frame["labor_cost"] / frame["labor"],
        rental=frame["capital_cost"] / frame["capital"],
    )
    return jp.Panel(frame, firm="naics", time="year")


_GNR = jp.GNR(output="y", state=["l", "k"], flexible="m", log_share="log_share")
_RESEARCH = jp.DoraszelskiJaumandreu(
    output="y", free=["l", "m"], state="k", prices=["w", "p"], research="rd"
)
WORKLOADS: dict[str, Callable[[Path], Workload]] = {
    "ACF": partial(_on_plants, jp.ACF(**_CHILE, proxy="m"), "chile.csv", 10_000),
    "LP": partial(_on_plants, jp.LevinsohnPetrin(**_CHILE, proxy="m"), "chile.csv", 20_000),
    "OP": partial(_on_plants, jp.OlleyPakes(**_CHILE, proxy="inv"), "chile.csv", 20_000),
    "large ACF": lambda _: _draws(_ACF, jp.dgp.ACF2015(firms=10_000).sample(), 1024),
    "system GMM": _system_gmm,
    "Monte Carlo": _study,
    "translog ACF": partial(
        _on_plants, jp.ACF(**_CHILE, proxy="m", technology="translog"), "chile.csv", 400
    ),
    "translog in two inputs": partial(
        _on_plants, replace(_ACF, technology="translog"), "colombia.csv", 400
    ),
    "OP with exit": partial(
        _on_plants, jp.OlleyPakes(**_CHILE, proxy="inv", survival=True), "chile.csv", 400
    ),
    "GNR": partial(_on_plants, _GNR, "colombia.csv", 200),
    "ACF with effects": partial(_on_colombia, replace(_ACF, absorb="region#year"), 1024),
    "ACF with instruments": partial(_on_colombia, replace(_ACF, instruments="L.k"), 1024),
    "ACF with exit": partial(_on_colombia, replace(_ACF, survival=True), 1024),
    "translog with a shifter": partial(
        _on_colombia,
        replace(_ACF, technology="translog", shifters="shifter", time_effects=True),
        1024,
    ),
    "Wooldridge": partial(
        _on_colombia, jp.Wooldridge(output="y", free="l", state="k", proxy="m"), 256
    ),
    "after the fit": _after_the_fit,
    "R&D": lambda _: _draws(_RESEARCH, jp.dgp.Research(firms=400).sample(), 64),
    "CES": lambda folder: _draws(CES, klems(folder / "klems.csv"), 20_000),
    "cost model II": lambda folder: _draws(COST, klems(folder / "klems.csv"), 40),
    "a million rows": _million_rows,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    workload = WORKLOADS[sys.argv[1]](Path(sys.argv[2]))
    for line in sys.stdin:
        seconds = workload(int(line))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(json.dumps(seconds | {"peak memory": peak}), flush=True)
