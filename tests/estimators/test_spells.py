"""Weights and clusters that change within a firm."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxprod as jp
from tests.support.economy import ALIKE, ALL_MODELS, ROLES, frame_for, panel_of, simulate

ROWS = simulate()
ROWS = ROWS.assign(
    weight=np.where(ROWS["l"] > 2, 1.5, 4.0),
    market=(ROWS["firm"] + (ROWS["year"] > 2002) * (ROWS["firm"] % 5 == 0)) % 60,
    cell=ROWS["firm"] % 20 * 10_000 + ROWS["year"],
)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("model", "cluster"),
    [(jp.OLS, None), (jp.OLS, "cell"), (jp.FixedEffects, "market"), (jp.FirstDifference, "market")],
)
def test_they_are_those_of_weighted_least_squares_on_the_rows(model, cluster):
    panel = panel_of(ROWS)
    fit = model(**ROLES).fit(panel, sampling_weights="weight", cluster=cluster)
    rows, design = ROWS, sm.add_constant(ROWS[["l", "k"]], prepend=False)
    if model is jp.FixedEffects:
        design = pd.concat([ROWS[["l", "k"]], pd.get_dummies(ROWS["firm"], dtype=float)], axis=1)
    elif model is jp.FirstDifference:
        rows = ROWS.assign(**{n: panel.variable(f"D.{n}") for n in "ylk"}).dropna()
        design = rows[["l", "k"]]
    groups = {"groups": rows[cluster or "firm"]}
    plain = sm.WLS(rows["y"], design, rows["weight"]).fit(cov_type="cluster", cov_kwds=groups)
    np.testing.assert_allclose(fit.params[:2], plain.params.iloc[:2], rtol=1e-9)
    np.testing.assert_allclose(fit.std_errors[:2], plain.bse.iloc[:2], rtol=1e-8)
    assert fit.nfirms == 200


@pytest.mark.costly
def test_a_draw_takes_all_of_a_firms_spells_together():
    model, counts = jp.OLS(**ROLES), np.random.default_rng(0).integers(0, 3, (2, 200))
    fit = model.fit(panel_of(ROWS), sampling_weights="weight")
    drawn = ROWS.assign(weight=ROWS["weight"] * counts[0, ROWS["firm"]])
    wanted = model.fit(panel_of(drawn), sampling_weights="weight").params
    np.testing.assert_allclose(fit.bootstrap(weights=counts).draws.iloc[0], wanted)
    steady = ROWS.assign(weight=1.5 + 1e-7 * ROWS["l"])
    split = model.fit(panel_of(steady), sampling_weights="weight").bootstrap(8)
    np.testing.assert_allclose(split.draws, model.fit(panel_of(ROWS)).bootstrap(8).draws, atol=1e-6)


@pytest.mark.costly
def test_a_method_of_whole_firms_takes_the_mean_weight_and_the_usual_cluster():
    model = jp.RandomEffects(**ROLES)
    fit = model.fit(panel_of(ROWS), sampling_weights="weight", cluster="market")
    by_firm = ROWS.groupby("firm")
    whole = ROWS.assign(
        weight=by_firm["weight"].transform("mean"),
        market=by_firm["market"].transform(lambda own: own.value_counts(sort=False).idxmax()),
    )
    wanted = model.fit(panel_of(whole), sampling_weights="weight", cluster="market")
    np.testing.assert_allclose(fit.tidy(), wanted.tidy())
    assert "most frequent" in fit.notes[0]
    assert "mean weight" in fit.notes[1]
    with pytest.raises(jp.DataError, match=r"changes over time for .* most of the firms"):
        model.fit(panel_of(ROWS), cluster="cell")


SPLIT = {name: model for name, model in ALL_MODELS.items() if model._takes_spells} | {
    f"{name}-ar1": replace(ALL_MODELS[name], ar1=True) for name in ("fe", "fd")
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize("name", SPLIT)
@pytest.mark.further_cases(*ALIKE)
def test_spells_of_nearly_one_weight_give_what_whole_firms_give(name):
    frame = frame_for(name.removesuffix("-ar1"))
    frame = frame.assign(same=1.5 + frame["firm"] % 3, copy=frame["firm"])
    frame["near"] = frame["same"] * (1 + 1e-7 * np.random.default_rng(0).random(len(frame)))
    whole, split = (
        SPLIT[name].fit(panel_of(frame), sampling_weights=each, cluster="copy")
        for each in ("same", "near")
    )
    assert split._selection.sample.owner is not None
    np.testing.assert_allclose(split.tidy().iloc[:, :2], whole.tidy().iloc[:, :2], atol=1e-6)
    np.testing.assert_allclose(split.productivity(), whole.productivity(), atol=1e-5)
    np.testing.assert_allclose(split.bootstrap(4).draws, whole.bootstrap(4).draws, atol=1e-5)
