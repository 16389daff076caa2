"""Several solutions, and the options that steer the solver."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

import jaxprod as jp
from tests.support.economy import MODELS, panel_of, simulate
from tests.support.plain import PlainProxy

ACF, LP = MODELS["acf"], MODELS["lp"]
# When labour responds strongly, these coefficients turn "productivity" into the wage shock,
# which is Markov too, but less persistent.
FALSE_ROOT = [0.6 + 1 / 3, 0.3 - 0.1]


def two_root_panel(seed=0):
    return panel_of(simulate(4000, seed, labour_response=3))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_of_two_admissible_roots_the_true_one_is_chosen(seed):
    panel = two_root_panel(seed)
    fit = ACF.fit(panel)
    first, second = fit.solutions.iloc[0], fit.solutions.iloc[1]
    np.testing.assert_allclose(fit.params, [0.6, 0.3], atol=0.04)
    np.testing.assert_allclose(second[["l", "k"]].astype(float), FALSE_ROOT, atol=0.04)
    assert (second["status"], second["admissible"]) == ("converged", True)
    omega = jp.Panel(panel.frame.assign(w=fit.productivity(False)), firm="firm", time="year")
    assert first["persistence"] == pytest.approx(omega.variable("w").corr(omega.variable("L.w")))
    assert "a free input falls" in " ".join(fit.notes)


@pytest.mark.slow
def test_select_and_start_reach_the_other_root_and_the_draws_follow():
    fit = ACF.fit(two_root_panel())
    other = fit.select(1)
    assert other.solutions["selected"].tolist()[:2] == [False, True]
    assert "solution 1" in other.summary()
    np.testing.assert_allclose(other.select(0).params, fit.params)
    for each in (fit, other):
        assert (np.abs(each.bootstrap(200).draws - each.params) < 0.1).all(axis=None)

    with pytest.warns(jp.IdentificationWarning, match="false root"):
        started = replace(ACF, start={"l": 0.95, "k": 0.15}).fit(fit.panel)
    np.testing.assert_allclose(started.tidy(), other.tidy(), atol=1e-7)
    assert "given start" in started.summary()
    with pytest.raises(jp.OptionError, match="from 0 to 0"):
        started.select(1)


def test_least_squares_takes_the_lowest_of_its_minima():
    # Capital that its own lag predicts gives the sum of squares a second minimum.
    frame = simulate()
    growth = 1 + 0.03 * (frame["year"] - 2000)
    frame["k"] = frame.groupby("firm")["k"].transform("first") * growth
    frame["m"] = frame["omega"] + frame["k"]
    frame["y"] = 0.6 * frame["l"] + 0.3 * frame["k"] + frame["omega"] + frame["noise"]
    fit, plain = LP.fit(panel_of(frame)), PlainProxy(frame, LP)
    grid = np.linspace(-3, 4, 701)
    squares = np.array([plain.criterion([0, k]) for k in grid])
    minima = grid[1:-1][(squares[1:-1] < squares[:-2]) & (squares[1:-1] < squares[2:])]
    np.testing.assert_allclose(np.sort(fit.solutions["k"]), minima, atol=0.01)
    assert len(minima) > 1
    assert fit.params["k"] == pytest.approx(grid[squares.argmin()], abs=0.01)
    assert "lowest criterion" in " ".join(fit.notes)


@pytest.mark.slow
def test_group_dummies_as_controls_are_not_sent_to_a_remote_minimum():
    frame = simulate(1000)
    group, effects = np.random.default_rng(0).integers(0, 16, 1000)[frame["firm"]], {}
    for number in range(1, 16):
        frame[f"d{number}"], effects[f"d{number}"] = group == number, 0.02 * number
    frame["y"] += 0.02 * group
    frame["m"] += 1.2 * 0.02 * group
    fit = replace(LP, controls=list(effects)).fit(panel_of(frame))
    np.testing.assert_allclose(fit.params, [0.6, 0.3, *effects.values()], atol=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At the estimate an input produces nothing")
def test_a_minimum_that_is_no_root_is_never_passed_off_as_converged(snmesp):
    fit = jp.ACF(output="y", free="n", state="k", proxy="i").fit(snmesp)
    number = fit.solutions["status"].tolist().index("no_root")
    with pytest.warns(jp.ConvergenceWarning, match="no root"):
        other = fit.select(number)
    assert (other.converged, other.status) == (False, "no_root")
    assert "did not converge" in other.summary()


@pytest.mark.parametrize(
    "model", [pytest.param(LP, marks=pytest.mark.slow), ACF], ids=["lp", "acf"]
)
@pytest.mark.slow
def test_jaxopt_on_the_rows_agrees_with_newton_on_the_sums(frame, model):
    ours = model.fit(panel_of(frame))
    theirs = replace(model, solver="jaxopt").fit(panel_of(frame))
    np.testing.assert_allclose(theirs.tidy(), ours.tidy(), atol=1e-6)
    draws = [fit.bootstrap(20, batch_size=20).draws for fit in (ours, theirs)]
    np.testing.assert_allclose(*draws, atol=1e-7)


@pytest.mark.slow
def test_bounds_bind_only_when_they_should(frame, acf_fit):
    limit = round(acf_fit.params["k"], 2) + 0.02
    model = replace(ACF, bounds={"l": (0, 1), "k": (limit, None)})
    with pytest.warns(jp.BoundWarning, match="'k' lies on its bound"):
        fit = model.fit(panel_of(frame))
    plain = PlainProxy(frame, ACF)
    expected = minimize(
        plain.criterion, [0.6, 0.4], bounds=[(0, 1), (limit, None)], jac="3-point", tol=1e-14
    )
    np.testing.assert_allclose(fit.params, expected.x, atol=1e-6)
    assert fit.params["k"] == limit
    assert fit.std_errors.isna().tolist() == [False, True]
    assert fit.delta_method(lambda p: [p["l"], p.sum()])["std_error"].isna().tolist() == [0, 1]

    boot = fit.bootstrap(100)
    assert set(boot.status) == {"at_bound", "converged"}
    assert ((boot.draws["k"] == limit) == (boot.status == "at_bound")).all()

    inside = frame.assign(y=frame["y"] + 0.1 * frame["k"])
    np.testing.assert_allclose(
        model.fit(panel_of(inside)).params, acf_fit.params + np.array([0, 0.1]), atol=1e-8
    )
