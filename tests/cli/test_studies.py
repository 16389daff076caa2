"""Study files, and the same draws however a study is split over real processes."""

import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from jaxprod.cli.study_file import read_study

ROOT = Path(__file__).parents[2]
QUICK = """
replications = 300
bootstrap = 100
chunk_size = 10
design = { name = "MarschakAndrews", firms = 400 }
grid = { wage_sd = [0.1, 0.4] }
estimators.ols = { method = "ols", output = "y", free = "l" }
"""
ACF = """
replications = 150
bootstrap = "warp"
chunk_size = 10
design = { name = "ACF2015" }
grid = { measurement_error = [0.0, 0.2] }
estimators.acf = { method = "acf", output = "y", free = "l", state = "k", proxy = "m" }
"""


@pytest.fixture(scope="module", params=["quick", pytest.param("acf", marks=pytest.mark.slow)])
def study(request, tmp_path_factory):
    """A study's file, and its draws from one plain run."""
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text({"quick": QUICK, "acf": ACF}[request.param])
    return path, jp.monte_carlo(**read_study(path)).draws


@pytest.fixture
def start(study, tmp_path):
    """Start the command on the study, in a process of its own."""
    processes = []

    def start(*flags, launcher=("-m", "jaxprod")):
        command = [sys.executable, *launcher, "montecarlo", study[0], "--store", tmp_path, *flags]
        processes.append(subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def cluster(start):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as local, local.get_client() as client:
        yield client


def wait_for_chunks(store, process):
    deadline = time.monotonic() + 300
    while len(list(store.glob("chunks/*.npz"))) < 3:
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_same_draws(store, study):
    pd.testing.assert_frame_equal(jp.load(store).draws, study[1], rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.further_cases("acf")
def test_killed_and_resumed(study, start, tmp_path):
    process = start()
    wait_for_chunks(tmp_path, process)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert 0 < jp.load(tmp_path).finished < jp.load(tmp_path).requested
    assert start().wait(300) == 0
    assert_same_draws(tmp_path, study)


@pytest.mark.slow
def test_ctrl_c_keeps_what_was_stored(study, start, tmp_path):
    # A shell that runs the tests in the background has told its children to ignore the signal.
    launcher = (
        "import signal, sys; from jaxprod.cli.main import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    )
    process = start(launcher=("-c", launcher))
    wait_for_chunks(tmp_path, process)
    process.send_signal(signal.SIGINT)
    assert process.wait(300) == 130
    assert 0 < jp.load(tmp_path).finished < jp.load(tmp_path).requested
    assert start().wait(300) == 0
    assert_same_draws(tmp_path, study)


@pytest.mark.slow
def test_three_shards_at_once(study, start, tmp_path):
    shards = [start("--shard", f"{index}/3") for index in range(3)]
    assert [process.wait(300) for process in shards] == [0, 0, 0]
    assert_same_draws(tmp_path, study)


@pytest.mark.slow
@pytest.mark.further_cases("acf")
def test_two_devices(study, start, tmp_path, ols_fit):
    launcher = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 2)
from jaxprod.cli.main import main
from jaxprod.compiling.cache import Program
call, batches = Program.__call__, []
def checked(program, *arguments):
    for batch in jax.tree.leaves(arguments[1:2])[:1]:
        if len(getattr(batch, "addressable_shards", ())) > 1:
            batches.append((len(arguments), [len(each.data) for each in batch.addressable_shards]))
    return call(program, *arguments)
Program.__call__ = checked
from tests.support.economy import MODELS, panel_of, simulate
fit = MODELS["ols"].fit(panel_of(simulate()))
status = main(sys.argv[1:])
fit.bootstrap(33, batch_size=7, store=sys.argv[-1] + "/bootstrap")
simulated, estimated = ([sizes for count, sizes in batches if count == n] for n in (2, 3))
# Each device simulates ten panels at once, and estimates on one at a time.
assert simulated[0] == [10, 10] and estimated[0] == [1, 1], batches
assert estimated[-1] == [4, 4], batches
sys.exit(status)
"""
    assert start(launcher=("-c", launcher)).wait(300) == 0
    assert_same_draws(tmp_path, study)
    expected = ols_fit.bootstrap(33).draws
    np.testing.assert_allclose(jp.load(tmp_path / "bootstrap").draws, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.further_cases("acf")
def test_a_cluster_that_loses_a_worker(study, start, cluster, tmp_path, ols_fit):
    workers = cluster.run(os.getpid)
    process = start("--scheduler", cluster.scheduler.address)
    wait_for_chunks(tmp_path, process)
    busy = max(workers, key=lambda address: len(cluster.processing()[address]))
    os.kill(workers[busy], signal.SIGKILL)
    assert jp.load(tmp_path).finished < jp.load(tmp_path).requested
    assert process.wait(300) == 0
    assert_same_draws(tmp_path, study)

    remote = ols_fit.bootstrap(9000, client=cluster)
    np.testing.assert_allclose(remote.draws, ols_fit.bootstrap(9000).draws, atol=1e-12)


@pytest.mark.costly
def test_status_shows_progress_and_the_summary(tmp_path, capsys):
    path, store = tmp_path / "study.toml", str(tmp_path / "store")
    path.write_text(QUICK.replace("300", "20").replace("estimators.ols", 'estimators."=1+1"'))
    assert main(["montecarlo", str(path), "--store", store, "--shard", "1/2"]) == 0
    assert capsys.readouterr() == (
        "",
        "jaxprod: this shard is done, and the store has 20 of 40 replications\n",
    )
    assert main(["status", store]) == 0
    assert capsys.readouterr().out.startswith("20 of 40 replications")
    assert main(["montecarlo", str(path), "--store", store, "--format", "csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(table["bias"], jp.load(store).summary()["bias"])
    assert set(table["estimator"]) == {"'=1+1"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replications", "replicatons", "Did you mean 'replications'"),
        ("MarschakAndrews", "Marschak", "Did you mean 'MarschakAndrews'"),
        ("firms", "firm", "Did you mean 'firms'"),
        ('method = "ols", ', "", '[estimators.ols] with method = "..."'),
        ("method =", "metod =", "Did you mean 'method' for 'metod'"),
        ("wage_sd", "wages_sd", "Did you mean 'wage_sd'"),
        ('"ols"', '"olss"', "Did you mean 'ols'"),
        ('"y"', '"log(yy)"', "Did you mean 'y'"),
        ("400", "10_000_000_000_000", "Simulate fewer"),
        ("estimators.ols", "#", "needs a table for each estimator"),
        ("= 300", "= ", "not valid TOML"),
        ("= 300", '= "many"', "replications must be a whole number"),
        ("[0.1, 0.4]", "0.1", "must list distinct values"),
    ],
)
def test_a_bad_study_file_exits_with_2(tmp_path, capsys, old, new, message):
    (tmp_path / "study.toml").write_text(QUICK.replace(old, new))
    assert main(["montecarlo", str(tmp_path / "study.toml")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.stem)
def test_the_example_studies_are_valid(path, tmp_path):
    # A shard with no chunk of its own does every check and no work.
    study = jp.monte_carlo(**read_study(path), store=tmp_path, shard=(9999, 10_000))
    assert (study.finished, study.requested >= 1000) == (0, True)
