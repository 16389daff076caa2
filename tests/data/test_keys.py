"""Periods and ids as files have them, against the same panel with plain ones."""

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp

FIRM, STEP = np.indices((3, 12)).reshape(2, -1)
ROWS = pd.DataFrame({"firm": FIRM, "x": 1.0 + STEP})


def assert_consecutive(panel, first):
    np.testing.assert_array_equal(panel.variable("L.x").dropna(), STEP[STEP > 0])
    assert panel._labels(panel._calendar)[0] == first


@pytest.mark.parametrize(
    ("parts", "write", "first"),
    [
        (1, lambda y, _: y % 100, 1997),
        (1, lambda y, _: y % 100 if y < 2000 else y, 1997),
        (1, lambda y, _: f"FY{y % 100:02d}", 1997),
        (1, lambda y, _: f"FY{y % 100:02d}-{(y + 1) % 100:02d}", 1997),
        (1, lambda y, _: 100 * y + 3, 1997),
        (1, lambda y, _: f"March {y}", 1997),
        (4, lambda y, q: 100 * y + q, "1997Q1"),
        (4, lambda y, q: 100 * y + 3 * q, "1997Q1"),
        (4, lambda y, q: f"{y}-{q}", "1997Q1"),
        (4, lambda y, q: y + q / 10, "1997Q1"),
        (4, lambda y, q: f"{q}Q{y}", "1997Q1"),
        (4, lambda y, q: f"Q{q} FY{y % 100}", "1997Q1"),
        (4, lambda y, q: pd.Period(f"{y}Q{q}", "Q-MAR"), "1997Q1"),
        (2, lambda y, h: f"{y}h{h}", "1997H1"),
        (2, lambda y, h: f"{h}H{y % 100:02d}", "1997H1"),
        (2, lambda y, h: 10 * y + h, "1997H1"),
        (2, lambda y, h: pd.Timestamp(y, 6 * h, 30), "1997H1"),
        (12, lambda y, m: f"{y} {pd.Timestamp(y, m, 1).month_name()}", "1997-01"),
    ],
)
def test_periods_keep_their_order_and_their_lags(parts, write, first):
    time = [write(1997 + each // parts, 1 + each % parts) for each in STEP]
    assert_consecutive(jp.Panel(ROWS.assign(t=time), firm="firm", time="t"), first)


def test_what_only_looks_like_them_stays_as_it_is():
    def labels(time, **options):
        panel = jp.Panel(pd.DataFrame({"firm": 1, "t": time}), firm="firm", time="t", **options)
        return panel._labels(panel._calendar).tolist()

    assert labels([*range(50), *range(53, 100)])[::96] == [0, 99]
    assert labels([98, 99, 0], frequency="count") == [0, 98, 99]
    assert labels([87, 92, 97, 2], step=5) == [1987, 1992, 1997, 2002]
    assert labels([201101, 201102, 201201, 201202], frequency="month")[2] == "2012-01"
    assert labels(["2011m1", "2011m2", "2012m1", "2012m2"])[2] == "2012-01"
    with pytest.raises(jp.DataError, match="a year and a week"):
        labels([201151, 201152, 201201])


def test_yearly_accounts_may_close_in_different_months():
    time = np.where(FIRM, "Jun ", "Dec ") + (1997 + STEP).astype(str)
    assert_consecutive(jp.Panel(ROWS.assign(t=time), firm="firm", time="t"), 1997)


@pytest.mark.parametrize(
    ("name", "parts", "write", "first"),
    [
        ("quarter", 4, float, "1997Q1"),
        ("part", 4, int, "1997Q1"),
        ("q", 4, "Q{}".format, "1997Q1"),
        ("month", 12, "{:02d}".format, "1997-01"),
        ("semester", 2, int, "1997H1"),
    ],
)
def test_keys_in_two_columns(name, parts, write, first, tmp_path):
    rows = ROWS.assign(
        country=np.where(FIRM, "AT", "BE"), firm=FIRM // 2, year=1997 + STEP // parts
    )
    rows[name] = [write(1 + each % parts) for each in STEP]
    rows.to_csv(tmp_path / "a.csv", index=False)
    keys = {"firm": ["country", "firm"], "time": [name, "year"]}
    for panel in jp.Panel(rows, **keys), jp.read_panel(tmp_path / "a.csv", **keys, columns="x"):
        assert_consecutive(panel, first)
        assert panel.firms.tolist() == ["AT#0", "AT#1", "BE#0"]


NAMED = ROWS.assign(t=STEP, firm=np.array(["Elf", "Shell", "Eni"])[FIRM], x=ROWS["x"] + FIRM)


def with_rows(rows, name, values):
    return pd.concat([rows, pd.DataFrame({"firm": name, "t": range(12), "x": values})])


def test_a_total_is_no_firm_unless_it_is_the_oil_company(tmp_path):
    sums = NAMED.groupby("t")["x"].sum()
    for rows in with_rows(NAMED, "Total", sums), with_rows(ROWS.assign(t=STEP), "TOTAL:", 7.0):
        rows.to_csv(tmp_path / "a.csv", index=False)
        read = jp.read_panel(tmp_path / "a.csv", firm="firm", time="t")
        for panel in read, jp.Panel(rows, firm="firm", time="t"):
            assert set(panel.firms) == set(rows["firm"].iloc[:36])
            assert "12 rows of" in panel.notes[0]
    assert "Total" in jp.Panel(with_rows(NAMED, "Total", sums / 2), firm="firm", time="t").firms
    larger = with_rows(NAMED, "Total", sums * 2)
    with pytest.raises(jp.DataError, match="larger than all firms together"):
        jp.Panel(larger, firm="firm", time="t")
    assert len(jp.Panel(larger, firm="firm", time="t", missing={"firm": "Total"}).firms) == 3


def test_labels_that_differ_in_spaces_or_in_a_words_case_are_one():
    labels = [
        "Food",
        "Food",
        " Food\u00a0",
        "food",
        "AA",
        "Aa",
        311,
        "311",
        "Caf\u00e9",
        "Cafe\u0301",
    ]
    rows = pd.DataFrame({"firm": range(10), "t": 1, "g": pd.Series(labels, dtype=object)})
    codes, keys = jp.Panel(rows, firm="firm", time="t")._category("g")
    assert keys[codes].tolist() == [*["Food"] * 4, "AA", "Aa", 311, 311, *["Caf\u00e9"] * 2]
