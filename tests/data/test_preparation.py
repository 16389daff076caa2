import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import MODELS, panel_of

FRAME = pd.DataFrame(
    {
        "firm": list("AAAABB"),
        "year": [1, 2, 3, 5, 2, 3],
        "sales": [100, 220, 250, 300, 55, 125],
        "bought": [40, 60, 80, 100, 66, 8],
        "price": [100, 120, 160, 200, 120, 160],
        "invested": [10, 20, 5, 8, 0, 4],
        "book": [50, 1, 1, 70, 30, 1],
    },
    index=list("uvwxyz"),
).iloc[::-1]
PANEL, INDEX = panel_of(FRAME), {1: 100, 2: 110, 3: 125, 4: 140, 5: 150}


def in_order(series):
    return series.sort_index().to_numpy()


def test_deflating_once_and_twice():
    np.testing.assert_allclose(
        in_order(jp.deflate(PANEL, "sales", INDEX, 100)), [100, 200, 200, 200, 50, 100]
    )
    added = jp.value_added(PANEL, "sales", pd.Series(INDEX), "bought", "price", base=100)
    np.testing.assert_allclose(in_order(added), [60, 150, 150, 150, -5, 95])
    with pytest.raises(jp.DataError, match="no positive price for year 3, 5"):
        jp.deflate(PANEL, "sales", {1: 1, 2: 1, 3: 0})


def test_perpetual_inventory_starts_again_after_a_gap_that_is_not_bridged():
    assert jp.perpetual_inventory(PANEL, "invested", 0.1).attrs == {"restarts": 0, "bridged": 1}
    with pytest.warns(jp.DataWarning, match="starts again 1 times .* from 'book': firm A in 5"):
        booked = jp.perpetual_inventory(PANEL, "invested", 0.1, initial="book", bridge=0)
    np.testing.assert_allclose(in_order(booked), [50, 55, 69.5, 70, 30, 27])
    with pytest.warns(jp.DataWarning, match="from that period's investment alone"):
        steady = jp.perpetual_inventory(PANEL, "invested", 0.1, growth=0.1, bridge=0)
    assert steady.attrs == {"restarts": 1, "bridged": 0}
    np.testing.assert_allclose(in_order(steady), [50, 55, 69.5, 40, np.nan, 20])
    implied = jp.implied_investment(panel_of(FRAME.assign(k=booked)), "k", 0.1)
    np.testing.assert_allclose(in_order(implied), [10, 20, np.nan, np.nan, 0, np.nan], atol=1e-12)


def test_a_short_gap_is_bridged_on_a_straight_line():
    stock = jp.perpetual_inventory(PANEL, "invested", 0.1, initial="book", bridge=1)
    np.testing.assert_allclose(in_order(stock), [50, 55, 69.5, 0.9 * 67.55 + 6.5, 30, 27])
    assert stock.attrs == {"restarts": 0, "bridged": 1}


@pytest.mark.parametrize("bridge", [0, 1, 2])
def test_stocks_with_gaps_and_missing_values_against_a_plain_loop(bridge):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat(range(30), 12), "year": np.tile(range(12), 30)})
    frame["i"] = np.where(rng.random(360) < 0.15, np.nan, rng.lognormal(4, 1, 360))
    frame, expected = frame[rng.random(360) < 0.75], {}
    for firm, rows in frame.groupby("firm"):
        given = rows.set_index("year")["i"].reindex(range(12))
        run = given.isna().groupby(given.notna().cumsum()).transform("sum")
        flow, stock = (
            given.interpolate(limit_area="inside").where(given.notna() | (run <= bridge)),
            np.nan,
        )
        for year in range(12):
            expected[firm, year] = stock = given[year] / 0.1 if np.isnan(stock) else stock
            stock = 0.9 * stock + flow[year]
    with pytest.warns(jp.DataWarning, match="starts again"):
        found = jp.perpetual_inventory(panel_of(frame), "i", 0.1, bridge=bridge)
    np.testing.assert_allclose(
        found, [expected[key] for key in zip(frame["firm"], frame["year"], strict=True)]
    )


def test_a_negative_stock_warns():
    with pytest.warns(jp.DataWarning, match="negative in 3 rows: firm A in 3, firm A in 5"):
        jp.perpetual_inventory(PANEL, "invested - 90 * (year == 2)", 0.1, initial="book", bridge=1)


@pytest.mark.parametrize("by_period", [False, True])
def test_trimmed_rows_are_counted_by_a_fit(frame, by_period):
    trimmed = jp.trim(panel_of(frame), ["l", "c"], 0.05, by_period)
    groups = frame.groupby(frame["year"] * by_period)[["l", "c"]]
    low, high = (groups.transform("quantile", q) for q in (0.05, 0.95))
    extreme = ((frame[["l", "c"]] < low) | (frame[["l", "c"]] > high)).any(axis=1)
    assert trimmed.frame["trimmed"].equals(extreme)
    assert 0.15 < extreme.mean() < 0.21
    assert MODELS["ols"].fit(trimmed).sample["lost"].sum() == extreme.sum()
    assert frame["y"].notna().all()
