"""Productivity and elasticities beyond a fit's own rows."""

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import ALL_MODELS, MODELS, ROLES, frame_for, panel_of

QUICK = ("ols-ar1", "lp")
WITHOUT = ("knowledge", "growth", "cost-ii", "cost-iv")


def test_years_without_investment_get_a_productivity(frame):
    frame["i"] = frame["i"].mask(frame.index % 7 == 0)
    frame.loc[3, "k"] = np.nan
    fit = MODELS["op"].fit(panel_of(frame.sample(frac=1, random_state=0)))
    expected = frame["y"] - frame[["l", "k"]].to_numpy() @ fit.params.to_numpy()
    assert fit.productivity().isna().sum() > 100
    every = fit.productivity(rows="all")
    assert every.index.equals(fit.panel.frame.index)
    np.testing.assert_allclose(every.sort_index(), expected)
    assert fit.elasticities(rows="all").isna().any(axis=1).sum() == 1
    with pytest.raises(jp.OptionError, match="no first-stage residual"):
        fit.productivity(residual=False, rows="all")


@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in ALL_MODELS
        if name not in WITHOUT
    ],
)
def test_a_row_gets_the_same_in_another_panel_with_other_neighbours(name):
    frame = frame_for(name)
    fit = ALL_MODELS[name].fit(panel_of(frame))
    own = fit.elasticities().assign(productivity=fit.productivity()).dropna()
    # The larger rows have another mean, and each is now a firm of its own.
    other = frame.loc[own.index].nlargest(100, "y").assign(firm=np.arange(100), year=1950)
    other = other.drop(columns=["i", "log_share", "rd"], errors="ignore")
    pd.testing.assert_frame_equal(fit.predict(panel_of(other)), own.loc[other.index], atol=1e-8)


@pytest.mark.slow
def test_a_model_that_needs_a_firms_history_refuses():
    fit = ALL_MODELS["knowledge"].fit(panel_of(frame_for("knowledge")))
    with pytest.raises(jp.OptionError, match="no productivity outside its own sample"):
        fit.productivity(rows="all")


@pytest.mark.parametrize("column", ["region", "code"])
def test_a_level_that_the_fit_never_saw_is_warned_of(frame, column):
    frame = frame.assign(code=frame["firm"] % 3, region=lambda f: np.array([*"abc"])[f["code"]])
    fit = jp.OLS(**ROLES, controls=f"i.{column}").fit(panel_of(frame.query("code < 2")))
    only_second = fit.predict(panel_of(frame.query("code == 1")))["productivity"]
    pd.testing.assert_series_equal(only_second, fit.productivity().loc[only_second.index])
    with pytest.warns(jp.DataWarning, match=f"rows have a value of '{column}' that no row"):
        fit.predict(panel_of(frame))


def test_levels_in_place_of_logs_are_warned_of_and_a_frame_is_refused(frame):
    fit = MODELS["ols"].fit(panel_of(frame))
    with pytest.warns(jp.DataWarning, match="'k' should be in logs"):
        fit.predict(panel_of(frame.assign(k=1000 * np.exp(frame["k"]))))
    with pytest.raises(jp.DataError, match="predict takes a Panel"):
        fit.predict(frame)
