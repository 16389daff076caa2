"""The recipes of docs/scaling.md, word for word. Run them with `make test-cluster`."""

import re
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from jaxprod.cli.study_file import read_study
from tests.slurm.conftest import assert_only_on_loopback, command, wait_until

MANUAL = (Path(__file__).parents[2] / "docs/scaling.md").read_text()
STUDY = """
replications = 2400
bootstrap = 200
chunk_size = 10
design = { name = "MarschakAndrews", firms = 2000 }
estimators.ols = { method = "ols", output = "y", free = "l" }
"""


def recipe(language, word):
    blocks = re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)
    (found,) = [each for each in blocks if word in each]
    return found


def submit(script, *flags):
    return command("sbatch", "--parsable", *flags, input=script)


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_job_array_survives_a_requeued_and_a_cancelled_task():
    Path("study.toml").write_text(STUDY)
    script = recipe("sh", "montecarlo")
    job = submit(script)

    def chunks_of(task):
        firsts = [int(each.stem.partition("-")[2]) for each in Path().glob("runs/*/chunks/*.npz")]
        return sum(first // 10 % 4 == task - 1 for first in firsts)

    wait_until(lambda: chunks_of(1))
    command("scontrol", "requeue", f"{job}_1")
    wait_until(lambda: command("squeue", "-h", "-j", f"{job}_1", "-o", "%T") == "PENDING")
    assert 0 < chunks_of(1) < 60
    assert "The store keeps what was finished" in Path(f"slurm-{job}_1.out").read_text()
    command("scontrol", "update", f"JobId={job}_1", "StartTime=now")
    wait_until(lambda: chunks_of(3))
    command("scancel", f"{job}_3")
    wait_until(lambda: not command("squeue", "--noheader"))
    assert [chunks_of(task) == 60 for task in (1, 2, 3, 4)] == [True, True, False, True]

    submit(script, "--wait")
    serial = jp.monte_carlo(**read_study("study.toml")).draws
    pd.testing.assert_frame_equal(jp.load("runs/study").draws, serial, rtol=0, atol=1e-9)


def test_a_bootstrap_of_each_industry_in_an_array_with_a_step(frame):
    frame.assign(industry=frame["firm"] // 70).to_csv("firms.csv", index=False)
    line = recipe("sh", "--draws")
    submit("#!/bin/bash\n" + line, "--wait", "--array=10-30:10", "--mem=3G")
    serial = line.replace("\\\n", "").replace("--shard slurm", "").replace("runs/", "serial/")
    assert main(serial.split()[2:]) == 0
    ours, theirs = (jp.load(f"{each}/industries/draws").draws for each in ("runs", "serial"))
    assert len(ours) == 1000
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_a_task_sees_its_own_cores_and_memory():
    code = "from jaxprod.allowance import *; "
    code += "print(min(core_limits().values()), min(memory_limits().values()))"
    job = submit(f"#!/bin/bash\npython -c '{code}'", "--wait", "--mem-per-cpu=900M", "-c", "1")
    assert Path(f"slurm-{job}.out").read_text().split() == ["1", str(900 * 2**20)]


def test_dask_jobqueue(monkeypatch):
    import dask_jobqueue  # noqa: F401  (it loads its settings)

    on_loopback = {
        "jobqueue.slurm.interface": "lo",
        "jobqueue.slurm.scheduler-options": {"dashboard_address": "127.0.0.1:0"},
        "jobqueue.slurm.worker-extra-args": ["--dashboard-address", "127.0.0.1:0"],
    }
    monte_carlo = jp.monte_carlo

    def watched(*arguments, client, **options):
        study = monte_carlo(*arguments, client=client, **options)
        workers = map(psutil.Process, client.run(lambda: psutil.Process().pid).values())
        assert_only_on_loopback([psutil.Process(), *workers])
        return study

    monkeypatch.setattr(jp, "monte_carlo", watched)
    names = {}
    with dask.config.set(on_loopback):
        exec(recipe("python", "SLURMCluster"), names)
    wait_until(lambda: not command("squeue", "--noheader"), 120)
    serial = monte_carlo(names["design"], names["estimators"], 1000).draws
    pd.testing.assert_frame_equal(names["study"].draws, serial, rtol=0, atol=1e-9)
