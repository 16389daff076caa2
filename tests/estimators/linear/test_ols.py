import numpy as np
import pytest
import statsmodels.formula.api as smf

import jaxprod as jp
from tests.support.economy import ALL_MODELS, MODELS, frame_for, panel_of


def clustered(formula, frame):
    return smf.ols(formula, frame).fit(cov_type="cluster", cov_kwds={"groups": frame["firm"]})


def test_matches_statsmodels_with_statas_clustered_errors(frame, ols_fit):
    theirs, order = clustered("y ~ l + k", frame), ["l", "k", "Intercept"]
    assert ols_fit.params.index.tolist() == ["l", "k", "const"]
    np.testing.assert_allclose(ols_fit.params, theirs.params[order], rtol=1e-11)
    np.testing.assert_allclose(ols_fit.cov, theirs.cov_params().loc[order, order], rtol=1e-9)
    np.testing.assert_allclose(ols_fit.conf_int(0.9), theirs.conf_int(0.1).loc[order], rtol=1e-9)
    np.testing.assert_allclose(ols_fit.tidy()["pvalue"], theirs.pvalues[order], rtol=1e-6)
    returns = theirs.wald_test("l + k = 1", scalar=True)
    np.testing.assert_allclose(
        ols_fit.tests.loc["constant_returns"], [returns.statistic, 1, returns.pvalue], rtol=1e-7
    )


@pytest.mark.costly
def test_time_effects_and_controls_match_statsmodels():
    frame, names = frame_for("ols-shifted"), ["l", "k", "c"]
    fit = ALL_MODELS["ols-shifted"].fit(panel_of(frame))
    theirs = clustered("y ~ l + k + c + C(year)", frame)
    assert fit.params.index.tolist() == [*names, "const"]
    np.testing.assert_allclose(fit.params[names], theirs.params[names], rtol=1e-10)
    np.testing.assert_allclose(fit.std_errors[names], theirs.bse[names], rtol=1e-9)
    assert fit.params["const"] == pytest.approx(fit.productivity().mean())
    returns = theirs.wald_test("l + k = 1", scalar=True).statistic
    assert fit.tests.loc["constant_returns", "statistic"] == pytest.approx(returns)


@pytest.mark.parametrize(
    ("capital", "named"), [(lambda f: 2 * f["l"] + 1, "'l', 'k'"), (lambda f: 0.1, "'k'")]
)
def test_names_the_coefficients_that_are_not_identified(frame, capital, named):
    with pytest.raises(jp.IdentificationError, match=f"coefficient of {named}\\."):
        MODELS["ols"].fit(panel_of(frame.assign(k=capital)))


@pytest.mark.costly
def test_a_control_that_only_varies_by_year_clashes_with_time_effects(frame):
    with pytest.raises(jp.IdentificationError, match=r"coefficient of 'c'\."):
        ALL_MODELS["ols-shifted"].fit(panel_of(frame.assign(c=frame["year"] ** 2)))
