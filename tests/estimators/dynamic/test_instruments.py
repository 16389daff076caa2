"""Naming the instruments, and what happens when they are too few or too many."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.dynamic_panel import ragged_panel
from tests.support.economy import PANEL_MODELS, ROLES, panel_of, simulate

AR1 = jp.DynamicGMM(output="y", regressors="L.y", gmm={"y": [2, None]}, system=False)


def noise(firms, periods):
    firm, year = np.indices((firms, periods)).reshape(2, -1)
    y = np.random.default_rng(0).normal(size=(firms, periods)).cumsum(axis=1) % 3
    return panel_of(pd.DataFrame({"firm": firm, "year": year, "y": y.ravel()}))


def labels(model):
    return [group.label for group in model._groups]


def test_instruments_follow_from_the_roles_unless_lags_say_otherwise():
    assert labels(jp.ArellanoBond(**ROLES)) == ["gmm(l, 2:5)", "gmm(k, 1:4)"]
    model = jp.ArellanoBond(**ROLES, controls="c", collapse=False)
    assert labels(model) == ["gmm(l, 2:)", "gmm(k, 1:)"]
    dynamic = replace(model, ar1=True)
    assert labels(dynamic) == ["gmm(l, 2:)", "gmm(k, 1:)", "gmm(y, 2:)"]
    assert dynamic.roles()["iv"] == ("c", "L.c")
    assert labels(replace(model, lags=[3, 4])) == ["gmm(l, 3:4)", "gmm(k, 3:4)"]
    own = replace(model, lags={"k": [2, None, "collapse"], "c": [1]})
    assert labels(own) == ["gmm(l, 2:)", "gmm(k, 2: collapse)", "gmm(c, 1:)"]
    assert own.roles()["iv"] == ()
    assert labels(jp.QuasiDifferencedGMM(**ROLES, ar_order=2, collapse=True)) == [
        f"gmm({each}: level passthru)" for each in ("l, 1", "k, 0", "y, 3")
    ]


def test_equal_specifications_are_equal_models():
    same = replace(AR1, gmm=[(["y"], (np.int64(2), None, "both"))])
    assert {AR1} == {same, replace(same), replace(AR1, gmm={"y": [2]})}
    assert labels(replace(AR1, gmm="L.y")) == ["gmm(L.y, 1:)"]


@pytest.mark.slow
def test_production_terms_are_the_same_engine():
    panel, fit_options = panel_of(simulate(shifters=True)), {"steps": 2, "time_effects": True}
    plain = jp.DynamicGMM(
        output="y",
        regressors=["l", "L.l", "k", "L.k", "c", "L.c", "L.y"],
        gmm={name: [2, 3] for name in "lky"},
        iv=["c", "L.c"],
        **fit_options,
    ).fit(panel)
    fit = PANEL_MODELS["bb"].fit(panel)
    pd.testing.assert_frame_equal(fit.unrestricted.tidy(), plain.tidy())
    pd.testing.assert_frame_equal(fit.unrestricted.tests, plain.tests)
    pd.testing.assert_frame_equal(fit.long_run(), plain.long_run())
    pd.testing.assert_series_equal(fit.residuals(), plain.residuals())


@pytest.mark.costly
def test_a_test_that_three_periods_cannot_support_is_unavailable():
    fit = AR1.fit(panel := noise(200, 3))
    early, middle, late = panel.frame["y"].to_numpy().reshape(-1, 3).T
    assert fit.params["L.y"] == pytest.approx(early @ (late - middle) / (early @ (middle - early)))
    assert fit.tests[["statistic", "pvalue"]].isna().all(axis=None)
    assert fit.summary().count("unavailable") == len(fit.tests) == 5


@pytest.mark.costly
def test_a_row_that_only_lends_instruments_needs_no_cluster():
    frame = noise(200, 3).frame.assign(group=lambda f: (f["firm"] // 2).where(f["year"] > 0))
    assert "100 values of group" in repr(AR1.fit(panel_of(frame)).bootstrap(2, cluster="group"))


@pytest.mark.costly
def test_more_instruments_than_firms_are_a_warning():
    with pytest.warns(jp.InstrumentWarning, match="21 instruments outnumber the 12 firms"):
        fit = AR1.fit(noise(12, 8))
    assert "collapse=True" in fit.summary()


def test_a_size_that_cannot_be_held_is_refused_before_anything_is_built(monkeypatch):
    with pytest.raises(jp.OptionError, match=r"19,701 instruments.*collapse=True"):
        AR1.fit(noise(3, 200))
    monkeypatch.setattr("jaxprod.machine.memory_bytes", lambda: 10**8)
    with pytest.raises(jp.OptionError, match=r"1,711 instruments for 1,000 firms.*collapse=True"):
        AR1.fit(noise(1000, 60))
    frame = noise(5, 4).frame
    frame.loc[0, "year"] = 19_999
    with pytest.raises(jp.DataError, match="spans 20,000 periods"):
        AR1.fit(panel_of(frame))


@pytest.mark.parametrize(
    ("options", "periods", "message"),
    [
        ({}, 2, "two consecutive periods"),
        ({"transform": "orthogonal"}, 2, "too few periods"),
        ({"gmm": {"y": [5, None]}}, 5, r"gmm\(y, 5:\) gives no instrument in a panel of 5"),
    ],
)
def test_a_panel_that_is_too_short_is_refused(options, periods, message):
    with pytest.raises(jp.DataError, match=message):
        replace(AR1, **options).fit(noise(20, periods))


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_a_regressor_that_the_transform_removes_is_named(transform):
    frame = ragged_panel().frame.assign(z=lambda f: np.sqrt(f["id"] + 0.1))
    model = replace(AR1, regressors=["L.y", "z"], iv="z", transform=transform)
    with pytest.raises(jp.IdentificationError, match=r"coefficient of 'z'\."):
        model.fit(jp.Panel(frame, firm="id", time="year"))


@pytest.mark.slow
def test_a_year_without_any_row_is_a_gap():
    frame = noise(300, 9).frame
    absent = AR1.fit(panel_of(frame[frame["year"] != 4]))
    blank = AR1.fit(panel_of(frame.assign(y=frame["y"].where(frame["year"] != 4))))
    pd.testing.assert_frame_equal(absent.tidy(), blank.tidy())
    assert absent.residuals().index.unique("year").tolist() == [2, 3, 7, 8]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (AR1, {"gmm": None}, "Name the instruments"),
        (AR1, {"gmm": {"y": 2}}, r"gmm of y must be \[first lag, last lag\]"),
        (AR1, {"gmm": {"y": [2.5, 3]}}, "first lag, last lag"),
        (AR1, {"gmm": {"y": [4, 2]}}, "nearer lag first"),
        (AR1, {"gmm": {"y": [2, 4, "colapse"]}}, "Did you mean 'collapse'"),
        (AR1, {"gmm": {"y": [2, 4, "level", "difference"]}}, "two equations"),
        (AR1, {"gmm": {"y": [2, 4, "passthru"]}}, "level equation alone"),
        (AR1, {"gmm": {"y": [1, 1, "level"]}}, "needs a level equation"),
        (AR1, {"gmm": ["y", "y"]}, "twice"),
        (AR1, {"gmm": 3}, "maps variables to lags"),
        (AR1, {"iv_level": "z"}, "needs a level equation"),
        (AR1, {"regressors": ["L.y", "y"]}, "in the equation twice"),
        (AR1, {"steps": 3}, "from 1 to 2"),
        (AR1, {"steps": "two"}, "steps must be one of"),
        (AR1, {"h": 0}, "from 1 to 3"),
        (AR1, {"transform": "fod"}, "transform must be one of"),
        (AR1, {"system": True, "time_effects": True, "constant": False}, "include a constant"),
        (PANEL_MODELS["bb"], {"lags": {"ll": [2, 3]}}, "Did you mean 'l'"),
        (PANEL_MODELS["bb"], {"lags": 3}, "first lag, last lag"),
        (jp.QuasiDifferencedGMM(**ROLES), {"ar_order": 3}, "from 1 to 2"),
        (jp.QuasiDifferencedGMM(**ROLES), {"h": 1}, "no transformed equation"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(model, options, message):
    with pytest.raises(jp.OptionError, match=message):
        replace(model, **options)
