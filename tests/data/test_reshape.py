import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from tests.support.accounts import accounts, assert_clean, read


def wide(pattern="{name}{year}"):
    frame = accounts().pivot(index="firm", columns="year")
    frame.columns = [pattern.format(name=name, year=year) for name, year in frame.columns]
    return frame.reset_index().assign(sector=lambda f: f["firm"] % 3)


def by_variable(pattern="{}"):
    rows = accounts().melt(["firm", "year"], var_name="series")
    frame = rows.pivot(index=["firm", "series"], columns="year", values="value")
    return frame.rename(columns=pattern.format).reset_index().assign(unit=lambda f: f["series"])


@pytest.mark.parametrize(
    "pattern", ["{name}{year}", "{name}_{year}", "{year} {name}", "{name} ({year})"]
)
def test_years_in_columns_give_the_long_table(pattern):
    long = jp.to_long(wide(pattern), firm="firm")
    expected = accounts().assign(sector=lambda f: f["firm"] % 3)
    pd.testing.assert_frame_equal(long, expected, check_dtype=False)


def test_a_wide_export_gives_the_clean_estimates(tmp_path):
    text = wide("{name}\n{year}").to_csv(sep=";", decimal=",", na_rep="n.a.", index=False)
    (tmp_path / "a.csv").write_text(f"Export\n{text}Source: a register\n")
    wide("{name}\n{year}").to_excel(tmp_path / "a.xlsx", na_rep="n.a.")
    for name in ("a.csv", "a.xlsx"):
        assert_clean(read(tmp_path / name, wide=True))


@pytest.mark.parametrize("pattern", ["{}", "{0} [YR{0}]", "X{}"])
def test_a_row_for_each_variable(tmp_path, pattern):
    by_variable(pattern).to_csv(tmp_path / "a.csv", index=False, na_rep="..")
    with pytest.raises(jp.DataError, match=r"several rows for firm 1, .*wide="):
        read(tmp_path / "a.csv", wide=True)
    assert_clean(read(tmp_path / "a.csv", wide="series"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f[["firm", "sector"]], "No column has a year"),
        (lambda f: f.assign(y_2001=1.0), "Two columns hold 'y' for 2001"),
        (lambda f: f.assign(y=1.0), "y would name two columns"),
        (
            lambda f: f.assign(firm=f["firm"].mask(f["firm"] == 3)),
            "Rows 2 have values but no 'firm'",
        ),
    ],
)
def test_what_would_lose_values_is_refused(change, message):
    with pytest.raises(jp.DataError, match=message):
        jp.to_long(change(wide()), firm="firm")


def test_two_columns_name_the_variable(tmp_path, capsys):
    levels = by_variable().assign(unit="level", code=lambda f: np.arange(len(f)))
    indexes = levels.assign(unit="Index (2017=100)", code=levels["code"] + 1000)
    pd.concat([levels, indexes]).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(jp.DataError, match=r"wide=\['series', 'unit'\]"):
        read(path, wide="series")
    panel = read(path, wide=["series", "unit"])
    np.testing.assert_allclose(panel.frame["y level"], accounts()["y"])
    np.testing.assert_allclose(
        panel.variable("log(workers Index (2017=100))"), np.log(accounts()["workers"])
    )
    flags = ["--firm", "firm", "--time", "year", "--no-persistence"]
    for order in (
        [str(path), *flags, "--wide", "series", "unit"],
        [*flags, "--wide", "series", "unit", str(path)],
    ):
        assert main(["describe", *order]) == 0
        assert "y level" in capsys.readouterr().out


def test_rows_that_nothing_tells_apart_get_no_advice_to_name_a_column():
    with pytest.raises(jp.DataError, match="Drop or merge"):
        jp.to_long(pd.concat([by_variable()] * 2), firm="firm", variable="series")


@pytest.mark.parametrize(
    "span",
    ["2001-2003", "2001\u20132003", "2001-03", "Change 2001 to 2003", "X2001.2003", "2004-2005"],
)
def test_a_span_of_years_is_skipped_with_a_note(tmp_path, span):
    table = by_variable().assign(**{span: 9.5})
    table.to_csv(tmp_path / "a.csv", index=False)
    panel = read(tmp_path / "a.csv", wide="series")
    assert_clean(panel)
    assert set(panel.frame) == set(accounts())
    assert repr(span) in panel.notes[0]
    with pytest.warns(jp.DataWarning, match="a span of years"):
        jp.to_long(table, firm="firm", variable="series")


@pytest.mark.parametrize(
    "name",
    [
        lambda year: f"{year}/{year % 100 + 1:02d}",
        lambda year: f"FY{year}-{year + 1}",
        lambda year: f"2001-{year - 1999:02d}",
    ],
    ids=["short fiscal", "long fiscal", "months"],
)
def test_fiscal_years_and_months_are_no_spans(name):
    table = by_variable().rename(columns=lambda each: name(int(each)) if each.isdigit() else each)
    assert_clean(
        jp.Panel(jp.to_long(table, firm="firm", variable="series"), firm="firm", time="year")
    )


def test_a_year_of_prices_stays_in_the_name_and_only_spans_are_refused():
    assert "y_2000" in jp.to_long(wide("{name}_2000_{year}"), firm="firm")
    with pytest.raises(jp.DataError, match="each hold a span"):
        jp.to_long(pd.DataFrame({"firm": [1], "2001-2005": 1.0, "2006-2010": 2.0}), firm="firm")
