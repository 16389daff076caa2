import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.data.samples.selection import select

NAN = np.nan


@pytest.fixture
def frame():
    """Firm b has a gap in 2002, and starts the year after firm a ends. Rows are out of order."""
    return pd.DataFrame(
        {
            "id": ["b", "a", "b", "a", "b", "b"],
            "t": [2003, 1999, 2000, 1998, 2001, 2004],
            "x": [8.0, 2.0, 3.0, 1.0, 6.0, 0.0],
        },
        index=list("uvwxyz"),
    )


def panel_of(frame):
    return jp.Panel(frame, firm="id", time="t")


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("x", [8, 2, 3, 1, 6, 0]),
        ("L.x", [NAN, 1, NAN, NAN, 3, 8]),
        ("l1.x", [NAN, 1, NAN, NAN, 3, 8]),
        ("L2.x", [6, NAN, NAN, NAN, NAN, NAN]),
        ("D.x", [NAN, 1, NAN, NAN, 3, -8]),
        ("log(x)", np.log([8, 2, 3, 1, 6, NAN])),
        ("L.log( x )", np.log([NAN, 1, NAN, NAN, 3, 8])),
        ("D.ln(x)", np.log([NAN, 2, NAN, NAN, 2, NAN])),
        ("log(D.x)", np.log([NAN, 1, NAN, NAN, 3, NAN])),
    ],
)
def test_expressions_follow_the_calendar(frame, expression, expected):
    values = panel_of(frame).variable(expression)
    assert values.index.equals(frame.index)
    np.testing.assert_allclose(values, expected)


def test_a_year_that_no_firm_has_is_still_a_gap():
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "t": [1, 3, 1, 3], "x": 1.0})
    assert panel_of(frame).variable("L.x").isna().all()


def test_a_real_column_wins_at_any_depth(frame):
    panel = panel_of(frame.assign(**{"L.x": np.e}))
    assert (panel.variable("L.x") == np.e).all()
    assert (panel.variable("log(L.x)") == 1).all()


@pytest.mark.parametrize(
    "text", ["x = 1", "__import__('os')", "sin(x)", "x +", "log(x", "L.", "log()"]
)
def test_anything_else_is_refused_with_the_grammar(frame, text):
    with pytest.raises(jp.DataError, match=r"log\(x\), L\.x"):
        panel_of(frame).variable(text)


def test_nesting_has_a_limit(frame):
    with pytest.raises(jp.DataError, match="nests more than"):
        panel_of(frame).variable("D." * 5000 + "x")


def test_an_unknown_column_gets_the_nearest_name(frame):
    with pytest.raises(jp.DataError, match=r"'Sale' \(in 'log\(Sale\)'\)\. Did you mean 'sales'"):
        panel_of(frame.assign(sales=1)).variable("log(Sale)")
    with pytest.raises(jp.DataError, match="no column 'plant'"):
        jp.Panel(frame, firm="plant", time="t")


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: ids.astype("category"),
        lambda ids: ids.map({"a": 2**62, "b": 2**62 + 1}),
        lambda ids: ids.map({"a": 0.5, "b": 1.5}),
        lambda ids: ids.map({"a": 1, "b": "1"}),
        lambda ids: ids.map({"a": ("x", 1), "b": ("x", 2)}),
        lambda ids: ids.map({"a": pd.Timestamp("2001"), "b": pd.Timestamp("2002")}),
    ],
)
def test_ids_may_be_of_any_type(frame, relabel):
    panel = panel_of(frame.assign(id=relabel(frame["id"])))
    assert len(panel.firms) == 2
    pd.testing.assert_series_equal(panel.variable("L.x"), panel_of(frame).variable("L.x"))


def test_firms_are_sorted_and_later_edits_do_not_reach_the_panel(frame):
    panel = panel_of(frame)
    frame.loc["u", "x"] = -1
    assert panel.firms.tolist() == ["a", "b"]
    assert panel.variable("x")["u"] == 8


def test_duplicates_are_named(frame):
    frame.loc["z", "t"] = 2003
    with pytest.raises(jp.DataError, match=r"id b in t 2003 \(rows u, z\)"):
        panel_of(frame)


def test_text_is_named_but_only_in_a_column_that_is_used(frame):
    panel = panel_of(frame.assign(z=["1", "c", " 3 ", "", None, "1,5"], w=["1", " 2", ""] * 2))
    np.testing.assert_array_equal(panel.variable("w"), [1, 2, NAN] * 2)
    with pytest.raises(jp.DataError, match=r"'z'.*row v \(id a: 'c'\), row z \(id b: '1,5'\)\."):
        panel.variable("z")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(t=f["t"] / 2), r"whole numbers.*row u"),
        (lambda f: f.assign(t=NAN), "No row has both"),
        (lambda f: f.iloc[:0], "No row has both"),
        (lambda f: pd.concat([f, f["t"]], axis=1), "2 columns are named 't'"),
        (lambda f: f.to_dict(), "takes a pandas DataFrame"),
    ],
)
def test_unusable_frames_are_refused(frame, change, message):
    with pytest.raises(jp.DataError, match=message):
        panel_of(change(frame))


def test_each_lost_row_is_counted_once_and_breaks_the_lag():
    x = [1, NAN, 1, 1, np.inf, -2, 1, 1, 1]
    frame = pd.DataFrame({"id": ["a"] * 8 + [" "], "t": range(9), "x": x, "z": 1.0})
    frame.loc[[1, 7], "z"] = NAN
    selection = select(panel_of(frame), {"first": ["log(x)"], "second": ["z"], "none": []})
    assert dict(selection.losses) == {
        "missing id or t": 1,
        "missing x": 1,
        "infinite x": 1,
        "non-positive x in a logarithm": 1,
        "missing z": 1,
    }
    assert selection.rows.tolist() == [0, 2, 3, 6]
    assert selection.sample.lag.tolist() == [-1, -1, 1, -1]
    assert selection.sample["none"].shape == (4, 0)


def test_losses_to_a_lag_say_what_was_wrong_a_period_earlier(frame):
    frame.loc["w", "x"] = 0
    assert dict(select(panel_of(frame), {"role": ["L.log(x)"]}).losses) == {
        "no row one period earlier": 3,
        "non-positive x in a logarithm, one period earlier": 1,
    }
    with pytest.raises(jp.DataError, match=r"No usable row.*6 to no row 9 periods earlier"):
        select(panel_of(frame), {"role": ["L9.x"]})
