"""Files as spreadsheets, R, Arrow and Stata really write them."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxprod as jp

FIRM, STEP = np.indices((6, 4)).reshape(2, -1)
ROWS = pd.DataFrame({"sector": FIRM // 3, "firm": FIRM + 1, "year": 2011 + STEP})
ROWS = ROWS.assign(y=FIRM + STEP / 8 + 0.0625, k=FIRM * STEP + 0.0625)
WIDE = ROWS.pivot(index="firm", columns="year", values=["y", "k"])


def read(path, **options):
    return jp.read_panel(path, firm="firm", time="year", **options)


def assert_whole(panel, columns=tuple(ROWS)):
    found = panel.frame.sort_values(["firm", "year"])[list(columns)]
    np.testing.assert_array_equal(found.to_numpy(float), ROWS[list(columns)])
    assert panel.firms.tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("suffix", [".xlsx", ".ods", ".csv"])
def test_merged_cells_are_in_each_of_their_rows(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    if suffix == ".csv":  # as the sheet is then saved
        ROWS.assign(
            **{n: ROWS[n].mask(ROWS[n].duplicated()).astype("Int64") for n in ("sector", "firm")}
        ).to_csv(path, index=False)
    else:
        ROWS.set_index(["sector", "firm", "year"]).to_excel(path, startrow=2, startcol=1)
    assert_whole(read(path))


@pytest.mark.parametrize("table", [WIDE, WIDE.swaplevel(axis=1).sort_index(axis=1)])
@pytest.mark.parametrize("suffix", [".xlsx", ".csv"])
def test_years_and_variables_in_two_header_rows(tmp_path, table, suffix):
    path = tmp_path / f"a{suffix}"
    table.to_csv(path) if suffix == ".csv" else table.to_excel(path)
    assert_whole(read(path, wide=True), ["firm", "year", "y", "k"])


def test_a_year_in_the_name_of_a_trait():
    table = WIDE.set_axis([f"{name} FY{year % 100}" for name, year in WIDE.columns], axis=1)
    table = table.assign(**{"NAICS 2017": 31, "rd2012": 5.0}).reset_index()
    long = jp.to_long(table, firm="firm")
    assert long.count().to_dict() == dict.fromkeys(long, 24) | {"rd": 6}
    assert set(long) == {"firm", "year", "y", "k", "rd", "NAICS 2017", "rd2012"}


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_a_formula_that_was_never_calculated_is_no_number(tmp_path, engine):
    ROWS.assign(sum="=D2+E2", lost="#REF!").to_excel(
        tmp_path / "a.xlsx", index=False, engine=engine
    )
    panel = read(tmp_path / "a.xlsx")
    assert_whole(panel)
    assert panel.variable("lost").isna().all()
    with pytest.raises(jp.DataError, match=r"'=D2\+E2'.*never calculated"):
        panel.variable("sum")


def test_text_files(tmp_path):
    header, *lines = ROWS.to_csv(index=False).splitlines()
    contents = {
        "row names": [header, *(f'"{n}",{line}' for n, line in enumerate(lines))],
        "labels and units": [header, "Sector,Firm,Year,Sales,Capital", ",,,USD,USD", *lines],
        "a total": [header, *lines, ",Total,,67.5,91.5"],
    }
    for name, content in contents.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(content))
        panel = read(tmp_path / f"{name}.csv")
        assert_whole(panel)
        assert len(panel.notes) == 1


@pytest.mark.parametrize(
    ("codes", "count"), [(["10.1", "10.10", "011", "11"], 4), (["11", "11.0", "011.5", "12"], 3)]
)
@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_codes_that_only_zeros_tell_apart(tmp_path, name, codes, count):
    rows = ROWS.assign(code=np.array(codes)[STEP])
    (rows.to_csv if name == "a.csv" else rows.to_excel)(tmp_path / name, index=False)
    assert read(tmp_path / name)._codes("code").max() + 1 == count


def test_a_parquet_folder_is_one_table_and_is_never_written_to(tmp_path, ols_fit):
    ROWS.to_parquet(tmp_path / "parts", partition_cols=["year", "sector"])
    assert_whole(read(tmp_path / "parts"))
    with pytest.raises(jp.StoreError, match="part of the input"):
        ols_fit.save(tmp_path / "parts" / "fit.npz")


def test_code_pages_of_old_stata_and_of_spss(tmp_path):
    stored = "Łódź".encode("cp1250").decode("latin-1")
    ROWS.assign(city=stored).to_stata(tmp_path / "a.dta", version=114, write_index=False)
    assert set(read(tmp_path / "a.dta", encoding="cp1250").frame["city"]) == {"Łódź"}
    with pytest.warns(jp.DataWarning, match="Stata 13 or earlier.*encoding="):
        read(tmp_path / "a.dta")
    pyreadstat.write_sav(ROWS, str(tmp_path / "a.sav"))
    assert_whole(read(tmp_path / "a.sav", encoding="latin-1"))


def test_endless_lines_are_refused(tmp_path):
    content = b"firm,year" + b"," * 11_000_000
    for name, words, data in [
        ("a.csv", "A line of", content),
        ("a.csv.gz", "500 times", gzip.compress(content)),
    ]:
        (tmp_path / name).write_bytes(data)
        with pytest.raises(jp.DataError, match=words):
            read(tmp_path / name)
