"""Economies in which a proxy method goes wrong, with labour's elasticity 0.6."""

import warnings

import numpy as np
import pandas as pd

import jaxprod as jp

ROLES = {"output": "y", "free": "l", "state": "k"}
ACF = jp.ACF(**ROLES, proxy="m")
LP = jp.LevinsohnPetrin(**ROLES, proxy="m")
STRONG = jp.dgp.LabourFrictions(firms=250, periods=8, rho=0.3, wage_rho=0.7, noise_sd=0.3)
# The wage persists just as productivity does, so the roots form a line.
WEAK = jp.dgp.LabourFrictions(firms=250, periods=8, rho=0.7, wage_rho=0.7, noise_sd=0.3)


def quietly(work, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
        return work(*arguments, **options)


def panel_of(frame):
    return jp.Panel(frame, firm="firm", time="year")


def frame_of(design, seed, number=0):
    panel = design.sample(seed, number)
    frame = panel.frame.rename(columns={panel.firm: "firm", panel.time: "year"})
    return frame.assign(large=1.0 * (frame["l"] > frame["l"].median()))


def with_noise(frame, share, seed=0):
    """Error in the proxy, as a share of its standard deviation."""
    noise = np.random.default_rng(seed).normal(size=len(frame))
    return frame.assign(m=frame["m"] + share * frame["m"].std() * noise)


def sluggish(seed, firms=1000, kept=8, burnt=40):
    """Labour closes half of its gap each period, and investment follows productivity."""
    rng, rows = np.random.default_rng(seed), []
    omega, wage, labour = np.zeros((3, firms))
    stock, size = np.ones(firms), rng.normal(0, 0.5, firms)
    for year in range(burnt + kept):
        stock += 0.15 * (np.exp(omega + rng.normal(0, 0.5, firms)) - stock)
        omega = 0.5 * omega + rng.normal(0, 0.26, firms)
        wage = 0.3 * wage + rng.normal(0, 0.14, firms)
        k = np.log(stock) + size
        labour = (labour + (0.35 * k + omega - wage) / 0.4) / 2
        m = 0.6 * labour + 0.35 * k + omega
        columns = {"y": m + rng.normal(0, 0.1, firms), "l": labour, "k": k, "m": m}
        rows.append(pd.DataFrame({"firm": range(firms), "year": year} | columns))
    return pd.concat(rows[burnt:], ignore_index=True)


def stacked(frames):
    """Each is an industry, with firms of its own."""
    own = [f.assign(industry=n, firm=f["firm"] + 10_000 * n) for n, f in enumerate(frames)]
    return pd.concat(own, ignore_index=True)


def planted(elasticities, firms=60, seed=0):
    """An industry for each of those elasticities of labour, in which least squares is right."""
    rng, frames = np.random.default_rng(seed), []
    for labour in elasticities:
        firm, year = np.indices((firms, 4)).reshape(2, -1)
        frame = pd.DataFrame({"firm": firm, "year": 2000 + year, "large": 1.0 * (firm % 2)})
        frame["l"], frame["k"], noise = rng.normal(2, 0.5, (3, len(frame)))
        frame["y"] = labour * frame["l"] + 0.3 * frame["k"] + 0.2 * frame["large"] + 0.3 * noise
        frames.append(frame.assign(sales=1e3 * np.exp(frame["y"]), wages=4e2 * np.exp(frame["y"])))
    return stacked(frames)
