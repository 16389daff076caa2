"""Programs are shared by panels of other sizes and by variables of other names."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from benchmarks.compilations import compilations
from benchmarks.industries import firm_counts, industry
from jaxprod.compiling import cache
from jaxprod.data.samples.padding import Ladder, Padding, Sizes, fewer_sizes, rung
from jaxprod.engine import drawing
from jaxprod.engine.solving import padded, rows_for
from tests.support.economy import (
    ALIKE,
    ALL_MODELS,
    MODELS,
    ROLES,
    frame_for,
    panel_of,
    simulate,
)
from tests.support.own_estimator import Mean

pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")


def renamed(model):
    def longer(names):
        return f"{names}_2" if isinstance(names, str) else [f"{name}_2" for name in names]

    roles = [each.name for each in fields(model) if "role" in each.metadata]
    return replace(model, **{role: longer(getattr(model, role)) for role in roles})


def with_longer_names(frame):
    return frame.add_suffix("_2").rename(columns={"firm_2": "firm", "year_2": "year"})


def use(model, frame):
    fit = model.fit(panel_of(frame))
    fit.bootstrap(3, seed=len(frame)).summary()
    fit.summary()
    with suppress(jp.OptionError):
        fit.productivity()
        fit.elasticities()
    return fit


@pytest.mark.costly
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[] if n in ("acf", "iv", "bb") else pytest.mark.slow)
        for n in ALL_MODELS
    ],
)
def test_other_names_and_fewer_rows_and_firms_compile_nothing(name, monkeypatch):
    model, frame = ALL_MODELS[name], frame_for(name)
    first = use(model, frame)
    monkeypatch.setenv("JAXPROD_NO_CACHE", "1")
    with compilations() as compiled:
        second = use(renamed(model), with_longer_names(frame.query("firm != 17").iloc[3:]))
    assert compiled == []
    assert second.nobs < first.nobs
    assert [each.replace("_2", "") for each in second.tests.index] == list(first.tests.index)


@pytest.mark.slow
def test_instruments_that_are_named_in_options_compile_nothing_and_keep_their_names(frame):
    def model(y, x):
        return jp.DynamicGMM(output=y, regressors=[f"L.{y}", x], gmm={y: [2, 3]}, iv=x)

    model("y", "l").fit(panel_of(frame))
    with compilations() as compiled:
        fit = model("m", "k").fit(panel_of(frame))
    assert compiled == []
    assert {"difference_hansen: gmm(m, 2:3)", "difference_hansen: iv(k)"} <= set(fit.tests.index)


@pytest.mark.costly
def test_what_follows_a_fit_compiles_nothing_for_another_panel(monkeypatch):
    def analyse(frame):
        frame = frame.assign(sales=np.exp(frame["y"]), wages=np.exp(frame["l"]))
        boot = MODELS["acf"].fit(panel_of(frame)).bootstrap(len(frame) // 100)
        jp.markups(boot, input="l", expenditure="wages", revenue="sales")
        jp.decompose(boot)
        jp.dispersion(boot)

    analyse(simulate())
    monkeypatch.setenv("JAXPROD_NO_CACHE", "1")
    with compilations() as compiled:
        analyse(simulate(83, seed=1).query("year < 2005"))
    assert compiled == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MODELS["acf"],
        MODELS["lp"],
        replace(MODELS["acf"], technology="translog"),
        replace(MODELS["acf"], shifters="w"),
    ],
    ids=["acf", "lp", "translog", "shifters"],
)
def test_the_search_and_the_solver_compile_once_whatever_the_size(model, monkeypatch):
    model.fit(panel_of(simulate())).bootstrap(3)
    monkeypatch.setenv("JAXPROD_NO_CACHE", "1")
    with compilations() as compiled:
        model.fit(panel_of(simulate(900))).bootstrap(3)
    assert {"reduce", "reduce_draws"} <= set(compiled)
    assert not {"search", "search_sums", "draw", "solve_draws"} & set(compiled)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("acf", 3), ("ols", 7), ("wooldridge", 6)])
def test_a_papers_industries_take_few_shapes(name, most):
    model, shapes = ALL_MODELS[name], set()
    for number, firms in enumerate(firm_counts()):
        sample = padded(model, rows_for(model, panel_of(industry(number, firms))).sample)
        shapes.add((sample.nfirms, len(sample.firm), len(sample.linked), sample.nperiods))
    assert len(shapes) <= most


def test_only_a_long_bootstrap_takes_sizes_of_its_own():
    model = ALL_MODELS["wooldridge"]
    sample = rows_for(model, panel_of(simulate(220))).sample
    rows = [len(padded(model, sample, draws).firm) for draws in (0, 1000, 10**5)]
    assert rows == [2040, 2040, 1144]


def test_cells_take_a_larger_size_only_where_that_adds_few_rows():
    small, middle, large = (Sizes(rows // 4, rows, rows) for rows in (1024, 2048, 2**15))
    assert fewer_sizes([large, small, middle, small]) == [large, middle, middle, middle]
    many, wide = [small] * 17 + [middle], [small._replace(firms=1024), middle]
    assert fewer_sizes(many) == many
    assert fewer_sizes(wide) == wide


@pytest.mark.costly
def test_cells_that_share_a_size_compile_once_and_change_no_result(monkeypatch):
    model, parts = jp.FixedEffects(**ROLES, controls="m**2"), [simulate(n) for n in (40, 100, 200)]
    cells = [e.assign(g=n, firm=e["firm"] + 200 * n) for n, e in enumerate(parts)]
    monkeypatch.setenv("JAXPROD_NO_CACHE", "1")
    with compilations() as compiled:
        fits = model.fit(panel_of(pd.concat(cells, ignore_index=True)), by="g")
        weights = np.random.default_rng(0).exponential(size=(3, 340))
        draws, productivity = fits.bootstrap(weights=weights).draws, fits.productivity()
    assert [compiled.count(each) for each in ("infer_found", "draw", "by_row")] == [1, 1, 1]
    alone = model.fit(panel_of(parts[0]))
    pd.testing.assert_frame_equal(fits[0].tidy(), alone.tidy(), rtol=1e-9)
    np.testing.assert_allclose(draws[0], alone.bootstrap(weights=weights[:, :40]).draws, 1e-9)
    np.testing.assert_allclose(productivity[: len(parts[0])], alone.productivity(), atol=1e-9)
    sample = fits[0]._selection.sample
    assert [padded(model, sample, draws).nfirms for draws in (1000, 1001)] == [256, 64]


def test_a_draw_that_passes_over_the_rows_has_few_of_them_added():
    model = ALL_MODELS["ols-ar1"]
    sample = rows_for(model, panel_of(simulate())).sample
    assert len(padded(model, sample).firm) < 2 * len(sample.firm)


@pytest.mark.costly
def test_a_search_on_the_rows_is_optimised_however_few_they_are(monkeypatch):
    efforts, real = {}, cache.run

    def run(function, *arguments, effort):
        efforts[function.__name__] = effort
        return real(function, *arguments, effort=effort)

    monkeypatch.setattr(cache, "run", run)
    MODELS["ols"].fit(panel_of(simulate()))
    assert (efforts["prepare"], efforts["search"]) == (cache.Effort.LEAST, cache.Effort.USUAL)


def test_a_rung_holds_its_size_and_wastes_no_more_than_a_step():
    for steps in (1, 2, 8, 16):
        for size in np.random.default_rng(steps).integers(256, 10**7, 200).tolist():
            room = rung(size, 256, steps)
            assert size <= room < size * (1 + 1 / steps)
            assert rung(room, 256, steps) == room


@pytest.mark.slow
@pytest.mark.parametrize("ladder", Ladder)
@pytest.mark.parametrize("firms", [4, 64, 512])
def test_padding_has_a_firm_and_a_row_of_its_own(ladder, firms):
    sample = rows_for(MODELS["ols"], panel_of(simulate(firms))).sample
    larger, rows = Padding(ladder).apply(sample, ()), len(sample.firm)
    assert len(larger.firm) > rows
    assert (larger.firm[rows:] >= firms).all()
    assert not larger.mask[rows:].any()
    assert (larger.linked[len(sample.linked) :] >= rows).all()
    np.testing.assert_array_equal(larger["output"][:rows], sample["output"])


@pytest.mark.costly
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n == "ols-shifted" else pytest.mark.slow) for n in ALL_MODELS],
)
@pytest.mark.further_cases(*ALIKE)
def test_padding_changes_no_estimate_error_test_or_draw(name):
    """On five years, one of them apart, so that periods are padded and a calendar is dropped."""
    model, frame = ALL_MODELS[name], frame_for(name).query("firm < 150")
    if name != "interactive":
        frame = frame.assign(year=frame["year"] + (frame["year"] == frame["year"].max()))
    own_class = type("Unpadded", (type(model),), {})
    unpadded = own_class(**{each.name: getattr(model, each.name) for each in fields(model)})
    fit, plain = model.fit(panel_of(frame)), unpadded.fit(panel_of(frame))
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy(), rtol=1e-6, atol=1e-8)
    pd.testing.assert_frame_equal(fit.tests, plain.tests, rtol=1e-6)
    assert fit.statistics == pytest.approx(plain.statistics, rel=1e-6, nan_ok=True)
    pd.testing.assert_frame_equal(fit.sample, plain.sample)
    draws = [each.bootstrap(4, weights="bayesian").draws for each in (fit, plain)]
    np.testing.assert_allclose(*draws, rtol=1e-6, atol=1e-8)


@pytest.mark.costly
def test_padding_changes_no_draw_under_the_other_way_to_make_random_bits(ols_fit):
    usual = ols_fit.bootstrap(3).draws
    with jax.threefry_partitionable(False):
        np.testing.assert_allclose(ols_fit.bootstrap(3).draws, usual, atol=1e-12)


@pytest.mark.slow
def test_a_huge_panel_prepares_its_draws_in_one_program_and_draws_the_same(acf_fit, monkeypatch):
    usual = acf_fit.bootstrap(3).draws
    monkeypatch.setattr(drawing, "_MANY_ROWS", 0)
    with compilations() as compiled:
        np.testing.assert_allclose(acf_fit.bootstrap(3).draws, usual, atol=1e-9)
    assert "prepare_for_draws" in compiled


@pytest.mark.costly
def test_a_users_estimator_sees_no_padding_unless_it_allows_it(frame):
    @dataclass(frozen=True, kw_only=True)
    class Counting(jp.ProductionEstimator):
        def estimate(self, sample, weights):
            return jp.Estimate(jnp.array([len(sample.firm), sample.nfirms]) + 0 * weights[0])

    class Padded(Mean):
        allows_padding = True

    assert Counting(**ROLES).fit(panel_of(frame)).params.tolist() == [1000, 200]
    Padded(of="y").fit(panel_of(frame))
    with compilations() as compiled:
        fit = Padded(of="k").fit(panel_of(frame.iloc[9:]))
    assert compiled == []
    pd.testing.assert_frame_equal(fit.tidy(), Mean(of="k").fit(fit.panel).tidy())
