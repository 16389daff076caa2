"""An analysis gives the same draws in NumPy, on several threads, and compiled by JAX."""

import gc
import re
from unittest.mock import patch

import jax
import numpy as np
import pytest

import jaxprod as jp
from jaxprod.analysis.sources.row_values import FitValues
from jaxprod.compiling.executable import Executable
from jaxprod.data.panels.row_groups import Groups, Table
from jaxprod.engine.model import Dependence
from jaxprod.numerics import backend
from tests.support.economy import ALL_MODELS, frame_for, panel_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.JaxprodWarning")

MARKUPS = {"input": "m", "expenditure": "materials", "revenue": "revenue", "quantity": True}
MARKDOWNS = {"labor": "l", "flexible": "m", "labor_expenditure": "wage_bill"}
MARKDOWNS |= {"flexible_expenditure": "materials"}
COSTS = {"l": "wage_bill", "m": "materials"}
AMOUNTS = {"value_added": "revenue", "capital": "exp(k)", "wage_bill": "wage_bill"}
ANALYSES = {
    "markups": lambda e: jp.aggregate_markups(
        e, **MARKUPS, measures=["mean", "median", "harmonic", "p90"], trim=0.02
    ),
    "decomposition": lambda e: jp.decompose(e, "foster-haltiwanger-krizan"),
    "each row": lambda e: jp.markups(e, **MARKUPS, winsorize=0.05),
    "their change": lambda e: jp.decompose_markups(e, **MARKUPS, across="groups"),
    "markdowns": lambda e: jp.aggregate_markdowns(e, **MARKDOWNS),
    "Raval": lambda e: jp.raval_test(e, COSTS, revenue="revenue"),
    "Olley and Pakes": jp.decompose,
    "in levels": lambda e: jp.decompose(e, "melitz-polanec", log=False),
    "Petrin and Levinsohn": lambda e: jp.decompose(
        e, "petrin-levinsohn", revenue="revenue", expenditures=COSTS | {"k": "0.1 * exp(k)"}
    ),
    "dispersion": jp.dispersion,
    "misallocation": lambda e: jp.misallocation(e, **AMOUNTS, inputs=["k", "l"], trim=0.01),
    "R&D": lambda e: jp.research_premium(e, "research"),
    "regression": lambda e: jp.regress_productivity(e, "w", absorb="firm"),
}


@pytest.fixture(scope="module")
def boot():
    """Firms enter, leave and change sector."""
    frame = jp.dgp.Monopsony(firms=300, periods=4).sample().frame
    firm, late = frame["firm"], frame["time"] > 1
    frame = frame.assign(sector=(firm + (late & (firm % 11 == 0))) % 3, research=firm % 2)
    frame = frame[~(((firm % 5 == 0) & ~late) | ((firm % 7 == 0) & late))]
    model = jp.IV(output="y", free=["l", "m"], state="k", instruments=["w", "p"])
    return model.fit(jp.Panel(frame, firm="firm", time="time"), by="sector").bootstrap(11)


def figures(result):
    return result.draws if isinstance(result, jp.Bootstrap) else result


@pytest.mark.costly
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (number > 1))
        for number, name in enumerate(ANALYSES)
    ],
)
def test_an_accelerator_gives_the_same_draws_and_its_code_holds_no_data(boot, name, monkeypatch):
    expected, texts, compile_it = figures(ANALYSES[name](boot)), [], Executable.compile

    def noted(lowered, options):
        texts.append(lowered.as_text())
        return compile_it(lowered, options)

    monkeypatch.setenv("JAXPROD_NO_CACHE", "1")
    monkeypatch.setattr("jaxprod.analysis.sources.row_values._LARGEST_BATCH", 8)
    with backend.accelerator_ways(), patch.object(Executable, "compile", staticmethod(noted)):
        found = figures(ANALYSES[name](boot))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    assert any("_of_each" in each or "regressions" in each for each in texts)
    # A constant with an entry for each row would have thousands of characters.
    assert max(map(len, re.findall("dense<[^>]*>", "".join(texts)))) < 500


@pytest.mark.slow
@pytest.mark.parametrize("name", ["markups", "decomposition", "regression"])
def test_the_ways_of_a_large_panel_give_the_same_draws(boot, name, monkeypatch):
    expected = ANALYSES[name](boot).draws
    monkeypatch.setattr("jaxprod.replicate.threads._THREADED_ROWS", 0)
    monkeypatch.setattr("jaxprod.data.panels.row_groups._MANY_ROWS", 0)
    np.testing.assert_allclose(ANALYSES[name](boot).draws, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", ["markups", "decomposition"])
def test_no_rows_wait_for_the_garbage_collector(boot, name):
    """It seldom runs, and a million rows would pile up by the gigabyte."""

    def held():
        return sum(type(each) in (Groups, FitValues) for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = held()
        ANALYSES[name](boot)
        assert held() == before
    finally:
        gc.enable()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["acf", "translog", "fe"])
def test_what_a_model_says_of_its_rows_changes_no_draw(name, monkeypatch):
    model = ALL_MODELS[name]
    boot = model.fit(panel_of(frame_for(name))).bootstrap(4)

    def moments(rows):
        return rows.filter(regex="^(productivity|elasticity_)").pow(2).mean()

    kinds = [True, False][: 1 + (name != "fe")]
    quick = [boot.map(moments, residual=each).draws for each in kinds]
    monkeypatch.setattr(type(model), "_dependence", lambda *_: Dependence.ANY)
    for each, found in zip(kinds, quick, strict=True):
        np.testing.assert_allclose(found, boot.map(moments, residual=each).draws, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "by"),
    [
        ("translog", None),
        *((name, "part") for name in ("survival", "gnr")),
    ],
)
def test_draws_are_solved_again_only_if_they_come_from_a_store(name, by, tmp_path):
    frame = frame_for(name)
    panel = panel_of(frame.assign(part=frame["firm"] % 2))
    fit = ALL_MODELS[name].fit(panel, by=by)

    def moments(rows):
        return rows.filter(regex="^(productivity|elasticity_)").pow(2).mean()

    boot, stored = fit.bootstrap(4), fit.bootstrap(4, store=tmp_path / "draws")
    np.testing.assert_array_equal(boot.draws, jp.load(tmp_path / "draws").draws)
    with patch("jaxprod.engine.replay.Job", side_effect=AssertionError):
        kept = boot.map(moments).draws
    np.testing.assert_allclose(kept, stored.map(moments).draws, rtol=1e-9)


@pytest.mark.parametrize("traced", [False, True])
def test_a_table_has_the_quantiles_of_copied_rows(traced):
    def quantiles(weights, cell, values):
        table = Table(Groups(cell, 6, weights), 3, True)
        return table.quantiles(table.ranked(values), [0.1, 0.5, 1.0])

    compiled = jax.jit(quantiles)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        weights, cell = rng.poisson(seed / 10, 25), rng.integers(6, size=25)
        values = rng.normal(size=25).round(1)  # with ties
        with jax.enable_x64(True), np.errstate(invalid="ignore"):
            found = np.asarray((compiled if traced else quantiles)(1.0 * weights, cell, values))
        for group, period in np.ndindex(3, 4):
            own = ((cell // 3 == group) | (group == 2)) & ((cell % 3 == period) | (period == 3))
            copies = np.repeat(values, weights * own)
            expected = np.quantile(copies, [0.1, 0.5, 1.0]) if len(copies) else np.nan
            np.testing.assert_allclose(found[:, group, period], expected, atol=1e-12)
