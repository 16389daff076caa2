import pandas as pd
import pytest

import jaxprod as jp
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
