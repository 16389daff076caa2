"""What XLA's GPU compiler makes of each family's programs. Run it with `make test-gpu`."""

import re
from functools import partial

import jax
import numpy as np
import pytest

import jaxprod as jp
from jaxprod.compiling import cache
from jaxprod.engine import drawing, programs
from jaxprod.engine.solving import padded, rows_for, solve_data
from jaxprod.montecarlo.program import StudyPlan
from jaxprod.montecarlo.run import work_of_study
from jaxprod.numerics import backend
from jaxprod.replicate.batches import compile_ahead
from tests.gpu.conftest import HAS_GPU
from tests.support.economy import ALL_MODELS, frame_for, panel_of

# One estimator for each folder of `jaxprod.estimators`, and for each way of a last stage.
FAMILIES = ("ols", "iv", "bb", "acf", "translog", "survival", "gnr", "dj", "ces", "cost-ii")
FAMILIES += ("interactive",)
# No other dimension has this length, so a loop with so many steps is one over the batch.
BATCH = 37
each_family = pytest.mark.parametrize("name", FAMILIES)


def text_of(program):
    return program._future.result().code.as_text()


def loops_over_the_batch(program):
    return re.findall(rf'known_trip_count":{{"n":"{BATCH}"', text_of(program))


def assert_suits_a_gpu(program):
    targets = re.findall(r'custom_call_target="([^"]+)"', text_of(program))
    assert not [each for each in targets if re.search("callback|lapack", each)]
    assert not loops_over_the_batch(program)


class Compiler(list):
    """It takes the place of running a program, and keeps what it compiled."""

    def __init__(self, device):
        self.device = device

    def __call__(self, function, static, *arguments):
        self.append(cache.program(function, static, *arguments, devices=[self.device]))
        self[-1].needs  # noqa: B018  (one at a time, to spare memory)
        return self[-1].results


def model_and_sample(name):
    model = ALL_MODELS[name]
    return model, padded(model, rows_for(model, panel_of(frame_for(name))).sample)


def test_the_check_finds_a_loop_over_the_batch(gpu):
    def in_turn(_, rows):
        return jax.lax.map(lambda row: row @ row.T, rows)

    assert loops_over_the_batch(cache.program(in_turn, None, np.ones((BATCH, 4, 4)), devices=[gpu]))


@each_family
def test_a_fit_and_its_draws(name, gpu):
    (model, sample), run = model_and_sample(name), Compiler(gpu)
    with cache.scope():
        solved = solve_data(model, sample, run(programs.prepare, model, sample), run=run)
        work = drawing._work(model, sample, solved.inference.estimate.solution, np.asarray, run)
        few = [each for each in compile_ahead(work, [gpu], BATCH) if each]
        for program in (*run, *(each.program for each in few)):
            assert_suits_a_gpu(program)

        # A batch that is too large is cut in proportion, which must not overshoot the memory.
        usual = next(filter(None, compile_ahead(work, [gpu])))
        estimate = usual.batch_bytes / usual.size * BATCH
        print(f"{usual.size} draws: {usual.program.needs.scratch_bytes:,} bytes of scratch memory")
        assert few[0].batch_bytes < 1.5 * estimate + 2**25


@each_family
def test_many_cells_at_once(name, gpu):
    (model, sample), compiler = model_and_sample(name), Compiler(gpu)
    batch = jax.tree.map(lambda each: np.stack([each] * BATCH), sample)

    def run(function, static, *arguments):
        return compiler(programs.for_each, (function, static), *arguments)

    with cache.scope():
        solve_data(model, batch, run(programs.prepare, model, batch), run=run, ahead=True)
    for program in compiler:
        assert_suits_a_gpu(program)


@pytest.mark.parametrize("bootstrap", [None, 20])
def test_a_study(gpu, bootstrap):
    protocol = StudyPlan((ALL_MODELS["acf"],), bootstrap, 0.95)
    with cache.scope():
        with backend.tracing_for(gpu):
            work = work_of_study(protocol, jp.dgp.ACF2015(firms=200), 0)
        for each in compile_ahead(work, [gpu], BATCH):
            assert_suits_a_gpu(each.program)


def on_both(gpu, numbers):
    results = []
    for device in (gpu, jax.local_devices(backend="cpu")[0]):
        with jax.default_device(device):
            results.append(numbers())
    np.testing.assert_allclose(*results, rtol=1e-6, atol=1e-8)


@pytest.mark.skipif(not HAS_GPU, reason="there is no GPU to run on")
@each_family
def test_a_gpu_gives_the_fit_and_the_draws_of_a_cpu(name, gpu):
    def numbers():
        fit = ALL_MODELS[name].fit(panel_of(frame_for(name)))
        return np.vstack([fit.params, fit.std_errors, fit.bootstrap(8).draws])

    on_both(gpu, numbers)


@pytest.mark.skipif(not HAS_GPU, reason="there is no GPU to run on")
def test_a_gpu_gives_the_study_of_a_cpu(gpu):
    study = partial(jp.monte_carlo, jp.dgp.ACF2015(firms=200), {"acf": ALL_MODELS["acf"]}, 8)
    on_both(gpu, lambda: study().draws[["estimate", "std_error"]])
