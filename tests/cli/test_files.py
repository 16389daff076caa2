import json
import os

import pandas as pd
import pytest

from jaxprod.cli.main import main
from tests.support.accounts import accounts, clean_fit, read

IDS = ["--firm", "firm", "--time", "year"]
ROLES = ["--output", "y", "--free", "log(workers)", "--state", "log(assets)", "--time-effects"]
READING = ["--step", "5", "--missing", "y=-1000", "--encoding", "cp1252", "--decimal", ","]


@pytest.fixture
def census(tmp_path):
    frame = accounts().fillna(-1000).assign(year=lambda f: 5 * f["year"] - 8000, town="Besançon")
    text = "Census\n" + frame.rename(columns=str.title).to_csv(sep=";", decimal=",")
    (tmp_path / "census.csv").write_text(text, encoding="cp1252")
    return str(tmp_path / "census.csv")


def test_every_command_takes_the_reading_options(census, capsys):
    assert (
        main(["estimate", census, *IDS, *ROLES, *READING, "--method", "fd", "--format", "json"])
        == 0
    )
    out, err = capsys.readouterr()
    assert json.loads(out)["params"] == pytest.approx(clean_fit().params.to_dict())
    assert err == "jaxprod: Skipped above the header: 'Census'.\n"
    assert main(["compare", census, *IDS, *ROLES, *READING, "--methods", "fd", "--draws", "0"]) == 0
    assert f"{clean_fit().params.iloc[0]:.3f}" in capsys.readouterr().out
    assert main(["describe", census, *IDS, *READING, "--no-persistence"]) == 0
    assert "150 consecutive pairs" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [(["estimat"], "'estimate'"), (["describe", "a.csv", *IDS, "--mising", "9"], "'--missing'")],
)
def test_a_misspelt_command_or_flag_gets_the_nearest(capsys, arguments, hint):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert f"Did you mean {hint}" in capsys.readouterr().err


def estimate(source, target):
    return main(
        ["estimate", str(source), *IDS, *ROLES, "--method", "fd", "--productivity", str(target)]
    )


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_output_never_replaces_the_input(tmp_path, link):
    accounts().to_csv(tmp_path / "a.csv")
    before = (tmp_path / "a.csv").read_bytes()
    link(tmp_path / "a.csv", tmp_path / "b.csv")
    assert estimate(tmp_path / "a.csv", tmp_path / "b.csv") == 2
    assert estimate(tmp_path / "b.csv", tmp_path / "a.csv") == 2
    assert (tmp_path / "a.csv").read_bytes() == before


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (OSError, 2)])
def test_a_write_that_stops_leaves_the_old_file(tmp_path, monkeypatch, failure, status):
    def stop(descriptor):
        raise failure

    accounts().to_csv(tmp_path / "a.csv")
    (tmp_path / "out.csv").write_text("firm,year,productivity")
    monkeypatch.setattr(os, "fsync", stop)
    assert estimate(tmp_path / "a.csv", tmp_path / "out.csv") == status
    assert (tmp_path / "out.csv").read_text() == "firm,year,productivity"
    assert sorted(os.listdir(tmp_path)) == ["a.csv", "out.csv"]


@pytest.mark.parametrize("suffix", ["csv", "dta", "parquet"])
@pytest.mark.parametrize("kind", ["text", "date", "period"])
def test_productivity_is_written_with_any_kind_of_time(tmp_path, suffix, kind):
    periods = pd.PeriodIndex(accounts()["year"].astype(str), freq="Y")
    times = {"text": periods.strftime("FY%Y"), "date": periods.start_time.date, "period": periods}
    accounts().assign(year=times[kind]).to_parquet(tmp_path / "a.parquet")
    assert estimate(tmp_path / "a.parquet", tmp_path / f"out.{suffix}") == 0
    written = read(tmp_path / f"out.{suffix}")
    assert "2000 to 2005" in repr(written)
    assert written.variable("productivity").count() == len(accounts()) - 2
