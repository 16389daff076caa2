"""A paper with all that follows the fit, as a whole process, beside StatsPAI and pandas.

Its 24 industries each have a translog with year effects and exit. Markups, a premium and a
decomposition get intervals from 500 draws. It is timed once with an empty cache, and once more.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.industries import economy
from benchmarks.measure import machine, process, verdict

DRAWS, PEER_DRAWS = 500, 20

OURS = """
import json, time, jaxprod as jp
steps, began = {{}}, time.perf_counter()
panel = jp.read_panel({path!r}, firm="firm", time="year")
roles = dict(output="y", free="l", state="k", proxy="m")
model = jp.ACF(**roles, technology="translog", time_effects=True, survival=True)
fits = model.fit(panel, by="industry")
steps["fits"] = time.perf_counter() - began
boot = fits.bootstrap({draws})
steps["draws"] = time.perf_counter() - began - steps["fits"]
markups = jp.aggregate_markups(boot, input="l", expenditure="wages", revenue="exp(y)")
for figures in (markups, jp.regress_productivity(boot, "exports"), jp.decompose(boot)):
    assert figures.conf_int().loc["all"].iloc[-1].notna().all()
steps["analyses"] = time.perf_counter() - began - sum(steps.values())
print(json.dumps(steps))
"""
# StatsPAI has no year effects and no correction for exit, and keeps no rows of its draws. So the
# peer takes years out of output first, and its analyses are those of the estimate, done again.
PEER = """
import numpy as np, pandas as pd, statspai
frame, parts = pd.read_csv({path!r}), []
frame["net"] = frame["y"] - frame.groupby(["industry", "year"])["y"].transform("mean")
for _, rows in frame.groupby("industry"):
    fit = statspai.ackerberg_caves_frazer(
        rows, output="net", free="l", state="k", proxy="m", panel_id="firm", time="year",
        functional_form="translog", boot_reps={draws}, seed=0,
    )
    b, own = fit.coef, fit.sample[["firm", "year", "omega", "eta"]].merge(rows)
    parts.append(own.assign(elasticity=b["l"] + 2 * b["ll"] * own["l"] + b["lk"] * own["k"]))
rows = pd.concat(parts).assign(sales=lambda e: np.exp(e["y"]))
for _ in range(1 + {draws}):
    markup = rows["elasticity"] * rows["sales"] / rows["wages"] * np.exp(-rows["eta"])
    sums = rows[["industry", "year", "omega", "exports", "sales", "wages"]].assign(
        markup=markup, by_sales=markup * rows["sales"], by_wages=markup * rows["wages"],
        aggregate=rows["omega"] * rows["sales"],
    )
    for keys in (["industry", "year"], ["industry"], ["year"]):
        sums.groupby(keys).mean(), sums.groupby(keys)["markup"].median()
    left = sums - sums.groupby(["industry", "year"]).transform("mean")
    left[["omega", "exports"]].mul(left["exports"], axis=0).groupby(rows["industry"].values).sum()
"""


def plants() -> pd.DataFrame:
    """The industries of the first paper, with a wage bill and a trait."""
    frame = economy()
    noise = np.random.default_rng(0).normal(size=(2, len(frame)))
    return frame.assign(
        firm=frame["industry"] * 10_000 + frame["firm"],
        wages=0.5 * np.exp(frame["y"] + 0.2 * noise[0]),
        exports=1 * (frame["m"] - 0.6 * frame["k"] + noise[1] > 0.5),
    )


def main() -> int:
    """Print the figures."""
    with TemporaryDirectory() as name:
        folder, path = Path(name), str(Path(name) / "plants.csv")
        plants().to_csv(path, index=False)
        script = OURS.format(path=path, draws=DRAWS)
        first = process(folder, "ours", "-c", script)
        fits, some = (
            process(folder, "peer", "-c", PEER.format(path=path, draws=draws))
            for draws in (0, PEER_DRAWS)
        )
        again = process(folder, "ours", "-c", script)
    theirs = fits.wall + (some.wall - fits.wall) * DRAWS / PEER_DRAWS
    figures: dict[str, float] = {}
    for run, done in (("empty cache", first), ("run again", again)):
        steps = {"in all": done.wall} | json.loads(done.result.stdout)
        figures |= {f"{run}, {step}: s": seconds for step, seconds in steps.items()}
        figures[f"{run}: times faster"] = theirs / done.wall
    figures |= {"the peer's fits: s": fits.wall, "the peer, scaled: s": theirs}
    print(f"{machine()}\nThe peer's {DRAWS} draws are scaled up from {PEER_DRAWS}\n")
    return verdict(pd.Series(figures).to_frame("median"), {}, {})


if __name__ == "__main__":
    sys.exit(main())
