"""`jaxprod markups`."""

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from tests.support.economy import MODELS, panel_of
from tests.support.sectors import sectors

ASKED = {"input": "l", "expenditure": "bill", "revenue": "revenue", "quantity": True}


@pytest.fixture
def frame():
    return sectors().replace({"sector": {"a": "=<a>"}})


@pytest.fixture
def run(frame, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("panel.csv", index=False)

    def run(flags):
        given = (
            "markups panel.csv --firm firm --time year --method ols --output y --free l --state k"
        )
        given += " --input l --expenditure bill --revenue revenue"
        return main(f"{given} {flags}".split()), *capsys.readouterr()

    return run


@pytest.mark.costly
def test_from_a_file_to_rows_aggregates_and_a_page(run, frame, tmp_path):
    outputs = "--markups rows.dta --aggregates series.csv --report page.html"
    status, out, err = run(f"--by sector --window 3 --draws 20 --winsorize 0.01 {outputs}")
    assert status == 0
    assert err.count("do not identify the level") == 1
    fits = MODELS["ols"].fit(panel_of(frame), by="sector", window=3)
    rows = pd.read_stata("rows.dta")
    np.testing.assert_allclose(rows["markup"], jp.markups(fits, **ASKED, winsorize=0.01))
    expected = jp.aggregate_markups(fits.bootstrap(20), **ASKED, winsorize=0.01).tidy()
    series = pd.read_csv("series.csv").set_index(["sector", "year", "statistic"])
    found = series.loc[("all", "2003", "by_revenue"), ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found, expected.loc[("all", 2003, "by_revenue"), found.index])
    assert f"{found['estimate']:.4f}" in out
    assert series.index[0][0] == "'=<a>"
    page = (tmp_path / "page.html").read_text()
    assert page.count("<img") == 5
    assert "do not identify the level" in page
    assert "=&lt;a&gt;" in page
    assert "<a>" not in page


@pytest.mark.costly
def test_one_fit_without_draws(run, frame):
    status, _, err = run("--quantity --cost bill --aggregates series.csv --report page.html")
    assert (status, err) == (0, "")
    series = pd.read_csv("series.csv").pivot(index="year", columns="statistic", values="estimate")
    expected = jp.aggregate_markups(MODELS["ols"].fit(panel_of(frame)), **ASKED)
    np.testing.assert_allclose(series["by_cost"], expected["by_expenditure"])


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--input m", "no input of the method"),
        ("--revenue c", "is not positive"),
        ("--trim 5", "share of each tail"),
        ("--markups out.csv --aggregates out.csv", "same name"),
    ],
)
def test_refusals(run, flags, reason):
    status, out, err = run(flags)
    assert (status, out) == (2, "")
    assert reason in err
