"""The demand corrections, as rescalings of fits that are tested elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf

import jaxprod as jp
from tests.support.economy import ROLES, STAGED_MODELS, frame_for, panel_of
from tests.support.plain_parts import PlainProxy

KG, DE_LOECKER = STAGED_MODELS["kg"], STAGED_MODELS["de-loecker"]


def assert_rescaled(fit, frame, revenue, shifts, left):
    """`revenue` are the inputs' coefficients, `shifts` industry output's, `left` what all leave."""
    markups = 1 / (1 - np.asarray(shifts))
    by_row = frame[["a", "b"]] @ markups
    np.testing.assert_allclose(fit.params[["markup: a", "markup: b"]], markups, atol=1e-6)
    np.testing.assert_allclose(fit.params["demand_elasticity: b"], -1 / shifts[1], rtol=1e-5)
    np.testing.assert_allclose(fit.params[["l", "k"]], by_row.mean() * revenue, atol=1e-6)
    np.testing.assert_allclose(fit.elasticities(), np.outer(by_row, revenue), atol=1e-6)
    expected = by_row * (left - left.mean()) + by_row.mean() * left.mean()
    np.testing.assert_allclose(fit.productivity(), expected, atol=1e-5)


def test_klette_griliches_is_a_regression():
    fit = KG.fit(panel_of(frame := frame_for("kg")))
    theirs = smf.ols("y ~ l + k + count + b + q:a + q:b", frame).fit(
        cov_type="cluster", cov_kwds={"groups": frame["firm"], "use_correction": False}
    )
    shifts = theirs.params[["q:a", "q:b"]].to_numpy()
    left = theirs.resid + theirs.params["Intercept"]
    assert_rescaled(fit, frame, theirs.params[["l", "k"]].to_numpy(), shifts, left)
    expected = theirs.bse["q:b"] / (1 - shifts[1]) ** 2
    assert fit.std_errors["markup: b"] == pytest.approx(expected)


@pytest.mark.slow
def test_de_loecker_is_a_proxy_method_with_demand_among_its_controls():
    frame = frame_for("de-loecker").eval("qa = q * a \n qb = q * b")
    fit, controls = DE_LOECKER.fit(panel_of(frame)), ["count", "b", "qa", "qb"]
    options = {"proxy": "m", "degree": 2, "markov_degree": 2, "conditioning": ["q", "copy"]}
    same = jp.LevinsohnPetrin(**ROLES, **options, controls=controls)
    plain = PlainProxy(panel_of(frame.assign(copy=frame["count"])), same)
    first = plain.first_stage

    def without_repeats(w):
        """Least squares cannot split a column between the sieve and the controls, and need not."""
        plain.model = replace(same, controls=["b", "qb"])
        result, plain.model = first(w), same
        return result

    plain.first_stage = without_repeats
    (labour,), found, _ = plain.solve(np.array([0.3, 0, 0, 0.2, 0.3]))
    left = frame["y"] - frame[["l", "k", *controls]] @ np.r_[labour, found]
    assert_rescaled(fit, frame, np.array([labour, found[0]]), found[-2:], left)


@pytest.mark.parametrize("name", ["kg", pytest.param("de-loecker", marks=pytest.mark.slow)])
def test_the_currency_moves_productivity_alike_in_all_segments(name):
    frame = frame_for(name).eval("y = y + 0.2 * q * b")
    frame.loc[::9, "m"] = np.nan
    dollars, cents = (
        STAGED_MODELS[name].fit(panel_of(frame.assign(y=frame["y"] + np.log(unit))))
        for unit in (1, 100)
    )
    assert abs(dollars.params["markup: a"] - dollars.params["markup: b"]) > 0.1
    gaps = cents.productivity(rows="all") - dollars.productivity(rows="all")
    np.testing.assert_allclose(gaps, gaps.mean(), atol=1e-6)


def test_a_markup_below_one_is_a_warning():
    frame = frame_for("kg")
    with pytest.warns(jp.IdentificationWarning, match="markup: a, markup: b is not above 1"):
        KG.fit(panel_of(frame.assign(q=-frame["q"])))


def test_bad_input_is_refused():
    with pytest.raises(jp.DataError, match="Exactly one of a, b must be 1"):
        KG.fit(panel_of(frame_for("kg").assign(b=1)))
    for model, options, message in [
        (KG, {"segments": "a"}, "at least two"),
        (KG, {"estimator": "liml"}, "needs an instrument for each"),
        (DE_LOECKER, {"acf": True, "technology": "translog"}, "needs a Cobb-Douglas"),
        (DE_LOECKER, {"shifters": "d"}, "no shifters"),
    ]:
        with pytest.raises(jp.OptionError, match=message):
            replace(model, **options)


def with_shared_shocks(seed, firms=1000):
    """Markets of 20 firms, each with a persistent shock to revenue that nobody foresees."""
    frame = jp.dgp.DifferentiatedProducts(firms=firms, periods=6).sample(seed).frame
    shocks = np.random.default_rng(seed).normal(0, 0.05, (firms // 20, 6))
    shocks = (shocks + shocks[:, :1]) / np.sqrt(2)
    frame = frame.assign(market=frame["firm"] // 20).rename(columns={"time": "year"})
    return panel_of(frame.assign(y=frame["y"] + shocks[frame["market"], frame["year"]]))


BY_WAGE = jp.KletteGriliches(**ROLES, industry_output="q", instruments="w")


@pytest.mark.slow
def test_errors_that_are_not_clustered_by_industry_are_warned_of():
    panel = with_shared_shocks(0)
    with pytest.warns(jp.JaxprodWarning, match="share 'q', and errors are clustered by firm"):
        by_firm = BY_WAGE.fit(panel, cluster="firm")
    by_market = BY_WAGE.fit(panel)
    assert not any("share" in note for note in by_market.notes)
    assert by_market.std_errors["markup"] > 1.3 * by_firm.std_errors["markup"]


@pytest.mark.slow
def test_one_industry_cannot_be_clustered_and_gets_a_note():
    fit = BY_WAGE.fit(panel_of(with_shared_shocks(0).frame.query("market == 0")))
    assert "'q' differs only between periods" in " ".join(fit.notes)
