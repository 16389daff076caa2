"""Doing what an error or a warning advises must work."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.data.samples.survey import Survey
from jaxprod.estimators.common.checking import checked_selection
from tests.support.economy import ALL_MODELS, MODELS, ROLES, frame_for, panel_of, simulate

FRAME, OLS, LP = simulate(), MODELS["ols"], MODELS["lp"]
SHARES = frame_for("ols").assign(share=0.4 + 0.01 * np.tanh(FRAME["c"]))
GROSS = ROLES | {"proxy": "m", "flexible": "m"}


def accept(model=OLS, frame=FRAME, survey=(), **reading):
    """All that a fit checks, without compiling it."""
    panel = jp.Panel(frame, firm="firm", time="year", **reading)
    return checked_selection(model, panel, Survey(**dict(survey)))[1]


def years(*values):
    return FRAME.query("year < 2003").assign(year=lambda f: np.array(values)[f["year"] - 2000])


def ols(**options):
    return replace(OLS, **options)


WAVES = years(2009, 2013, 2019)
ROTATING = FRAME.assign(year=2 * FRAME["year"] + FRAME["firm"] % 2)
CODED = FRAME.assign(
    l=FRAME["l"].mask(FRAME.index < 9, -999), c=FRAME["c"].mask(FRAME.index == 20, -999)
)
SMALL_CODE = FRAME.assign(y=FRAME["y"].mask(FRAME.index < 9, 99), c=np.arange(1000.0))
TEXT = FRAME.assign(
    c=FRAME["c"].astype(object).mask(FRAME.index == 3, "c"), g=np.resize([*"abc"], 1000)
)
DAYS = FRAME.assign(year=[f"0{year - 1999}/01/2001" for year in FRAME["year"]])
CLASSICAL = jp.ArellanoBond(**ROLES, robust=False)
BY_INDUSTRY = {"cluster": "industry"}

# What fails, the words of its advice, and the same once that is followed.
CASES = {
    "the proxy as an input": (
        lambda: jp.ACF(output="y", free=["l", "m"], state="k", proxy="m"),
        "move it from free to flexible='m'",
        lambda: accept(jp.ACF(**GROSS)),
    ),
    "the same without flexible": (
        lambda: jp.Wooldridge(output="y", free=["l", "m"], state="k", proxy="m"),
        "Keep it only as the proxy",
        lambda: accept(jp.Wooldridge(**ROLES, proxy="m")),
    ),
    "a census": (
        lambda: accept(LP, years(2000, 2005, 2010)),
        "step=5",
        lambda: accept(LP, years(2000, 2005, 2010), step=5),
    ),
    "waves": (
        lambda: accept(LP, WAVES),
        "frame['year'].rank(method='dense')",
        lambda: accept(LP, WAVES.assign(year=WAVES["year"].rank(method="dense"))),
    ),
    "waves with a step": (
        lambda: accept(LP, WAVES, step=2),
        "and give no step",
        lambda: accept(LP, WAVES.assign(year=WAVES["year"].rank(method="dense"))),
    ),
    "a rotating survey": (
        lambda: accept(LP, ROTATING),
        "frame.groupby('firm')['year'].rank(method='dense')",
        lambda: accept(
            LP, ROTATING.assign(year=ROTATING.groupby("firm")["year"].rank(method="dense"))
        ),
    ),
    "fractions of years": (
        lambda: accept(LP, years(2000, 2000.25, 2000.5)),
        "frequency='quarter'",
        lambda: accept(LP, years(2000, 2000.25, 2000.5), frequency="quarter"),
    ),
    "the day or the month": (
        lambda: accept(LP, DAYS),
        "date_format='%d/%m/%Y'",
        lambda: accept(LP, DAYS, date_format="%d/%m/%Y"),
    ),
    "a code": (
        lambda: accept(frame=CODED),
        "missing=[-999]",
        lambda: accept(frame=CODED, missing=[-999]),
    ),
    "a code that is a value elsewhere": (
        lambda: accept(frame=SMALL_CODE),
        "missing={'y': [99]}",
        lambda: accept(frame=SMALL_CODE, missing={"y": [99]}),
    ),
    "a letter for a number": (
        lambda: accept(ols(controls="c"), TEXT),
        "missing='c'",
        lambda: accept(ols(controls="c"), TEXT, missing="c"),
    ),
    "text": (
        lambda: accept(ols(controls="g"), TEXT),
        "write 'i.g'",
        lambda: accept(ols(controls="i.g"), TEXT),
    ),
    "whole numbers in a product": (
        lambda: accept(ols(controls="industry#c")),
        "'c.industry'",
        lambda: accept(ols(controls="c.industry#c")),
    ),
    "a level": (
        lambda: accept(ols(output="L.sales"), FRAME.assign(sales=np.exp(FRAME["y"]))),
        "write 'log(sales)'",
        lambda: accept(ols(output="L.log(sales)"), FRAME.assign(sales=np.exp(FRAME["y"]))),
    ),
    "a share": (
        lambda: accept(jp.ACF(**GROSS, log_share="share"), SHARES),
        '"log(share)"',
        lambda: accept(jp.ACF(**GROSS, log_share="log(share)"), SHARES),
    ),
    "a share in percent": (
        lambda: accept(jp.ACF(**GROSS, log_share="share"), SHARES.eval("share = 100 * share")),
        '"log(share/100)"',
        lambda: accept(
            jp.ACF(**GROSS, log_share="log(share/100)"), SHARES.eval("share = 100 * share")
        ),
    ),
    "clusters without clustered errors": (
        lambda: accept(CLASSICAL, survey=BY_INDUSTRY),
        "robust=True",
        lambda: accept(replace(CLASSICAL, robust=True), survey=BY_INDUSTRY),
    ),
    "a translog for LP": (
        lambda: replace(LP, technology="translog"),
        "Use ACF",
        lambda: accept(jp.ACF(**ROLES, proxy="m", technology="translog")),
    ),
    "bounds for Newton": (
        lambda: replace(LP, bounds=(0, 1), solver="newton"),
        "Leave solver out",
        lambda: accept(replace(LP, bounds=(0, 1))),
    ),
    "a lagged input in the control function": (
        lambda: replace(LP, conditioning="l"),
        '"L.name"',
        lambda: accept(replace(LP, conditioning="L.l")),
    ),
    "too few rows for the degree": (
        lambda: accept(replace(LP, degree=12), FRAME.query("firm < 16")),
        "a lower degree",
        lambda: accept(LP, FRAME.query("firm < 16")),
    ),
    "lags beyond the panel": (
        lambda: accept(jp.ArellanoBond(**ROLES, lags=[9, None])),
        "Use nearer lags",
        lambda: accept(jp.ArellanoBond(**ROLES, lags=[3, None])),
    ),
    "a trend in two periods": (
        lambda: accept(ALL_MODELS["cost-ii"], frame_for("cost-ii").query("year < 2")),
        "trend=False",
        lambda: accept(
            replace(ALL_MODELS["cost-ii"], trend=False), frame_for("cost-ii").query("year < 2")
        ),
    ),
    "no exit": (
        lambda: accept(jp.FirmGrowth(size="y"), FRAME.query("firm % 4 < 3")),
        "Set survival=False",
        lambda: accept(jp.FirmGrowth(size="y", survival=False), FRAME.query("firm % 4 < 3")),
    ),
    "an empty exit column": (
        lambda: accept(jp.FirmGrowth(size="y", exit="left"), FRAME.assign(left=0)),
        "survival=True in its place",
        lambda: accept(jp.FirmGrowth(size="y", survival=True)),
    ),
    "a collinear control": (
        lambda: ols(controls="x").fit(panel_of(FRAME.eval("x = l + k"))),
        "drop_collinear=True",
        lambda: ols(controls="x", drop_collinear=True).fit(panel_of(FRAME.eval("x = l + k"))),
    ),
    "a size in levels": (
        lambda: jp.decompose(OLS.fit(panel_of(FRAME)), log_size="year*firm+1"),
        "Use log(year*firm+1)",
        lambda: jp.decompose(OLS.fit(panel_of(FRAME)), log_size="log(year*firm+1)"),
    ),
    "growth beyond the window": (
        lambda: jp.decompose(OLS.fit(panel_of(FRAME), window=3), "melitz-polanec", span=2),
        "a window of at least 5",
        lambda: jp.decompose(OLS.fit(panel_of(FRAME), window=5), "melitz-polanec", span=2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_following_the_advice_works(name):
    attempt, advice, followed = CASES[name]
    with warnings.catch_warnings(action="error", category=jp.JaxprodWarning):
        with pytest.raises((jp.JaxprodError, jp.JaxprodWarning), match=re.escape(advice)):
            attempt()
        assert followed() is not None


@pytest.mark.slow
def test_the_advice_on_weak_instruments_holds_for_two_inputs():
    model = jp.IV(output="y", free=["l", "k"], instruments=["c", "noise"])
    with warnings.catch_warnings(action="ignore", category=jp.IdentificationWarning):
        fit = model.fit(panel_of(FRAME))
    assert "fit.anderson_rubin_test(values)" in " ".join(fit.notes)
    assert 0 <= fit.anderson_rubin_test({"l": 0.6, "k": 0.3})["pvalue"] <= 1


def test_compare_takes_several_columns_as_fit_does():
    panel = panel_of(FRAME.assign(a=FRAME["firm"] < 100, b=FRAME["firm"] % 8 // 4))
    result, fits = (
        jp.compare({"OLS": OLS}, panel, by=["a", "b"], draws=0),
        OLS.fit(panel, by=["a", "b"]),
    )
    np.testing.assert_allclose(result.fits["True: 1", "OLS"].params, fits[True, 1].params)
    assert "True: 1" in result.summary()
