import json
import os
import re
from contextlib import redirect_stdout

import pytest

from jaxprod.cli.main import main
from jaxprod.cli.methods import find_method
from tests.support.economy import MODELS, panel_of

OLS = "--method ols --output y --free l --state k"
ACF = "--method acf --output y --free l --state k --proxy m"
MEAN = "--method tests.support.own_estimator:Mean --of y"


@pytest.fixture
def run(frame, tmp_path, capsys):
    path = tmp_path / "panel.csv"
    frame.reindex(range(len(frame) + 1)).assign(note="text").to_csv(path, index=False)

    def run(flags):
        status = main(["estimate", str(path), "--firm", "firm", "--time", "year", *flags.split()])
        return status, *capsys.readouterr()

    return run


@pytest.mark.costly
def test_json_has_the_numbers_of_the_library(run, acf_fit):
    status, out, err = run(f"{ACF} --draws 100 --seed 4 --cluster industry --format json")
    acf_fit = acf_fit.model.fit(acf_fit.panel, cluster="industry")
    result, boot = json.loads(out), acf_fit.bootstrap(100, seed=4)
    assert (status, err) == (0, "")
    # Reading a CSV file can change a number's last bit.
    assert result["params"] == pytest.approx(acf_fit.params.to_dict(), abs=1e-12)
    assert result["std_errors"] == pytest.approx(boot.std_errors.to_dict(), abs=1e-12)
    assert result["analytic_std_errors"] == pytest.approx(acf_fit.std_errors.to_dict(), abs=1e-12)
    assert result["rows_lost"]["missing firm or year"] == 1
    assert sum(result["draws"].values()) == 100


def test_text_is_the_default(run, frame):
    status, out, _ = run(f"{OLS} --draws 50 --weights bayesian")
    assert status == 0
    assert f"{MODELS['ols'].fit(panel_of(frame)).params['l']:.4f}" in out
    assert "50 draws, exponential weights" in out


@pytest.mark.parametrize(("name", "head"), [("csv", "parameter,estimate,"), ("latex", r"\begin{")])
def test_tables_leave_the_lost_rows_to_standard_error(run, name, head):
    _, out, err = run(f"{OLS} --format {name}")
    assert out.startswith(head)
    assert "lost: missing firm or year" in err


def test_every_option_has_a_flag(run, monkeypatch):
    models = []

    def stop(model, panel):
        models.append(model)
        raise KeyboardInterrupt

    monkeypatch.setattr(find_method("lp"), "fit", stop)
    flags = (
        "--method LevinsohnPetrin --output y --free l --free log(i) --state k --proxy m "
        "--controls c --time-effects --degree 2 --markov-degree 1 --second-stage joint "
        "--start k=0.3 c=-1 --bounds k=0:1 c=:0 --solver jaxopt"
    )
    assert run(flags)[0] == 130
    assert models == [
        find_method("lp")(
            output="y",
            free=["l", "log(i)"],
            state="k",
            proxy="m",
            controls="c",
            time_effects=True,
            degree=2,
            markov_degree=1,
            second_stage="joint",
            start=[0.3, -1],
            bounds=[(0, 1), (None, 0)],
            solver="jaxopt",
        )
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method afc", "Did you mean 'acf'"),
        ("--method nowhere:Class", "Cannot load the method"),
        ("--method json:dumps", "not a complete subclass"),
        (f"{OLS} --proxy m", "OLS has no option 'proxy'"),
        (f"{OLS} --seed 1", "--seed is for a bootstrap"),
        (f"{OLS} --draws 0", "draws must be a whole number"),
        (f"{OLS} --controls yeer", "Did you mean 'year'"),
        (f"{OLS} --controls note", "'note' must be numeric"),
        (f"{ACF} --degree two", "degree must be a whole number"),
    ],
)
def test_bad_input_exits_with_2(run, flags, message):
    status, out, err = run(flags)
    assert (status, out) == (2, "")
    assert re.search(message, err)


@pytest.mark.costly
@pytest.mark.filterwarnings("default::jaxprod.errors.ConvergenceWarning")
def test_no_convergence_exits_with_1_and_still_shows_the_fit(run):
    status, out, err = run(f"{MEAN} --status 3 --format json")
    assert status == 1
    assert json.loads(out)["std_errors"] == {"y": None}
    assert err.startswith("jaxprod: warning: Mean did not converge")
    status, _, err = run(f"{MEAN} --status 3 --draws 10")
    assert (status, "Mean: 1,000 rows" in err) == (1, True)


def test_a_closed_pipe_ends_the_command_quietly(run):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, redirect_stdout(pipe):
        assert run(OLS) == (141, "", "")


@pytest.mark.slow
def test_demo_prints_one_table(capsys):
    assert main(["demo", "--draws", "300", "--replications", "20"]) == 0
    out = capsys.readouterr().out
    assert re.search(r"OLS +LP +ACF\nn +0\.\d+ +0\.1993 +0\.8814\n +\(0\.0", out)
    assert re.search(r"draws +300 +300 +300\nfailed +0 +0 +0\nseconds +\d", out)
    assert re.search(r"ACF +l +0\.600 +0\.(59|60)", out)


def test_a_stored_bootstrap_can_be_looked_at(run, tmp_path, capsys):
    _, out, _ = run(f"{OLS} --draws 60 --store {tmp_path / 'store'}")
    assert main(["status", str(tmp_path / "store")]) == 0
    shown = capsys.readouterr().out
    assert shown.startswith("Bootstrap: 60 draws")
    assert shown in out


@pytest.mark.slow
def test_robust_sets_come_in_every_format(run, acf_fit):
    sets = acf_fit.robust_conf_int()
    low, high = next(piece for piece in sets["pieces"]["l"] if piece[0] < 0.6 < piece[1])
    found = json.loads(run(f"{ACF} --robust-sets --format json")[1])["robust_conf_int"]["l"]
    assert found["kind"] == sets["kind"]["l"]
    assert pytest.approx([low, high], abs=1e-3) in found["pieces"]
    for name in ("text", "csv", "latex"):
        status, out, _ = run(f"{ACF} --robust-sets --format {name}")
        assert status == 0
        assert re.search(rf"\[\$?{low:.3f}"[:-1], out)
        assert "obust" in out


def test_robust_sets_are_refused_before_a_fit_that_has_none(run):
    status, out, err = run(f"{OLS} --robust-sets")
    assert (status, out) == (2, "")
    assert "has no robust test" in err
