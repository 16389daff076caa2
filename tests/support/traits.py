"""An unbalanced panel with traits to regress on, and a plain regression with dummies."""

import numpy as np
import pandas as pd

import jaxprod as jp

OLS = jp.OLS(output="y", free="l", state="k")
AMOUNTS = {"input": "l", "expenditure": "wages", "revenue": "sales"}


def plants(firms=150, periods=7, seed=0):
    """Some firms have one row, and a third adopt something that raises productivity by 0.2."""
    rng = np.random.default_rng(seed)
    firm, time = np.indices((firms, periods)).reshape(2, -1)
    count = len(firm)
    adopted = np.where(rng.random(firms) < 0.4, rng.integers(2002, 2000 + periods, firms), np.nan)
    frame = pd.DataFrame({"firm": firm, "year": 2000 + time, "adopted": adopted[firm]})
    frame = frame.assign(
        industry=311.0 + firm % 3, region=firm % 25, size=rng.integers(1, 4, count)
    )
    frame["treated"] = 1.0 * (frame["year"] >= frame["adopted"])
    frame["z"], frame["z2"], shock, l, k, noise = rng.normal(size=(6, count))  # noqa: E741
    frame["x"] = frame["z"] + 0.5 * frame["z2"] + shock
    omega = (
        0.1 * frame["x"] + 0.2 * frame["treated"] + 0.1 * shock + rng.normal(0, 0.2, firms)[firm]
    )
    frame = frame.assign(l=3 + l, k=4 + k, y=3 + 0.6 * l + 0.3 * k + omega + 0.1 * noise)
    frame["sales"] = 1e3 * np.exp(frame["y"])
    frame["wages"] = 0.4 * frame["sales"] * np.exp(rng.normal(0, 0.1, count))
    frame["exits"] = 1.0 * (omega + rng.normal(0, 0.3, count) < 0)
    kept = (rng.random(count) < 0.85) & ((firm % 15 > 0) | (time == 3))
    return frame[kept].sample(frac=1, random_state=0)


def panel_of(frame):
    return jp.Panel(frame, firm="firm", time="year")


def lag_of(frame, name, periods=1):
    values = frame.set_index(["firm", "year"])[name]
    wanted = pd.MultiIndex.from_arrays([frame["firm"], frame["year"] - periods])
    return pd.Series(values.reindex(wanted).to_numpy(), frame.index)


def plain(
    frame, outcome, regressors, effects=(["year"],), trends=(), weights=None, instruments=None
):
    """Weighted least squares or 2SLS, with a dummy for every level."""
    rows = frame.dropna(subset=[outcome, *regressors])
    root = np.sqrt(np.ones(len(rows)) if weights is None else rows[weights].to_numpy())[:, None]

    def dummies(names):
        return pd.get_dummies(rows.groupby(names).ngroup()).to_numpy(float)

    beside = [np.ones((len(rows), 1)), *map(dummies, effects)]
    beside += [dummies(each) * (rows[["year"]].to_numpy() - 2003) for each in trends]
    beside = np.hstack(beside) * root

    def left(names):
        values = rows[list(names)].to_numpy(float) * root
        return values - beside @ np.linalg.lstsq(beside, values, 1e-11)[0]

    x = left(regressors)
    if instruments:
        x = (z := left(instruments)) @ np.linalg.lstsq(z, x)[0]
    return np.linalg.lstsq(x, left([outcome]))[0].ravel()
