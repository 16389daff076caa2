"""`jaxprod estimate` with groups, windows, filters, weights and clusters."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from tests.support.economy import MODELS, ROLES, panel_of
from tests.support.sectors import sectors

OLS = MODELS["ols"]


@pytest.fixture
def frame():
    frame = sectors().assign(weight=lambda f: 1 + f["firm"] % 3)
    frame.loc[frame["firm"] == 0, "sector"] = "=lone"
    return frame


@pytest.fixture
def run(frame, tmp_path, capsys):
    frame.to_csv(tmp_path / "panel.csv", index=False)

    def run(flags, *more):
        given = f"--firm firm --time year --method ols --output y --free l --state k {flags}"
        status = main(["estimate", str(tmp_path / "panel.csv"), *given.split(), *map(str, more)])
        return status, *capsys.readouterr()

    return run


@pytest.mark.costly
@pytest.mark.filterwarnings("always:Of .* cells")
@pytest.mark.parametrize("suffix", ["csv", "dta", "parquet"])
def test_one_file_for_all_cells_merges_back(run, frame, tmp_path, suffix):
    target = tmp_path / f"tfp.{suffix}"
    status, out, err = run("--by sector --window 5 --fallback all --productivity", target)
    with pytest.warns(jp.JaxprodWarning):
        fits = OLS.fit(panel_of(frame), by="sector", window=5, fallback="all")
    assert (status, out.strip()) == (0, fits.summary())
    assert "2 take the fallback" in err
    read = {"csv": pd.read_csv, "dta": pd.read_stata, "parquet": pd.read_parquet}[suffix]
    merged = frame.merge(read(target), on=["firm", "year"], validate="1:1")
    np.testing.assert_allclose(merged["productivity"], fits.productivity())
    np.testing.assert_allclose(merged["elasticity_l"], fits.elasticities()["l"])
    assert merged.loc[0, ["status", "fallback", "doubtful"]].tolist() == [
        "too_small",
        "all: 2002",
        0,
    ]
    assert merged.loc[0, "cell_sector"] == "'" * (suffix == "csv") + "=lone"


@pytest.mark.costly
@pytest.mark.filterwarnings("always:Of .* cells")
def test_every_format_has_every_cell_and_a_store_keeps_both_parts(run, frame, tmp_path):
    with pytest.warns(jp.JaxprodWarning):
        boot = OLS.fit(panel_of(frame), by="sector").bootstrap(20, seed=2)
    flags = f"--by sector --draws 20 --seed 2 --store {tmp_path / 'run'} --format"
    lone, first, *_ = json.loads(run(flags, "json")[1])["cells"]
    assert (lone["key"], lone["status"], lone["params"]["l"]) == (
        {"sector": "=lone"},
        "too_small",
        None,
    )
    assert first["std_errors"] == pytest.approx(boot.std_errors.loc["a"].to_dict())
    _, out, err = run(flags, "csv")
    table = pd.read_csv(io.StringIO(out))
    np.testing.assert_allclose(table["lower"], boot.tidy()["lower"])
    assert table.loc[0, "sector"] == "'=lone"
    assert "at least two firms" in table.loc[0, "warnings"]
    assert "Cell =lone" in err
    assert "mean of all" in run(flags, "latex")[1]
    np.testing.assert_allclose(jp.load(tmp_path / "run" / "draws").draws, boot.draws)
    assert main(["status", str(tmp_path / "run" / "draws")]) == 0


@pytest.mark.costly
def test_a_filter_with_effects_weights_clusters_and_imposed_returns(run, frame):
    flags = "--absorb sector#year --returns-to-scale 1 --sampling-weights weight --cluster industry"
    _, out, err = run(f"{flags} --format json --where", "year >= 2002 & sector != 'b'")
    rows = frame.query("year >= 2002 and sector != 'b'")
    model = jp.OLS(**ROLES, absorb="sector#year", returns_to_scale=1)
    fit = model.fit(panel_of(rows), sampling_weights="weight", cluster="industry")
    assert json.loads(out)["std_errors"] == pytest.approx(fit.std_errors.to_dict())
    assert f"--where keeps {len(rows):,} of {len(frame):,} rows." in err


def test_with_draws_the_fit_is_clustered_too(run, frame):
    out = json.loads(run("--cluster industry --draws 5 --format json")[1])
    clustered = OLS.fit(panel_of(frame), cluster="industry")
    assert out["analytic_std_errors"]["l"] == pytest.approx(clustered.std_errors["l"])


@pytest.mark.costly
def test_productivity_of_all_rows_and_of_another_file(run, frame, tmp_path):
    expected = OLS.fit(panel_of(frame.query("firm > 0"))).predict(panel_of(frame))
    flags = f"--where firm>0 --productivity {tmp_path / 'tfp.csv'}"
    assert run(f"{flags} --predict", tmp_path / "panel.csv")[0] == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "tfp.csv")["productivity"], expected["productivity"]
    )
    assert run(f"--sampling-weights firm --rows all --productivity {tmp_path / 'tfp.csv'}")[0] == 0
    assert pd.read_csv(tmp_path / "tfp.csv")["productivity"].notna().all()


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--where year", "needs a condition"),
        ("--where year>3000", "No row meets"),
        ("--by sector --robust-sets", "has no robust test"),
        ("--fallback all", "needs by"),
        ("--rows all", "--productivity"),
        ("--store run", "Add --draws"),
    ],
)
def test_refusals(run, flags, reason):
    status, out, err = run(flags)
    assert (status, out) == (2, "")
    assert reason in err
