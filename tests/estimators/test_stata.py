"""Stata's habits: classical tests, small samples and collinear controls."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS

import jaxprod as jp
from benchmarks.compilations import compilations
from tests.support.economy import MODELS, PANEL_MODELS, ROLES, panel_of, simulate
from tests.support.reference import reference_file

YEARS = [f"yr{year}" for year in range(1980, 1985)]


def abdata():
    return jp.read_panel(reference_file("abdata.dta"), firm="id", time="year")


@pytest.mark.costly
def test_xtabond_without_robust_has_the_classical_tests():
    """`xtabond n, lags(1) noconstant`."""
    options = {"gmm": {"n": [2, None]}, "system": False, "robust": False}
    model = jp.DynamicGMM(output="n", regressors="L.n", **options)
    fit = model.fit(abdata())
    np.testing.assert_allclose([*fit.params, *fit.std_errors], [1.023349, 0.060789], atol=5e-7)
    np.testing.assert_allclose(fit.tests["statistic"][:2], [-7.2051, -1.4815], atol=5e-5)
    assert replace(model, small=True).fit(abdata()).std_errors.equals(fit.std_errors)


@pytest.mark.slow
def test_xtabond2_divides_by_the_rows(tmp_path):
    options = {"gmm": {"n": [2, None]}, "system": False, "robust": False, "residual_df": False}
    fit = jp.DynamicGMM(output="n", regressors="L.n", **options).fit(abdata())
    assert fit.std_errors["L.n"] == pytest.approx(0.060789 * np.sqrt(750 / 751), abs=1e-6)
    fit.save(tmp_path / "fit.npz")  # like a fit of an earlier release, it names no such option
    assert jp.load(tmp_path / "fit.npz").model == fit.model


@pytest.mark.slow
def test_the_examples_of_statas_manual():
    exogenous = ["w", "L.w", "k", "L.k", "L2.k", "ys", "L.ys", "L2.ys", *YEARS, "year"]
    shared = {"output": "n", "gmm": {"n": [2, None]}}
    xtabond = jp.DynamicGMM(
        **shared, regressors=["L.n", "L2.n", *exogenous], iv=exogenous, system=False, robust=False
    ).fit(abdata())
    found = [xtabond.params["L.n"], xtabond.std_errors["L.n"]]
    np.testing.assert_allclose(found, [0.6862261, 0.1486163], atol=1e-6)
    assert xtabond.tests.loc["sargan", "statistic"] == pytest.approx(65.81806, abs=1e-3)

    exogenous = ["w", "L.w", "L2.w", "k", "L.k", "L2.k", *YEARS, "year"]
    xtdpdsys = jp.DynamicGMM(
        **shared, regressors=["L.n", *exogenous], iv_difference=exogenous, h=2
    ).fit(abdata())
    found = [xtdpdsys.params["L.n"], xtdpdsys.std_errors["L.n"]]
    np.testing.assert_allclose(found, [0.8221535, 0.093387], atol=1e-6)


def test_small_gives_the_t_and_f_tests_of_regress_and_compiles_nothing(ols_fit, frame, tmp_path):
    with compilations() as compiled:
        fit = replace(MODELS["ols"], small=True).fit(panel_of(frame))
    assert compiled == []
    theirs = smf.ols("y ~ l + k", frame).fit(
        cov_type="cluster", cov_kwds={"groups": frame["firm"]}, use_t=True
    )
    table = fit.tidy().iloc[:2]
    np.testing.assert_allclose(table[["lower", "upper"]], theirs.conf_int()[1:])
    np.testing.assert_allclose(table["pvalue"], theirs.pvalues[1:], rtol=1e-6)
    joint, test = theirs.f_test("l = 0.7, k = 0.3"), fit.wald_test(lambda p: p[:2] - [0.7, 0.3])
    np.testing.assert_allclose(test, [joint.fvalue, 2, joint.pvalue], rtol=1e-6)
    scale = theirs.f_test("l + k = 1").pvalue
    assert fit.tests.loc["constant_returns", "pvalue"] == pytest.approx(scale)
    assert (fit.conf_int()["upper"] > ols_fit.conf_int()["upper"]).all()
    assert "t and F tests with 199 degrees of freedom" in fit.summary()
    for rows in (True, False):
        fit.save(tmp_path / "fit.npz", rows=rows)
        pd.testing.assert_frame_equal(jp.load(tmp_path / "fit.npz").tidy(), fit.tidy())


def test_each_cell_has_its_own_degrees_of_freedom(frame, tmp_path):
    panel = panel_of(frame.assign(half=frame["firm"] < 70))
    fits = replace(MODELS["ols"], small=True).fit(panel, by="half")
    for key, fit in fits.items():
        np.testing.assert_allclose(fits.tidy().loc[key], fit.tidy())
    fits.save(tmp_path / "fits.npz", rows=False)
    np.testing.assert_allclose(jp.load(tmp_path / "fits.npz").tidy(), fits.tidy())


@pytest.mark.parametrize(
    ("kind", "theirs"),
    [
        ("clustered", "clustered"),
        pytest.param("conventional", "unadjusted", marks=pytest.mark.slow),
    ],
)
def test_small_scales_iv_as_linearmodels_does(kind, theirs):
    frame = simulate(shifters=True)
    model = replace(PANEL_MODELS["iv"], small=True)
    if kind == "conventional":
        model = replace(model, estimator="2sls", covariance=kind)
    fit, plain = (replace(model, small=each).fit(panel_of(frame)) for each in (True, False))
    options = {"clusters": frame["firm"]} if kind == "clustered" else {}
    other = IV2SLS.from_formula("y ~ 1 + k + c + C(year) + [l ~ w + v + r]", frame)
    scaled, raw = (other.fit(cov_type=theirs, debiased=e, **options) for e in (True, False))
    ratio = scaled.std_errors["l"] / raw.std_errors["l"]
    np.testing.assert_allclose(fit.std_errors / plain.std_errors, ratio)


@pytest.fixture
def collinear():
    frame = simulate(shifters=True)
    return frame.assign(
        twice=2 * frame["c"] - frame["l"],
        founded=1950 + frame["firm"] % 37 + 0.5,
        age=frame["year"] - 1950 - frame["firm"] % 37,
        rate=np.sin(frame["year"]),
    )


def test_collinear_controls_are_dropped_and_named(collinear, tmp_path):
    panel, plain = panel_of(collinear), PANEL_MODELS["fe"]
    model = replace(plain, controls=["founded", "c", "twice", "age", "rate"], drop_collinear=True)
    fit = model.fit(panel)
    pd.testing.assert_frame_equal(fit.tidy(), plain.fit(panel).tidy())
    note = "Dropped as collinear: 'founded', 'twice', 'age', 'rate'."
    assert note in fit.notes
    fit.save(tmp_path / "fit.npz")
    assert note in jp.load(tmp_path / "fit.npz").notes


@pytest.mark.costly
def test_only_what_the_method_cannot_tell_apart_is_dropped(collinear):
    model = jp.OLS(**ROLES, controls=["founded", "twice", "c"], drop_collinear=True)
    assert model.fit(panel_of(collinear)).model.controls == ("founded", "twice")
    collinear["founded"] = collinear["founded"].where(collinear["firm"] < 100, 1990.5)
    fits = model.fit(panel_of(collinear.assign(late=collinear["firm"] >= 100)), by="late")
    assert fits.params["founded"].isna().tolist() == [False, True]
    assert "Dropped as collinear: 'c' in 2 cells, 'founded' in 1 cells." in fits.notes


def test_an_input_is_never_dropped_and_a_study_drops_nothing(collinear):
    model = jp.OLS(output="y", free=["l", "twice"], state="c", drop_collinear=True)
    with pytest.raises(jp.IdentificationError):
        model.fit(panel_of(collinear))
    with pytest.raises(jp.OptionError, match="has no controls"):
        jp.Kmenta(output="y", labor="l", capital="k", drop_collinear=True)
    with pytest.raises(jp.OptionError, match="Leave out drop_collinear"):
        jp.monte_carlo(jp.dgp.ACF2015(), {"ols": jp.OLS(**ROLES, drop_collinear=True)}, 2)
