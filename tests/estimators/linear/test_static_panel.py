"""Fixed effects, first differences and random effects against linearmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.panel import FirstDifferenceOLS, PanelOLS, RandomEffects
from scipy import stats

import jaxprod as jp
from tests.support.economy import PANEL_MODELS, ROLES, panel_of, simulate

NAMES = ["l", "k", "c"]
STATA = {"cov_type": "clustered", "cluster_entity": True, "group_debias": True}


@pytest.fixture
def frame():
    return simulate(shifters=True)


def design(frame, dummies=True):
    indexed = frame.set_index(["firm", "year"], drop=False)
    years = pd.get_dummies(indexed["year"], prefix="in", drop_first=True, dtype=float)
    # Centred dummies leave the mean intercept in the constant.
    years = years - years.mean()
    return indexed["y"], pd.concat([indexed[NAMES].assign(const=1.0), *[years] * dummies], axis=1)


def assert_same(fit, theirs):
    names = fit.params.index
    np.testing.assert_allclose(fit.params, theirs.params[names], rtol=1e-10)
    np.testing.assert_allclose(fit.cov, theirs.cov.loc[names, names], rtol=1e-8)
    assert fit.nobs == theirs.nobs


def test_fixed_effects(frame):
    fit = PANEL_MODELS["fe"].fit(panel_of(frame))
    theirs = PanelOLS(*design(frame), entity_effects=True).fit(**STATA)
    assert_same(fit, theirs)
    expected = theirs.f_pooled.stat, theirs.f_pooled.df, theirs.f_pooled.pval
    np.testing.assert_allclose(fit.tests.loc["firm_effects"], expected, rtol=1e-8, atol=1e-15)


def test_random_effects_and_hausman(frame):
    fit = PANEL_MODELS["re"].fit(panel_of(frame))
    y, x = design(frame, dummies=False)
    assert_same(fit, RandomEffects(y, x).fit(**STATA))
    random, within = RandomEffects(y, x).fit(), PanelOLS(y, x, entity_effects=True).fit()
    variances = random.variance_decomposition[["Effects", "Residual"]]
    np.testing.assert_allclose(list(fit.statistics.values()), np.sqrt(variances), rtol=1e-10)

    gap = (within.params - random.params)[NAMES]
    variance = (within.cov * random.s2 / within.s2 - random.cov).loc[NAMES, NAMES]
    statistic = gap @ np.linalg.solve(variance, gap)
    expected = statistic, 3, stats.chi2.sf(statistic, 3)
    np.testing.assert_allclose(fit.tests.loc["hausman"], expected, rtol=1e-7)

    # The robust form: add deviations from firm means to the GLS regression, and test them.
    means = frame.groupby("firm")[["y", *NAMES]].transform("mean")
    theta = random.theta["theta"][frame["firm"]].to_numpy()
    gls = (frame[means.columns] - means.mul(theta, axis=0)).assign(one=1 - theta)
    both = gls.join((frame[NAMES] - means[NAMES]).add_prefix("d"))
    options = {"groups": frame["firm"], "use_correction": False}
    added = smf.ols("y ~ 0 + one + l + k + c + dl + dk + dc", both).fit("pinv", "cluster", options)
    statistic = added.wald_test("dl = 0, dk = 0, dc = 0", scalar=True).statistic * 199 / 200
    np.testing.assert_allclose(fit.tests.loc["hausman_robust"][:2], [statistic, 3], rtol=1e-8)


def test_first_differences_follow_the_calendar(frame):
    fit = PANEL_MODELS["fd"].fit(panel := panel_of(frame))
    changes = frame.assign(**{name: panel.variable(f"D.{name}") for name in ["y", *NAMES]}).dropna()
    theirs = smf.ols("y ~ l + k + c + C(year)", changes).fit(
        cov_type="cluster", cov_kwds={"groups": changes["firm"]}
    )
    np.testing.assert_allclose(fit.params, theirs.params[NAMES], rtol=1e-10)
    np.testing.assert_allclose(fit.std_errors, theirs.bse[NAMES], rtol=1e-9)
    assert fit.sample["remaining"].tolist() == [len(frame), len(changes)] == [1000, fit.nobs]


def test_first_differences_have_no_constant(snmesp):
    fit = jp.FirstDifference(output="y", free="n", state="k").fit(snmesp)
    indexed = snmesp.frame.set_index(["firm", "year"])
    assert_same(fit, FirstDifferenceOLS(indexed["y"], indexed[["n", "k"]]).fit(**STATA))


@pytest.mark.slow
def test_random_effects_with_time_effects(frame):
    fit = jp.RandomEffects(**ROLES, controls="c", time_effects=True).fit(panel_of(frame))
    y, x = design(frame)
    # Firms have four patterns of years, so the dummies' firm means have rank 3, not 5. Stata
    # counts by rank; linearmodels needs a panel where the rank is full.
    assert fit.tests.loc["hausman", "df"] == 3 + 3
    frame = frame.sample(frac=0.9, random_state=0)
    y, x = design(frame.sort_index())
    assert_same(fit.model.fit(panel_of(frame)), RandomEffects(y, x).fit(**STATA))


@pytest.mark.parametrize("name", ["fe", "fd"])
@pytest.mark.parametrize("control", [lambda f: f["firm"] * 0.1 + 1e3, lambda f: np.sqrt(f["year"])])
def test_what_the_effects_absorb_is_named(frame, name, control):
    with pytest.raises(jp.IdentificationError, match=r"of 'c'\. Each does not change within"):
        PANEL_MODELS[name].fit(panel_of(frame.assign(c=control)))


def test_random_effects_keep_a_firms_fixed_trait_out_of_hausmans_test(frame):
    fit = PANEL_MODELS["re"].fit(panel_of(frame.assign(c=np.cos(frame["firm"]))))
    assert fit.std_errors["c"] > 0
    assert fit.tests.loc[["hausman", "hausman_robust"], "df"].tolist() == [2, 2]


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("fe", "year == 2001", "0 usable rows beyond each firm's first"),
        ("re", "firm < 4", "4 firms, too few"),
        ("fd", "year in (2001, 2003)", "two consecutive periods"),
    ],
)
def test_too_little_data_is_refused(frame, name, rows, message):
    with pytest.raises(jp.DataError, match=message):
        PANEL_MODELS[name].fit(panel_of(frame.query(rows)))
