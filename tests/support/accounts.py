"""A small panel with missing values and large amounts, to write in many ways."""

from functools import cache

import numpy as np
import pandas as pd

import jaxprod as jp
from tests.support.economy import simulate

# It uses every column, the lags and the periods, so any misreading moves it.
MODEL = jp.FirstDifference(output="y", free="log(workers)", state="log(assets)", time_effects=True)


def accounts():
    frame = simulate(firms=40)
    columns = {
        "y": (frame["y"] - 3).round(5),
        "workers": (200 * np.exp(frame["l"])).round().astype(int),
        "assets": (3e4 * np.exp(frame["k"])).round(2),
    }
    frame = frame[["firm", "year"]].assign(firm=frame["firm"] + 1, **columns)
    frame.loc[[7, 60], "y"] = np.nan
    return frame


def read(path, **options):
    return jp.read_panel(path, **{"firm": "firm", "time": "year"} | options)


@cache
def clean_fit():
    return MODEL.fit(jp.Panel(accounts(), firm="firm", time="year"))


def assert_clean(panel, rtol=1e-10):
    fit = MODEL.fit(panel)
    pd.testing.assert_frame_equal(fit.tidy(), clean_fit().tidy(), rtol=rtol, atol=1e-12)
    assert (fit.nobs, fit.nfirms) == (clean_fit().nobs, clean_fit().nfirms)


def grouped(frame, thousands, decimal):
    """The frame as text, with numbers as a locale writes them."""
    marks = str.maketrans({",": thousands, ".": decimal})

    def written(value):
        return "" if pd.isna(value) else f"{value:,}".translate(marks)

    return frame.assign(**{name: frame[name].map(written) for name in ("y", "workers", "assets")})
