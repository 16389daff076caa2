"""What follows a fit is worked out again in each draw, from that draw's own estimate."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf

import jaxprod as jp
from jaxprod.analysis.sources.row_values import FitValues
from tests.support.economy import (
    ALIKE,
    ALL_MODELS,
    counts_that_keep_the_shape,
    duplicate_firms,
    frame_for,
    panel_of,
)

AMOUNTS = {"input": "l", "expenditure": "bill", "revenue": "sales"}


def with_amounts(frame):
    return frame.assign(bill=np.exp(frame["l"] + frame["w"]), sales=np.exp(frame["y"]))


@pytest.mark.costly
@pytest.mark.parametrize(
    "statistic",
    [
        lambda each: jp.decompose(each, "foster-haltiwanger-krizan", residual=False),
        lambda each: jp.decompose(each, "melitz-polanec"),
        jp.decompose,
        jp.dispersion,
        lambda each: jp.regress_productivity(each, ["c", "w"], absorb="industry"),
        lambda each: jp.aggregate_markups(each, **AMOUNTS, quantity=True),
        lambda each: jp.regress_markups(each, "c", **AMOUNTS),
    ],
)
def test_a_draw_is_the_statistic_of_a_refit_on_duplicated_firms(statistic):
    model, frame = ALL_MODELS["acf"], with_amounts(frame_for("acf"))
    counts = counts_that_keep_the_shape(200, 1)
    boot = statistic(model.fit(panel_of(frame)).bootstrap(weights=[counts]))
    refit = statistic(model.fit(panel_of(duplicate_firms(frame, counts))))
    np.testing.assert_allclose(boot.draws.iloc[0], np.ravel(refit), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "survival",
        "translog",
        "gnr",
        "de-loecker",
        "kg",
        "ces",
        "ces-levels",
        "kmenta",
        "differenced-cd",
        "greenstreet",
        "interactive",
        "bb",
        "co",
    ],
)
@pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")
@pytest.mark.further_cases(*ALIKE)
def test_each_engine_gives_a_draws_own_rows(name):
    model, frame, counts = ALL_MODELS[name], frame_for(name), counts_that_keep_the_shape(200, 1)
    model = replace(model, recentre=False) if name == "bb" else model
    fit = model.fit(panel_of(frame))
    boot, copies = fit.bootstrap(weights=[counts]), duplicate_firms(frame, counts)
    refit, drawn = model.fit(panel_of(copies)), counts[frame["firm"]] > 0
    kinds = {"productivity": refit.productivity(), "elasticities": refit.elasticities()}
    try:
        kinds["anticipated"] = refit.productivity(residual=False)
    except jp.OptionError:
        assert name in ("kg", "ces", "kmenta", "differenced-cd", "interactive", "bb", "co")
    (batch,) = FitValues(boot).draws(list(kinds), np.arange(len(frame)))
    _, *values = batch.draw(0)
    for (kind, expected), ours in zip(kinds.items(), values, strict=True):
        gap = ours[drawn] - expected.to_numpy()[: drawn.sum()]
        # A translog's productivity is measured from the mean inputs of the whole sample.
        gap -= np.nanmean(gap) * (name in ("translog", "gnr") and kind != "elasticities")
        assert np.nanmax(np.abs(gap)) < 1e-7, kind


def test_the_regression_is_least_squares(acf_fit):
    frame = acf_fit.panel.frame.assign(p=acf_fit.productivity())
    theirs = smf.ols("p ~ c + w + C(year) + C(industry)", frame).fit().params[["c", "w"]]
    np.testing.assert_allclose(
        jp.regress_productivity(acf_fit, ["c", "w"], absorb="industry"), theirs
    )
    plain = jp.regress_productivity(acf_fit, "c", time_effects=False)
    assert plain["c"] == pytest.approx(np.polyfit(frame["c"], frame["p"], 1)[0])
    with pytest.raises(jp.IdentificationError, match="slope of 'industry' is not"):
        jp.regress_productivity(acf_fit, ["c", "industry"], absorb="firm")


@pytest.mark.costly
def test_intervals_carry_the_production_functions_uncertainty(acf_fit):
    """Given the elasticities, productivity's slope in capital would be far more precise."""
    frame = acf_fit.panel.frame.assign(p=acf_fit.productivity())
    naive = smf.ols("p ~ k + C(year)", frame).fit(
        cov_type="cluster", cov_kwds={"groups": frame["firm"]}
    )
    boot = acf_fit.bootstrap(200)
    assert jp.regress_productivity(boot, "k").std_errors["k"] > 1.5 * naive.bse["k"]
    assert pickle.loads(pickle.dumps(boot)).draws.equals(boot.draws)
