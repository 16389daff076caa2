"""A row that a fit cannot use is no exit, and still counts wherever it can."""

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.analysis.test_decomposition import Given
from tests.support.economy import MODELS, panel_of, simulate

GROWTH = ("foster-haltiwanger-krizan", "griliches-regev", "melitz-polanec")
AMOUNTS = {"input": "l", "expenditure": "bill", "revenue": "sales", "quantity": True}


@pytest.fixture(scope="module")
def lumpy():
    """A balanced panel. A fifth of the rows lack investment, and ten firms always do."""
    frame = simulate(800).query("firm % 4 == 0").reset_index(drop=True)
    lacking = (np.random.default_rng(0).random(len(frame)) < 0.2) | (frame["firm"] < 40)
    frame["sales"] = np.exp(frame["y"])
    frame["bill"] = frame["sales"] * 0.5 * np.exp(0.1 * frame["c"])
    frame = frame.assign(i=frame["i"].mask(lacking), half=frame["firm"] % 8)
    return MODELS["op"].fit(panel_of(frame))


def plain(fit):
    frame = fit.panel.frame
    return frame.assign(p=frame["y"] - frame[["l", "k"]] @ fit.params)


def level(frame):
    return frame.groupby("year")[["p", "sales"]].apply(
        lambda f: np.average(f["p"], weights=f["sales"])
    )


@pytest.mark.parametrize("method", GROWTH)
def test_a_balanced_panel_has_no_entry_exit_or_gap(lumpy, method):
    table = jp.decompose(lumpy, method)
    assert (table[["entry", "exit"]] == 0).all(axis=None)
    assert "gaps" not in table
    assert table.attrs["gaps"] == 0
    np.testing.assert_allclose(table["growth"], level(plain(lumpy)).diff().dropna())


@pytest.mark.parametrize("option", [{"rows": "sample"}, {"residual": False}])
def test_rows_without_a_value_are_gaps(lumpy, option):
    table = jp.decompose(lumpy, "melitz-polanec", **option)
    assert (table[["entry", "exit"]] == 0).all(axis=None)
    np.testing.assert_allclose(table.iloc[:, 1:].sum(axis=1), table["growth"], atol=1e-14)
    known = lumpy.panel.frame.pivot(index="firm", columns="year", values="i").notna().to_numpy()
    assert table.attrs["gaps"] == np.sum(known[:, 1:] != known[:, :-1])


def test_dispersion_aggregates_and_regressions_use_every_row(lumpy):
    frame = plain(lumpy)
    np.testing.assert_allclose(
        jp.dispersion(lumpy)["sd"][:-1], frame.groupby("year")["p"].std(ddof=0)
    )
    slope = jp.regress_productivity(lumpy, "c", time_effects=False)["c"]
    assert slope == pytest.approx(np.polyfit(frame["c"], frame["p"], 1)[0])
    markups = lumpy.params["l"] * frame["sales"] / frame["bill"]
    means = jp.aggregate_markups(lumpy, **AMOUNTS, correct=False)["mean"]
    assert means["all"] == pytest.approx(markups.mean())
    np.testing.assert_allclose(jp.markups(lumpy, **AMOUNTS, correct=False, rows="all"), markups)
    assert jp.markups(lumpy, **AMOUNTS).count() == lumpy.nobs
    corrected = jp.markups(lumpy, **AMOUNTS).fillna(markups)
    np.testing.assert_allclose(jp.markups(lumpy, **AMOUNTS, rows="all"), corrected)
    assert jp.aggregate_markups(lumpy, **AMOUNTS)["mean"]["all"] == pytest.approx(corrected.mean())
    change = jp.decompose_markups(lumpy, **AMOUNTS)
    assert (change["net_entry"] == 0).all()
    np.testing.assert_allclose(change.iloc[:, 1:].sum(axis=1), change["change"], atol=1e-14)


def test_petrin_and_levinsohn_see_no_entry_either(lumpy):
    spending = {"l": "bill * (c < 2)", "k": "0.1 * sales"}
    with pytest.warns(jp.JaxprodWarning, match="left out as"):
        table = jp.decompose(lumpy, "petrin-levinsohn", revenue="sales", expenditures=spending)
    assert (table["net_entry"] == 0).all()
    assert (table["gaps"] != 0).all()


def test_a_draw_weighs_firms_that_the_fit_left_out(lumpy):
    counts = np.random.default_rng(0).integers(0, 3, (2, 200))
    boot = lumpy.bootstrap(weights=counts)
    frame, draws = lumpy.panel.frame, jp.decompose(boot).draws.xs("aggregate", axis=1, level=-1)
    for number, own in enumerate(counts):
        drawn = frame.assign(
            p=frame["y"] - frame[["l", "k"]] @ boot.draws.iloc[number],
            sales=frame["sales"] * own[frame["firm"] // 4],
        )
        np.testing.assert_allclose(draws.iloc[number], level(drawn))


@pytest.mark.costly
@pytest.mark.parametrize("cluster", [None, "industry"])
def test_random_draws_give_them_weights_like_the_others(lumpy, cluster):
    replay = lumpy.bootstrap(400, cluster=cluster)._origin[1]
    weights = replay.scheme.for_panel(np.arange(400))
    np.testing.assert_array_equal(weights[:, 10:], replay.firm_weights(np.arange(400)))
    np.testing.assert_allclose([weights[:, :10].mean(), weights[:, :10].var()], 1, atol=0.12)
    np.testing.assert_array_equal(replay.scheme.for_panel(np.array([7])), weights[[7]])
    assert (weights[:, 0] == weights[:, 1]).all() == bool(cluster)  # firms 0 and 4


def test_groups_use_every_row_too(lumpy):
    fits = lumpy.model.fit(lumpy.panel, by="half")
    boot = fits.bootstrap(3)
    table = jp.decompose(boot, "melitz-polanec").draws
    assert (table.xs("entry", axis=1, level=-1) == 0).all(axis=None)
    own = table[4].drop(columns="switching", level=-1)
    np.testing.assert_allclose(own, jp.decompose(boot[4], "melitz-polanec").draws)


@pytest.mark.filterwarnings("ignore::jaxprod.errors.DoubtWarning")
def test_a_gap_is_told_from_an_exit_by_hand():
    """B skips year 2, C leaves after year 1, and D enters in year 2."""
    rows = {
        "firm": list("AAABBCDD"),
        "year": [1, 2, 3, 1, 3, 1, 2, 3],
        "y": [1, 2, 2, 4, 5, 0, 3, 3],
    }
    frame = pd.DataFrame(rows).assign(size=[5, 4, 1, 3, 2, 2, 6, 1], l=0.0)
    with pytest.warns(jp.DataWarning, match="clustered on 4 firms"):
        fit = Given(output="y", free="l").fit(panel_of(frame))
    table = jp.decompose(fit, "foster-haltiwanger-krizan", log_size="log(size)")
    # The aggregate is 1.7 in year 1 and 2.6 in year 2.
    expected = [[0.6 * (3 - 1.7), 0.2 * 1.7, -0.3 * (4 - 1.7)], [0, 0, 0.5 * (5 - 2.6)]]
    np.testing.assert_allclose(table[["entry", "exit", "gaps"]], expected, atol=1e-14)
    assert table.attrs["gaps"] == 2


def test_one_row_without_an_amount_costs_only_that_row(lumpy):
    frame = lumpy.panel.frame.copy()
    frame.loc[5, "bill"] = 0
    panel = panel_of(frame)
    fit, spending = MODELS["ols"].fit(panel), {"l": "bill", "k": "sales"}
    wedge = {"labor_expenditure": "bill", "flexible_expenditure": "sales"}
    for compute in [
        lambda: jp.markups(fit, **AMOUNTS),
        lambda: jp.markdowns(fit, labor="l", flexible="k", **wedge),
        lambda: jp.CostShares(panel, spending).elasticities()["l"],
        lambda: jp.tornqvist(panel, ["bill", "sales"], ["bill", "sales"])["index"],
    ]:
        with pytest.warns(jp.JaxprodWarning) as caught:
            assert np.flatnonzero(compute().isna()).tolist() == [5]
        assert "'bill' is not positive: firm 0 in 2005" in str(caught[0].message)
