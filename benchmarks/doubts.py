"""How often the warnings, the default intervals and the bounds are right, in simulated panels.

Run as `python -m benchmarks.doubts [proxy] [weak] [ladder]`. Shares are in percent of the panels.
The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.robust import ACF, DESIGNS
from benchmarks.roots import FALSE

SEED, LABOUR, CAPITAL = 2027, 0.6, 0.35
MOST_IN_SILENCE, LEAST_COVERED = 100 / 60, 92
LADDERS = {
    "true returns to scale": replace(ACF, returns_to_scale=LABOUR + CAPITAL),
    "labour fixed ahead, which is false": replace(ACF, free=(), state=["l", "k"]),
}


def frame_of(design: jp.dgp.Simulator, number: int) -> pd.DataFrame:
    """With a trait that is bound up with labour, and so with its elasticity."""
    panel = design.sample(SEED, number)
    frame = panel.frame.rename(columns={panel.firm: "firm", panel.time: "year"})
    return frame.assign(large=1.0 * (frame["l"] > 0))


def panel_of(frame: pd.DataFrame) -> jp.Panel:
    """Of what `frame_of` gave."""
    return jp.Panel(frame, firm="firm", time="year")


def premium(result: Any) -> Any:
    """Of large firms."""
    return jp.regress_productivity(result, "large", time_effects=False)


def proxy(panels: int) -> tuple[pd.DataFrame, bool]:
    """By the error in the proxy, as a share of its standard deviation."""
    rows = []
    economies = list(product((0.3, 0.8, 0.95), (0.1, 0.3)))
    for share, number in product((0, 0.05, 0.1, 0.3, 1), range(panels)):
        wage_rho, wage_sd = economies[number % len(economies)]
        options = {"rho": 0.6, "noise_sd": 0.2, "wage_rho": wage_rho, "wage_sd": wage_sd}
        frame = frame_of(jp.dgp.LabourFrictions(firms=500, periods=8, **options), number)
        noise = np.random.default_rng([SEED, number]).normal(size=len(frame))
        fit = ACF.fit(panel_of(frame.assign(m=frame["m"] + share * frame["m"].std() * noise)))
        far = np.abs(fit.params - [LABOUR, CAPITAL]).max() > FALSE
        rows.append(
            {
                "noise": share,
                "test rejects": fit.tests["pvalue"]["proxy"] < 0.05,
                "the proxy is blamed": "the proxy fails" in fit.doubts,
                "far off": far,
                "far off in silence": far and not fit.doubts,
            }
        )
    table = 100 * pd.DataFrame(rows).groupby("noise").mean()
    return table.T, table["far off in silence"].iloc[1:].mean() <= MOST_IN_SILENCE


def weak(panels: int) -> tuple[pd.DataFrame, bool]:
    """Intervals of labour's elasticity, and of a premium."""
    table = {}
    for name, design in DESIGNS.items():
        means = frame_of(replace(design, firms=200_000), panels).groupby("large").mean()
        truth = (means["y"] - LABOUR * means["l"] - CAPITAL * means["k"]).diff().iloc[1]
        ends = []
        for number in range(panels):
            fit = ACF.fit(panel_of(frame_of(design, number)))
            found = {
                "labour, Wald": fit.conf_int(method="wald").loc["l"] - LABOUR,
                "labour, default": fit.conf_int().loc["l"] - LABOUR,
                "premium, bootstrap": premium(fit.bootstrap(200)).conf_int().iloc[0] - truth,
                "premium, bounds": jp.bounds(fit, premium, draws=100).iloc[0] - truth,
            }
            ends.append(pd.DataFrame(found).T)
        table[name] = _judged(pd.concat(ends))
    whole = pd.concat(table, axis=1)
    covered = whole.xs("covers", axis=1, level=1).loc[["labour, default", "premium, bounds"]]
    return whole, bool(np.all(covered >= LEAST_COVERED))


def ladder(panels: int) -> tuple[pd.DataFrame, bool]:
    """Each panel is an industry. Intervals are of labour's elasticity."""
    table = {}
    for name, (rung, model) in product(list(DESIGNS)[1:], LADDERS.items()):
        frames = [frame_of(DESIGNS[name], number) for number in range(panels)]
        frame = pd.concat(
            e.assign(industry=n, firm=e["firm"] + 1000 * n) for n, e in enumerate(frames)
        )
        fits = ACF.fit(
            panel_of(frame.reset_index(drop=True)),
            by="industry",
            fallback=model,
            fallback_for="doubtful",
        )
        methods: dict[str, Any] = {"the last model's": "wald", "default": None}
        ends = {n: fits.conf_int(method=e).xs("l", level=-1) - LABOUR for n, e in methods.items()}
        moved = 100 * (fits.cells["fallback"] != "").mean()
        table[name, rung] = _judged(pd.concat(ends).droplevel(1)).assign(moved=moved)
    whole = pd.concat(table)
    return whole, bool(np.all(whole.xs("default", level=-1)["covers"] >= LEAST_COVERED))


def _judged(ends: pd.DataFrame) -> pd.DataFrame:
    """From intervals less the truth, indexed by their kind. One that is missing is a miss."""
    covers = 100.0 * ((ends["lower"] <= 0) & (ends["upper"] >= 0))
    width = (ends["upper"] - ends["lower"]).groupby(level=0, sort=False).median()
    return pd.DataFrame({"covers": covers.groupby(level=0, sort=False).mean(), "width": width})


def main() -> int:
    """Print the tables that are asked for."""
    parts = {each.__name__: each for each in (proxy, weak, ladder)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--panels", type=int, default=120, help="of each kind")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    missed = False
    for name in args.parts or parts:
        table, is_met = parts[name](args.panels)
        print(
            f"{name}: {args.panels} panels of each kind\n{table.round(2).to_string()}\n", flush=True
        )
        missed |= not is_met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
