"""What is finished is kept, shown and merges back, whatever happens next."""

import io
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod import errors, machine, writing
from jaxprod.cli.main import main
from jaxprod.engine import batching, cell_fits
from jaxprod.report.figures import panels, rendered
from tests.support.economy import MODELS, ROLES, panel_of, simulate

ROWS = simulate().assign(sector=lambda f: f["firm"] % 5)
OLS = "--method ols --output y --free l --state k"
KEYS = "--firm firm --time year"


def run(words, *more):
    return main([*words.split(), *more])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("in.csv", index=False)


def test_ctrl_c_keeps_the_finished_cells(monkeypatch, capsys):
    solve, solved, shown = batching.solve, [], count(1)

    def interrupted(*_):  # Ctrl-C reaches the main thread, which shows the progress
        if next(shown) == 3:
            raise KeyboardInterrupt

    def counted(*given):
        solved.append(given)
        return solve(*given)

    command = f"estimate in.csv {KEYS} {OLS} --by sector --store run"
    with monkeypatch.context() as patch:
        patch.setattr(cell_fits.tqdm, "update", interrupted)
        assert run(command) == 130
    assert run("status run") == 0
    assert "holds 3 fits of 5 cells" in capsys.readouterr().out
    monkeypatch.setattr(batching, "solve", counted)
    assert run(command) == 0
    assert len(solved) == 2


def test_a_file_that_is_busy_for_a_moment_is_written(monkeypatch, tmp_path):
    replace, refusals = os.replace, [PermissionError(13, "Access is denied")] * 2

    def busy(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy)
    writing.write_atomically(tmp_path / "a", b"whole")
    assert (tmp_path / "a").read_bytes() == b"whole"


def test_a_full_standard_output_is_an_error_and_costs_no_file(monkeypatch, capsys):
    class Full(io.StringIO):
        def write(self, _):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    assert run(f"estimate in.csv {KEYS} {OLS} --productivity out.csv") == 2
    assert "No space left" in capsys.readouterr().err
    assert len(pd.read_csv("out.csv")) == len(ROWS)


@pytest.mark.parametrize("time", ["day", "moment", "wave"])
def test_a_stata_file_merges_back(time):
    days = pd.to_datetime(ROWS["year"].astype(str) + "-12-31")
    rows = ROWS.assign(day=days, moment=days + pd.Timedelta(hours=9), wave=ROWS["year"] - 1999)
    labels = {"wave": {n: str(1999 + n) for n in range(1, 7)}}
    dates = {"day": "td", "moment": "tc"}
    rows.to_stata("in.dta", write_index=False, convert_dates=dates, value_labels=labels)
    command = f"estimate in.dta --firm firm --time {time} {OLS} --productivity out.dta"
    assert run(command, "--where", "firm > 9") == 0
    for shown in (False, True):
        given, written = (
            pd.read_stata(name, convert_dates=shown, convert_categoricals=shown)
            for name in ("in.dta", "out.dta")
        )
        assert len(given.merge(written, on=["firm", time])) == np.sum(ROWS["firm"] > 9)


def test_keys_in_two_columns_are_written_back_as_they_were():
    rows = ROWS.assign(
        number=ROWS["firm"] // 5, q=1 + ROWS["year"] % 4, year=ROWS["year"] // 4 + 1500
    )
    rows.to_csv("in.csv", index=False)
    for _ in range(2):  # the second run replaces the first's file
        assert (
            run(f"estimate --firm sector number --time year q in.csv {OLS} --productivity out.csv")
            == 0
        )
    merged = rows.merge(pd.read_csv("out.csv"), validate="1:1")
    np.testing.assert_allclose(
        merged["productivity"], MODELS["ols"].fit(panel_of(ROWS)).productivity()
    )


@pytest.mark.parametrize("year", [lambda f: f["year"], "2001Q1"])
def test_where_removes_rows_that_would_not_fit_in_a_panel(year, capsys):
    others = ROWS.head(50).assign(form="other", y=1.0, year=year)
    pd.concat([ROWS.assign(form="main"), others]).to_csv("in.csv", index=False)
    assert run(f"estimate in.csv {KEYS} {OLS} --format json", "--where", "form == 'main'") == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["params"] == pytest.approx(
        MODELS["ols"].fit(panel_of(ROWS)).params.to_dict()
    )
    assert "leaves out 50 rows" in err


def test_work_beyond_the_memory_is_refused_before_it_is_begun(monkeypatch):
    monkeypatch.setattr(machine, "memory_bytes", lambda: 10**6)
    panel = panel_of(simulate(2000))
    with pytest.raises(jp.OptionError, match="variables in 10,000 rows"):
        jp.OLS(**ROLES, controls="i.industry").fit(panel)
    with pytest.raises(jp.OptionError, match="4 windows with 20,000 rows"):
        jp.OLS(**ROLES).fit(panel, window=3)


def test_warnings_that_one_thread_holds_still_come_in_another():
    with errors.held_warnings() as held, ThreadPoolExecutor(1) as pool:
        errors.warn_caller("here", jp.DataWarning)
        with pytest.warns(jp.DataWarning, match="there"):
            pool.submit(errors.warn_caller, "there", jp.DataWarning).result()
    assert list(map(str, held)) == ["here"]


@pytest.mark.filterwarnings("error")
def test_words_in_a_plot_stay_text_in_any_script():
    with panels(1, 2) as (figure, (axis,)):
        axis.set_title("食品 <b>")
    assert "食品 &lt;b&gt;</text>" in rendered(figure, "svg").decode()
