"""The tables of a paper: regressions, decompositions, and estimators by industry."""

import io
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from tests.support.page import Page
from tests.support.traits import OLS, panel_of, plants

LABELS = {"x": "R&D, 5%", "year": "Year", "firm": "Firm", "industry": "Industry", 311: "Food"}
STYLE = {"labels": LABELS, "digits": 3, "stars": True}
YEARS = replace(OLS, time_effects=True)


@pytest.fixture(scope="module")
def frame():
    return plants()


@pytest.fixture(scope="module")
def results(frame):
    panel = panel_of(frame)
    boot, by = OLS.fit(panel).bootstrap(40), {"by": "industry"}
    cells = {"OLS": OLS.fit(panel, **by).bootstrap(20), "years": YEARS.fit(panel, **by)}
    return {
        "regressions": {
            "(1)": jp.regress_productivity(boot._origin[0], ["x", "z2"], cluster="region"),
            "(2)": jp.regress_productivity(boot, ["x", "treated"], absorb="firm + industry#year"),
        },
        "decomposition": jp.decompose(boot, "melitz-polanec"),
        "decompositions": {
            n: jp.decompose(boot._origin[0], n) for n in ("olley-pakes", "melitz-polanec")
        },
        "industries": cells,
        "one": cells["OLS"],
        "grouped": {"(1)": jp.regress_productivity(cells["OLS"], "x")},
        "comparison": jp.compare({"OLS": OLS, "years": YEARS}, panel, draws=0, **by),
    }


pytestmark = pytest.mark.costly


def test_regressions_have_labels_stars_effects_counts_and_kinds_of_errors(results):
    first, second = results["regressions"].values()
    table = jp.table(results["regressions"], **STYLE)
    cells = table.cells
    assert cells.loc["R&D, 5%"].tolist() == [f"{e.params['x']:.3f}***" for e in (first, second)]
    assert cells.iloc[1].tolist() == [f"({e.std_errors['x']:.3f})" for e in (first, second)]
    assert cells.loc["z2", "(1)"].count("*") == np.sum(
        first.tidy()["pvalue"]["z2"] < [0.1, 0.05, 0.01]
    )
    below = cells.iloc[6:].T.to_dict("list")
    assert (
        below["Firm effects"]
        == below["Industry \N{MULTIPLICATION SIGN} Year effects"]
        == ["no", "yes"]
    )
    assert below["rows"] == [str(first.nobs), str(second.nobs)]
    assert below["R²"] == [f"{each.r_squared:.3f}" for each in (first, second)]
    assert (below["errors"], below["clusters"]) == (["clustered", "bootstrap"], ["region", ""])
    assert table.notes == ["* p < 0.1, ** p < 0.05, *** p < 0.01"]
    assert "*" not in jp.table(results["regressions"]).to_text()
    read = pd.read_csv(io.StringIO(table.to_csv()), index_col=[0, 1])
    assert float(read.loc[("R&D, 5%", "estimate"), "(2)"]) == pytest.approx(second.params["x"])


def test_a_decomposition_has_periods_down_and_terms_across(results):
    boot = results["decomposition"]
    cells = jp.table(boot, ["growth", "entry"], digits=2).cells
    assert (list(cells), list(cells.index[::2])) == (
        ["growth", "entry"],
        list(map(str, range(2001, 2007))),
    )
    assert cells["entry"].iloc[1] == f"({boot.std_errors[2001, 'entry']:.2f})"
    assert list(jp.table({"a": boot}, ["2001: growth"]).estimates.index) == ["2001: growth"]
    both = jp.table(results["decompositions"]).cells
    growth = results["decompositions"]["melitz-polanec"].loc[2003, "growth"]
    assert both.loc["2003", "melitz-polanec: growth"] == f"{growth:.4f}"


def test_estimators_by_industry_end_with_all(results):
    for given in (results["industries"], results["comparison"]):
        cells = jp.table(given, ["l", "k"], labels={312: "Drink"}).cells
        assert list(cells.index[::2]) == ["311", "Drink", "313", "all"]
        assert {"OLS: l", "years: k", "rows", "firms"} <= set(cells)
        fits = results["industries"]["years"]
        mean = np.average(fits.params["l"], weights=fits.cells["rows"])
        assert cells.loc["all", "years: l"] == f"{mean:.4f}"
        assert cells.loc["313", "years: k"] == f"{fits.params['k'][313]:.4f}"


def test_one_group_of_a_grouped_regression(results):
    (slopes,) = results["grouped"].values()
    cells = jp.table(results["grouped"], group=312).cells["(1)"]
    assert (cells["x"], cells["rows"]) == (
        f"{slopes.params[312, 'x']:.4f}",
        f"{slopes.statistics['rows'][312]}",
    )
    with pytest.raises(jp.OptionError, match="no group 7"):
        jp.table(results["grouped"], group=7)


def test_every_kind_has_every_form_and_no_code_has_decimals(results):
    for each in results.values():
        table = jp.table(each, **STYLE)
        forms = [table.to_text(), table.to_markdown(), table.to_latex(), table.to_csv()]
        assert not any("312.0" in words for words in (*forms, table.to_html()))
        assert "table" in Page(table.to_html()).tags
        lines = [line for line in forms[1].splitlines() if line.startswith("|")]
        assert len({line.count("|") for line in lines}) == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_every_kind_compiles(results, tmp_path):
    tables = [jp.table(each, **STYLE).to_latex() for each in results.values()]
    preamble = r"\documentclass{article}\usepackage[margin=1cm]{geometry}\usepackage{booktabs}"
    body = "\n\n\\bigskip\n".join(tables)
    page = "\n".join([preamble, r"\begin{document}\small", body, r"\end{document}"])
    (tmp_path / "t.tex").write_text(page, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"digits": -1}, "digits"), ({"stars": [5]}, "level"), ({"labels": ["a"]}, "labels must map")],
)
def test_bad_options_are_refused(results, options, words):
    with pytest.raises(jp.OptionError, match=words):
        jp.table(results["regressions"], **options)


@pytest.mark.slow
def test_the_command_writes_the_same_tables(frame, tmp_path, capsys):
    frame.to_csv(tmp_path / "panel.csv", index=False)
    flags = "--method ols --firm firm --time year --output y --free l --state k --draws 20"
    command = ["regress", str(tmp_path / "panel.csv"), *flags.split(), "--format", "latex"]
    first = "productivity x --absorb firm --where 'year > 2000' --event adopted --event-window -2 2"
    asked = ["--regression", first, "exits L.productivity --name Exit", "--digits", "3", "--stars"]
    asked += ["--labels", "x=R&D", "--decompose", "olley-pakes"]
    for _ in range(2):  # its own plot is replaced
        assert main([*command, *asked, "--event-plot", str(tmp_path / "event.pdf")]) == 0
        out = capsys.readouterr().out
    boot = OLS.fit(panel_of(frame)).bootstrap(20)
    options = {"where": "year > 2000", "event": "adopted", "event_window": (-2, 2)}
    columns = {
        "(1)": jp.regress_productivity(boot, "x", absorb="firm", **options),
        "Exit": jp.regress(boot, "exits", "L.productivity"),
    }
    style = {"labels": {"x": "R&D"}, "digits": 3, "stars": True}
    tables = [jp.table(e, **style).to_latex() for e in (columns, jp.decompose(boot, "olley-pakes"))]
    assert out == "\n\n".join(tables) + "\n"
    assert (tmp_path / "event.pdf").read_bytes().startswith(b"%PDF")
    assert main([*command, "--regression", "productivity xx"]) == 2
    assert "In the regression of productivity: There is no column 'xx'" in capsys.readouterr().err


def test_no_summary_or_report_gives_a_code_decimals(results, frame, tmp_path):
    (slopes,) = results["grouped"].values()
    fits, boot = results["industries"]["years"], results["one"]
    shown = [fits, boot, slopes, results["comparison"], jp.decompose(boot)]
    words = [str(each.summary()) + each._repr_html_() for each in shown]
    words += [str(jp.regress_productivity(fits, "x").summary())]
    pytest.importorskip("matplotlib")
    jp.write_report(tmp_path / "out.html", results["comparison"], traits="x")
    for each in [*words, " ".join(Page((tmp_path / "out.html").read_text()).texts)]:
        assert "312" in each
        assert not re.findall(r".{0,40}\b312\.0\b", each)
