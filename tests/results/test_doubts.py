"""A doubtful estimate is marked, with the reason, wherever it goes."""

import numpy as np
import pytest

import jaxprod as jp
from tests.support.doubtful import ACF, ROLES, panel_of, planted, quietly, sluggish
from tests.support.reference import reference_file

OLS = jp.OLS(**ROLES)
IDLE = "an input produces nothing"
MARKUP = {"input": "l", "expenditure": "wages", "revenue": "sales", "quantity": True}


@pytest.fixture(scope="module")
def fits():
    return quietly(OLS.fit, panel_of(planted([0.6, -0.08, 2.5])), by="industry")


def test_an_input_that_produces_nothing_warns_but_one_of_two_state_inputs_may():
    frame = planted([-0.08])
    with pytest.warns(jp.IdentificationWarning, match=r"produces nothing \(l = -0\.\d+\)"):
        fit = OLS.fit(panel_of(frame))
    assert fit.doubts == [IDLE]
    assert f"doubtful ({IDLE})" in repr(fit)
    assert f"doubtful ({IDLE})" in fit.summary().splitlines()[0]
    assert jp.OLS(output="y", state=["k", "l"]).fit(panel_of(frame)).doubts == []


@pytest.mark.slow
def test_an_admissible_root_beats_one_in_which_labour_produces_nothing():
    plants = jp.read_panel(reference_file("prodest.dta"), firm="id", time="year")
    roles = {"free": ["log_lab1", "log_lab2"], "state": "log_k", "proxy": "log_materials"}
    with pytest.warns(jp.IdentificationWarning, match="falls when productivity rises"):
        fit = jp.ACF(output="log_y", **roles).fit(plants)
    np.testing.assert_allclose(fit.params, [0.311, 0.618, 0.302], atol=1e-3)
    with pytest.warns(jp.IdentificationWarning, match="produces nothing.*log_lab1 = 0.311"):
        fit.select(1)


@pytest.mark.costly
def test_of_two_exact_roots_the_true_one_is_chosen_although_it_persists_less():
    hard = 0
    for seed in range(6):
        fit = quietly(ACF.fit, panel_of(sluggish(seed)))
        roots = fit.solutions.query("verdict in ['chosen', 'rival'] and status == 'converged'")
        false = roots[(roots["l"] - 0.6).abs() > 0.25]
        if len(false) < len(roots) and (false["persistence"] == roots["persistence"].max()).any():
            hard += 1
            assert abs(fit.params["l"] - 0.6) < 0.25
    assert hard >= 2


@pytest.mark.slow
def test_minima_near_an_exact_root_make_no_gross_output_fit_doubtful():
    frame = jp.read_panel(reference_file("colombia.csv"), firm="plant", time="year").frame
    panel = jp.Panel(frame.assign(part=frame["plant"] % 6), firm="plant", time="year")
    model = jp.GNR(output="y", state=["l", "k"], flexible="m", log_share="log_share")
    fits = quietly(model.fit, panel, by="part")
    assert sum((fit.solutions["verdict"] == "no root").any() for _, fit in fits.items()) >= 3
    assert fits.cells["doubtful"].sum() <= 1


def test_cells_tables_and_summaries_give_the_reason(fits):
    assert fits.cells["doubtful"].tolist() == [False, True, True]
    assert fits.doubts == [f"{IDLE} in 1 of 3 cells", "implausible in 1 of 3 cells"]
    boot = fits.bootstrap(20)
    for result in (fits, boot):
        assert result.tidy()["doubts"].xs("l", level=-1).tolist() == ["", IDLE, "implausible"]
        table = jp.table(result)
        assert table.counts.loc["status"].iloc[1] == f"doubtful ({IDLE})"
        for words in (table.to_text(), table.to_latex(), table.to_html(), table.to_markdown()):
            assert words.count("doubtful") == 3
            assert IDLE in words
        assert IDLE in result.summary()
    assert "doubtful" not in jp.table(fits[0]).to_text()
    assert IDLE in jp.table({"a": fits[0], "b": boot[1]}).to_text()


@pytest.mark.parametrize(
    "analysis",
    [
        lambda result: jp.regress_productivity(result, "large"),
        lambda result: jp.decompose(result, "olley-pakes", log_size="log(sales)"),
        jp.dispersion,
    ],
)
def test_what_is_computed_from_it_warns_and_keeps_the_reason(fits, analysis):
    for fit in (fits, fits[1]):
        with pytest.warns(jp.DoubtWarning, match=IDLE):
            assert analysis(fit).attrs["doubts"] == fit.doubts
        with pytest.warns(jp.DoubtWarning, match=IDLE):
            figures = analysis(fit.bootstrap(10))
        for each in (figures, figures.apply(lambda p: p.iloc[0])):
            assert each.doubts == fit.doubts
            assert IDLE in " ".join(each.notes)
            assert IDLE in jp.table({"a": each}).to_text()
    assert "doubts" not in analysis(fits[0]).attrs


def test_stored_draws_keep_it(fits, tmp_path):
    fits.bootstrap(10, store=tmp_path / "cells")
    fits[1].bootstrap(10, store=tmp_path / "one")
    assert jp.load(tmp_path / "cells").doubts == fits.doubts
    assert jp.load(tmp_path / "one").doubts == [IDLE]
    assert IDLE in jp.table(jp.load(tmp_path / "cells")).to_text()


def test_a_comparison_and_its_plots_are_marked(fits):
    result = quietly(jp.compare, {"OLS": OLS}, fits.panel, by="industry", draws=10)
    assert result.tidy()["doubts"].xs("l", level=-1).tolist() == ["", IDLE, "implausible"]
    assert result.regress("large")["doubts"].tolist() == ["", IDLE, "implausible"]
    assert IDLE in jp.table(result).to_text()
    series = quietly(jp.aggregate_markups, fits, **MARKUP)
    plots = jp.plots.coefficients(result), jp.plots.elasticities(fits), jp.plots.series(series)
    assert all("produces nothing" in " ".join(each.get_suptitle().split()) for each in plots)
    assert jp.plots.coefficients(fits[0]).get_suptitle() == ""


def test_a_table_counts_the_draws_that_failed_in_cells():
    frame = planted([0.6, 0.6])
    frame = frame[(frame["industry"] == 0) | (frame["firm"] < 10_003)]
    boot = quietly(quietly(OLS.fit, panel_of(frame), by="industry").bootstrap, 200)
    failed = int((boot.status == "converged").eq(False).sum().sum())
    slopes = quietly(jp.regress_productivity, boot, "large")
    assert jp.table({"a": slopes}).counts.loc["failed", "a"] == failed > 0
    assert f"{failed} failed in some cell" in slopes.notes[0]
