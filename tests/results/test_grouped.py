"""`fit(by=, window=)` and its bootstrap."""

import pickle
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.engine import batching, cell_fits
from tests.support.economy import ALIKE, ALL_MODELS, MODELS, ROLES, frame_for, panel_of, simulate
from tests.support.sectors import SECTORS, sectors

OLS = MODELS["ols"]


@pytest.fixture
def frame():
    return sectors()


def quietly(work, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
        return work(*arguments, **options)


def alone(model, frame, sector, centre, reach=1, **options):
    rows = frame[(frame["sector"] == sector) & ((frame["year"] - centre).abs() <= reach)]
    return quietly(model.fit, panel_of(rows), **options)


def test_each_cell_is_its_own_fit_and_each_row_takes_the_window_around_it(frame):
    frame = frame.sample(frac=1, random_state=0).set_index("omega", drop=False)
    fits = OLS.fit(panel_of(frame), by="sector", window=3)
    assert list(fits) == [(s, year) for s in SECTORS for year in range(2001, 2005)]
    assert fits.params.index.names == ["sector", "year"]
    productivity, elasticities = fits.productivity(), fits.elasticities()
    assert productivity.index.equals(frame.index)
    for (sector, centre), fit in fits.items():
        expected = alone(OLS, frame, sector, centre)
        pd.testing.assert_frame_equal(fit.tidy(), expected.tidy())
        pd.testing.assert_frame_equal(fit.panel.frame, expected.panel.frame)
        np.testing.assert_allclose(fits.tidy().loc[sector, centre], expected.tidy())
        rows = frame.index[(frame["sector"] == sector) & (frame["year"].clip(2001, 2004) == centre)]
        np.testing.assert_allclose(productivity[rows], expected.productivity()[rows])
        np.testing.assert_allclose(elasticities.loc[rows], expected.elasticities().loc[rows])
        facts = fits.cells.loc[sector, centre].tolist()
        assert facts == [fit.nobs, fit.nfirms, centre - 1, centre + 1, "converged", "", "", False]
    assert (fits.row_cells()["cell_year"] == frame["year"].clip(2001, 2004)).all()


def test_several_columns_even_windows_and_groups_with_few_periods(frame):
    frame["half"] = frame["firm"] % 2
    fits = OLS.fit(panel_of(frame), by=["sector", "half"])
    assert fits["b", 1].nobs == len(frame.query("sector == 'b' and half == 1"))
    assert OLS.fit(panel_of(frame), window=4).cells[["first", "last"]].loc[2001].tolist() == [
        2000,
        2003,
    ]
    short = frame.query("sector == 'a' or (sector == 'b' and year > 2001) or year == 2000")
    keys = list(OLS.fit(panel_of(short), by="sector", window=3))
    assert keys[-1] == ("c", 2001)
    with pytest.raises(KeyError, match="A key gives sector and half"):
        fits["b"]
    assert ("b", 1) in fits
    assert "b" not in fits


@pytest.mark.slow
def test_cells_whose_batch_runs_out_of_memory_go_on_in_smaller_ones(frame, monkeypatch):
    panel, model = panel_of(frame.assign(part=frame["firm"] // 40)), ALL_MODELS["fe"]
    expected, sizes, in_batches = model.fit(panel, by="part").params, [], batching._in_batches

    def limited(model, samples, size):
        sizes.append((size, len(samples)))
        for batch in in_batches(model, samples, size):
            yield batch
            if size > 2:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(batching, "_FEWEST_CELLS", 2)
    monkeypatch.setattr(batching, "_in_batches", limited)
    monkeypatch.setattr(batching, "solve", None)  # nothing may leave the batches
    np.testing.assert_allclose(model.fit(panel, by="part").params, expected, rtol=1e-9)
    assert sizes == [(4, 15), (2, 11)]


EVERY_MODEL = [pytest.param(n, marks=[pytest.mark.slow] if n != "fe" else []) for n in ALL_MODELS]


@pytest.mark.costly
@pytest.mark.parametrize("name", EVERY_MODEL)
@pytest.mark.further_cases(*ALIKE)
def test_cells_in_batches_equal_fits_alone_and_so_do_their_draws(name, monkeypatch):
    monkeypatch.setattr(batching, "_FEWEST_CELLS", 2)
    monkeypatch.setattr(batching, "solve", None)  # nothing may leave the batches
    model, whole = ALL_MODELS[name], frame_for(name)
    parts = [whole, whole[whole["firm"] >= 8], whole[whole["firm"] < 188]]
    frame = pd.concat(
        [e.assign(g=n, firm=e["firm"] + 200 * n) for n, e in enumerate(parts)], ignore_index=True
    )
    fits = quietly(model.fit, panel_of(frame), by="g")
    weights = pd.DataFrame(
        np.random.default_rng(0).uniform(0.8, 1.2, (3, 580)), columns=fits.panel.firms
    )
    boot = fits.bootstrap(weights=weights)
    for group, rows in frame.groupby("g"):
        expected = quietly(model.fit, panel_of(rows))
        np.testing.assert_allclose(fits.params.loc[group], expected.params, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(
            fits.std_errors.loc[group], expected.std_errors, rtol=1e-5, atol=1e-7
        )
        pd.testing.assert_frame_equal(fits[group].tests, expected.tests, rtol=1e-5, atol=1e-7)
        drawn = expected.bootstrap(weights=weights[expected.panel.firms]).draws
        np.testing.assert_allclose(boot[group].draws, drawn, rtol=1e-6, atol=1e-7)


@pytest.mark.costly
def test_draws_on_sums_are_solved_together_and_equal_those_alone(frame):
    model = MODELS["acf"]
    fits = quietly(model.fit, panel_of(frame), by="sector")
    weights = pd.DataFrame(np.random.default_rng(0).exponential(size=(70, 600)))
    boot = fits.bootstrap(weights=weights)
    for sector in SECTORS:
        expected = alone(model, frame, sector, 2002, 9)
        np.testing.assert_allclose(fits.params.loc[sector], expected.params, atol=1e-9)
        drawn = expected.bootstrap(weights=weights[expected.panel.firms])
        np.testing.assert_allclose(boot[sector].draws, drawn.draws, atol=1e-9)
        assert boot.status[sector].equals(drawn.status.rename(sector))


@pytest.fixture
def troubled(frame):
    """Sector d is too small, e has too few firms to trust, and capital is constant in f."""
    frame.loc[frame["firm"] == 0, "sector"] = "d"
    frame.loc[frame["firm"].between(1, 6), "sector"] = "e"
    frame.loc[frame["firm"].between(7, 30), ["sector", "k"]] = "f", 1.0
    return frame.assign(branch=frame["sector"].isin(["b", "c"]).map({True: "x", False: "y"}))


def test_bad_cells_stop_nothing_and_one_warning_counts_them(troubled):
    with pytest.warns(jp.JaxprodWarning) as caught:
        fits = OLS.fit(panel_of(troubled), by="sector")
    assert [str(each.message)[:70] for each in caught] == [
        "Of 6 cells, 2 could not be fitted and 1 have a doubtful estimate. The "
    ]
    cells = fits.cells
    assert cells["status"].tolist() == [
        *["converged"] * 3,
        "too_small",
        "converged",
        "not_identified",
    ]
    assert "at least two firms" in cells.loc["d", "warnings"]
    assert "clustered on 6 firms" in cells.loc["e", "warnings"]
    assert fits.params.isna().all(axis=1).to_dict() == {s: s in "df" for s in "abcdef"}
    assert fits.productivity().isna().equals(troubled["sector"].isin(["d", "f"]))
    assert "Cell f: OLS cannot identify the coefficient of 'k'" in fits.summary()
    assert fits.bootstrap(5).tidy().loc["d"].drop(columns="doubts").isna().all(axis=None)
    with pytest.raises(jp.OptionError, match="Cell d has no estimate"):
        fits["d"]
    assert (
        quietly(OLS.fit, panel_of(troubled), by="sector", min_firms=10).cells.loc["e", "status"]
        == "too_small"
    )
    with pytest.raises(jp.DataError, match=r"No cell could be fitted.*min_firms is 999"):
        OLS.fit(panel_of(troubled), by="sector", min_firms=999)


@pytest.mark.costly
def test_a_coarser_fallback_is_marked_wherever_it_is_used(troubled, tmp_path):
    with pytest.warns(jp.JaxprodWarning, match="2 take the fallback"):
        fits = OLS.fit(panel_of(troubled), by="sector", fallback="branch")
    coarse, rows = OLS.fit(panel_of(troubled.query("branch == 'y'"))), troubled["sector"] == "f"
    assert fits.cells["fallback"].tolist() == ["", "", "", "y", "", "y"]
    np.testing.assert_allclose(fits.params.loc["d"], coarse.params)
    np.testing.assert_allclose(fits.productivity()[rows], coarse.productivity()[rows])
    assert (fits.row_cells()["fallback"][rows] == "y").all()
    for result in (fits, fits.bootstrap(5)):
        assert (result.tidy().loc["f", "fallback"] == "y").all()
        assert "f (from y)" in result.summary()
        assert "f (from y)" in jp.table(result).to_text()

    fits.save(tmp_path / "fits")
    loaded = jp.load(tmp_path / "fits")
    assert loaded.summary() == fits.summary()
    pd.testing.assert_frame_equal(loaded.cells, fits.cells)
    pd.testing.assert_series_equal(loaded.productivity(), fits.productivity())
    pd.testing.assert_frame_equal(loaded.bootstrap(5).draws, fits.bootstrap(5).draws)

    strict = quietly(
        OLS.fit, panel_of(troubled), by="sector", fallback="all", fallback_for="doubtful"
    )
    np.testing.assert_allclose(strict.params.loc["e"], OLS.fit(panel_of(troubled)).params)
    with pytest.raises(jp.DataError, match="'year' must have one value in each group"):
        OLS.fit(panel_of(troubled), by="sector", fallback="year")


def test_the_nearest_window_predicts_rows_that_it_never_saw(frame):
    frame.loc[(frame["sector"] == "a") & (frame["year"] > 2002), "k"] = 1.0
    fits = quietly(OLS.fit, panel_of(frame), by="sector", window=3, fallback="nearest-window")
    assert fits.cells["fallback"][lambda each: each != ""].to_dict() == {("a", 2004): "a: 2003"}
    rows = frame.query("sector == 'a' and year >= 2004")
    expected = rows["y"] - rows[["l", "k"]] @ fits["a", 2003].params[["l", "k"]]
    np.testing.assert_allclose(fits.productivity()[rows.index], expected)
    once = fits.bootstrap(weights=np.ones((2, 600)))
    np.testing.assert_allclose(jp.dispersion(once).draws.iloc[0], jp.dispersion(once).params)


@pytest.mark.costly
def test_rows_without_a_group_and_outside_the_sample(frame):
    frame.loc[:2, "sector"], frame.loc[10:12, "w"] = None, np.nan
    model = jp.IV(**ROLES, instruments="w")
    with pytest.warns(jp.DataWarning, match="3 rows have no 'sector'"):
        fits = model.fit(panel_of(frame), by="sector")
    assert list(frame.index[fits.productivity().isna()]) == [0, 1, 2, 10, 11, 12]
    assert list(frame.index[fits.elasticities(rows="all")["l"].isna()]) == [0, 1, 2]


def test_firms_that_change_group(frame):
    moved = (frame["firm"] < 40) & (frame["year"] > 2003)
    frame.loc[moved, "sector"] = "b"
    split = OLS.fit(panel_of(frame), by="sector")
    assert split["b"].nobs == (frame["sector"] == "b").sum()
    assert split.notes[0].startswith("30 firms change their 'sector'. Each row is in its own")
    kept = OLS.fit(panel_of(frame), by="sector", movers="most-frequent")
    np.testing.assert_allclose(kept.params, OLS.fit(panel_of(sectors()), by="sector").params)


@pytest.mark.slow
def test_a_change_of_group_is_no_exit(tmp_path):
    frame, model = frame_for("growth").assign(g=0), ALL_MODELS["growth"]
    frame["left"] = (
        frame.groupby("firm")["year"].transform("max").where(lambda e: e < 5) == frame["year"]
    )
    frame.loc[(frame["firm"] % 3 == 0) & (frame["year"] > 2), "g"] = 1
    fits = quietly(model.fit, panel_of(frame), by="g")
    rows = panel_of(frame.query("g == 0"))
    told = replace(model, exit="left").fit(rows)
    assert (
        fits[0].statistics["exits"]
        == told.statistics["exits"]
        < model.fit(rows).statistics["exits"]
    )
    np.testing.assert_allclose(fits[0].params, told.params)
    fits[0].save(tmp_path / "fit")
    np.testing.assert_allclose(
        jp.load(tmp_path / "fit").bootstrap(3).draws, told.bootstrap(3).draws
    )


def test_one_draw_of_firms_serves_every_cell(frame):
    fits = OLS.fit(panel_of(frame), by="sector", window=5)
    boot = fits.bootstrap(400, seed=3)
    labour = boot.draws.xs("l", axis=1, level="parameter").corr()
    assert labour.loc[("a", 2002), ("a", 2003)] > 0.8
    assert abs(labour.loc[("a", 2002), ("b", 2002)]) < 0.15
    np.testing.assert_allclose(boot.std_errors, fits.std_errors, rtol=0.15)
    gap = boot.apply(lambda p: p.loc[("a", 2003), "l"] - p.loc[("a", 2002), "l"])
    assert gap.std_errors.item() < 0.6 * boot.std_errors.loc[("a", 2002), "l"]
    np.testing.assert_allclose(boot.tidy().loc["b", 2003], boot["b", 2003].tidy())
    np.testing.assert_allclose(
        boot.conf_int(method="bca").loc["b", 2003], boot["b", 2003].conf_int(method="bca")
    )
    pd.testing.assert_frame_equal(fits.bootstrap(7, seed=3, batch_size=3).draws, boot.draws[:7])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(boot)).tidy(), boot.tidy())
    # One cell that holds every firm has the plain bootstrap's draws.
    whole = OLS.fit(panel_of(frame), window=6, cluster="industry").bootstrap(5)[2002]
    np.testing.assert_allclose(
        whole.draws, OLS.fit(panel_of(frame), cluster="industry").bootstrap(5).draws
    )


def test_clusters_are_counted_in_each_cell(frame):
    fits = OLS.fit(panel_of(frame.assign(region=frame["firm"] // 20)), by="sector")
    with pytest.warns(jp.BootstrapWarning, match="3 cells have fewer than 20 clusters of 'region'"):
        fits.bootstrap(5, cluster="region")


def test_groups_that_are_saved_as_text_keep_their_own_estimates(frame, tmp_path):
    frame["size"] = pd.cut(frame["firm"], [-1, 90, 200, 999])  # as text, 200 comes before 90
    fits = OLS.fit(panel_of(frame), by="size")
    fits.save(tmp_path / "fits")
    pd.testing.assert_series_equal(jp.load(tmp_path / "fits").productivity(), fits.productivity())


@pytest.mark.costly
def test_each_cell_has_its_own_dummies_weights_and_clusters(frame, tmp_path):
    frame["region"] = np.where(frame["firm"] % 2, "north", frame["sector"] + " south")
    frame["weight"] = 1 + frame["firm"] % 3
    model, options = (
        replace(OLS, controls="i.region"),
        {"sampling_weights": "weight", "cluster": "industry"},
    )
    fits = model.fit(panel_of(frame), by="sector", **options)
    np.testing.assert_allclose(
        fits.tidy().loc["c"].sort_index(),
        alone(model, frame, "c", 2002, 9, **options).tidy().sort_index(),
    )
    fits.save(tmp_path / "fits")
    pd.testing.assert_frame_equal(
        jp.load(tmp_path / "fits").bootstrap(4).tidy(), fits.bootstrap(4).tidy()
    )


@pytest.mark.slow
def test_stores_resume_cells_and_draws(frame, tmp_path, monkeypatch):
    monkeypatch.setattr(cell_fits, "_SECONDS_UNSTORED", 0)
    options = {"by": "sector", "window": 3, "store": tmp_path / "fits"}
    fits, solved = OLS.fit(panel_of(frame), **options), []
    sorted((tmp_path / "fits" / "records").iterdir())[-1].unlink()
    monkeypatch.setattr(
        cell_fits, "solve_tasks", lambda t: solved.extend(t) or batching.solve_tasks(t)
    )
    pd.testing.assert_frame_equal(OLS.fit(panel_of(frame), **options).tidy(), fits.tidy())
    assert len(solved) == 1
    with pytest.raises(jp.StoreError, match="groups of sector"):
        OLS.fit(panel_of(frame.assign(sector=frame["firm"] % 3)), **options)
    with pytest.raises(jp.StoreError, match="12 fits of 12 cells"):
        jp.load(tmp_path / "fits")

    solved.clear()  # a fallback that is added later repeats no cell, and is kept too
    for _ in range(2):
        quietly(OLS.fit, panel_of(frame), **options, min_firms=250, fallback="all")
    assert len(solved) == 4

    fits.bootstrap(4, store=tmp_path / "draws")
    monkeypatch.setattr(batching, "_BLOCK_CELLS", 7)  # a store keeps the blocks that it began with
    longer = fits.bootstrap(9, store=tmp_path / "draws")
    pd.testing.assert_frame_equal(longer.draws, fits.bootstrap(9).draws)
    pd.testing.assert_frame_equal(jp.load(tmp_path / "draws").tidy(), longer.tidy())
    with pytest.raises(jp.StoreError, match="seed"):
        fits.bootstrap(9, seed=1, store=tmp_path / "draws")


@pytest.mark.slow
def test_a_cluster_gives_the_same_cells_and_draws(frame, monkeypatch):
    from distributed import Client

    monkeypatch.setattr(batching, "_BLOCK_CELLS", 2)
    here = quietly(MODELS["acf"].fit, panel_of(frame), by="sector")
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        there = quietly(MODELS["acf"].fit, panel_of(frame), by="sector", client=client)
        drawn = there.bootstrap(40, client=client)
    pd.testing.assert_frame_equal(there.tidy(), here.tidy(), rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(drawn.draws, here.bootstrap(40).draws, atol=1e-8)


@pytest.mark.slow
def test_a_summary_of_many_cells_is_short_and_a_bar_counts_them(capsys):
    frame = simulate(1200).assign(g=lambda f: f["firm"] // 60)
    fits = OLS.fit(panel_of(frame), by="g", window=3, progress=True)
    assert "80/80" in capsys.readouterr().err
    summary = fits.summary()
    assert summary.startswith("OLS by g and windows of 3 periods: 80 cells (80 converged)")
    assert len(summary.splitlines()) < 40
    assert f"{fits.params['l'].median():.4f}" in summary
    np.testing.assert_allclose(
        fits[7, 2003].tidy(),
        OLS.fit(panel_of(frame.query("g == 7 and 2002 <= year <= 2004"))).tidy(),
    )


@pytest.mark.slow
def test_cells_that_are_time_series_draw_blocks_of_periods():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat([1, 2], 40), "year": np.tile(range(40), 2)})
    frame[["w", "k", "l", "y"]] = rng.normal(size=(80, 4))
    frame = frame.eval("l = l - 2 * w \n y = 0.1 * y + 0.6 * l + 0.3 * k")
    model = jp.IV(**ROLES, instruments="w")
    boot = model.fit(panel_of(frame), by="firm").bootstrap(20, block_length=4)
    expected = model.fit(panel_of(frame[40:])).bootstrap(20, block_length=4)
    np.testing.assert_allclose(boot[2].draws, expected.draws)
    assert "moving blocks of 4" in repr(boot)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"by": "sectr"}, "Did you mean 'sector'"),
        ({"by": 3}, "must name a column"),
        ({"window": 7}, "window must"),
        ({"by": "year", "window": 3}, "both divide"),
        ({"by": "sector", "fallback": "nearest-window"}, "needs window"),
        ({"window": 3, "movers": "most-frequent"}, "needs by"),
        ({"store": "folder"}, "cells of by or window"),
    ],
)
def test_refusals(frame, options, reason):
    with pytest.raises(jp.JaxprodError, match=reason):
        OLS.fit(panel_of(frame), **options)
