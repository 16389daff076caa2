"""No output replaces the user's data, and writing again keeps a file's protection."""

import os
from pathlib import Path

import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from tests.support.economy import MODELS

ROLES = "plants.csv --firm firm --time year"
FIT = f"{ROLES} --method ols --output y --free l --state k"
MARKUPS = f"markups {FIT} --input l --expenditure exp(l) --revenue exp(y) --quantity"
COMMANDS = {
    "tfp.csv": f"estimate {FIT} --productivity",
    "tfp.dta": f"estimate {FIT} --by half --productivity",
    "tfp.parquet": f"estimate {FIT} --productivity",
    "checks.csv": f"estimate {FIT} --disclosure",
    "markups.csv": f"{MARKUPS} --markups",
    "series.csv": f"{MARKUPS} --aggregates",
    "page.html": f"describe {ROLES} --no-persistence --report",
}

pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")


@pytest.fixture(autouse=True)
def plants(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.assign(half=frame["firm"] % 2).to_csv("plants.csv", index=False)


def run(*words):
    return main(" ".join(words).split())


@pytest.mark.parametrize("name", COMMANDS)
def test_an_output_replaces_only_its_own_kind_unless_asked(name, frame, capsys):
    path = Path(name)
    theirs = frame[["firm", "year"]].assign(productivity=1.0, owner="x")
    write = {".dta": theirs.to_stata, ".parquet": theirs.to_parquet, ".html": theirs.to_html}
    write.get(path.suffix, lambda to: theirs.to_csv(to, index=False))(path)
    before = path.read_bytes()
    assert run(COMMANDS[name], name) == 2
    out, err = capsys.readouterr()
    assert not out
    assert "--overwrite" in err
    assert path.read_bytes() == before
    assert run(COMMANDS[name], name, "--overwrite") == 0
    assert path.read_bytes() != before
    assert run(COMMANDS[name], name) == 0


def test_one_kind_of_table_does_not_replace_another():
    tables = [name for name in COMMANDS if name.endswith(".csv")]
    assert all(run(COMMANDS[name], name) == 0 for name in tables)
    assert all(run(COMMANDS[a], b) == 2 for a in tables for b in tables if a != b)


@pytest.mark.parametrize(
    "flags",
    [
        "--productivity absent/../plants.csv",
        "--productivity soft.csv",
        "--productivity hard.csv",
        "--disclosure plants.csv",
        "--predict other.csv --productivity tfp.csv --disclosure other.csv",
        "--productivity tfp.csv --disclosure absent/../tfp.csv",
        "--productivity plants.csv/tfp.csv",
    ],
)
def test_no_route_replaces_an_input_or_another_output(flags, capsys):
    Path("soft.csv").symlink_to("plants.csv")
    Path("hard.csv").hardlink_to("plants.csv")
    Path("other.csv").write_bytes(Path("plants.csv").read_bytes())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run("estimate", FIT, flags, "--overwrite") == 2
    assert not capsys.readouterr().out
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_python_refuses_the_same():
    before = Path("plants.csv").read_bytes()
    with pytest.raises(jp.StoreError, match="is not a checker's file"):
        jp.Disclosure(checker="plants.csv")
    mode = jp.Disclosure(checker="plants.csv", overwrite=True)
    with pytest.raises(jp.StoreError, match="is the input"), mode:
        panel = jp.read_panel("plants.csv", firm="firm", time="year")
    with pytest.raises(jp.StoreError, match="is the input"):
        MODELS["ols"].fit(panel).save("plants.csv", overwrite=True)
    assert Path("plants.csv").read_bytes() == before
    Path("mine.html").write_text("<p>Made by jaxprod's user</p>")
    with pytest.raises(jp.StoreError, match="is not a report"):
        jp.write_report("mine.html", None, jp.describe(panel, persistence=False))


def test_writing_again_keeps_the_mode_and_both_kinds_of_link(ols_fit):
    Path("vault").mkdir()
    Path("vault/tfp.csv").touch(0o640)
    Path("link.csv").symlink_to("vault/tfp.csv")
    assert run(COMMANDS["tfp.csv"], "link.csv") == 0
    assert Path("link.csv").is_symlink()
    assert os.stat("vault/tfp.csv").st_mode & 0o777 == 0o640
    assert len(pd.read_csv("vault/tfp.csv")) == len(ols_fit.panel)

    ols_fit.save("fit.npz")
    Path("fit.npz").chmod(0o600)
    Path("twin.npz").hardlink_to("fit.npz")
    ols_fit.save("fit.npz", rows=False)
    assert isinstance(jp.load("twin.npz"), jp.Estimates)
    assert os.stat("fit.npz").st_mode & 0o777 == 0o600
    assert not list(Path().rglob("*.tmp"))
