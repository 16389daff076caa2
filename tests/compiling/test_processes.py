"""Compiled code between processes."""

import os
import shutil
import subprocess
import sys
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxprod
from tests.support.economy import ROLES, panel_of

ROOT = Path(jaxprod.__file__).parents[1]
FLAGS = "--firm firm --time year --output y --free l --state k --method ols --draws 9 --format json"
SCRIPT = """
import sys, jaxprod as jp
panel = jp.read_panel(sys.argv[1], firm="firm", time="year")
fit = jp.OLS(output="y", free="m", state="i").fit(panel)
print(fit.bootstrap(9).std_errors.tolist())
"""


@pytest.fixture
def run(frame, tmp_path):
    """The output, and whether anything was traced."""
    frame.to_csv(tmp_path / "a.csv")
    inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k or "PYTHON" in k}
    inherited |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}

    def run(*flags, script=None, cwd=ROOT, **environment):
        command = ["-m", "jaxprod", "estimate", tmp_path / "a.csv", *FLAGS.split(), *flags]
        if script:
            command = ["-c", script, tmp_path / "a.csv"]
        options = {"env": inherited | environment, "cwd": cwd, "capture_output": True}
        done = subprocess.run([sys.executable, *command], check=True, **options)
        return done.stdout, b"Compiling jit(prepare)" in done.stderr

    return run


@pytest.mark.slow
def test_processes_fill_the_cache_at_once_and_then_python_and_the_command_trace_nothing(run):
    with ThreadPoolExecutor(2) as pool:
        (first, traced), (second, _) = pool.map(lambda _: run(), range(2))
    assert traced
    assert first == second
    assert run() == (first, False)
    assert not run(script=SCRIPT)[1]


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import sys, jaxprod as jp
panel = jp.read_panel(sys.argv[1], firm="firm", time="year")
print(*jp.ACF(output="y", free="l", state="k", proxy="m").fit(panel).params)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it sets the process's cores")
def test_a_job_with_one_core_gets_the_same_fit(run, frame):
    expected = jaxprod.ACF(**ROLES, proxy="m").fit(panel_of(frame)).params
    found, _ = run(script=ON_ONE_CORE)
    assert list(map(float, found.split())) == pytest.approx(list(expected), rel=1e-7)


@pytest.mark.slow
def test_other_data_options_or_source_and_damage_never_give_a_stale_result(run, frame, tmp_path):
    first, _ = run()
    assert run("--time-effects")[0] != first
    for path in tmp_path.glob("cache/jaxprod/*/*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert run() == (first, True)
    assert run() == (first, False)

    shutil.copytree(ROOT / "jaxprod", tmp_path / "jaxprod")
    edited = tmp_path / "jaxprod/estimators/common/linear.py"
    source, factor = edited.read_text(), "clusters / (clusters - 1)"
    assert factor in source
    edited.write_text(source.replace(factor, "2 * clusters"))
    assert run(cwd=tmp_path)[0] != first
    frame.assign(y=2 * frame["y"]).to_csv(tmp_path / "a.csv")
    assert run()[0] != first


@pytest.mark.slow
def test_it_works_beside_a_cache_of_jaxs_own(run, tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, _ = run(**own)
    shutil.rmtree(tmp_path / "cache")
    assert [run(**own)[0], run(**own)[0], run()[0]] == [first] * 3


REFIT = """
import importlib, pkgutil, sys, jaxprod as jp
from jaxprod.compiling import cache
for module in pkgutil.walk_packages(jp.__path__, "jaxprod."):
    if module.name.startswith(cache.identity._TRACED):
        importlib.import_module(module.name)
panel = jp.read_panel(sys.argv[1], firm="firm", time="year")
model = jp.OLS(output="y", free="l", state="k")
first = model.fit(panel).params
del cache._Request.trace
assert model.fit(panel).params.equals(first)
"""


@pytest.mark.slow
def test_a_second_fit_is_not_traced_though_no_package_is_in_the_interpreters_folders(
    frame, tmp_path
):
    frame.to_csv(tmp_path / "a.csv")
    venv.create(tmp_path / "bare", symlinks=os.name == "posix")
    python = tmp_path / "bare" / ("bin" if os.name == "posix" else "Scripts") / "python"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    subprocess.run([python, "-c", REFIT, tmp_path / "a.csv"], env=environment, check=True)
