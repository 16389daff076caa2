"""Regressions after a fit: their slopes, draws and errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxprod as jp
from tests.support.traits import AMOUNTS, OLS, lag_of, panel_of, plain, plants

TWO_WAY = [["firm"], ["industry", "year"]]


@pytest.fixture(scope="module")
def frame():
    return plants()


@pytest.fixture(scope="module")
def fit(frame):
    return OLS.fit(panel_of(frame))


@pytest.fixture(scope="module")
def rows(frame, fit):
    rows = frame.assign(tfp=fit.productivity())
    return rows.assign(lag=lag_of(rows, "tfp"))


@pytest.mark.costly_cases("trends", "brackets", "iv")
@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        pytest.param({}, {}, id="plain"),
        pytest.param({"absorb": "firm + industry#year"}, {"effects": TWO_WAY}, id="two-way"),
        pytest.param({"weights": "sales"}, {"weights": "sales"}, id="weights"),
        pytest.param(
            {"absorb": ["firm##c.year", "industry#year", "size"], "weights": "sales"},
            {"effects": [*TWO_WAY, ["size"]], "trends": [["firm"]], "weights": "sales"},
            id="trends",
        ),
        pytest.param(
            {"absorb": "firm[year] + industry^year"},
            {"effects": TWO_WAY, "trends": [["firm"]]},
            id="brackets",
        ),
        pytest.param(
            {"absorb": "firm", "instruments": {"x": ["z", "z2"]}},
            {"effects": [["firm"], ["year"]], "instruments": ["z", "z2", "treated"]},
            id="iv",
        ),
    ],
)
def test_slopes_are_those_of_a_regression_on_dummies(fit, rows, options, theirs):
    slopes = jp.regress_productivity(fit, ["x", "treated"], **options)
    np.testing.assert_allclose(slopes, plain(rows, "tfp", ["x", "treated"], **theirs), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*singleton", "ignore:.*has only")
@pytest.mark.parametrize(
    ("formula", "options", "theirs"),
    [
        ("tfp ~ x + treated | firm + industry^year", {"absorb": "firm + industry#year"}, {}),
        ("tfp ~ x + treated | year", {"weights": "sales"}, {"weights": "sales"}),
        ("tfp ~ x + treated | year", {"cluster": ["region", "year"]}, {}),
        ("tfp ~ treated | firm + year | x ~ z", {"absorb": "firm", "instruments": {"x": "z"}}, {}),
    ],
)
def test_slopes_errors_and_counts_are_pyfixests(fit, rows, formula, options, theirs):
    pyfixest = pytest.importorskip("pyfixest")
    clusters = {"CRV1": "+".join(options.get("cluster", ["firm"]))}
    demeaner = pyfixest.MapDemeaner(fixef_tol=1e-12)
    other = pyfixest.feols(formula, rows, vcov=clusters, demeaner=demeaner, **theirs)
    slopes = jp.regress_productivity(fit, ["x", "treated"], **options)
    np.testing.assert_allclose(slopes, other.coef()[slopes.index], rtol=1e-8)
    np.testing.assert_allclose(slopes.std_errors, other.se()[slopes.index], rtol=2e-3)
    assert slopes.nobs == other._N
    if "instruments" not in options:
        np.testing.assert_allclose(slopes.statistics.iloc[0, 2:], [other._r2, other._r2_within])


def test_errors_tests_and_the_fit_are_statsmodels(fit, rows):
    slopes = jp.regress_productivity(fit, ["x", "treated"], cluster="region")
    theirs = smf.ols("tfp ~ x + treated + C(year)", rows)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": rows["region"]}, use_t=True)
    np.testing.assert_allclose(slopes.cov, theirs.cov_params().loc[slopes.index, slopes.index])
    np.testing.assert_allclose(slopes.conf_int(), theirs.conf_int().loc[slopes.index])
    test, expected = slopes.wald_test(lambda p: p - 0.15), theirs.f_test("x = 0.15, treated = 0.15")
    np.testing.assert_allclose(test, [2 * expected.fvalue, 2, expected.pvalue], rtol=1e-6)
    assert (slopes.nobs, slopes.nfirms) == (len(rows), rows["firm"].nunique())
    assert slopes.r_squared == pytest.approx(theirs.rsquared)
    assert "take the fit as known" in slopes.summary()
    assert type(2 * slopes) is pd.Series
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(slopes)).tidy(), slopes.tidy())


def test_where_keeps_the_lags_of_rows_that_it_leaves_out(fit, rows):
    slopes = jp.regress_productivity(fit, ["L.productivity", "ib2.size"], where="year >= 2004")
    own = rows.assign(one=rows["size"] == 1, three=rows["size"] == 3).query("year >= 2004")
    assert list(slopes.index) == ["L.productivity", "size==1", "size==3"]
    np.testing.assert_allclose(slopes, plain(own, "tfp", ["lag", "one", "three"]))
    assert slopes.nobs == own["lag"].count()
    assert f"{len(rows) - len(own)} rows are left out, as year >= 2004 is not met." in slopes.notes


@pytest.mark.costly
def test_each_draw_computes_productivity_and_markups_again(frame, fit):
    weights = np.random.default_rng(0).exponential(size=(3, len(fit.panel.firms)))
    boot = fit.bootstrap(weights=weights)
    terms = ["D.productivity", "L.log(markup)", "i.size#c.productivity"]
    drawn = jp.regress(boot, "exits", terms, absorb="firm", **AMOUNTS)
    for draw, params in boot.draws.iterrows():
        own = frame.assign(tfp=frame["y"] - frame[["l", "k"]] @ params[["l", "k"]])
        own["markup"] = np.log(params["l"] * own["sales"] / own["wages"])
        own = own.assign(growth=own["tfp"] - lag_of(own, "tfp"), lag=lag_of(own, "markup"))
        own = own.assign(**{f"at{n}": own["tfp"] * (own["size"] == n) for n in (1, 2, 3)})
        own["weight"] = weights[draw][fit.panel.firms.get_indexer(own["firm"])]
        names = ["growth", "lag", "at1", "at2", "at3"]
        expected = plain(own, "exits", names, [["firm"], ["year"]], weights="weight")
        np.testing.assert_allclose(drawn.draws.loc[draw], expected, rtol=1e-7)


@pytest.mark.costly
def test_groups_have_their_own_slopes_and_no_lag_crosses_a_change_of_group(frame):
    moved = frame.assign(industry=frame["industry"].mask(frame.eval("firm < 9 & year > 2003"), 312))
    fits = OLS.fit(panel_of(moved), by="industry")
    rows = moved.assign(tfp=fits.productivity())
    rows["lag"] = lag_of(rows, "tfp").where(lag_of(rows, "industry") == rows["industry"])
    with pytest.warns(jp.JaxprodWarning, match="'L.productivity' is undefined"):
        slopes = jp.regress_productivity(fits, ["x", "L.productivity"], absorb="region")
    effects = [["industry", "year"], ["region"]]
    for key, own in [*rows.groupby("industry"), ("all", rows)]:
        np.testing.assert_allclose(slopes[key], plain(own, "tfp", ["x", "lag"], effects), rtol=1e-8)
    assert slopes.statistics["rows"].tolist()[-1] == rows["lag"].count()
    test = slopes.wald_test(lambda p: p[311, "x"] - p[313, "x"])
    errors = slopes.std_errors.xs("x", level=-1)
    gap = slopes[311, "x"] - slopes[313, "x"]
    assert test["statistic"] == pytest.approx(gap**2 / (errors[311] ** 2 + errors[313] ** 2), 0.02)


@pytest.mark.costly
def test_in_windows_growth_has_the_later_elasticities_at_both_ends(frame):
    fits = OLS.fit(panel_of(frame), window=3)
    changes = pd.DataFrame({name: frame[name] - lag_of(frame, name) for name in "ylk"})
    rows = frame.assign(
        growth=changes["y"] - (changes[["l", "k"]] * fits.elasticities()).sum(axis=1)
    )
    slopes = jp.regress(fits, "D.productivity", "x")
    assert slopes["x"] == pytest.approx(plain(rows, "growth", ["x"])[0])


def test_a_markup_that_is_not_positive_costs_only_its_row(frame):
    class Bent(jp.OLS):
        def elasticities(self, sample, params):
            return super().elasticities(sample, params) * (sample["free"] < 5.3) - 0.01

    fit = Bent(output="y", free="l", state="k").fit(panel_of(frame))
    count = int((frame["l"] >= 5.3).sum())
    with pytest.warns(jp.JaxprodWarning, match=f"^{count} (of .* markups|rows .* left out)"):
        slopes = jp.regress_markups(fit, "x", **AMOUNTS)
    rows = frame.assign(markup=np.log(frame["sales"] / frame["wages"])).query("l < 5.3")
    assert 0 < count < 20
    assert slopes["x"] == pytest.approx(plain(rows, "markup", ["x"])[0])


def test_a_column_of_the_same_name_wins_unless_it_is_the_fits(frame, fit):
    same = OLS.fit(panel_of(frame.assign(productivity=fit.productivity()))).bootstrap(4)
    expected = jp.regress(fit.bootstrap(4), "exits", "productivity").draws
    pd.testing.assert_frame_equal(jp.regress(same, "exits", "productivity").draws, expected)
    other = OLS.fit(panel_of(frame.assign(productivity=frame["x"])))
    with pytest.warns(jp.DataWarning, match="column of the data"):
        slopes = jp.regress_productivity(other, "productivity")
    assert slopes.item() == pytest.approx(jp.regress_productivity(fit, "x").item())
    assert jp.regress(other.panel, "y", "x").item() == pytest.approx(plain(frame, "y", ["x"])[0])


@pytest.mark.costly
def test_clusters_add_their_variance_to_the_draws(frame):
    shared = np.random.default_rng(1).normal(size=(2, 25))[:, frame["region"]]
    fit = OLS.fit(panel_of(frame.assign(x=shared[0], y=frame["y"] + 0.3 * shared[1])))
    boot = fit.bootstrap(600)
    by_firm, by_region = (jp.regress_productivity(boot, "x", cluster=e) for e in ("firm", "region"))
    pd.testing.assert_frame_equal(by_firm.draws, jp.regress_productivity(boot, "x").draws)
    analytic = jp.regress_productivity(fit, "x", cluster="region").std_errors.item()
    assert by_region.std_errors.item() == pytest.approx(analytic, rel=0.1)
    assert by_firm.std_errors.item() < 0.7 * analytic
    whole = fit.bootstrap(20, cluster="region")
    pair = [jp.regress_productivity(whole, "x", cluster=each).draws for each in (None, "region")]
    pd.testing.assert_frame_equal(*pair)
    test = by_firm.wald_test(lambda p: p["x"] - 0.1)
    assert test["statistic"] == pytest.approx(
        ((by_firm.params - 0.1) / by_firm.std_errors).item() ** 2
    )


def test_weak_instruments_warn(fit):
    with pytest.warns(jp.InstrumentWarning, match="first-stage F is"):
        slopes = jp.regress_productivity(fit, "x", instruments="size")
    first = jp.regress(fit, "x", "size").tidy()["statistic"].item()
    assert slopes.statistics["first-stage F"].item() == pytest.approx(first**2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": "x"}, "needs a condition"),
        ({"where": "year > 3000"}, "No row of the fit meets"),
        ({"where": "productivity > 0"}, "cannot use what each draw computes"),
        ({"weights": "x"}, "negative for firm"),
        ({"cluster": ["firm", "year", "region"]}, "two ways at most"),
        ({"traits": ["x", "size"], "instruments": "z"}, "Say which regressors"),
        ({"instruments": {"xx": "z"}}, "Did you mean 'x'"),
        ({"endogenous": "x"}, "need instruments"),
        ({"traits": ["x", "size"], "instruments": "z", "endogenous": ["x", "size"]}, "too few"),
        ({"traits": "region", "absorb": "firm"}, "'region' is not identified"),
        ({"traits": "markup"}, "give input, expenditure and revenue"),
        ({"traits": "markup", "input": "l"}, "Give all three"),
        ({"absorb": "firm#year"}, "Every row is alone"),
        ({"traits": ()}, "traits"),
    ],
)
def test_bad_options_are_refused(fit, options, words):
    with pytest.raises(jp.JaxprodError, match=words):
        jp.regress_productivity(fit, **{"traits": "x"} | options)
