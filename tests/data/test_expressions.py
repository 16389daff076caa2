"""Arithmetic, leads and comparisons, on a panel and on a simulator's rectangles."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.data.grammar.expression import lagged
from jaxprod.data.samples.rectangle import to_panel, to_sample
from jaxprod.data.samples.selection import select
from tests.support.economy import panel_of

NAN = np.nan


@pytest.fixture
def small():
    """Firm 1 has no 2002."""
    return pd.DataFrame(
        {
            "firm": [0, 0, 0, 1, 1],
            "year": [2000, 2001, 2002, 2001, 2003],
            "a": [8.0, 2.0, 3.0, 0.0, NAN],
            "b": [2.0, 4.0, 0.0, 1.5, 1.0],
            "region": ["north", "north", 'the "far" south', None, "north"],
        }
    )


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("a - b - 1", lambda a, b: (a - b) - 1),
        ("a-b*2", lambda a, b: a - 2 * b),
        ("a/2/4", lambda a, b: a / 8),
        ("(a - b)*(a + b)", lambda a, b: a**2 - b**2),
        ("-a^2", lambda a, b: -(a**2)),
        ("2^b^2", lambda a, b: 2 ** (b**2)),
        ("a**-1 * b", lambda a, b: (b / a).where(a != 0)),
        ("a * -1e-3 + .5", lambda a, b: 0.5 - a / 1000),
        ("a#b", lambda a, b: a * b),
        ("log(a/b)", lambda a, b: np.log((a / b).where(a * b > 0))),
        ("log(a) - LN(b)", lambda a, b: np.log((a / b).where(a * b > 0))),
        ("sqrt(abs(a - b)) + exp(c.b)", lambda a, b: (a - b).abs() ** 0.5 + np.exp(b)),
        ("a + 1 > b", lambda a, b: (1.0 * (a + 1 > b)).where(a.notna())),
        ("a>2 & b>1 | b==4", lambda a, b: (1.0 * ((a > 2) & (b > 1) | (b == 4))).where(a.notna())),
    ],
)
def test_arithmetic_follows_the_usual_precedence(small, text, plain):
    np.testing.assert_allclose(panel_of(small).variable(text), plain(small["a"], small["b"]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("F.a", [2, 3, NAN, NAN, NAN]),
        ("F2.b", [0, NAN, NAN, 1, NAN]),
        ("F.D.a", [-6, 1, NAN, NAN, NAN]),
        ("L.a/b", [NAN, 2, NAN, NAN, NAN]),
        ("L.(a/b)", [NAN, 4, 0.5, NAN, NAN]),
        (lagged("a/b"), [NAN, 4, 0.5, NAN, NAN]),
        (lagged(lagged("a/b")), [NAN, NAN, 4, NAN, NAN]),
        ('region == "north"', [1, 1, 0, NAN, 1]),
        ("region != 'north'", [0, 0, 1, NAN, 0]),
        (r'L.(region=="north") + (region=="the \"far\" south")', [NAN, 1, 2, NAN, NAN]),
    ],
)
def test_leads_lags_and_text(small, text, expected):
    np.testing.assert_allclose(panel_of(small).variable(text), expected)


def test_a_name_with_an_operator_in_it_is_one_column(small):
    odd = {"a-b": 10.0, "Sales (USD)": 6.0, "K/L": small["a"], "2": 100.0}
    panel = panel_of(small.assign(**odd))
    assert (panel.variable("a-b/2") == 5).all()
    assert (panel.variable("sales (usd)/2") == 3).all()
    np.testing.assert_allclose(panel.variable("a - b/2"), small["a"] - small["b"] / 2)
    np.testing.assert_array_equal(panel.variable("L.K/L"), panel.variable("L.a"))
    np.testing.assert_array_equal(panel.variable("b==2"), small["b"] == 2)
    assert (panel.variable("2") == 100).all()


def test_each_lost_row_has_its_reason(small):
    assert dict(select(panel_of(small), {"x": ["log(a/b)"]}).losses) == {
        "missing a": 1,
        "division by zero in a/b": 1,
        "non-positive a/b in a logarithm": 1,
    }
    assert dict(select(panel_of(small), {"x": ["F.b"]}).losses) == {"no row one period later": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 < a < 3", "chains comparisons"),
        ("1 + 1", "names no column"),
        ("log(i.region)", "stands for several columns"),
        ('a == "8"', "holds numbers"),
        ('L.region == "north"', "only be compared with a plain column"),
        ("a / prize", r"no column 'prize' \(in 'a / prize'\)"),
        ("a+" * 5000 + "a", "nests more than"),
    ],
    ids=lambda each: each[:20],
)
def test_what_could_be_misread_is_refused(small, text, message):
    with pytest.raises(jp.DataError, match=message):
        panel_of(small).variable(text)


@pytest.mark.costly
def test_a_simulated_panel_gives_the_same_values_as_its_frame(x64):
    values = np.random.default_rng(0).normal(1, 1, (2, 30, 6)).round(1)
    values[0, ::4, 2] = NAN
    columns = dict(zip("ab", jnp.asarray(values), strict=True))
    texts = ["F.a/b", "1/(1/b)", "D.log(a*b)", "L2.F.a > b", "-sqrt(a)^3 # c.time", "log(a) < 0"]
    sample = to_sample(columns, {"x": texts, "y": ["b"]}, optional=["x"])
    expected = np.column_stack([to_panel(columns).variable(text) for text in texts])
    assert np.isnan(expected).any(axis=0).all()
    np.testing.assert_allclose(sample["x"], expected)


@pytest.mark.costly
def test_a_model_that_lags_a_ratio_names_it_so_and_finds_its_long_run(frame):
    frame = frame.assign(yk=frame["y"] - frame["k"], lk=frame["l"] - frame["k"])
    typed, made = (
        jp.FixedEffects(output=y, free=x, ar1=True).fit(panel_of(frame))
        for y, x in (("y-k", "l-k"), ("yk", "lk"))
    )
    assert list(typed.unrestricted.params.index[:3]) == ["(l-k)", "L.(l-k)", "L.(y-k)"]
    np.testing.assert_allclose(typed.unrestricted.tidy(), made.unrestricted.tidy())
    np.testing.assert_allclose(typed.long_run(), made.long_run())
