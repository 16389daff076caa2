"""Stata's, R's and fixest's ways to list variables and to write conditions."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.data.grammar.lists import category_sets, listed
from jaxprod.data.samples.rectangle import to_panel, to_sample
from tests.support.economy import ROLES, panel_of, simulate

COLUMNS = ["a", "b", "g", "d1", "d2", "d3", "d4", "value added", "a + b c"]
NAN = np.nan


@pytest.mark.parametrize(
    ("text", "entries"),
    [
        ("a b", "a|b"),
        ("a, log(b)  i.g", "a|log(b)|i.g"),
        ("a + b", "a|b"),
        ("~ a + I(a^2) + factor(g)", "a|I(a^2)|factor(g)"),
        ("value added L.value added", "value added|L.value added"),
        ("L(0/2).a", "a|L.a|L2.a"),
        ("L(1 3).a F(1,2).b", "L.a|L3.a|F.b|F2.b"),
        ("L.(a b)", "L.a|L.b"),
        ("L(1/2).(a a/b)", "L.a|L2.a|L.(a/b)|L2.(a/b)"),
        ("L(0/1).D.a", "D.a|L.D.a"),
        ("i.g#c.(a b)", "i.g#c.a|i.g#c.b"),
        ("d2-d4 a", "d2|d3|d4|a"),
        ("L.(d1-d3)", "L.d1|L.d2|L.d3"),
        ("a d*", "a|d1|d2|d3|d4"),
        *((same, same) for same in ("a - b", "a * b", "a* b", "(a + b)", "a + 0.5*b", "a + 1")),
        *((same, same) for same in ("D.(a - b)", "log (a + b)", "d4-d1", "d1 - d2", "a + b c")),
        *((same, same) for same in ("a > 0 & !missing(b)", "inlist(g, 1, 2)", 'g == "a b"')),
    ],
)
def test_a_text_lists_what_stata_or_r_would_list(text, entries):
    assert listed([text], COLUMNS) == tuple(entries.split("|"))
    assert listed(entries.split("|"), COLUMNS) == tuple(entries.split("|"))


def test_a_sum_stays_one_in_a_list_of_several_and_among_amounts():
    assert listed(["a + b", "g"], COLUMNS) == ("a + b", "g")
    assert listed(["a + b"], COLUMNS, adds=True) == ("a + b",)
    assert listed(["a + i.g", "b"], COLUMNS) == ("a", "i.g", "b")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("d1-d2", r"'d1 d2' for the list, or '\(d1 - d2\)'"),
        ("d1 - d4", "'d1-d4' for the list"),
        ("L(2/1).a", "Cannot read the periods"),
        ("L(1/100).(L(1/100).a b)", "over 5,000 variables"),
        ("a + b - 1", "formula or a sum"),
        ("0 + a + b", "formula or a sum"),
        ("a + b | g", "to absorb"),
        ("z*", "No column's name begins with 'z'"),
    ],
)
def test_a_list_with_two_meanings_or_none_is_refused(text, words):
    with pytest.raises(jp.DataError, match=words):
        listed([text], COLUMNS)


@pytest.mark.parametrize("text", ["a + b^g", "a i.b#i.g", "~a + b:g", "a, factor(b)*factor(g)"])
def test_sets_of_categories(text):
    assert category_sets(text, COLUMNS) == [["a"], ["b", "g"]]


X = np.array([1.0, 4.0, 9.0, NAN, 25.0])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("D2.x", [NAN, NAN, 2, NAN, NAN]),
        ("LD.x", [NAN, NAN, 3, 5, NAN]),
        ("S2.x", [NAN, NAN, 8, NAN, 16]),
        ("4.x", [0, 1, 0, NAN, 0]),
        ("asinh(x)", np.arcsinh(X)),
        ("floor(x/5)", [0, 0, 1, NAN, 5]),
        ("inlist(x, 1, 9, -1)", [1, 0, 1, NAN, 0]),
        ("x == 1 | 9", [1, 0, 1, NAN, 0]),
        ("x != 1 & 9", [0, 1, 0, NAN, 1]),
        ("!inrange(x, 4, 9)", [1, 0, 0, NAN, 1]),
        ("!x == 4", [1, 0, 1, NAN, 1]),
        ("missing(x)", [0, 0, 0, 1, 0]),
        ("mi(x, L.x)", [1, 0, 0, 1, 1]),
        ("x < .", [1, 1, 1, 0, 1]),
        ("missing(x) || x > 5", [0, 0, 1, 1, 1]),
        ("~missing(x) && x ~= 4", [1, 0, 1, 0, 1]),
        (" + ".join(["x"] * 100), 100 * X),
        (" | ".join(f"x == {n}" for n in range(5, 300)), [0, 0, 1, NAN, 1]),
    ],
    ids=lambda each: each[:20] if isinstance(each, str) else "",
)
def test_a_panel_and_a_study_compute_the_same(text, values, x64):
    columns = {"x": jnp.array([X]), "other": jnp.ones((1, 5))}
    np.testing.assert_allclose(to_panel(columns).variable(text), values)
    if len(text) < 100:
        np.testing.assert_allclose(
            to_sample(columns, {"v": [text], "o": ["other"]}, ["v"])["v"][:, 0], values
        )


def test_conditions_on_text_codes_and_single_precision():
    frame = pd.DataFrame({"firm": range(4), "year": 1, "code": ["10.1", "10.10", "10.2", None]})
    frame = frame.assign(share=np.float32([0, 0.1, 0.2, 0.3]), town=["Bern", "Basel ", "", "bern"])
    for text, values in {
        "code == 10.10": [0, 1, 0, NAN],
        "inlist(share, 0.1, 0.3)": [0, 1, 0, 1],
        "share > 0.1": [0, 0, 1, 1],
        "town == 'Chur' | 'Basel'": [0, 1, NAN, 0],
        "inlist(town, 'Bern', 'a, b')": [1, 0, NAN, 1],
        "missing(town)": [0, 0, 1, 0],
    }.items():
        np.testing.assert_array_equal(panel_of(frame).variable(text), values, text)
    with pytest.raises(jp.DataError, match="5 is no condition"):
        panel_of(frame).variable("share > 1 & 5")


@pytest.fixture(scope="module")
def panel():
    frame = simulate()
    return panel_of(frame.assign(size=1 + frame["firm"] % 3, region=frame["firm"] % 4 * 10))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ({"free": "l + k", "state": ()}, {"free": ["l", "k"], "state": ()}),
        ({"controls": "c.c##c.c"}, {"controls": ["c", "c^2"]}),
        ({"controls": "c c.c#i.size"}, {"controls": ["c", "c#i.size"]}),
        ({"controls": "ib2.size"}, {"controls": ["size == 1", "size == 3"]}),
        ({"controls": "ib(last).size"}, {"controls": ["1.size", "2.size"]}),
        ({"absorb": "size^year"}, {"absorb": "size#year"}),
        ({"absorb": ["year", "size"]}, {"absorb": "size", "time_effects": True}),
        ({"absorb": "size + region"}, {"absorb": "region", "controls": "i.size"}),
    ],
)
@pytest.mark.costly
def test_a_model_fits_what_is_meant(panel, typed, meant):
    got, wanted = (jp.OLS(**ROLES | each).fit(panel) for each in (typed, meant))
    np.testing.assert_allclose(got.params, wanted.params, atol=1e-9)


@pytest.mark.costly
def test_a_second_set_of_effects_may_be_spanned_by_the_firms(panel):
    one, two = (jp.FixedEffects(**ROLES, absorb=e) for e in ("size^year", "size^year + region"))
    np.testing.assert_allclose(two.fit(panel).params, one.fit(panel).params)


@pytest.mark.costly
def test_groups_clusters_and_traits_take_the_same_grammar(panel):
    model = jp.OLS(**ROLES)
    crossed = panel_of(panel.frame.assign(both=panel.frame["size"] * 100 + panel.frame["region"]))
    assert list(model.fit(panel, by="size#i.region")) == list(
        model.fit(panel, by=["size", "region"])
    )
    assert list(model.fit(panel, by="size > 1")) == [0, 1]
    with pytest.warns(jp.DataWarning, match="only 12 clusters"):
        got, wanted = (model.fit(crossed, cluster=each) for each in ("~size^region", "both"))
    np.testing.assert_allclose(got.cov, wanted.cov)
    with pytest.raises(jp.OptionError, match=r"2 groupings.*'size#region'"):
        model.fit(panel, cluster="size + region")

    fit = model.fit(panel)
    slopes = jp.regress_productivity(fit, "c + w", absorb="firm + size^year", time_effects=False)
    frame = panel.frame
    effects = [
        pd.get_dummies(each) for each in (frame["firm"], frame["size"] * 1e4 + frame["year"])
    ]
    design = np.hstack([frame[["c", "w"]], *effects]).astype(float)
    np.testing.assert_allclose(
        slopes, np.linalg.lstsq(design, fit.productivity())[0][:2], atol=1e-9
    )


def test_too_many_terms_or_groups_are_refused(panel):
    with pytest.raises(jp.DataError, match="limits are 500 terms"):
        jp.OLS(**ROLES, controls="##".join(["i.size"] * 18)).fit(panel)
    with pytest.raises(jp.DataError, match="by 'c' gives 1,500 cells"):
        jp.OLS(**ROLES).fit(panel_of(simulate(300)), by="c")


@pytest.mark.slow
def test_lists_in_a_study_and_in_gmm(snmesp):
    design = jp.dgp.BlundellBond(firms=50)
    typed, meant = (jp.OLS(output="y", free=each) for each in ("l + k", ["l", "k"]))
    table = jp.monte_carlo(design, {"typed": typed, "meant": meant}, 4).summary()
    pd.testing.assert_frame_equal(table.loc["typed"], table.loc["meant"])
    typed = jp.DynamicGMM(output="n", regressors="L(1/2).n L(0/1).w", gmm={"n w": [2, 3]})
    meant = jp.DynamicGMM(
        output="n", regressors=["L.n", "L2.n", "w", "L.w"], gmm={("n", "w"): [2, 3]}
    )
    with jp.errors.held_warnings():
        pd.testing.assert_series_equal(typed.fit(snmesp).params, meant.fit(snmesp).params)
