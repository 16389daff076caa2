"""The default intervals under weak identification, and a fit at given elasticities."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.doubtful import ACF, LP, ROLES, STRONG, WEAK, frame_of, panel_of, quietly


@pytest.fixture(scope="module")
def rootless():
    fits = (quietly(ACF.fit, WEAK.sample(15, number)) for number in range(20))
    return next(fit for fit in fits if fit.status == "no_root")


def test_a_point_that_is_no_root_gets_the_robust_interval_and_no_z_test(rootless):
    table, wald = rootless.tidy(), rootless.tidy(method="wald")
    assert table[["statistic", "pvalue"]].isna().all(axis=None)
    assert table.loc["l", "lower"] < 0.6 < table.loc["l", "upper"]
    np.testing.assert_allclose(
        wald["upper"] - wald["estimate"], 1.96 * wald["std_error"], rtol=1e-4
    )
    assert (table["upper"] - wald["upper"]).abs().min() > 0.01
    assert "robust 95% intervals" in rootless.summary()
    assert rootless.delta_method(lambda p: p.sum())[["lower", "upper"]].isna().all(axis=None)
    with pytest.raises(jp.OptionError, match="method"):
        rootless.conf_int(method="percentile")


def test_draws_and_saved_estimates_do_not_bring_the_wald_interval_back(rootless, tmp_path):
    boot = quietly(rootless.bootstrap, 50)
    own, robust = boot.conf_int(), rootless.conf_int()
    assert (own["lower"] <= robust["lower"]).all()
    assert (own["upper"] >= robust["upper"]).all()
    expected = boot.draws.quantile([0.025, 0.975]).T
    np.testing.assert_allclose(boot.conf_int(method="percentile"), expected)
    rootless.save(tmp_path / "estimates", rows=False)
    assert jp.load(tmp_path / "estimates").tidy()["lower"].isna().all()


@pytest.mark.slow
def test_the_ends_are_those_of_the_robust_set_where_no_screen_cuts_it():
    fit = ACF.fit(replace(STRONG, firms=2000).sample(1))
    sets = fit.robust_conf_int()["pieces"]
    own = [next(e for e in sets[name] if e[0] < fit.params[name] < e[1]) for name in ("l", "k")]
    np.testing.assert_allclose(fit._robust_ends(0.95)[1], own, atol=2e-3)
    pd.testing.assert_frame_equal(fit.tidy(), fit.tidy(method="wald"))


@pytest.mark.slow
def test_default_intervals_cover_where_the_roots_form_a_line():
    fits = [quietly(ACF.fit, WEAK.sample(15, number)) for number in range(14)]
    covered = {
        method: sum(a <= 0.6 <= b for a, b in (f.conf_int(method=method).loc["l"] for f in fits))
        for method in (None, "wald")
    }
    assert covered[None] >= 13 > covered["wald"]


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(jp.OLS(**ROLES), id="ols"),
        pytest.param(ACF, id="acf"),
        pytest.param(replace(LP, time_effects=True), id="lp-effects", marks=pytest.mark.slow),
    ],
)
def test_a_fit_at_given_elasticities_has_their_productivity(model):
    frame = frame_of(STRONG, 0)
    fit = quietly(model.fit, panel_of(frame))
    given = fit.at({"l": 0.5, "k": 0.25})
    expected = frame["y"] - 0.5 * frame["l"] - 0.25 * frame["k"]
    assert (given.status, given.doubts) == ("given", [])
    assert given.params[["l", "k"]].tolist() == [0.5, 0.25]
    for values in (given.productivity(), given.predict(fit.panel)["productivity"]):
        np.testing.assert_allclose(values, expected, atol=1e-9)
    np.testing.assert_allclose(given.elasticities(), [[0.5, 0.25]] * len(frame), atol=1e-9)
    slope = np.polyfit(frame["large"], expected, 1)[0]
    drawn = jp.regress_productivity(given.bootstrap(20), "large", time_effects=False)
    assert drawn.params["large"] == pytest.approx(slope)
    assert 0 < drawn.std_errors["large"] < 0.05
    assert abs(drawn.draws["large"].mean() - slope) < 0.02
    if model != jp.OLS(**ROLES):
        noise = fit.productivity() - fit.productivity(residual=False)
        np.testing.assert_allclose(expected - given.productivity(residual=False), noise, atol=1e-9)


@pytest.mark.costly
def test_other_coefficients_of_least_squares_are_those_of_the_restricted_regression():
    frame = frame_of(replace(STRONG, firms=3000), 0)
    given = jp.OLS(**ROLES).fit(panel_of(frame)).at({"l": 0.6})
    restricted = np.polyfit(frame["k"], frame["y"] - 0.6 * frame["l"], 1)[0]
    assert given.params["k"] == pytest.approx(restricted, abs=0.02)


@pytest.mark.slow
def test_other_coefficients_of_a_moment_model_are_those_that_the_robust_test_takes():
    fit = ACF.fit(STRONG.sample(0))
    given = fit.at({"l": 0.55})
    both = fit.robust_test(given.params.to_dict())["statistic"]
    assert both == pytest.approx(fit.robust_test({"l": 0.55})["statistic"], abs=1e-3)


def test_what_cannot_be_given_is_refused(tmp_path):
    fit = jp.OLS(**ROLES).fit(STRONG.sample(0))
    for values, words in [({"L": 1}, "Did you mean 'l'"), ({}, "must map"), ({"l": "a"}, "number")]:
        with pytest.raises(jp.OptionError, match=words):
            fit.at(values)
    given = fit.at({"l": 0.6})
    for call in (lambda: given.save(tmp_path / "a"), lambda: given.select(0), lambda: given.at({})):
        with pytest.raises(jp.OptionError, match="are given"):
            call()
