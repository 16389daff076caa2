"""No firm's value follows from what the disclosure mode shows, and the mode changes no value."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.data.disclosure import ledger
from jaxprod.data.disclosure.carriers import carried
from jaxprod.sealing import Rules
from tests.support.economy import MODELS, panel_of

OLS, WITHIN = MODELS["ols"], jp.FixedEffects(output="y", free="l", state="k")
MARKUPS = {"input": "l", "expenditure": "wages", "revenue": "revenue", "quantity": True}

pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")


def new_rules():
    return Rules(10, 2, 0.8, None, 1)


@pytest.fixture
def plants():
    rng = np.random.default_rng(0)
    firm, year = np.indices((200, 6)).reshape(2, -1)
    frame = pd.DataFrame({"firm": firm, "year": 2001 + year, "a": firm % 2, "b": firm // 2 % 2})
    frame["l"], frame["k"], noise, cost = rng.normal(0, 0.5, (4, len(firm)))
    frame["y"] = 1 + 0.6 * frame["l"] + 0.3 * frame["k"] + noise / 3
    frame["revenue"] = 1000 * np.exp(frame["y"])
    return frame.assign(wages=0.45 * frame["revenue"] * np.exp(cost / 3))


def shown(model, frame, **rules):
    with jp.Disclosure(**rules):
        return list(model.fit(panel_of(frame)).tidy().index)


@pytest.mark.parametrize("firms", [1, 4, 9, 10])
@pytest.mark.parametrize("cell", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_any_small_cell_of_an_interaction_hides_what_adds_up_to_it(plants, cell, firms):
    a, b = cell
    plants.loc[(plants["a"] == a) & (plants["firm"] >= 4 * firms), "b"] = 1 - b
    columns = {"l": plants["l"], "a": plants["a"], "b": plants["b"], "ab": plants.eval("a * b")}
    firm = plants["firm"].to_numpy()
    found = carried(columns, [], firm, np.ones(len(firm)), new_rules())
    parts = {"ab"} | ({"a"} if b == 0 else set()) | ({"b"} if a == 0 else set())
    assert set(found) == (parts if firms < 10 else set())


@pytest.mark.costly
@pytest.mark.parametrize("switchers", [1, 5, 9, 12])
@pytest.mark.parametrize("time_effects", [False, True])
def test_with_firm_effects_only_switchers_count(plants, switchers, time_effects):
    plants["exports"] = plants["a"] | (plants["firm"] < 2 * switchers) & (plants["year"] > 2003)
    expected = switchers >= 10
    model = replace(WITHIN, controls="exports", time_effects=time_effects)
    found = shown(model, plants)
    assert found[:2] == ["l", "k"]
    assert ("exports" in found) == expected
    with jp.Disclosure():
        fit = OLS.fit(panel_of(plants))
        ask = {"absorb": "firm", "time_effects": time_effects}
        assert ("exports" in jp.regress_productivity(fit, "exports", **ask)) == expected
        assert "exports" in jp.regress_productivity(fit, "exports")


def test_few_firms_hide_behind_no_kind_of_column(plants):
    firm, ones = plants["firm"].to_numpy(), np.ones(len(plants))
    x, industry = plants["k"].to_numpy(), firm % 5

    def hidden(effects=(), size=ones, **columns):
        return set(carried({"l": plants["l"], **columns}, effects, firm, size, new_rules()))

    assert hidden(x=x, z=x + (firm < 3)) == {"x", "z"}
    assert hidden(x=np.where(firm == 7, 1e3, x)) == {"x"}
    assert hidden([industry], x=1.0 * ((industry == 1) | np.isin(firm, [0, 5, 10, 15]))) == {"x"}
    assert hidden([firm, industry * 9000 + plants["year"]], x=x * (firm < 6) + firm) == {"x"}
    plants.loc[(plants["a"] == 0) & (firm >= 48), "b"] = 1
    cells = {"a": plants["a"], "b": plants["b"], "ab": plants.eval("a * b")}
    assert not hidden(**cells)
    assert hidden(size=np.where(firm == 0, 100, 1), **cells) == set(cells)


def test_a_second_table_is_held_against_the_first(plants):
    plants["staff"] = plants["wages"].mask((plants["firm"] == 7) & (plants["year"] == 2002))
    plants["region"] = np.where(plants["firm"] == 0, 1, plants["a"])
    fit = OLS.fit(panel_of(plants))

    def second(first, then, result=fit):
        with jp.Disclosure():
            assert jp.aggregate_markups(fit, **MARKUPS | first)["mean"].notna().all()
            means = jp.aggregate_markups(result, **MARKUPS | then)["mean"]
        return list(means.index[means.isna()])

    assert second({}, {}) == second({"by": "a"}, {"by": "b"}) == second({}, {"trim": 0.05}) == []
    assert second({}, {"expenditure": "staff"}) == [2002, "all"]
    assert len(second({}, {}, OLS.fit(panel_of(plants.query("firm != 7"))))) == 7
    assert len(second({"by": "a"}, {"by": "region"})) == 14
    assert second({}, {"trim": 0.01})[:6] == second({}, {"winsorize": 0.01})[:6] != []
    assert len(second({"trim": 0.05}, {"winsorize": 0.05})) == 7
    with jp.Disclosure():
        assert len(fit.tidy()) == 3
        assert OLS.fit(panel_of(plants.query("firm != 7"))).tidy().empty
        assert len(OLS.fit(panel_of(plants.query("firm > 20"))).tidy()) == 3


@pytest.mark.parametrize("seed", range(30))
def test_no_few_firms_can_be_solved_for_from_any_lines_that_are_admitted(seed):
    rng, rules = np.random.default_rng(seed), new_rules()
    counts = rng.choice([1, 3, 6, 20, 30], 7)
    part = np.repeat(np.arange(7), counts)
    rows = ledger.Rows(*[ledger._hashed(np.arange(len(part)))] * 2, np.ones(len(part)))
    lines = rng.random((9, 7)) < 0.5
    allowed = np.concatenate(
        [
            ledger.admitted(rules, "x", [[rows.at(line[part])] for line in table])
            for table in np.split(lines, 3)
        ]
    )
    known = lines[allowed] * 1.0
    assert allowed.any()
    for few in (list(each) for n in (1, 2, 3) for each in combinations(range(7), n)):
        if counts[few].sum() < 10:  # no combination vanishes on all the other parts
            assert np.linalg.matrix_rank(np.delete(known, few, 1)) == np.linalg.matrix_rank(known)


def test_a_mean_that_one_firm_makes_is_left_out(plants):
    plants.loc[(plants["firm"] == 7) & (plants["year"] == 2002), "wages"] /= 1e4
    with jp.Disclosure():
        means = jp.aggregate_markups(OLS.fit(panel_of(plants)), **MARKUPS)["mean"]
    assert np.isnan(means[2002])
    assert means.notna().sum() >= 4


def test_the_mode_changes_no_value(plants):
    plants["sector"] = np.where(plants["firm"] < 4, "tiny", plants["a"].astype(str))
    boot = OLS.fit(panel_of(plants)).bootstrap(20)
    boots = OLS.fit(panel_of(plants), by="sector").bootstrap(20)
    for ask in (
        lambda: jp.aggregate_markups(boot, **MARKUPS, trim=0.01, measures=["mean", "p90"]).tidy(),
        lambda: jp.aggregate_markups(boots, **MARKUPS).tidy(),
        lambda: jp.dispersion(boot).tidy(),
        lambda: jp.table(boots).estimates,
        lambda: boots.apply(lambda p: {"mean": p["l"].mean(), "one": p.loc["1", "l"]}).tidy(),
    ):
        outside = ask()
        with jp.Disclosure():
            inside = ask()
        assert 0 < inside.count().sum() < outside.count().sum()
        expected = outside.loc[inside.index, inside.columns].where(inside.notna())
        pd.testing.assert_frame_equal(inside, expected)
