"""Promises about the package as a whole."""

import ast
import json
import os
import re
import subprocess
import sys
import venv
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pandas as pd
import pytest

import jaxprod as jp
from tests.support.reference import reference_file

ROOT = Path(__file__).parents[1]
LAYERS = [
    "sealing",
    "errors",
    "allowance",
    "machine",
    "options",
    "writing",
    "specification",
    "migration",
    "numerics",
    "data",
    "compiling",
    "replicate",
    "parts",
    "engine",
    "results",
    "estimators",
    "dgp",
    "montecarlo",
    "analysis",
    "report",
]


def run(*command, cwd=ROOT):
    environment = os.environ | {"XLA_FLAGS": ""}  # a new installation may have another JAX
    done = subprocess.run(
        [*map(str, command)], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def imported(file):
    """The modules of the package that a file imports, as the parts of their names."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (
                name[1:]
                for name in names
                if name[0] == "jaxprod" and name[1:] not in ([], ["__version__"])
            )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_to_earlier_layers_only(layer):
    files = [*ROOT.glob(f"jaxprod/{layer}/**/*.py"), *ROOT.glob(f"jaxprod/{layer}.py")]
    assert files
    for file in files:
        assert {name[0] for name in imported(file)} <= set(LAYERS[: LAYERS.index(layer) + 1]), file


def test_no_modules_or_folders_import_each_other_in_a_circle():
    names = {
        each.relative_to(ROOT / "jaxprod").with_suffix("").parts: each
        for each in ROOT.glob("jaxprod/*/**/*.py")
    }
    modules = {
        name: {
            own
            for each in imported(file)
            for own in (tuple(each), tuple(each[:-1]))
            if own in names
        }
        for name, file in names.items()
    }
    folders = defaultdict(set)
    for name, others in modules.items():
        if len(name) > 2:
            folders[name[:2]] |= {each[:2] for each in others if len(each) > 2} - {name[:2]}
    assert modules["engine", "solving"] >= {("engine", "programs"), ("engine", "model")}
    for graph in (modules, folders):
        TopologicalSorter(graph).prepare()


def test_no_family_of_estimators_imports_another():
    files = list(ROOT.glob("jaxprod/estimators/*/*.py"))
    assert len({file.parent for file in files}) > 8
    for file in files:
        families = {name[1] for name in imported(file) if name[0] == "estimators"}
        assert families <= {file.parent.name, "base", "common"}, file


def test_results_compile_and_run_nothing_themselves():
    for file in ROOT.glob("jaxprod/results/*.py"):
        assert not {"compiling", "parts"} & {name[0] for name in imported(file)}, file
        assert "jit" not in file.read_text(), file


def test_public_names_are_documented_and_others_absent():
    assert all(getattr(jp, name).__doc__ for name in jp.__all__)
    assert "ACF" in dir(jp)
    assert not hasattr(jp, "ProxyEstimator")


def test_help_does_not_import_jax():
    script = """
import sys
from jaxprod.cli.main import main
try:
    main(["--help"])
except SystemExit:
    print("jax" in sys.modules)
"""
    assert run(sys.executable, "-c", script).endswith("False\n")


@pytest.mark.costly
def test_a_fit_leaves_jax_as_it_was_and_jaxopt_unimported():
    script = """
import sys, jax
before = dict(jax.config.values)
from tests.support.economy import MODELS, panel_of, simulate
boot = MODELS["ols"].fit(panel_of(simulate())).bootstrap(5)
print(boot.draws.to_numpy().dtype, jax.numpy.ones(1).dtype)
print(all(jax.config.values[key] == before[key] for key in before), "jaxopt" in sys.modules)
"""
    assert run(sys.executable, "-c", script).split() == ["float64", "float32", "True", "False"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_runs_when_installed_outside_the_checkout(source, tmp_path):
    """Both install the last commit."""
    chile = reference_file("chile.csv")
    venv.create(tmp_path / "env", with_pip=True)
    pip, target = tmp_path / "env/bin/pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", target, cwd=tmp_path)
        (target,) = tmp_path.glob("jaxprod-*.whl")
    run(pip, "install", target, cwd=tmp_path)
    assert list(tmp_path.glob("env/lib/*/site-packages/jaxprod/py.typed"))

    flags = (
        "--method acf --firm plant --time year --output y --free skilled unskilled --state k "
        "--proxy m --draws 10000 --format json"
    )
    command = tmp_path / "env/bin/jaxprod", "estimate", chile, *flags.split()
    result = json.loads(run(*command, cwd=tmp_path))
    assert result["params"]["k"] == pytest.approx(0.2003425, abs=1e-5)
    assert sum(result["draws"].values()) == 10_000


@pytest.mark.slow
def test_the_recipe_for_a_sealed_lab_installs_from_wheels_and_runs(tmp_path, monkeypatch):
    """It installs the last commit."""
    page = (ROOT / "docs/sealed-labs.md").read_text()
    outside, inside = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    venv.create(tmp_path / "outside", with_pip=True)
    monkeypatch.setenv("PATH", str(tmp_path / "outside/bin"), prepend=":")
    run("git", "clone", ROOT, tmp_path / "clone")
    run("sh", "-ec", outside, cwd=tmp_path / "clone")

    (lab := tmp_path / "lab").mkdir()
    (tmp_path / "clone/wheels").rename(lab / "wheels")
    frame = jp.dgp.MarketPower(firms=600, periods=6).sample().frame
    frame = frame.assign(industry=frame["firm"] % 2)
    frame.rename(columns={"firm": "plant", "time": "year"}).to_csv(lab / "plants.csv", index=False)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    assert "by_revenue" in run("sh", "-ec", inside, cwd=lab)
    series = pd.read_csv(lab / "series.csv").query("industry == 'all' and statistic == 'mean'")
    assert series["estimate"].iloc[-1] == pytest.approx(frame["markup"].mean(), rel=0.1)
    assert pd.read_csv(lab / "checks.csv")["released"].any()
    assert not re.search(r'(src|href)="(?!data:|#)', (lab / "markups.html").read_text())
