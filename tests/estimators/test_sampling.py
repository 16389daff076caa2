"""Sampling weights and clusters in `fit`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import (
    ALIKE,
    ALL_MODELS,
    MODELS,
    PRICES,
    ROLES,
    duplicate_firms,
    frame_for,
    panel_of,
)
from tests.support.reference import reference_file

pytestmark = pytest.mark.filterwarnings("ignore:. solutions pass every screen")

QUICK = ("ols", "fe")
EVERY_MODEL = [
    pytest.param(n, marks=[pytest.mark.slow] if n not in QUICK else []) for n in ALL_MODELS
]
COUNTS = np.random.default_rng(0).integers(1, 4, 200)


def model_named(name):
    model = ALL_MODELS[name]
    return replace(model, covariance="clustered") if name.startswith("cost-i") else model


def weighted(frame):
    return panel_of(frame.assign(weight=COUNTS[frame["firm"]]))


def copied(frame):
    return panel_of(duplicate_firms(frame.assign(original=frame["firm"]), COUNTS))


# Copies that are taken for independent firms inflate Hansen's statistic.
@pytest.mark.filterwarnings("ignore:None of the solutions pass Hansen")
@pytest.mark.parametrize("name", EVERY_MODEL)
@pytest.mark.further_cases(*ALIKE)
def test_whole_weights_are_copies_of_a_firm_that_share_its_errors(name):
    model, frame = model_named(name), frame_for(name)
    if name == "interactive":  # copies would make its complete firms enough for a regression
        frame = frame[(frame["firm"] % 4 > 0) | (frame["firm"] < 40)]
    if name == "knowledge":  # by default, only the copies would be enough for clustered weights
        frame = frame[frame["firm"] < 90]
    fit = model.fit(weighted(frame), sampling_weights="weight")
    together = copies = model.fit(copied(frame), cluster="original")
    # Clusters change how GMM weighs its moments, and so its estimate.
    weighs = "hansen" in fit.tests.index or name == "ols-ar1"
    if weighs:
        copies = model.fit(copied(frame))
    np.testing.assert_allclose(fit.params, copies.params, rtol=1e-6, atol=1e-7)
    assert (fit.nobs, fit.nfirms) < (copies.nobs, copies.nfirms)
    # Stata's small-sample factor counts the rows, which differ.
    errors, allowed = fit.std_errors, 0.25 if weighs else 0.01
    if name == "dj":  # with 39 moments, other weights give quite another estimate
        errors = model.fit(weighted(frame), sampling_weights="weight", cluster="firm").std_errors
        allowed = 0.01
    np.testing.assert_allclose(errors, together.std_errors, rtol=allowed)
    if "hansen" in fit.tests.index:
        np.testing.assert_allclose(fit.tests.loc["hansen"], together.tests.loc["hansen"], rtol=1e-4)


@pytest.mark.costly
@pytest.mark.parametrize("name", [pytest.param("bb", marks=pytest.mark.slow), "iv-gmm"])
def test_with_clusters_gmm_takes_weights_for_copies_in_its_errors_and_tests_too(name):
    model, frame = ALL_MODELS[name], frame_for(name)
    fit = model.fit(weighted(frame), sampling_weights="weight", cluster="firm")
    copies = model.fit(copied(frame), cluster="original")
    np.testing.assert_allclose(fit.tidy(), copies.tidy(), rtol=1e-6, atol=1e-7)
    tests = fit.tests.index.intersection(["hansen", "ar1", "ar2", "common_factor"])
    np.testing.assert_allclose(fit.tests.loc[tests], copies.tests.loc[tests], rtol=1e-5)


@pytest.mark.costly
def test_weighted_least_squares_with_clusters_against_its_formula(frame):
    frame["weight"] = np.random.default_rng(1).lognormal(size=200)[frame["firm"]]
    fit = MODELS["ols"].fit(panel_of(frame), sampling_weights="weight", cluster="industry")
    x, w = frame[["l", "k"]].assign(const=1.0).to_numpy(), frame["weight"].to_numpy()
    bread = np.linalg.inv((x.T * w) @ x)
    slopes = bread @ (x.T * w) @ frame["y"]
    scores = pd.DataFrame(x * (w * (frame["y"] - x @ slopes)).to_numpy()[:, None])
    sums = scores.groupby(frame["industry"]).sum().to_numpy()
    factor = 40 / 39 * (len(x) - 1) / (len(x) - 3)
    np.testing.assert_allclose(fit.params, slopes)
    np.testing.assert_allclose(fit.cov, factor * bread @ sums.T @ sums @ bread)
    assert "weighted by weight" in fit.summary()
    assert "clustered by industry" in fit.summary()
    assert "40 values of industry" in repr(fit.bootstrap(2))


def test_xtabond2_with_clusters():
    panel = jp.read_panel(reference_file("abdata.dta"), firm="id", time="year")
    model = jp.DynamicGMM(
        output="n", regressors=["L.n", "w", "k"], gmm={"L.n": [1, None]}, iv=["w", "k"]
    )
    with pytest.warns(jp.InstrumentWarning), pytest.warns(jp.DataWarning, match="only 9 clusters"):
        fit = model.fit(panel, cluster="ind")
    np.testing.assert_allclose(fit.params[:3], [0.685587, -0.203219, 0.260206], atol=1e-6)
    np.testing.assert_allclose(fit.std_errors[:3], [0.138228, 0.151039, 0.107548], atol=1e-6)


@pytest.mark.costly
def test_gmm_weighs_by_the_clusters_in_the_fit_and_in_each_draw(frame):
    model = jp.IV(**ROLES, instruments=PRICES, estimator="gmm", recentre=False)
    fit = model.fit(panel_of(frame), cluster="industry")
    x, z = (frame[n].assign(const=1.0).to_numpy() for n in (["l", "k"], [*PRICES, "k"]))

    def step(variance):
        solved = np.linalg.solve(variance, z.T @ x)
        return np.linalg.solve(solved.T @ z.T @ x, solved.T @ z.T @ frame["y"])

    scores = pd.DataFrame(z * (frame["y"] - x @ step(z.T @ z)).to_numpy()[:, None])
    sums = scores.groupby(frame["industry"]).sum().to_numpy()
    np.testing.assert_allclose(fit.params, step(sums.T @ sums))

    counts = np.repeat(np.random.default_rng(0).integers(0, 3, 40), 5)
    drawn = duplicate_firms(frame, counts)
    drawn["industry"] = drawn["industry"] * 10 + drawn["firm"] % 100
    refit = model.fit(panel_of(drawn), cluster="industry")
    np.testing.assert_allclose(fit.bootstrap(weights=[counts]).draws.iloc[0], refit.params)


@pytest.mark.costly
def test_draws_aggregates_and_saved_fits_keep_the_weights(frame, tmp_path):
    fit = MODELS["ols"].fit(weighted(frame), sampling_weights="weight")
    copies = MODELS["ols"].fit(copied(frame))
    once = fit.bootstrap(weights=np.ones((2, 200)))
    np.testing.assert_allclose(once.draws.iloc[0], fit.params)
    np.testing.assert_allclose(fit.bootstrap(2000).std_errors, fit.std_errors, rtol=0.1)
    for analysis in (jp.dispersion, jp.decompose, lambda f: jp.regress_productivity(f, "c")):
        expected = np.ravel(analysis(copies))
        np.testing.assert_allclose(np.ravel(analysis(fit)), expected, atol=1e-9)
        np.testing.assert_allclose(analysis(once).draws.iloc[0], expected, atol=1e-9)

    shares = [
        jp.CostFunction(f, {"l": "w"}, variable="l").variance_decomposition() for f in (fit, copies)
    ]
    np.testing.assert_allclose(*shares)

    fit.save(tmp_path / "fit")
    loaded = jp.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.bootstrap(5).draws, fit.bootstrap(5).draws)
    fit.bootstrap(5, store=tmp_path / "draws")
    with pytest.raises(jp.StoreError, match="sampling weights"):
        MODELS["ols"].fit(weighted(frame)).bootstrap(5, store=tmp_path / "draws")


def test_weights_that_cannot_be_used(frame):
    def fit(weights, model=MODELS["ols"]):
        return model.fit(panel_of(frame.assign(weight=weights)), sampling_weights="weight")

    with pytest.raises(jp.DataError, match="'weight' is negative for firm 0 in 2000"):
        fit(frame["firm"] - 0.5)
    with pytest.raises(jp.OptionError, match="covariance='clustered'"):
        fit(1.0, jp.IV(**ROLES, instruments=PRICES, covariance="conventional"))
    some = fit(frame["firm"].where(frame["firm"] != 4))
    assert some.sample.loc["zero or missing weight weight", "lost"] == 12
    assert some.nfirms == 198
    np.testing.assert_allclose(fit(frame["firm"] * 1e-7).params, fit(frame["firm"]).params)


@pytest.mark.costly
def test_few_clusters_warn_in_the_fit_and_in_the_bootstrap(frame):
    panel = panel_of(frame.assign(region=frame["firm"] % 5))
    with pytest.warns(jp.DataWarning, match="'region' has only 5 clusters"):
        MODELS["ols"].fit(panel, cluster="region")
    with pytest.warns(jp.BootstrapWarning, match="'region' has only 5 clusters"):
        MODELS["ols"].fit(panel).bootstrap(5, cluster="region")
