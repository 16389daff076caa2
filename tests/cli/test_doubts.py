"""Doubtful estimates on the command line: the reasons, and the ways forward."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from tests.support.doubtful import ROLES, STRONG, frame_of, panel_of, planted, quietly, stacked

pytestmark = pytest.mark.filterwarnings("always::jaxprod.errors.JaxprodWarning")
OLS = jp.OLS(**ROLES)
MARKUPS = "--method ols --by industry --input l --expenditure wages --revenue sales"


@pytest.fixture
def frame():
    frame = planted([0.6, 0.6, 2.5])
    frame["hidden"] = frame["l"] + np.random.default_rng(1).normal(0, 0.2, len(frame))
    frame.loc[frame["industry"] == 1, "y"] += 2 * frame["hidden"]
    return frame


@pytest.fixture
def run(frame, tmp_path, capsys):
    def run(command, flags, *more, rows=frame):
        rows.to_csv(tmp_path / "panel.csv", index=False)
        given = f"--firm firm --time year --output y --free l --state k {flags}".split()
        return main(
            [command, str(tmp_path / "panel.csv"), *given, *map(str, more)]
        ), *capsys.readouterr()

    return run


def test_a_ladder_whose_flags_move_an_input_and_read_another_column(run, frame):
    flags = "--method ols --by industry --fallback-for doubtful --format csv --fallback"
    status, out, _ = run("estimate", flags, "fe", "ols --state l k --controls hidden")
    table = pd.read_csv(io.StringIO(out)).query("parameter == 'l'")
    later = jp.OLS(output="y", state=["l", "k"], controls="hidden")
    assert (status, table["model"].tolist()) == (0, ["OLS 1", "OLS 3", "OLS 1"])
    assert table["doubtful"].tolist() == [False, False, True]
    expected = later.fit(panel_of(frame[frame["industry"] == 1])).params["l"]
    assert table["estimate"].iloc[1] == pytest.approx(expected)
    status, _, err = run("estimate", flags, "lp")
    assert (status, "--fallback 'lp'" in err) == (2, True)
    # A column keeps its name, whatever method has it too.
    status, out, _ = run("estimate", flags, "lp", rows=frame.assign(lp="one"))
    assert (status, set(pd.read_csv(io.StringIO(out))["fallback"].dropna())) == (0, {"one"})


def test_cells_are_left_out_tested_and_bounded(run, frame):
    flags = "--method ols --by industry --without-doubtful --tests --trait-bounds large"
    status, out, _ = run("estimate", flags)
    fits = quietly(OLS.fit, panel_of(frame), by="industry").without_doubtful()
    ends = jp.bounds(fits, lambda result: jp.regress_productivity(result, "large"))
    assert (status, out.count(" left out\n")) == (0, 2)
    assert "constant_returns" in out
    assert all(f"{each:.4f}" in out for each in ends.loc[("all", "large")])


def test_given_elasticities_and_misfits(run, frame, tmp_path):
    status, *_ = run(
        "estimate", "--method ols --at l=0.5 k=0.25 --productivity", tmp_path / "a.csv"
    )
    expected = frame["y"] - 0.5 * frame["l"] - 0.25 * frame["k"]
    assert status == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv")["productivity"], expected)
    for flags, words in [
        ("--at l=high", "takes numbers"),
        ("--at l=1 l=2", "one name twice"),
        ("--at l=1 --by industry", "for one fit"),
        ("--without-doubtful", "needs --by"),
        ("--select 9=1 --by industry", "no cell '9'"),
    ]:
        status, _, err = run("estimate", f"--method ols {flags}")
        assert (status, words in err) == (2, True), flags


@pytest.mark.slow
def test_another_solution_and_robust_sets_for_cells(run):
    rows = stacked([frame_of(STRONG, 0), frame_of(STRONG, 2)])
    flags = "--method acf --proxy m --by industry --select 1=1 --robust-sets --format json"
    first, second = json.loads(run("estimate", flags, rows=rows)[1])["cells"]
    assert first["params"]["l"] < 0.75 < 0.9 < second["params"]["l"]
    assert any(a < 0.6 < b for a, b in second["robust_conf_int"]["l"]["pieces"] if a and b)
    assert second["tests"]["proxy"]["df"] == 3


@pytest.mark.slow
def test_markups_say_why_and_their_files_are_marked(run, tmp_path):
    files = "--report", tmp_path / "a.html", "--aggregates", tmp_path / "a.csv"
    for _ in range(2):  # its own marked files are replaced
        status, out, err = run("markups", f"{MARKUPS} --markup-bounds", *files)
        assert status == 0
    assert "far outside 0 to 1" in " ".join(err.split())
    assert "(--quantity)" in err
    assert "95% bounds" in out
    assert set(pd.read_csv(tmp_path / "a.csv")["doubts"]) == {"implausible in 2 of 3 cells"}
    assert "<h2>Bounds</h2>" in (tmp_path / "a.html").read_text()


@pytest.mark.slow
def test_compare_gives_the_slopes_under_each_estimator(run, tmp_path):
    flags = "--methods ols fe --by industry --draws 20 --traits large --trait-bounds"
    status, out, _ = run("compare", flags)
    assert status == 0
    assert all(words in out for words in ("lower_bound", "implausible in 2 of 3 cells"))
    assert run("compare", flags, "--report", tmp_path / "a.html")[0] == 0
    page = (tmp_path / "a.html").read_text()
    assert all(words in page for words in ("upper_bound", "The slopes under each estimator"))
    assert "could not be shown" not in page
