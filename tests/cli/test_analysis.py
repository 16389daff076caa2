"""`describe`, `compare`, and the file of productivities."""

import numpy as np
import pandas as pd
import pytest

from jaxprod.cli.main import main
from tests.support.economy import MODELS, panel_of
from tests.support.page import Page

IDS = ["--firm", "firm", "--time", "year"]
ROLES = [*IDS, "--output", "y", "--free", "l", "--state", "k"]


@pytest.fixture
def file(frame, tmp_path):
    frame.assign(half=frame["firm"] % 2, **{"<b>": frame["c"]}).to_csv(
        tmp_path / "<b>.csv", index=False
    )
    return str(tmp_path / "<b>.csv")


@pytest.mark.slow
def test_the_report_is_one_page_with_everything(file, tmp_path, capsys):
    report = tmp_path / "out.html"
    extra = ["--methods", "ols", "acf", "--proxy", "m", "--traits", "<b>", "L.c", "--draws", "50"]
    assert main(["compare", file, *ROLES, *extra, "--report", str(report)]) == 0
    shown = capsys.readouterr().out
    assert shown.split()[:2] == ["ols", "acf"]
    assert "acf: 250 rows are left out" in shown
    page = Page(report.read_text())
    assert not page.tags & {"b", "script", "link", "iframe"}
    sources = [value for name, value in page.attributes if name in ("src", "href")]
    assert len(sources) == 7
    assert all(value.startswith("data:image/svg+xml") for value in sources)
    wanted = {
        "Production functions for <b>.csv",
        "<b>",
        "Differences from ols",
        "Checks of acf",
        "The data",
    }
    assert wanted <= set(page.texts)
    assert [text for text in page.texts if "acf: 250 rows are left out" in text]
    assert not [text for text in page.texts if "could not be shown" in text]


@pytest.mark.slow
def test_the_usual_estimators_by_group(file, tmp_path, capsys):
    extra = [
        "--by",
        "half",
        "--investment",
        "i",
        "--draws",
        "20",
        "--log-wage-bill",
        "m",
        "--format",
        "csv",
    ]
    assert main(["compare", file, *ROLES, *extra, "--report", str(tmp_path / "out.html")]) == 0
    names = ["OLS", "Within", "Differences", "System GMM", "OP"]
    lines = [line.split(",")[0] for line in capsys.readouterr().out.splitlines()[2:]]
    assert lines == [f"{half}: {name}" for half in (0, 1, "all") for name in names]
    assert {"half 1", "Checks of OP", "headcount"} <= set(
        Page((tmp_path / "out.html").read_text()).texts
    )


def test_a_failure_is_told_and_the_rest_go_on(file, capsys):
    flags = ["--methods", "ols", "greenstreet", "--draws", "0", "--entry", "omega"]
    assert main(["compare", file, *ROLES, *flags, "--format", "latex"]) == 0
    out, err = capsys.readouterr()
    assert r" & ols \\" in out
    assert "greenstreet failed. The entry column" in err
    assert main(["compare", file, *ROLES, "--methods", "greenstreet", "--entry", "omega"]) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--methods", "ols", "--degree", "2"], "None of ols takes --degree"),
        (["--methods", "acf"], "acf: proxy is required"),
        (["--proxy", "mm"], "There is no column 'mm'"),
        (["--log-wage-bill", "c"], "Add --report"),
        (["--report", "out.csv"], "must end in one of .html"),
    ],
)
def test_bad_input_stops_before_any_work(file, capsys, flags, message):
    assert main(["compare", file, *ROLES, *flags]) == 2
    assert message in capsys.readouterr().err


def test_describe(file, tmp_path, capsys):
    report = tmp_path / "data.html"
    assert (
        main(
            [
                "describe",
                file,
                *IDS,
                "--proxy",
                "log(c)",
                "--no-persistence",
                "--report",
                str(report),
            ]
        )
        == 0
    )
    assert capsys.readouterr().out.startswith(
        "1,000 rows, 200 firms, 6 periods, 750 consecutive pairs"
    )
    assert "Rows that a proxy leaves" in Page(report.read_text()).texts


@pytest.mark.costly
@pytest.mark.parametrize(
    ("suffix", "read"), [("csv", pd.read_csv), ("dta", pd.read_stata), ("parquet", pd.read_parquet)]
)
def test_estimate_writes_each_rows_productivity(frame, file, tmp_path, suffix, read):
    target = tmp_path / f"tfp.{suffix}"
    assert (
        main(
            [
                "estimate",
                file,
                *ROLES,
                "--method",
                "acf",
                "--proxy",
                "m",
                "--productivity",
                str(target),
            ]
        )
        == 0
    )
    written, fit = read(target), MODELS["acf"].fit(panel_of(frame))
    np.testing.assert_array_equal(written[["firm", "year"]].astype(int), frame[["firm", "year"]])
    np.testing.assert_allclose(written["productivity"], fit.productivity(), atol=1e-9)
    np.testing.assert_allclose(
        written["productivity_without_noise"], fit.productivity(False), atol=1e-9
    )


def test_the_input_is_never_replaced_and_ids_are_no_formulas(frame, file, tmp_path, capsys):
    assert main(["estimate", file, *ROLES, "--method", "ols", "--productivity", file]) == 2
    assert "is the input" in capsys.readouterr().err
    frame.assign(firm=frame["firm"].replace({0: "=1+1", 1: "-7"})).to_csv(file)
    main(["estimate", file, *ROLES, "--method", "ols", "--productivity", str(tmp_path / "tfp.csv")])
    assert pd.read_csv(tmp_path / "tfp.csv")["firm"].unique()[:2].tolist() == ["'=1+1", "-7"]


def test_long_ids_keep_every_digit_in_a_stata_file(frame, file, tmp_path):
    ids = frame["firm"] + 10**17
    frame.assign(firm=ids).to_csv(file)
    main(["estimate", file, *ROLES, "--method", "ols", "--productivity", str(tmp_path / "tfp.dta")])
    assert pd.read_stata(tmp_path / "tfp.dta")["firm"].tolist() == ids.astype(str).tolist()
