"""A correct result or a named error, from every estimator."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.awkward import DEGENERATE, RESHAPED, columns_of
from tests.support.economy import ALL_MODELS, MODELS, frame_for, panel_of

WITH_TIME_EFFECTS = [n for n, model in ALL_MODELS.items() if getattr(model, "time_effects", False)]
QUICK = ("ols-shifted", "fe")
# Shares give these their elasticities, one price may be the numeraire, and growth has one input.
NEED_NO_VARIATION = ("cost-share", "cost-ii", "cost-iv", "growth")
# In their economies levels lie close to 1, and the rule of thumb cannot tell those from logs.
NARROW_LEVELS = ("gnr", "kg", "de-loecker", "greenstreet")


def each_of(names):
    marked = [pytest.param(n, marks=[pytest.mark.slow] if n not in QUICK else []) for n in names]
    return pytest.mark.parametrize("name", marked)


def outcome(name, change):
    model, frame = ALL_MODELS[name], frame_for(name)
    with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
        try:
            return model.fit(panel_of(change(frame, columns_of(model, frame))))
        except jp.JaxprodError as error:
            return error


@pytest.mark.slow
@each_of(ALL_MODELS)
def test_no_traceback_and_no_unexplained_nan(name):
    for case, change in (DEGENERATE | RESHAPED).items():
        result = outcome(name, change)
        if case in ("constant input", "duplicated input") and name not in NEED_NO_VARIATION:
            assert isinstance(result, jp.IdentificationError), case
        if case in ("constant output", "one firm"):
            assert isinstance(result, jp.JaxprodError), case
        if isinstance(result, jp.Fit):
            summary, notes = result.summary(), " ".join(result.notes)
            table = result.tidy().drop(getattr(result.model, "_variance_names", []))  # see its note
            if table[["estimate", "std_error"]].isna().any(axis=None):
                reasons = "did not converge", "on its bound", "fitted exactly"
                assert any(reason in notes for reason in reasons), case
            assert ("clustered on 2 firms" in notes) == (result.nfirms == 2), case
            telling = case == "huge values" or (case == "levels" and name not in NARROW_LEVELS)
            assert ("should be in logs" in notes) == telling, case
            assert ("infinite" in summary) == (case == "infinite values"), case


@pytest.mark.parametrize("zero", [0, -np.inf], ids=["zero", "its log"])
def test_rows_without_investment_are_counted_and_left_out(frame, zero):
    idle = np.random.default_rng(0).random(len(frame)) < 0.2
    proxy = "log(investment)" if zero == 0 else "investment"
    investment = (np.exp(frame["i"]) if zero == 0 else frame["i"]).mask(idle, zero)
    fit = replace(MODELS["op"], proxy=proxy).fit(panel_of(frame.assign(investment=investment)))
    np.testing.assert_allclose(fit.params, MODELS["op"].fit(panel_of(frame[~idle])).params)
    assert fit.sample["lost"].iloc[1] == idle.sum()


@pytest.mark.parametrize("name", ["fe", "fd"])
def test_firms_seen_once_add_nothing_within_firms(name):
    frame, model = frame_for(name), ALL_MODELS[name]
    more = pd.concat([frame, frame.head(30).assign(firm=range(900, 930), y=9.0)], ignore_index=True)
    slopes = (model.fit(panel_of(each)).params[["l", "k", "c"]] for each in (more, frame))
    np.testing.assert_allclose(*slopes)


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@each_of(name for name in WITH_TIME_EFFECTS if name != "interactive")  # it needs complete firms
@pytest.mark.parametrize("end", ["min", "max"])
def test_a_draw_that_leaves_a_year_empty_is_a_fit_without_that_year(name, end):
    frame, model = frame_for(name), ALL_MODELS[name]
    if (name, end) == ("survival", "max"):
        pytest.skip("the firms that lose their last row would count as exits")
    if hasattr(model, "recentre"):  # a recentred draw is no refit
        model = replace(model, recentre=False)
    year = frame["year"].agg(end)
    frame = frame[(frame["year"] != year) | (frame["firm"] < 24)]
    weights = np.array([np.arange(200) >= 24, np.ones(200)], float)
    boot = model.fit(panel_of(frame)).bootstrap(weights=weights)
    refit = model.fit(panel_of(frame[frame["firm"] >= 24]))
    assert boot.status[0] == refit.status
    np.testing.assert_allclose(boot.draws.loc[0], refit.params, atol=1e-8)
