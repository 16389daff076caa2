"""Missing codes, costs with a minus sign and floors, in every function that reads them."""

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.data.checks.floors import with_floors
from tests.support.economy import MODELS, ROLES, panel_of, simulate

ROWS = simulate()
ROWS = ROWS.assign(sales=np.exp(ROWS["y"] + 5), capital=np.exp(ROWS["k"] + 3), price=1.0)
ROWS = ROWS.assign(wages=np.exp(ROWS["l"] + 3), bought=0.4 * ROWS["sales"])
ADDED = {"value_added": "sales - bought", "capital": "capital", "wage_bill": "wages"}
READERS = {
    "fit": lambda p: jp.OLS(**ROLES | {"output": "log(sales - bought)"}).fit(p),
    "value_added": lambda p: jp.value_added(p, "sales", "price", "bought", "price"),
    "deflate": lambda p: jp.deflate(p, "sales - bought", "price"),
    "misallocation": lambda p: jp.misallocation(p, **ADDED, capital_share=0.3),
    "tornqvist": lambda p: jp.tornqvist(p, "wages capital", "wages bought"),
    "inventory": lambda p: jp.perpetual_inventory(p, "bought", 0.1),
    "investment": lambda p: jp.implied_investment(p, "bought", 0.1),
    "CostShares": lambda p: jp.CostShares(p, {"l": "wages + bought", "k": "capital"}),
    "trim": lambda p: jp.trim(p, "log(sales - bought)"),
}


@pytest.mark.parametrize("name", READERS)
def test_no_function_takes_a_code_or_a_negative_cost_for_an_amount(name):
    coded = ROWS.assign(bought=ROWS["bought"].mask(ROWS.index % 10 == 0, 999_999_999))
    with pytest.raises(jp.DataError, match="'bought' seems to hold 999999999"):
        READERS[name](panel_of(coded))
    with pytest.raises(jp.DataError, match=r"abs\(bought\)|'-bought'"):
        READERS[name](panel_of(ROWS.assign(bought=-ROWS["bought"])))


def test_what_is_rightly_negative_is_used():
    panel = panel_of(ROWS.assign(cost=-ROWS["bought"], share=-0.5))
    np.testing.assert_allclose(jp.deflate(panel, "sales + cost", "price"), 0.6 * ROWS["sales"])
    assert jp.OLS(**ROLES | {"output": "y - share"}).fit(panel).nobs == len(ROWS)


def test_a_description_counts_a_code_as_missing():
    coded = ROWS.assign(k=ROWS["k"].mask(ROWS.index < 10, -999))
    found = jp.describe(panel_of(coded), "y k", persistence=False)
    assert found.variables.loc["k", "mean"] == pytest.approx(ROWS["k"][10:].mean())
    assert "count as missing" in found.notes[0]


LEVEL = np.exp(ROWS["i"]).mask(ROWS["i"] < ROWS["i"].quantile(0.3), 0)


@pytest.mark.parametrize(
    ("proxy", "rows"),
    [
        ("log(level + 0.0001)", 700),
        ("log(level/100 + 1)", 700),
        ("asinh(level)", 700),
        ("c.asinh(level)", 1000),
        ("winsorised", 1000),
        ("log(count)", 1000),
    ],
)
def test_a_floor_is_told_from_winsorising_and_from_counts(proxy, rows):
    frame = ROWS.assign(level=LEVEL, winsorised=ROWS["i"].clip(*ROWS["i"].quantile([0.05, 0.95])))
    frame["count"] = np.random.default_rng(0).geometric(0.4, len(frame))
    assert with_floors(panel_of(frame), [proxy]).variable(proxy).count() == rows


@pytest.mark.costly
def test_rows_on_a_floor_are_as_rows_without_the_proxy(tmp_path):
    wanted = MODELS["op"].fit(panel_of(ROWS.assign(i=ROWS["i"].where(LEVEL > 0))))
    with pytest.warns(jp.DataWarning, match="'i' has a floor of -9.21"):
        fit = MODELS["op"].fit(panel_of(ROWS.assign(i=np.log(LEVEL.clip(1e-4)))))
    fit.save(tmp_path / "fit")
    for each in fit, jp.load(tmp_path / "fit"):
        np.testing.assert_allclose(each.productivity(), wanted.productivity())
        assert each.sample["lost"]["i at its floor"] == 300
