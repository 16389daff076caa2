"""Bootstraps and grouped fits in shares, a job array's variables, and SIGTERM."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from jaxprod.replicate.job import Job
from jaxprod.replicate.shards import Shard
from tests.support.economy import MODELS, panel_of


def in_array(monkeypatch, task, tasks, step=1):
    values = {"ID": task, "MIN": min(tasks), "MAX": max(tasks), "COUNT": len(tasks), "STEP": step}
    for name, value in values.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))


@pytest.mark.parametrize("tasks", [range(3), range(1, 5), range(10, 41, 10), range(7, 8)])
def test_each_task_of_an_array_has_its_own_place(monkeypatch, tasks):
    for place, task in enumerate(tasks):
        in_array(monkeypatch, task, tasks, tasks.step)
        assert Shard.of("slurm", "store") == (place, len(tasks))


@pytest.mark.parametrize("tasks", [[1, 2, 6], [1, 2, 5]])
def test_a_list_of_tasks_or_no_array_is_refused(monkeypatch, tasks):
    in_array(monkeypatch, 2, tasks)
    with pytest.raises(jp.OptionError, match="not a range"):
        Shard.of("slurm", "store")
    monkeypatch.delenv("SLURM_ARRAY_TASK_ID")
    with pytest.raises(jp.OptionError, match="sbatch --array"):
        Shard.of("slurm", "store")


def test_shards_of_a_bootstrap(ols_fit, tmp_path):
    boots = [ols_fit.bootstrap(120, store=tmp_path, shard=(i, 3)) for i in (1, 2, 3)]
    assert [len(boot.draws) for boot in boots] == [40, 80, 120]
    assert ["unfinished" in repr(boot) for boot in boots] == [True, True, False]
    np.testing.assert_allclose(boots[-1].draws, ols_fit.bootstrap(120).draws, atol=1e-12)
    assert ols_fit.bootstrap(2, store=tmp_path / "few", shard=(4, 5)).draws.empty


@pytest.mark.costly
def test_shards_of_a_grouped_fit_and_of_its_bootstrap(frame, tmp_path):
    model, panel = MODELS["ols"], panel_of(frame.assign(part=frame["firm"] // 50))
    whole, options = model.fit(panel, by="part"), {"by": "part", "store": tmp_path / "fits"}
    first = model.fit(panel, **options, shard=(0, 2), fallback="all")
    assert first.cells["status"].tolist() == ["converged", "pending"] * 2
    assert first.params["l"].isna().tolist() == [False, True] * 2
    assert "could not be fitted" in first.summary()
    with pytest.raises(jp.OptionError, match="2 cells are left to other shards"):
        first.bootstrap(5)
    last = model.fit(panel, **options, shard=(1, 2))
    pd.testing.assert_frame_equal(last.params, whole.params)

    boots = [last.bootstrap(16, store=tmp_path / "draws", shard=(i, 2)) for i in (0, 1)]
    assert ["unfinished" in repr(boot) for boot in boots] == [True, False]
    np.testing.assert_allclose(boots[1].draws, whole.bootstrap(16).draws, atol=1e-12)


@pytest.mark.costly
@pytest.mark.parametrize("flags", ["--draws 24", "--by part", "--by part --draws 24"])
def test_on_the_command_line_the_last_shard_prints(frame, tmp_path, capsys, monkeypatch, flags):
    frame.assign(part=frame["firm"] // 50).to_csv(path := tmp_path / "firms.csv", index=False)
    words = "--firm firm --time year --method ols --output y --free l --state k --format csv"
    command = ["estimate", str(path), *words.split(), *flags.split()]
    assert main(command) == 0
    expected = capsys.readouterr().out
    for task, is_last in ((5, False), (10, True)):
        in_array(monkeypatch, task, [5, 10], 5)
        assert main([*command, "--store", str(tmp_path / "store"), "--shard", "slurm"]) == 0
        printed = capsys.readouterr()
        assert ("left to others" in printed.err) != is_last
        assert printed.out == expected * is_last


@pytest.mark.costly
def test_sigterm_keeps_the_draws_under_way_and_the_next_run_goes_on(ols_fit, tmp_path, monkeypatch):
    run, done = Job.run, []

    def terminated(job, numbers, *rest):
        if not done:
            os.kill(os.getpid(), signal.SIGTERM)
        done.extend(numbers.tolist())
        return run(job, numbers, *rest)

    monkeypatch.setattr(Job, "run", terminated)
    with pytest.raises(SystemExit) as ended:
        ols_fit.bootstrap(500, store=tmp_path)
    assert ended.value.code == 143
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert 0 < len(jp.load(tmp_path).draws) == len(done) < 500
    boot = ols_fit.bootstrap(500, store=tmp_path)
    assert done == list(range(500))
    np.testing.assert_allclose(boot.draws, ols_fit.bootstrap(500).draws, atol=1e-12)
