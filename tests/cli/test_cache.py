"""Compiled code between runs of the command."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxprod

ROOT = Path(jaxprod.__file__).parents[1]
FLAGS = "--firm firm --time year --output y --free l --state k --method ols --draws 9 --format json"


@pytest.fixture
def run(frame, tmp_path):
    """The output, and whether the fit was traced."""
    frame.to_csv(tmp_path / "a.csv")
    inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    inherited |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}

    def run(*flags, cwd=ROOT, **environment):
        command = [sys.executable, "-m", "jaxprod", "estimate", tmp_path / "a.csv", *FLAGS.split()]
        options = {"env": inherited | environment, "cwd": cwd, "capture_output": True}
        done = subprocess.run([*command, *flags], check=True, **options)
        return done.stdout, b"Compiling jit(_call)" in done.stderr

    return run


def test_a_second_run_traces_nothing_and_gives_the_same(run):
    first, traced = run()
    assert traced
    assert run() == (first, False)


@pytest.mark.slow
def test_other_data_options_or_source_and_damage_never_give_a_stale_result(run, frame, tmp_path):
    first, _ = run()
    assert run("--time-effects")[0] != first
    for path in tmp_path.glob("cache/jaxprod/*/programs/*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert run() == (first, True)
    assert run()[0] == first

    shutil.copytree(ROOT / "jaxprod", tmp_path / "jaxprod")
    edited = tmp_path / "jaxprod/estimators/linear/base.py"
    edited.write_text(edited.read_text().replace("return firms / (firms - 1)", "return 2 * firms"))
    assert run(cwd=tmp_path)[0] != first
    frame.assign(y=2 * frame["y"]).to_csv(tmp_path / "a.csv")
    assert run()[0] != first


@pytest.mark.slow
def test_it_can_be_turned_off(run, tmp_path):
    run(JAXPROD_NO_CACHE="1")
    assert not (tmp_path / "cache").exists()
