"""Which solution is the estimate, and when the fit warns."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import chdtrc

import jaxprod as jp
from benchmarks import roots
from tests.support.economy import MODELS, ROLES, panel_of, simulate
from tests.support.plain_moments import moments_and_variance

ACF = MODELS["acf"]
PERSISTENT_WAGE = jp.dgp.LabourFrictions(firms=400, periods=8, rho=0.3, wage_rho=0.7)
# Labour is chosen early, so it rises with the innovation at both roots.
TWO_ROOTS = replace(PERSISTENT_WAGE, rho=0.5, unseen=0.5)


def test_a_persistent_wage_does_not_mislead_the_screens():
    panel = PERSISTENT_WAGE.sample(seed=2)
    fit = ACF.fit(panel)
    assert roots.most_persistent(fit)[["l", "k"]].tolist() == pytest.approx([1, 0], abs=0.05)
    assert fit.params.tolist() == pytest.approx([0.6, 0.35], abs=0.06)
    table = fit.solutions
    assert table["verdict"].tolist()[:2] == ["chosen", "wrong sign"]
    assert table["sign_z"][1] < -3 < table["sign_z"][0]
    assert table["persistence"][1] > table["persistence"][0]
    assert "at solution 1 a free input falls when productivity rises" in fit.notes[0]


@pytest.mark.slow
def test_an_elasticity_that_is_truly_zero_may_come_out_negative():
    model, design = (
        replace(ACF, state=["k", "age"]),
        replace(PERSISTENT_WAGE, wage_rho=0.0, rho=0.7),
    )
    fits = [model.fit(design.sample(seed)) for seed in range(4)]
    assert min(fit.params["age"] for fit in fits) < 0
    assert [fit.params["l"] for fit in fits] == pytest.approx([0.6] * 4, abs=0.06)


@pytest.mark.costly
def test_a_noisy_proxy_does_not_hand_the_choice_to_a_root_that_is_mere_noise():
    fit = ACF.fit(jp.dgp.ACF2015(firms=400, measurement_error=0.5).sample())
    assert fit.params["l"] == pytest.approx(0.63, abs=0.05)
    chosen, false = fit.solutions.iloc[0], fit.solutions.iloc[1]
    assert false["verdict"] == "mere noise"
    assert false["spare_pvalue"] > 0.001 > chosen["spare_pvalue"]


def test_rivals_are_printed_side_by_side_and_select_takes_either():
    with pytest.warns(jp.IdentificationWarning, match="pass every screen") as seen:
        fit = ACF.fit(TWO_ROOTS.sample(seed=3))
    assert fit.solutions["verdict"][1] == "rival"
    assert seen[0].filename == __file__
    for number, row in fit.solutions.head(2).iterrows():
        line = f"solution {number}: l = {row['l']:.3f}, k = {row['k']:.3f}"
        assert line in str(seen[0].message)
        assert f"\n  {line}" in fit.summary()
    assert fit.select(1).params["l"] == pytest.approx(fit.solutions["l"][1])


@pytest.mark.slow
def test_a_price_as_an_instrument_separates_rivals_as_the_warning_says():
    fit = replace(ACF, instruments="w").fit(TWO_ROOTS.sample(seed=3))
    assert fit.params.tolist() == pytest.approx([0.6, 0.35], abs=0.04)


def test_no_plausible_candidate_is_a_warning():
    frame = simulate()
    with pytest.warns(jp.IdentificationWarning, match="No candidate solution is plausible"):
        ACF.fit(panel_of(frame.assign(y=frame["y"] + 1.5 * frame["k"])))


def test_least_squares_keeps_its_lowest_minimum_and_warns_if_that_is_implausible():
    frame = simulate()
    with pytest.warns(jp.IdentificationWarning, match="outside -0.1 to 1.1"):
        fit = MODELS["lp"].fit(panel_of(frame.assign(y=frame["y"] + 1.5 * frame["k"])))
    assert fit.params["k"] == pytest.approx(MODELS["lp"].fit(panel_of(frame)).params["k"] + 1.5)
    assert fit.solutions["sign_z"].isna().all()


@pytest.mark.slow
def test_a_start_at_the_false_root_is_warned_of():
    with (
        pytest.warns(jp.IdentificationWarning, match="an input produces nothing"),
        pytest.warns(jp.IdentificationWarning, match="a free input falls"),
    ):
        fit = replace(ACF, start=[1, 0]).fit(PERSISTENT_WAGE.sample(seed=1))
    assert fit.params["l"] == pytest.approx(1, abs=0.05)


@pytest.mark.costly
def test_a_lone_root_that_the_data_hardly_place_is_warned_of():
    design = jp.dgp.LabourFrictions(firms=1000, periods=8, rho=0.8, wage_rho=0.7)
    with pytest.warns(jp.IdentificationWarning, match="almost nothing about the elasticity"):
        fit = ACF.fit(design.sample(1, 288))
    assert fit.params["l"] < 0.35


@pytest.mark.costly
def test_the_sign_and_the_s_statistic_are_those_of_a_plain_implementation():
    frame = simulate(60, 2)
    with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
        table = ACF.fit(panel_of(frame)).solutions
    for row in (table.iloc[0], table.query("status == 'no_root'").iloc[0]):
        values, variance = moments_and_variance(frame, ACF, row[["l", "k"]].to_numpy(float))
        statistic = values[:2] @ np.linalg.solve(variance[:2, :2], values[:2])
        assert row["sign_z"] == pytest.approx(values[2] / np.sqrt(variance[2, 2]), rel=1e-5)
        assert row["moments_pvalue"] == pytest.approx(chdtrc(2, statistic), rel=1e-4)


def test_units_row_order_and_labels_change_no_screen(frame):
    other = frame.assign(firm=-frame["firm"], y=frame["y"] + 3, k=frame["k"] - 2).sample(
        frac=1, random_state=0
    )
    tables = [ACF.fit(panel_of(each)).solutions for each in (frame, other)]
    columns = ["l", "k", "moments_pvalue", "sign_z", "spare_pvalue", "verdict"]
    pd.testing.assert_frame_equal(*(table[columns] for table in tables), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_spare_moments_that_reject_the_only_good_root_raise_no_alarm():
    model = replace(ACF, degree=1, markov_degree=1)
    fit = model.fit(jp.dgp.ACF2015(design=2, measurement_error=0.5).sample())
    assert fit.solutions["spare_pvalue"][0] < 0.001
    assert fit.params["l"] == pytest.approx(0.6, abs=0.06)


@pytest.mark.costly
def test_a_panel_without_second_lags_is_screened():
    panel = replace(PERSISTENT_WAGE, firms=2000, periods=2).sample(seed=1)
    fit = ACF.fit(panel)
    assert fit.params["l"] == pytest.approx(0.6, abs=0.1)
    assert 0 < fit.solutions["spare_pvalue"][0] < 1


@pytest.mark.slow
def test_the_pure_estimate_chooses_as_the_fit_does(x64):
    panel = PERSISTENT_WAGE.sample(seed=1)
    fit = ACF.fit(panel)
    sample = fit._selection.sample
    pure = jax.jit(lambda s: ACF.estimate(ACF.prepare(s), jnp.ones(s.nfirms)).params)(sample)
    np.testing.assert_allclose(pure, fit.params, atol=1e-8)


@pytest.mark.slow
def test_a_study_chooses_and_warns_as_each_fit_does():
    design = replace(TWO_ROOTS, firms=200)
    study = jp.monte_carlo(design, {"acf": ACF}, 10, seed=2, grid={"unseen": [0.0, 0.5]})
    draws = study.draws.query("parameter == 'l'")
    for row in draws.itertuples():
        fit, warned = roots.fitted(
            ACF, replace(design, unseen=row.unseen).sample(2, row.replication)
        )
        assert (row.estimate, row.warned) == (pytest.approx(fit.params["l"], abs=1e-6), warned)
    assert 0 < draws["warned"].mean() < 1
    shares = study.summary()["warned"].xs("l", level="parameter")
    assert shares.tolist() == draws.groupby("unseen")["warned"].mean().tolist()


@pytest.mark.costly
def test_draws_that_slide_to_another_solution_are_counted(tmp_path):
    with pytest.warns(jp.IdentificationWarning):
        fit = ACF.fit(TWO_ROOTS.sample(seed=3))
    boot = fit.bootstrap(200, store=tmp_path)
    gaps = boot.draws.to_numpy()[:, None] - fit.solutions[["l", "k"]].to_numpy()
    elsewhere = np.linalg.norm(gaps, axis=2).argmin(axis=1) != 0
    assert 0 < elsewhere.sum() < 100
    for each in (boot, jp.load(tmp_path), boot.apply(lambda p: p["l"] + p["k"])):
        assert each.slid.tolist() == elsewhere.tolist()
        assert any(note.startswith(f"{elsewhere.sum()} slid") for note in each.notes)
    steady = ACF.fit(PERSISTENT_WAGE.sample(seed=1)).bootstrap(200)
    assert not steady.slid.any()
    assert steady.draws["l"].max() < 0.8


def test_a_saved_fit_keeps_its_screens(tmp_path):
    fit = ACF.fit(PERSISTENT_WAGE.sample(seed=1))
    fit.save(tmp_path / "fit.npz")
    loaded = jp.load(tmp_path / "fit.npz")
    assert (loaded.model, loaded.notes) == (ACF, fit.notes)
    pd.testing.assert_frame_equal(loaded.solutions, fit.solutions)


PRICES = jp.dgp.Research(firms=1000, periods=8, rho=0.4, price_rho=0.9, research_effect=0)
RESEARCH = {"output": "y", "free": ["l", "m"], "state": "k", "prices": ["w", "p"], "research": "rd"}
LARGE = replace(PERSISTENT_WAGE, firms=1000)
MISLED = {
    "translog": (replace(ACF, technology="translog", degree=2, markov_degree=1), LARGE),
    "instruments": (replace(ACF, instruments="L.k"), LARGE),
    "quasi": (jp.QuasiDifferencedGMM(**ROLES, steps=2, collapse=True), LARGE),
    "dj": (jp.DoraszelskiJaumandreu(**RESEARCH, markov_degree=1), PRICES),
    "knowledge": (jp.KnowledgeCapital(**RESEARCH, markov_degree=1), PRICES),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISLED)
def test_other_estimators_that_persistence_misleads_are_right_or_warn(name):
    model, design = MISLED[name]

    def false(params):
        return max(abs(params[each] - design.truth[each]) for each in model.input_names()) > 0.2

    fits = [roots.fitted(model, design.sample(seed)) for seed in range(8)]
    now = [(false(fit.params), warned) for fit, warned in fits]
    assert any(false(roots.most_persistent(fit)) for fit, _ in fits)
    assert (True, False) not in now
    assert now.count((False, False)) >= 5
