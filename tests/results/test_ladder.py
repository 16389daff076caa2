"""A ladder of models for each cell, and what a grouped fit does as a single one does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.doubtful import (
    ACF,
    ROLES,
    STRONG,
    WEAK,
    frame_of,
    panel_of,
    planted,
    quietly,
    stacked,
)

OLS = jp.OLS(**ROLES)
# Its inputs come in the other order, and it takes out what misleads least squares in industry 1.
CONTROLLED = jp.OLS(output="y", state=["k", "l"], controls="hidden")
WITHIN = jp.FixedEffects(**ROLES)
DOUBTFUL = {"by": "industry", "fallback_for": "doubtful"}


@pytest.fixture(scope="module")
def frame():
    """Industry 0 is sound, 1 needs the control, 2 firm effects, and nothing helps in 3."""
    frame = planted([0.6, 0.6, 0.6, 2.5])
    rng = np.random.default_rng(1)
    frame["hidden"] = frame["l"] + rng.normal(0, 0.2, len(frame))
    frame.loc[frame["industry"] == 1, "y"] += 2 * frame["hidden"]
    effect = (frame["industry"] == 2) * rng.normal(0, 1, frame["firm"].max() + 1)[frame["firm"]]
    return frame.assign(l=frame["l"] + effect, y=frame["y"] + 3 * effect)


@pytest.fixture(scope="module")
def fits(frame):
    return quietly(OLS.fit, panel_of(frame), fallback=[CONTROLLED, WITHIN], **DOUBTFUL)


def test_each_cell_ends_with_the_first_model_that_is_credible(frame, fits):
    assert fits.cells["model"].tolist() == ["OLS 1", "OLS 2", "FixedEffects", "OLS 1"]
    assert fits.cells["fallback"].tolist() == ["", "OLS 2", "FixedEffects", ""]
    assert fits.cells["doubtful"].tolist() == [False, False, False, True]
    assert "FixedEffects: The estimate" in fits.cells["warnings"][3]
    assert jp.table(fits).counts.loc["model"].tolist()[:4] == fits.cells["model"].tolist()
    assert "1 cells end with OLS 2: OLS with free=(), state=('k', 'l')" in " ".join(fits.notes)
    weights = np.random.default_rng(0).exponential(size=(5, len(fits.panel.firms)))
    boot = fits.bootstrap(weights=weights)
    for industry, model in enumerate([OLS, CONTROLLED, WITHIN, OLS]):
        rows = frame[frame["industry"] == industry]
        alone = quietly(model.fit, panel_of(rows))
        pd.testing.assert_series_equal(fits[industry].params, alone.params)
        np.testing.assert_allclose(fits.productivity()[rows.index], alone.productivity())
        expected = alone.elasticities()[["l", "k"]]
        pd.testing.assert_frame_equal(fits.elasticities().loc[rows.index], expected)
        own = alone.bootstrap(weights=weights[:, 60 * industry :][:, :60])
        np.testing.assert_allclose(boot[industry].draws, own.draws, atol=1e-9)
    given = {"input": "l", "expenditure": "wages", "revenue": "sales", "quantity": True}
    markups = quietly(jp.markups, fits, **given).groupby(frame["industry"]).mean()
    np.testing.assert_allclose(markups, fits.params["l"] / 0.4)


def test_by_default_only_a_cell_without_an_estimate_moves_and_a_grouping_may_follow(frame):
    rows = frame.assign(hidden=frame["hidden"] * (frame["industry"] != 0))
    rows = rows[(rows["industry"] != 2) | (rows.index % 240 == 0)]
    fallback = {"plain": OLS}
    fits = quietly(CONTROLLED.fit, panel_of(rows), by="industry", fallback=fallback)
    assert fits.cells["model"].tolist() == ["plain", "OLS", "", "OLS"]
    fits = quietly(CONTROLLED.fit, panel_of(rows), by="industry", fallback=[OLS, "all"])
    assert fits.cells["fallback"].tolist() == ["OLS 2", "", "all", ""]


@pytest.mark.costly
def test_a_ladder_is_saved_and_stored(frame, fits, tmp_path, monkeypatch):
    for each in (fits, fits.without_doubtful()):
        each.save(tmp_path / "fits")
        loaded = jp.load(tmp_path / "fits")
        pd.testing.assert_frame_equal(loaded.cells, each.cells)
        pd.testing.assert_frame_equal(loaded.tidy(), each.tidy())
        pd.testing.assert_frame_equal(loaded.elasticities(), each.elasticities())

    def stored(ladder):
        return quietly(OLS.fit, fits.panel, fallback=ladder, store=tmp_path / "cells", **DOUBTFUL)

    stored([CONTROLLED, WITHIN]).bootstrap(4, store=tmp_path / "draws")
    with pytest.raises(jp.StoreError):
        stored([replace(CONTROLLED, time_effects=True), WITHIN]).bootstrap(
            4, store=tmp_path / "draws"
        )
    monkeypatch.setattr("jaxprod.engine.batching.solve", None)
    pd.testing.assert_frame_equal(stored([CONTROLLED, WITHIN]).cells, fits.cells)


def test_a_bad_ladder_is_refused(frame):
    for options, words in [
        ({"by": "industry", "fallback": [replace(OLS, free=())]}, "first one's output and inputs"),
        ({"by": "industry", "fallback": ["all", WITHIN]}, "list the models first"),
        ({"by": "industry", "fallback": {"a": "all"}}, "maps names to models"),
        ({"fallback": [WITHIN]}, "needs by or window"),
    ]:
        with pytest.raises(jp.OptionError, match=words):
            OLS.fit(panel_of(frame), **options)


def test_doubtful_cells_can_be_left_out(frame, fits):
    clear = fits.without_doubtful()
    assert (list(clear), clear.doubts, list(fits)) == ([0, 1, 2], [], [0, 1, 2, 3])
    assert clear.productivity().isna().equals(frame["industry"] == 3)
    slopes = jp.regress_productivity(clear.bootstrap(5), "hidden")
    assert "1 cells have no estimate, and their rows are left out." in slopes.notes
    with pytest.raises(KeyError, match="left out as doubtful"):
        clear[3]
    with pytest.raises(jp.IdentificationError, match="Every cell is doubtful"):
        quietly(OLS.fit, panel_of(planted([2.5, 3])), by="industry").without_doubtful()


def test_the_cells_tests_are_those_of_their_fits(fits):
    assert fits.tests.index.names == ["industry", "test"]
    for key, fit in fits.items():
        np.testing.assert_allclose(fits.tests.loc[key], fit.tests)
    with pytest.raises(jp.OptionError, match="no robust test"):
        fits.robust_conf_int()


@pytest.mark.slow
def test_a_cell_takes_another_solution_and_has_its_robust_set(tmp_path):
    panel = panel_of(stacked([frame_of(STRONG, 0), frame_of(STRONG, 2)]))
    fits = quietly(ACF.fit, panel, by="industry")
    other = quietly(fits.select, {1: 1})
    np.testing.assert_allclose(
        other.params.loc[1], fits[1].solutions.loc[1, ["l", "k"]].astype(float)
    )
    assert other.params.loc[0].equals(fits.params.loc[0])
    assert abs(quietly(other.bootstrap, 20)[1].draws["l"].median() - other.params["l"][1]) < 0.05
    fits.bootstrap(4, store=tmp_path / "draws")
    with pytest.raises(jp.StoreError, match="another estimate"):
        other.bootstrap(8, store=tmp_path / "draws")
    other.save(tmp_path / "fits")
    pd.testing.assert_frame_equal(jp.load(tmp_path / "fits").params, other.params)
    pd.testing.assert_frame_equal(
        fits.robust_conf_int().loc[1].rename_axis(None), fits[1].robust_conf_int()
    )
    with pytest.raises(KeyError, match="no cell 7"):
        fits.select({7: 1})


@pytest.mark.slow
def test_intervals_cover_although_the_model_that_a_cell_moves_to_is_false():
    panel = panel_of(stacked([frame_of(WEAK, 15, number) for number in range(6)]))
    fits = quietly(ACF.fit, panel, fallback=OLS, **DOUBTFUL)
    moved = fits.cells.index[fits.cells["model"] == "OLS"]
    assert len(moved) >= 3
    for result, plain in ((fits, "wald"), (quietly(fits.bootstrap, 20), "percentile")):
        for method, covers in ((None, True), (plain, False)):
            ends = result.conf_int(method=method).xs("l", level=-1).loc[moved]
            assert ((ends["lower"] < 0.6) & (ends["upper"] > 0.6) == covers).all()
