"""Several accelerators, for which CPU devices stand in.

JAX fixes its devices when it starts, so each check is a function that a new process runs.
"""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprod as jp
from jaxprod.compiling.cache import Effort, Program
from jaxprod.numerics import backend
from jaxprod.numerics.status import Status
from jaxprod.replicate.runner import Runner, run_together
from jaxprod.replicate.sizing import Demand
from jaxprod.replicate.work import Preparation, Work
from tests.support.economy import MODELS, panel_of, simulate

DEVICES = 3
DESIGN, OLS = jp.dgp.MarschakAndrews(firms=30), {"ols": jp.OLS(output="y", free="l")}


@contextmanager
def calls():
    """A list that gains the arguments and the results of each program that runs."""
    made, call = [], Program.__call__

    def noted(program, *arguments):
        made.append((arguments, call(program, *arguments)))
        return made[-1][1]

    with patch.object(Program, "__call__", noted):
        yield made


def solved(made):
    """The sizes of the solver's batches, whose last argument is a budget of steps."""
    return [len(results[1]) for given, results in made if isinstance(given[-1], np.int64)]


def devices_of(made):
    arrays = jax.tree.leaves([results for _, results in made])
    return {device.id for each in arrays for device in each.devices()}


def toy(scale, most):
    """Run i gives `scale` times i, and takes i % 40 steps."""

    def reduce(static, scale, numbers):
        return {
            "steps": numbers % 40,
            "value": scale * numbers,
            "none": jnp.ones((len(numbers), 0)),
        }

    def solve(static, shared, sums, max_steps):
        status = jnp.where(sums["steps"] <= max_steps, Status.CONVERGED, Status.NOT_CONVERGED)
        return jnp.where(status == 0, sums["value"], -1)[:, None], status

    to_sums = Preparation(reduce, None, Effort.USUAL, batches_held=3, reduces=True)
    return Work(solve, None, np.array(scale), np.asarray, 4, most, preparation=to_sums)


def batches_follow_the_runs_and_span_chunks():
    fit = MODELS["ols"].fit(panel_of(simulate()))
    expected = fit.bootstrap(200).draws, jp.monte_carlo(DESIGN, OLS, 80).draws["estimate"]
    with backend.accelerator_ways(), TemporaryDirectory() as folder:
        with jax.default_device(jax.devices()[0]), calls() as made:
            np.testing.assert_allclose(fit.bootstrap(200).draws, expected[0], atol=1e-12)
        assert solved(made) == [256]
        with calls() as made:
            fit.bootstrap(3 * 4096, store=folder + "/draws")
        assert solved(made) == [3 * 4096]
        np.testing.assert_allclose(jp.load(folder + "/draws").draws[:200], expected[0], atol=1e-12)
        for count, shard, size in [(30, (0, 2), 24), (80, None, 96)]:
            with calls() as made:
                jp.monte_carlo(DESIGN, OLS, count, store=folder + "/a", chunk_size=7, shard=shard)
            assert solved(made) == [size]
        assert len(list(Path(folder).glob("a/chunks/*"))) == 12
        stored = jp.load(folder + "/a").draws["estimate"]
        np.testing.assert_allclose(stored, expected[1], atol=1e-12)


def problems_stay_on_their_devices():
    numbers = 7 + 2 * np.arange(200)
    with backend.accelerator_ways(), jax.enable_x64(True), calls() as made:
        alone = Runner(toy(0.5, 16), jax.devices(), Demand(200)).run(numbers, int)
        works = [lambda scale=scale: toy(scale, 32) for scale in (1.0, 2.0, 3.0)]
        together = run_together(works, numbers[:20], jax.devices(), Demand(20), int)
    assert alone.values[:, 0].tolist() == (numbers / 2).tolist()
    assert [e.values[:, 0].tolist() for e in together] == np.outer([1, 2, 3], numbers[:20]).tolist()
    assert solved(made)[-1] == 96  # the three works in one batch
    sums = [given[1] for given, _ in made if isinstance(given[1], dict)]
    assert len(sums) > 10
    assert all(len(each["value"].devices()) == DEVICES for each in sums)


def a_cpus_devices_give_each_run_its_own_result():
    with jax.enable_x64(True):
        values, _ = Runner(toy(0.5, 16), jax.devices(), Demand(500)).run(np.arange(500), int)
    assert values[:, 0].tolist() == (np.arange(500) / 2).tolist()


def every_program_runs_on_the_chosen_device():
    frame = simulate().eval("part = firm // 100").eval("size = 1 + firm / 100")
    boot = MODELS["ols"].fit(panel_of(frame)).bootstrap(20)
    jp.regress_productivity(boot, "c")
    with jax.default_device(jax.devices()[1]), calls() as made:
        MODELS["ols"].fit(panel_of(frame), sampling_weights="size").bootstrap(20)
        MODELS["ols"].fit(panel_of(frame), by="part").bootstrap(20)
        jp.monte_carlo(DESIGN, OLS, 3)
        jp.regress_productivity(boot, "c")
    assert devices_of(made) == {1}


CHECKS = [
    batches_follow_the_runs_and_span_chunks,
    problems_stay_on_their_devices,
    a_cpus_devices_give_each_run_its_own_result,
    every_program_runs_on_the_chosen_device,
]


@pytest.mark.slow
def test_with_several_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(DEVICES), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.replicate.test_devices"]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True)


if __name__ == "__main__":
    for check in CHECKS:
        check()
