"""The treatment regression and the matching, against statsmodels and a search of every pair."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf

import jaxprod as jp
from tests.support.economy import CES_MODELS, frame_for, panel_of

MODEL, TRAITS = CES_MODELS["entry-cost"], ["neutral", "augmenting", "l"]


def exporters(fit):
    frame = fit.panel.frame.assign(
        neutral=fit.productivity(residual=False), augmenting=fit.productivities()["augmenting"]
    )
    later = frame[["firm", "year", "exports"]].assign(year=frame["year"] - 1, row=frame.index)
    rows = frame.merge(later, on=["firm", "year"], suffixes=("", "_next"))
    rows = rows.query("exports_next > 0").dropna(subset=["exports", *TRAITS])
    rows[TRAITS] -= rows[TRAITS].mean()
    return rows.assign(revenue=np.log(rows["exports_next"]), entrant=1.0 * (rows["exports"] == 0))


@pytest.fixture(
    scope="module",
    params=[
        MODEL,
        pytest.param(replace(MODEL, time_effects=True, neighbours=3), marks=pytest.mark.slow),
    ],
    ids=["plain", "yearly"],
)
def fit(request):
    frame = frame_for("entry-cost")
    frame.loc[3::50, "y"], frame.loc[7::50, "exports"] = np.nan, np.nan
    return request.param.fit(panel_of(frame))


@pytest.mark.costly
def test_the_regression(fit):
    rows, years = exporters(fit), " + C(year)" * fit.model.time_effects
    theirs = smf.ols(f"revenue ~ entrant * ({' + '.join(TRAITS)}){years}", rows).fit().params
    slopes = -theirs[[f"entrant:{name}" for name in TRAITS]].to_numpy()
    expected = [-theirs["entrant"], *slopes, *theirs[TRAITS]]
    np.testing.assert_allclose(fit.params.iloc[:7], expected, atol=1e-9)
    costs = fit.entry_costs().dropna()
    assert costs.index.tolist() == rows["row"].tolist()
    np.testing.assert_allclose(costs, expected[0] + rows[TRAITS] @ slopes, atol=1e-9)
    assert fit.statistics["entrants"] == rows["entrant"].sum()


@pytest.mark.costly
def test_the_matching(fit):
    rows, years = exporters(fit), " + C(year)" * fit.model.time_effects
    score = smf.logit(f"entrant ~ {' + '.join(TRAITS)}{years}", rows).fit(disp=0).predict()
    entrant, revenue = rows["entrant"].to_numpy(), rows["revenue"].to_numpy()
    distance = np.where(entrant[:, None] != entrant, np.abs(score[:, None] - score), np.inf)
    other = revenue[distance.argsort(axis=1)[:, : fit.model.neighbours]].mean(axis=1)
    estimate, error = fit.matching().iloc[0, :2]
    assert estimate == pytest.approx(((2 * entrant - 1) * (other - revenue)).mean())
    assert 1 < error / fit.std_errors["entry_cost"] < 2
    assert "By propensity-score matching" in fit.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.where(x > 0), "shows 0 entries .* must be 0, not missing"),
        (lambda x: np.log(x + 0.1), "exports is negative in rows"),
    ],
)
@pytest.mark.filterwarnings("ignore:'exports' should be a level")
def test_exports_must_be_levels_with_zeros(change, message):
    frame = frame_for("entry-cost")
    with pytest.raises(jp.DataError, match=message):
        MODEL.fit(panel_of(frame.assign(exports=change(frame["exports"]))))


@pytest.mark.slow
def test_a_covariate_that_never_varies_is_named():
    model, frame = replace(MODEL, covariates="c"), frame_for("entry-cost").assign(c=3.0)
    with pytest.raises(jp.IdentificationError, match="'entry_cost: c', 'exports: c'"):
        model.fit(panel_of(frame))
