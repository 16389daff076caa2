"""Categories: written out as dummies, or never one number in silence."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxprod as jp
from jaxprod.estimators.common.checking import checked_selection
from tests.support.economy import ROLES, panel_of

REGIONS = np.array(["north", "east", "south"])


@pytest.fixture
def frame(frame):
    """The east pays better and hires more, so its code as one number biases labour."""
    place = frame["firm"] % 3
    return frame.assign(
        region=REGIONS[place],
        code=np.array([311, 321, 331])[place],
        kind=frame["firm"] % 4 // 2 + (frame["firm"] % 5 == 0),
        x=np.random.default_rng(1).normal(size=len(frame)),
        l=frame["l"] + 2 * (place == 1),
        y=frame["y"] + 3 * (place == 1),
    )


def ols(frame, controls, **options):
    return jp.OLS(**ROLES, controls=controls, **options).fit(panel_of(frame))


def test_dummies_have_the_names_coefficients_and_errors_of_statsmodels(frame):
    fit = ols(frame, "i.region")
    assert list(fit.params.index) == ["l", "k", 'region=="north"', 'region=="south"', "const"]
    plain = smf.ols("y ~ l + k + C(region)", frame)
    plain = plain.fit(cov_type="cluster", cov_kwds={"groups": frame["firm"]})
    order = [3, 4, 1, 2, 0]
    np.testing.assert_allclose(fit.params, plain.params.iloc[order])
    np.testing.assert_allclose(fit.std_errors, plain.bse.iloc[order])


@pytest.mark.costly
@pytest.mark.parametrize(
    ("controls", "formula"),
    [
        (["i.code#i.kind"], "C(code):C(kind)"),
        (["i.code#i.kind", "i.kind", "i.region"], "C(code)*C(kind)"),
        (["i.code##i.kind"], "C(code)*C(kind)"),
        (["i.region#x"], "C(region):x"),
        (["x", "i.region#x"], "C(region):x"),
        (["i.region##c.x"], "C(region)*x"),
        (["i.region#c.year"], "C(region):year"),
        (["i.(x>0)", "i.region", "i.code"], "C(x>0) + C(region)"),
    ],
)
def test_interactions_span_what_a_formula_does_with_no_column_to_spare(frame, controls, formula):
    fit, plain = ols(frame, controls), smf.ols(f"y ~ l + k + {formula}", frame).fit()
    np.testing.assert_allclose(fit.params[["l", "k"]], plain.params[["l", "k"]], rtol=1e-6)
    assert len(fit.params) == plain.df_model + 1


@pytest.mark.costly
def test_time_effects_take_the_place_of_the_dummies_that_they_span(frame):
    fit = ols(frame, "i.region#i.year", time_effects=True)
    plain = smf.ols("y ~ l + k + C(region):C(year)", frame).fit()
    np.testing.assert_allclose(fit.params[["l", "k"]], plain.params[["l", "k"]])


def test_levels_are_those_of_the_usable_rows(frame):
    frame.loc[frame["region"] == "east", "y"] = np.nan
    frame.loc[:1, "region"] = None
    fit = ols(frame, "i.region")
    assert list(fit.model.controls) == ['region=="south"']
    assert fit.sample["lost"]["missing region"] == 2


def test_a_dummy_never_gives_way_to_an_input(frame):
    with pytest.raises(jp.IdentificationError):
        ols(frame.assign(k=frame["code"] / 100), "i.region")


def test_a_categorical_is_written_out_with_its_first_level_as_the_base(frame):
    expected = ols(frame, "i.code").params
    stored = ols(frame.astype({"code": "category"}), "code").params
    pd.testing.assert_series_equal(stored, expected)
    ordered = ols(frame.assign(region=pd.Categorical(frame["region"], REGIONS)), "region").params
    assert list(ordered.index[2:4]) == ['region=="east"', 'region=="south"']
    np.testing.assert_allclose(ordered, expected)


def test_a_categorical_of_two_numbers_keeps_its_name(frame):
    assert "d" in ols(frame.assign(d=pd.Categorical(frame["firm"] % 2)), "d").params


@pytest.mark.costly
def test_a_labelled_variable_is_a_category_but_an_amount_with_one_label_is_not(frame, tmp_path):
    labels = {"kind": {0: "a", 1: "b", 2: "c"}, "year": {2000: "refused"}}
    columns = ["firm", "year", "y", "l", "k", "kind"]
    frame[columns].to_stata(tmp_path / "p.dta", write_index=False, value_labels=labels)
    panel = jp.read_panel(tmp_path / "p.dta", firm="firm", time="year")
    assert panel.frame["kind"].tolist() == frame["kind"].tolist()
    fit = jp.OLS(**ROLES, controls=["kind", "year"]).fit(panel)
    assert list(fit.model.controls) == ["kind==1", "kind==2", "year"]


@pytest.mark.parametrize(
    ("change", "roles"),
    [
        (lambda f: f, {"controls": "code"}),
        (lambda f: f.astype({"kind": str}), {"controls": "kind"}),
        (lambda f: f.astype({"kind": "category"}), {"controls": "kind + 1"}),
        (lambda f: f.astype({"kind": "category"}), {"state": "kind"}),
    ],
)
@pytest.mark.filterwarnings("ignore:At the estimate an input produces nothing")
def test_a_category_that_is_used_as_a_number_gets_a_warning(frame, change, roles):
    with pytest.warns(jp.DataWarning, match=r"seems to hold categories.*'i\.\w+'.*'c\.\w+'"):
        jp.OLS(**ROLES | roles).fit(panel_of(change(frame)))


@pytest.mark.parametrize("control", ["c.code", "code==311", "year", "age", "kind", "log(code)"])
def test_amounts_get_none(frame, control):
    assert not ols(
        frame.assign(age=frame["year"] - 1980 + frame["firm"] % 7), control
    )._selection.doubts


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"controls": "region"}, r"For its dummies, write 'i\.region'"),
        ({"controls": "kind#year"}, r"'kind' holds whole numbers.*'i\.kind'.*'c\.kind'"),
        ({"controls": "i.x"}, "has 1,000 levels in 1,000 rows"),
        ({"state": "i.kind"}, "stands for several columns"),
    ],
)
def test_refusals_say_what_to_write(frame, roles, message):
    with pytest.raises(jp.DataError, match=message):
        jp.OLS(**ROLES | roles).fit(panel_of(frame))


def test_a_fit_with_dummies_is_saved_and_its_store_notices_another_region(frame, tmp_path):
    fit = ols(frame, "i.region")
    fit.save(tmp_path / "fit")
    loaded = jp.load(tmp_path / "fit")
    pd.testing.assert_series_equal(loaded.productivity(), fit.productivity())
    draws = fit.bootstrap(20, store=tmp_path / "store").draws
    pd.testing.assert_frame_equal(loaded.bootstrap(20, store=tmp_path / "store").draws, draws)
    frame.loc[0, "region"] = "south"
    with pytest.raises(jp.StoreError, match="region"):
        ols(frame, "i.region").bootstrap(20, store=tmp_path / "store")


def test_traits_may_be_categories(frame):
    fit = ols(frame, ())
    slopes = jp.regress_productivity(fit, ["x", "i.region"])
    plain = smf.ols("p ~ x + C(region) + C(year)", frame.assign(p=fit.productivity())).fit()
    np.testing.assert_allclose(slopes, plain.params.iloc[[-1, 1, 2]])


def test_segments_keep_every_level(frame):
    model = jp.DeLoecker(**ROLES, proxy="m", industry_output="x", segments="i.code")
    written, _ = checked_selection(model, panel_of(frame))
    assert written.segments == ("code==311", "code==321", "code==331")
