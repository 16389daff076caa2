"""The forms that an accelerator gets, run on this CPU."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import jax
import numpy as np
import pytest

import jaxprod as jp
from jaxprod.compiling import cache
from jaxprod.compiling.executable import Executable
from jaxprod.numerics import backend
from tests.estimators import test_properties as properties
from tests.support.economy import ALL_MODELS, frame_for, panel_of


@jax.jit
def marked(x):
    return x + backend.on_cpu()


def way(_, x):
    return marked(x)


@pytest.mark.costly
def test_the_device_that_will_run_the_work_decides_even_in_a_trace_that_jax_keeps():
    assert marked(0.0) == 1
    with backend.tracing_for(SimpleNamespace(platform="gpu")):
        assert marked(0.0) == 0
    with backend.accelerator_ways():
        assert float(cache.run(way, None, np.array(0.0))) == 0
    assert float(cache.run(way, None, np.array(0.0))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["acf", "bb"])
def test_they_give_the_same_fits_and_draws_and_lower_for_cuda(name):
    def numbers():
        fit = ALL_MODELS[name].fit(panel_of(frame_for(name)))
        return np.vstack([fit.params, fit.std_errors, fit.bootstrap(8, batch_size=8).draws])

    with backend.accelerator_ways(), jax.enable_x64(True):
        theirs = numbers()
        properties.test_every_program_lowers_for_cuda_without_a_host_callback(name)
    np.testing.assert_allclose(theirs, numbers(), atol=1e-9)


@pytest.mark.slow
def test_they_give_the_same_study():
    model = jp.ACF(output="y", free="l", state="k", proxy="m", degree=1, markov_degree=1)

    def draws():
        study = jp.monte_carlo(jp.dgp.ACF2015(firms=100, periods=5), {"acf": model}, 4)
        return study.draws[["estimate", "std_error"]]

    with backend.accelerator_ways():
        theirs = draws()
    np.testing.assert_allclose(theirs, draws(), atol=1e-8)


@pytest.mark.slow
def test_bounded_draws_are_solved_side_by_side_and_are_the_same():
    options = {"degree": 1, "markov_degree": 1, "bounds": {"k": (0, 0.34)}}
    fit = replace(ALL_MODELS["lp"], **options).fit(panel_of(frame_for("lp")))
    expected, compile_it, texts = fit.bootstrap(37), Executable.compile, []

    def noted(lowered, options):
        texts.append((compiled := compile_it(lowered, options)).code.as_text())
        return compiled

    with backend.accelerator_ways(), patch.object(Executable, "compile", staticmethod(noted)):
        theirs = fit.bootstrap(37, batch_size=37)
    assert set(expected.status) == {"converged", "at_bound"}
    assert theirs.status.equals(expected.status)
    np.testing.assert_allclose(theirs.draws, expected.draws, atol=1e-8)
    assert texts
    loops = [e for text in texts for e in text.splitlines() if '"known_trip_count":{"n":"37"' in e]
    assert all('/scatter"' in each for each in loops)  # which a CPU's compiler may make a loop
