"""Draws and replications on the accelerator, beside the same machine's CPU."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import jaxprod as jp
from benchmarks.arithmetic import operations, work_of_draws
from benchmarks.gpu.answers import acf
from benchmarks.gpu.families import ROLES, plants
from benchmarks.gpu.findings import compare, report, wait_for_turn
from benchmarks.gpu.profile import report_profile
from benchmarks.gpu.sides import has_gpu, on_the_cpu, on_the_device
from benchmarks.industries import economy
from benchmarks.measure import device_peak, process, timed
from jaxprod.compiling import cache
from jaxprod.data.panels.panel import Floats
from jaxprod.machine import usable_devices
from jaxprod.montecarlo.program import StudyPlan
from jaxprod.montecarlo.run import work_of_study
from jaxprod.replicate.runner import Runner
from jaxprod.replicate.sizing import Demand
from jaxprod.replicate.work import Work

_ROUNDS, _SMALL_RUNS, _COMPARED = 3, 32, 200
# So slow a call gets one round, to leave the other steps their turns.
_SLOW_SECONDS = 6
# The cards that the goals are set for.
_HOPPERS = ("H100", "H200")


@dataclass
class Draws:
    """A bootstrap. Its fit is made on the CPU, so that both sides follow the same one."""

    model: jp.Estimator
    panel: jp.Panel

    @cached_property
    def fit(self) -> jp.Fit:
        """On first use."""
        with on_the_cpu():
            return self.model.fit(self.panel)

    def work(self, runs: int) -> Work:
        """What `run` runs."""
        return work_of_draws(self.fit, runs)

    def run(self, runs: int, batch_size: int | None = None) -> Floats:
        """As a user would."""
        return self.fit.bootstrap(runs, batch_size=batch_size, progress=False).draws.to_numpy()


@dataclass
class Replications:
    """A study of one estimator."""

    model: jp.Estimator
    design: jp.dgp.Simulator

    def work(self, runs: int) -> Work:
        """What `run` runs."""
        return work_of_study(StudyPlan((self.model,), None, 0.95), self.design, 0)

    def run(self, runs: int, batch_size: int | None = None) -> Floats:
        """As a user would."""
        study = jp.monte_carlo(
            self.design, {"": self.model}, runs, batch_size=batch_size, progress=False
        )
        return study.draws["estimate"].to_numpy().reshape(runs, -1)


class Load(NamedTuple):
    """Some work, and how much of it each side does."""

    set_up: Callable[[], Draws | Replications]
    runs: int
    cpu_runs: int  # fewer, and their time is scaled up
    goal_seconds: float | None = None


def _system_gmm() -> Draws:
    model = jp.BlundellBond(
        **ROLES, ar1=True, time_effects=True, lags=[2, None], steps=2, collapse=False, centre=False
    )
    return Draws(model, jp.dgp.BlundellBond(firms=500, periods=8, noise_sd=0).sample())


LOADS = {
    "acf": Load(lambda: Draws(acf(), plants(2500)), 1_000_000, 100_000, 2),
    "study": Load(lambda: Replications(acf(), jp.dgp.ACF2015()), 10_000, 500, 5),
    "translog": Load(
        lambda: Draws(replace(acf(), technology="translog"), plants(2500)), 200_000, 20_000
    ),
    "gmm": Load(_system_gmm, 100_000, 16_000),
}


def usual_batch(name: str, rate: float) -> None:
    """With nothing set. `rate` is the device's, in operations a second."""
    load = LOADS[name]
    runs, cpu_runs = (load.runs, load.cpu_runs) if has_gpu() else (_SMALL_RUNS, _SMALL_RUNS)
    with on_the_cpu():
        job = load.set_up()
        expected = job.run(min(runs, _COMPARED))
        with cache.scope():
            needed = operations(job.work(runs))
    _compile(job, runs, None)
    wait_for_turn()

    with on_the_device():
        first = timed(job.run, runs)
    report("the first call, s", first.wall)
    compare("its first runs", first.result[: len(expected)], expected)
    seconds, ratios = [], []
    for _ in range(_ROUNDS if first.wall < _SLOW_SECONDS else 1):
        with on_the_device():
            seconds.append(timed(job.run, runs).wall)
        with on_the_cpu():
            ratios.append(timed(job.run, cpu_runs).wall / cpu_runs * runs / seconds[-1])
    _report_time(runs, median(seconds))
    if load.goal_seconds and any(each in usable_devices()[0].device_kind for each in _HOPPERS):
        report("goal, s", load.goal_seconds, median(seconds) < load.goal_seconds)
    report("times faster than the CPU", median(ratios))
    report("share of the float64 rate, %", 100 * needed * runs / median(seconds) / rate)
    with on_the_device():
        report_profile(lambda: job.run(runs))


def other_batch(name: str, factor: float) -> None:
    """With so many times the usual batch."""
    runs = LOADS[name].runs if has_gpu() else _SMALL_RUNS
    with on_the_cpu():
        job = LOADS[name].set_up()
    size = round(factor * _runner(job, runs, None).size)
    runs = max(runs, size)
    _compile(job, runs, size)
    wait_for_turn()
    with on_the_device():
        job.run(runs, size)  # it compiles the little programs that hold problems on the device
        _report_time(runs, timed(job.run, runs, size).wall)


def paper() -> None:
    """A user's own loop over 24 industries, as a whole process."""
    frame, draws = economy(), 1000
    if not has_gpu():
        frame, draws = frame[frame["industry"] < 2].groupby("industry").head(1000), _SMALL_RUNS
    with TemporaryDirectory() as name:
        frame.to_csv(data := Path(name, "paper.csv"), index=False)
        wait_for_turn()
        walls, results = {}, {}
        for side, settings in {"device": {}, "CPU": {"JAX_PLATFORMS": "cpu"}}.items():
            for state in ("empty cache", "run again"):
                # With no GPU the sides are the same, and one compiling is enough.
                folder = side if has_gpu() else "both"
                done = process(
                    Path(name), folder, "-m", "benchmarks.paper_loop", data, draws, **settings
                )
                walls[side, state] = done.wall
                results[side] = json.loads(done.result.stdout)
                report(f"{side}, {state}, s", done.wall)
            if peak := results[side]["device_peak"]:
                report("peak GB on the device", peak / 1e9)
    report("compiling, s", walls["device", "empty cache"] - walls["device", "run again"])
    for state in ("empty cache", "run again"):
        report(f"times faster than the CPU, {state}", walls["CPU", state] / walls["device", state])
    chosen = {
        side: np.array([each[0] for each in own["solutions"]]) for side, own in results.items()
    }
    compare("estimates", chosen["device"], chosen["CPU"])


def _runner(job: Draws | Replications, runs: int, size: int | None) -> Runner:
    """Compiled for the device, without running a batch."""
    with on_the_device(), cache.scope():
        return Runner(job.work(runs), usable_devices(), Demand(runs, size))


def _compile(job: Draws | Replications, runs: int, size: int | None) -> None:
    runner, wall, cpu = timed(_runner, job, runs, size)
    first, solver = runner.programs.first, runner.programs.solver
    report("batch", runner.size)
    report("GB for a batch", max(first.batch_bytes, solver.batch_bytes) / 1e9)
    report("compiling, s", wall)
    report("compiling, processor s", cpu)


def _report_time(runs: int, seconds: float) -> None:
    report(f"{runs:,} runs, s", seconds)
    for what, value in device_peak().items():
        report(what, value)
