import numpy as np
import pandas as pd
import pytest

import jaxprod as jp

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "DTA": lambda frame, path: frame.astype({"firm": "float32"}).to_stata(path, write_index=False),
    "parquet": lambda frame, path: frame.set_index(["firm", "year"]).to_parquet(path),
}


def read(path):
    return jp.read_panel(path, firm="firm", time="year")


def read_text(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "panel.csv"
    path.write_text(text, encoding=encoding)
    return read(path)


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_panel(frame, tmp_path, suffix):
    frame.loc[3, "y"] = np.nan
    WRITERS[suffix](frame, tmp_path / f"panel.{suffix}")
    panel = read(tmp_path / f"panel.{suffix}")
    assert panel.firms.tolist() == list(range(200))
    expected = jp.Panel(frame, firm="firm", time="year").variable("D.y")
    np.testing.assert_allclose(panel.variable("D.y"), expected, rtol=0, atol=1e-14)


def test_stata_years_and_labelled_ids_are_read_as_their_codes(tmp_path):
    years = pd.to_datetime(["2001", "2002", "2001"])
    pd.DataFrame({"firm": [1, 1, 2], "year": years, "x": [5.0, 6, 7]}).to_stata(
        tmp_path / "a.dta", convert_dates={"year": "ty"}, value_labels={"firm": {1: "A", 2: "A"}}
    )
    np.testing.assert_array_equal(read(tmp_path / "a.dta").variable("L.x"), [np.nan, 5, np.nan])


@pytest.mark.parametrize(
    "ids", [["007", "7"], ["1e1", "10"], ["12345678901234567890", "12345678901234567891"]]
)
def test_csv_ids_that_look_alike_stay_apart(tmp_path, ids):
    panel = read_text(tmp_path, f"year, firm \n1,{ids[0]}\n1,{ids[1]}\n2,\n", "utf-8-sig")
    assert sorted(panel.firms) == sorted(ids)


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ("firm;year;x\n1;2;3\n", "utf-8", "no commas"),
        ("firm,year,x\n1,2,3,5\n1,3,4,5\n", "utf-8", "more fields"),
        ("firm,year,x\n1,2,3\n1,3,4,5\n", "utf-8", "line 3"),
        ("firm,year,x\né,2,3\n", "cp1252", "not UTF-8"),
        ("firm,year,x,x\n1,2,3,4\n", "utf-8", "2 columns are named 'x'"),
        ("", "utf-8", "Cannot read"),
    ],
)
def test_a_csv_that_could_be_misread_is_refused(tmp_path, text, encoding, message):
    with pytest.raises(jp.DataError, match=message):
        read_text(tmp_path, text, encoding).variable("x")


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.dta", "Cannot read"), ("a.parquet", "Cannot read"), ("a.docx", r"\.csv, \.dta")],
)
def test_a_file_in_another_format_is_refused(tmp_path, name, message):
    with pytest.raises(jp.DataError, match="no file"):
        read(tmp_path / name)
    (tmp_path / name).write_text("firm,year\n1,2\n")
    with pytest.raises(jp.DataError, match=message):
        read(tmp_path / name)
