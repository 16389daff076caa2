"""Names stay text in every format."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import panel_of
from tests.support.page import Page

NAMES = {"l": "=1+1", "k": "R&D_share", "c": "<b>", "w": r"[a|b] $5% \x *y* ~^#{"}


@pytest.fixture
def comparison(frame):
    names = list(NAMES.values())
    models = {
        "<b>": jp.OLS(output="y", free=names[:2], controls=names[2:]),
        "=1+1": jp.OLS(output="y", free=names[:2]),
    }
    return jp.compare(models, panel_of(frame.rename(columns=NAMES)), draws=20)


@pytest.mark.costly
def test_text_has_each_estimate_over_its_error(comparison):
    table, boot = jp.table(comparison, ["<b>", "=1+1"]), comparison.boots["<b>"]
    lines = [line.split() for line in table.to_text().splitlines()]
    assert lines[0] == ["<b>", "=1+1"]
    assert lines[2:4] == [["<b>", f"{boot.params['<b>']:.4f}"], [f"({boot.std_errors['<b>']:.4f})"]]
    assert ["rows", "1,000", "1,000"] in lines
    assert jp.table(comparison.fits).counts.loc["errors"].tolist() == ["clustered"] * 2
    with pytest.raises(jp.OptionError, match="Did you mean 'const'"):
        jp.table(comparison, ["cons"])


@pytest.mark.costly
def test_csv_has_numbers_and_no_formula(comparison):
    table = pd.read_csv(io.StringIO(jp.table(comparison).to_csv()), index_col=[0, 1])
    assert list(table) == ["<b>", "'=1+1"]
    own = table["<b>"].xs("std_error", level=1).astype(float)
    assert list(own.index) == ["'=1+1", *list(NAMES.values())[1:], "const"]
    np.testing.assert_allclose(own, comparison.boots["<b>"].std_errors, rtol=1e-14)


@pytest.mark.costly
def test_markdown_escapes_what_would_be_markup(comparison):
    text = jp.table(comparison).to_markdown()
    assert r"| R\&D\_share" in text
    assert r"| \<b\>" in text
    assert {line.replace(r"\|", "").count("|") for line in text.splitlines()} == {4}


@pytest.mark.costly
def test_every_result_shows_in_a_notebook_as_text(comparison):
    fit, study = comparison.fits["<b>"], {"<b>": jp.OLS(output="y", free="l")}
    shown = [jp.table(comparison), comparison, fit, comparison.boots["<b>"]]
    shown += [
        jp.describe(fit.panel, persistence=False),
        jp.monte_carlo(jp.dgp.MarschakAndrews(), study, 5),
    ]
    for result in shown:
        page = Page(result._repr_html_())
        assert "table" in page.tags
        assert "b" not in page.tags
        assert "<b>" in page.texts


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(comparison, tmp_path):
    table = jp.table(comparison).to_latex()
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text("\n".join([preamble, table, r"\end{document}"]))
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()


@pytest.mark.costly
def test_latex_escapes_names(comparison):
    table = jp.table(comparison).to_latex()
    assert r"R\&D\_share & $" in table
    assert r" & \textless{}b\textgreater{} & =1+1 \\" in table
