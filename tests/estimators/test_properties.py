"""What must hold for every estimator."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.methods import built_in
from jaxprod.data.samples.selection import select
from jaxprod.engine import programs
from jaxprod.engine.solving import on_sums, padded, rows_for, solve_data
from jaxprod.parts.last_stage.evaluation import Evaluated
from tests.support import newer
from tests.support.economy import (
    ALL_MODELS,
    STAGED_MODELS,
    counts_that_keep_the_shape,
    duplicate_firms,
    frame_for,
    in_other_units,
    panel_of,
)
from tests.support.lowering import assert_lowers_for_cuda

# In panels this small, the translog and the differenced Cobb-Douglas have rival roots.
pytestmark = pytest.mark.filterwarnings("ignore:. solutions pass every screen")

# Each model takes seconds to compile, so the quick run has those that are most used.
SLOW = ("re", "fd", "ols-ar1", "co", "bc", "iv-gmm", "quasi", *STAGED_MODELS.keys() - {"kg"})
SLOW += (
    "ces-levels",
    "differenced-cd",
    "entry-cost",
    "cost-ii",
    "cost-iv",
    "greenstreet",
    "growth",
    "interactive",
    "lp-shifted",
    "acf-shifted",
)
# Their draws recentre the moments, which a refit does not.
OVERIDENTIFIED = ("wooldridge", "cost-share", "dj", "knowledge")


def each_of(names):
    marks = dict.fromkeys(SLOW, pytest.mark.slow)
    marks |= dict.fromkeys(("ols-shifted", "ces", "kmenta", "kg", "op"), pytest.mark.costly)
    marked = [pytest.param(name, marks=marks.get(name, ())) for name in names]
    return pytest.mark.parametrize("name", marked)


every_model = each_of(ALL_MODELS)
with_time_effects = each_of(
    name for name, model in ALL_MODELS.items() if getattr(model, "time_effects", False)
)


def fit_of(name, frame):
    return ALL_MODELS[name].fit(panel_of(frame))


def unit_free_frame(name):
    """xtabond2 puts 0 for a missing instrument, so units matter unless no firm has a gap."""
    frame = frame_for(name)
    return frame[frame["firm"] % 4 == 0] if name == "bb" else frame


def slopes(fit):
    levels = ["const", "fixed: const", "variance: noise"]
    return fit.tidy().drop(levels, errors="ignore")[["estimate", "std_error"]]


def by_row(fit):
    return (
        fit.measures() if isinstance(fit.model, jp.TranslogCost) else fit.productivity().to_frame()
    )


@pytest.mark.costly
@every_model
def test_row_order_and_an_empty_row_change_nothing(name):
    frame = frame_for(name)
    shuffled = frame.reindex(range(len(frame) + 1)).sample(frac=1, random_state=0)
    fit, other = fit_of(name, frame), fit_of(name, shuffled)
    pd.testing.assert_frame_equal(fit.tidy(), other.tidy(), check_exact=True)
    assert other.sample.loc["missing firm or year", "lost"] == 1
    if name != "growth":
        assert by_row(other).index.equals(shuffled.index)
        pd.testing.assert_frame_equal(by_row(other).dropna().sort_index(), by_row(fit).dropna())


@every_model
def test_relabelled_firms_and_shifted_years_change_nothing(name):
    frame = frame_for(name)
    labels = np.array([f"plant {n}" for n in np.random.default_rng(0).permutation(200)])
    other = frame.assign(firm=labels[frame["firm"]], year=frame["year"] - 3000.0)
    np.testing.assert_allclose(slopes(fit_of(name, other)), slopes(fit_of(name, frame)), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.* should be in logs")  # a proxy may be on any scale
@every_model
def test_units_change_nothing(name):
    frame = unit_free_frame(name)
    rescaled = slopes(fit_of(name, in_other_units(name, frame)))
    rescaled.loc[rescaled.index == "c"] *= 1e6
    np.testing.assert_allclose(rescaled, slopes(fit_of(name, frame)), atol=1e-8)


ROLES = {"output": "y", "free": "l", "state": "k"}
# With `centre`, GMM is free of units in an unbalanced panel too.
FURTHER_MODELS = {
    "ab": jp.ArellanoBond(**ROLES),
    "bb": jp.BlundellBond(**ROLES),
    "gmm": jp.DynamicGMM(output="y", regressors=["L.y", "l"], gmm={"y": [2, 3]}, centre=True),
    "rts": jp.ReturnsToScale(output="D.y", input="D.l", instruments="D.w"),
}


def test_these_properties_cover_every_estimator():
    covered = {type(model) for model in (*ALL_MODELS.values(), *FURTHER_MODELS.values())}
    covered |= {type(model) for model in newer.MODELS.values()}  # see newer/test_every_method.py
    assert covered == set(built_in().values())


@pytest.mark.costly
@pytest.mark.parametrize("model", FURTHER_MODELS.values(), ids=FURTHER_MODELS)
def test_order_labels_units_years_and_an_empty_row_at_once(model):
    frame, rng = frame_for("ols"), np.random.default_rng(0)
    labels = np.array([f"plant {n}" for n in rng.permutation(200)])
    other = in_other_units("ols", frame).assign(firm=labels[frame["firm"]], year=frame["year"] - 9)
    other = other.reindex(range(len(frame) + 1)).sample(frac=1, random_state=0)
    one, two = (slopes(model.fit(panel_of(each))) for each in (frame, other))
    np.testing.assert_allclose(one, two, atol=1e-8)


@with_time_effects
def test_time_effects_absorb_any_yearly_deflator(name):
    frame = unit_free_frame(name)
    other = frame.assign(y=frame["y"] + 3 * np.sin(frame["year"]))
    one, two = (
        slopes(fit_of(name, f)).drop("neutral_growth", errors="ignore") for f in (other, frame)
    )
    np.testing.assert_allclose(one, two, atol=1e-8)


@pytest.mark.filterwarnings("ignore:None of the solutions")  # copies inflate Hansen's statistic
@pytest.mark.filterwarnings("ignore:The coefficient of 'noise_sd'")  # one draw ends on its bound
@each_of(name for name in ALL_MODELS if name not in OVERIDENTIFIED)
def test_a_weighted_draw_is_a_refit_on_duplicated_firms(name):
    frame = frame_for(name)
    counts = np.array([counts_that_keep_the_shape(200, seed) for seed in range(4)])
    model = ALL_MODELS[name]
    fit = (replace(model, recentre=False) if hasattr(model, "recentre") else model).fit(
        panel_of(frame)
    )
    draws = fit.bootstrap(weights=counts).draws
    refits = [fit_of(name, duplicate_firms(frame, each)).params for each in counts]
    np.testing.assert_allclose(draws, refits, rtol=0, atol=1e-9)
    assert (np.abs(draws - fit.params) > 1e-6).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wooldridge", "cost-share"])
def test_a_draw_recentres_overidentified_moments(name):
    """The sample then meets the moments exactly, so the first step of its own draw does too."""
    fit = fit_of(name, frame_for(name))
    model, solution = fit.model, fit._inference.estimate.solution

    @jax.jit
    def first_step(data):
        stage = Evaluated.plainly(model._last_stage(data.own, jnp.ones(200)))
        end = model._solver._descend(stage, stage.plain_weighting(), data.offset, solution)
        return model._solver._reported(stage, end)[0].params

    with jax.enable_x64(True):
        data = jax.jit(model.prepare)(fit._selection.sample)
        centred = jax.jit(partial(programs.prepare_draws, model))(data, solution)
        recentred, raw = jax.device_get((first_step(centred), first_step(data)))
    np.testing.assert_allclose(recentred, fit.params, atol=1e-8)
    assert np.abs(raw - fit.params).max() > 1e-4
    ratio = fit.bootstrap(400).std_errors / fit.std_errors
    assert ratio.between(0.8, 1.3).all(), ratio


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["ols-shifted", "acf-shifted"])
def test_the_pure_function_ignores_masked_rows(name):
    frame, model = frame_for(name), ALL_MODELS[name]
    dropped = np.random.default_rng(0).random(len(frame)) < 0.1
    corrupted = frame.assign(y=frame["y"] + 50 * dropped, k=frame["k"] - 9 * dropped)
    sample = replace(select(panel_of(corrupted), model.roles()).sample, mask=~dropped)
    estimate = jax.jit(lambda each: model.estimate(model.prepare(each), jnp.ones(200)))(sample)
    np.testing.assert_allclose(estimate.params, fit_of(name, frame[~dropped]).params, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@every_model
def test_every_program_lowers_for_cuda_without_a_host_callback(name):
    model, steps = ALL_MODELS[name], np.int64(10)
    sample = padded(model, rows_for(model, panel_of(frame_for(name))).sample)

    def lowered(program, model, *arguments):
        return assert_lowers_for_cuda(jax.jit(partial(program, model)), *arguments)

    data = lowered(programs.prepare, model, sample)
    solution = solve_data(model, sample, data, run=lowered).inference.estimate.solution
    anchor = programs.Anchor(lowered(programs.prepare_draws, model, data, solution), solution)
    weights = np.ones((8, sample.nfirms))
    if on_sums(model):
        sums = lowered(programs.reduce_draws, model, anchor, weights)
        lowered(programs.solve_draws, model, None, sums, steps)
    else:
        lowered(programs.draw, model, anchor, weights, steps)
