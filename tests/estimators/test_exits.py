"""A firm exists as long as the panel shows it at work."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from jaxprod.engine.solving import rows_for, solve
from tests.support.economy import OTHER_MODELS, frame_for, panel_of

GROWTH = jp.FirmGrowth(size="y", excluded="age")
SURVIVAL = jp.OlleyPakes(
    output="y", free="l", state=["k", "age"], proxy="i", degree=2, markov_degree=1, survival=True
)
both = pytest.mark.parametrize(
    "model", [GROWTH, pytest.param(SURVIVAL, marks=pytest.mark.slow)], ids=["growth", "op"]
)


@cache
def industry():
    return aged(jp.dgp.OlleyPakes(firms=200).sample().frame.rename(columns={"time": "year"}))


def aged(frame):
    return frame.assign(age=frame["year"] + frame["firm"] % 20 + 0.5)


def filled(frame):
    grid = pd.MultiIndex.from_product([range(200), range(10)], names=["firm", "year"])
    return aged(frame.set_index(["firm", "year"]).reindex(grid).reset_index())


def flagged_afterwards(frame):
    later = frame.loc[frame["exit"] == 1, ["firm", "year", "exit"]].eval("year = year + 1")
    return pd.concat([frame.assign(exit=0), later], ignore_index=True)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.tidy(), other.tidy(), rtol=1e-7)


def exits(frame):
    """Those before the last period."""
    return int(frame.query("year < 9")["exit"].sum())


@pytest.mark.slow
@both
def test_rows_filled_in_with_an_age_hide_no_exit(model):
    fit = model.fit(panel_of(filled(industry())))
    assert_same(fit, model.fit(panel_of(industry())))
    assert f"{2000 - len(industry()):,} rows have only 'age'" in " ".join(fit.notes)


@pytest.mark.slow
@both
def test_an_exit_may_be_flagged_in_the_following_period(model):
    told = replace(model, exit="exit")
    fit = told.fit(panel_of(flagged_afterwards(industry())))
    assert_same(fit, told.fit(panel_of(industry())))
    assert f"For {industry()['exit'].sum():.0f} firms 'exit' is 1 only after" in " ".join(fit.notes)
    for_ever = filled(industry().assign(exit=0)).fillna({"exit": 1})
    until_the_end = industry().assign(exit=lambda f: f["exit"] * (f["year"] < 9))
    assert_same(told.fit(panel_of(for_ever)), told.fit(panel_of(until_the_end)))


@pytest.mark.slow
def test_a_flag_on_a_row_without_a_group_still_counts():
    frame = flagged_afterwards(industry().assign(half=lambda f: f["firm"] % 2))
    with pytest.warns(jp.DataWarning, match="in no group"):
        fits = replace(GROWTH, exit="exit").fit(panel_of(frame), by="half")
    assert sum(fit.statistics["exits"] for _, fit in fits.items()) == industry()["exit"].sum()


@pytest.mark.slow
def test_a_size_that_is_missing_in_a_few_last_rows_is_no_exit():
    frame = industry().copy()
    frame.loc[(frame["year"] == 9) & (frame["firm"] % 20 == 0), "y"] = np.nan
    assert GROWTH.fit(panel_of(frame)).statistics["exits"] == exits(frame)


@pytest.mark.slow
def test_a_trimmed_last_row_is_no_exit():
    panel = jp.trim(panel_of(industry()), "l", 0.05)
    kept = industry()[~panel.frame["trimmed"]]
    assert (panel.frame["trimmed"] & (panel.frame["year"] == 9)).any()
    assert GROWTH.fit(panel).statistics["exits"] == exits(kept)


@pytest.mark.slow
def test_a_firm_that_stops_meeting_a_condition_has_not_closed(tmp_path, capsys):
    frame = industry().assign(inside=lambda f: 1 * ((f["firm"] % 5 > 0) | (f["year"] < 6)))
    frame.to_csv(tmp_path / "a.csv", index=False)
    flags = "--firm firm --time year --method growth --size y --excluded age --where inside==1"
    assert main(["estimate", str(tmp_path / "a.csv"), *flags.split()]) == 0
    assert f"exits={exits(frame.query('inside == 1'))}\n" in capsys.readouterr().out


def test_without_exits_the_error_says_what_was_taken_for_a_sign_of_life():
    frame = filled(industry()).ffill()
    with pytest.raises(jp.DataError, match=r"has any of 'y', in any group\. If rows were filled"):
        GROWTH.fit(panel_of(frame))


@pytest.mark.costly
def test_a_fit_that_was_saved_with_the_rows_as_given_keeps_them(tmp_path):
    early = industry()["firm"] < 100
    frame = pd.concat(
        [industry()[early], flagged_afterwards(industry()[~early])], ignore_index=True
    )
    model, panel = replace(GROWTH, exit="exit"), panel_of(frame)
    selection = rows_for(model, panel, follows_presence=False)
    earlier = jp.Fit(model, selection, solve(model, selection.sample))
    assert earlier.statistics["exits"] < model.fit(panel).statistics["exits"]
    earlier.save(tmp_path / "fit.npz")
    draw = jp.load(tmp_path / "fit.npz").bootstrap(weights=np.ones((1, 200))).draws
    np.testing.assert_allclose(draw.iloc[0], earlier.params, atol=1e-8)


def test_describe_counts_the_same_exits_in_a_filled_panel():
    one, other = (
        jp.describe(panel_of(each), ["y", "age", "exit"], persistence=False)
        for each in (industry(), filled(industry()).fillna({"exit": 1}))
    )
    assert one.periods["exits"].sum() == exits(industry())
    pd.testing.assert_frame_equal(one.periods, other.periods)


@pytest.mark.slow
def test_a_firm_from_another_industry_is_no_entrant():
    model, frame = OTHER_MODELS["greenstreet"], frame_for("greenstreet")
    born = frame.groupby("firm")["year"].transform("min")
    moves = (frame["firm"] % 5 == 0) & (born == born.min())
    frame["sector"] = 1 * (moves & (frame["year"] == born))
    with pytest.warns(jp.JaxprodWarning, match="1 could not be fitted"):
        fits = model.fit(panel_of(frame), by="sector")
    assert_same(fits[0], model.fit(panel_of(frame[~moves])))
