"""Estimates on real data against values computed elsewhere."""

import json

import numpy as np
import pytest

import jaxprod as jp
from tests.support.reference import reference_file

CASES = [
    *(f"{method}-{form}" for method in ("lp", "op") for form in ("degree2", "degree3", "joint")),
]
PANEL_CASES = [
    "difference-two-step",
    "system-two-step",
    *(
        f"bb2000-{method}-{form}"
        for method in ("ols", "within", "difference", "system")
        for form in ("unrestricted", "common-factor")
    ),
]
SNMESP = {"output": "y", "free": "n", "state": "k", "proxy": "i"}


def checked_case(name):
    cases = json.loads(reference_file("cases.json").read_text())
    (case,) = (each for each in cases if each["name"] == name)
    panel = jp.read_panel(reference_file(case["data"]), firm=case["firm"], time=case["time"])
    fit, expected = getattr(jp, case["model"])(**case["args"]).fit(panel), case["expect"]
    fit = getattr(fit, expected["part"]) if "part" in expected else fit
    assert fit.converged
    assert set(fit.params.index) - {"const"} == set(expected["params"]) - {"const"}
    for part in expected.keys() & {"params", "std_errors"}:
        ours = getattr(fit, part)[list(expected[part])].to_dict()
        assert ours == pytest.approx(expected[part], abs=case["tolerance"])
    assert fit.nobs == expected.get("nobs", fit.nobs)
    for test, figures in expected.get("tests", {}).items():
        assert fit.tests.loc[test, list(figures)].to_dict() == pytest.approx(figures, abs=0.005)
    return fit


@pytest.mark.costly_cases("op-joint")
@pytest.mark.slow_cases("lp-degree3", "lp-joint", "op-degree2", "op-degree3")
@pytest.mark.parametrize("name", CASES)
def test_proxy_case(name):
    assert checked_case(name).sample["remaining"].tolist() == [2544, 1944]


@pytest.mark.slow_cases("acf-degree3")
@pytest.mark.parametrize("name", ["acf-degree2", "acf-degree3"])
def test_acf_on_chile_has_its_reference_values_and_fails_the_sign_screen(name):
    with pytest.warns(jp.IdentificationWarning, match="a free input falls"):
        assert checked_case(name).sample["remaining"].tolist() == [2544, 1944]


@pytest.mark.costly_cases("wooldridge-single-equation")
@pytest.mark.parametrize(
    "name",
    [*PANEL_CASES, pytest.param("gnr", marks=pytest.mark.slow), "wooldridge-single-equation"],
)
def test_other_case(name):
    checked_case(name)


def test_difference_in_hansen_as_xtabond2_prints_it():
    """The figures are from the Stata log in pydynpd's benchmark."""
    tests = checked_case("difference-two-step").tests.filter(like="difference_hansen", axis=0)
    expected = [[24.11, 17], [30.61, 18], [9.53, 1]]
    np.testing.assert_allclose(tests[["statistic", "df"]], expected, atol=0.005)


@pytest.mark.parametrize(
    ("method", "errors", "constant_returns"),
    [
        ("ols", [0.025, 0.032, 0.006], 0),
        ("within", [0.030, 0.033, 0.022], 0),
        ("difference", [0.099, 0.126, 0.073], 0.006),
    ],
)
def test_the_rest_of_blundell_and_bonds_table(method, errors, constant_returns):
    fit = checked_case(f"bb2000-{method}-common-factor")
    np.testing.assert_allclose(fit.std_errors, errors, atol=5e-4)
    assert fit.tests.loc["constant_returns", "pvalue"] == pytest.approx(constant_returns, abs=5e-4)


@pytest.mark.slow
def test_roodmans_example_whose_instruments_are_collinear():
    """From "How to do xtabond2" (2009), section 3.3."""
    exogenous = ["ys", "L.ys", "L2.ys"]
    fit = jp.DynamicGMM(
        output="n",
        regressors=["L.n", "L2.n", "w", "L.w", "k", "L.k", "L2.k", *exogenous],
        gmm=["L.n", "L.w", "L.k"],
        iv=exogenous,
        time_effects=True,
        system=False,
        small=True,
    ).fit(jp.read_panel(reference_file("abdata.dta"), firm="id", time="year"))
    np.testing.assert_allclose(fit.params[:3], [0.8179867, -0.1122756, -0.6816685], atol=1e-6)
    # The printed errors have the factor N / (N - k + 1) where xtabond2 now has (N - 1) / (N - k).
    as_printed = fit.std_errors[:3] * np.sqrt((611 / 596) / (610 / 595))
    np.testing.assert_allclose(as_printed, [0.0859761, 0.0502366, 0.1425813], atol=2e-7)
    assert "140 degrees of freedom" in fit.summary()
    np.testing.assert_allclose(
        fit.tests["statistic"][:4], [-5.39, -0.78, 120.62, 73.72], atol=0.005
    )
    assert (fit.statistics["instruments"], fit.tests.loc["hansen", "df"]) == (90, 74)


@pytest.mark.slow
def test_levinsohn_petrin_on_snmesp(snmesp):
    fit = jp.LevinsohnPetrin(**SNMESP).fit(snmesp)
    np.testing.assert_allclose(fit.params, [0.199266, 0.396216], atol=1e-6)


@pytest.mark.costly
def test_acf_on_snmesp_prefers_the_admissible_root_and_lists_the_remote_one(snmesp):
    fit = jp.ACF(**SNMESP).fit(snmesp)
    np.testing.assert_allclose(fit.params, [0.881426, 0.210884], atol=1e-6)
    assert "lies outside -0.1 to 1.1" in fit.summary()

    (number,) = np.flatnonzero(np.abs(fit.solutions["n"] + 6.881) < 1e-3)
    with pytest.warns(jp.IdentificationWarning, match="produces nothing"):
        remote = fit.select(number)
    np.testing.assert_allclose(remote.params, [-6.881, 2.291], atol=1e-3)
    assert remote.converged
    assert "not admissible" in " ".join(remote.notes)
