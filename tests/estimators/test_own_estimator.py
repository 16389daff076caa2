from dataclasses import dataclass

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.engine.solving import on_sums, padding_of
from jaxprod.engine.structure import Structure
from tests.support.economy import panel_of
from tests.support.own_estimator import Mean


@pytest.mark.costly
def test_two_methods_earn_clustered_errors_and_a_bootstrap(frame):
    fit = Mean(of=["y", "k"]).fit(panel_of(frame))
    columns = frame[["y", "k"]]
    scores = (columns - columns.mean()).groupby(frame["firm"]).sum() / len(frame)
    np.testing.assert_allclose(fit.params, columns.mean())
    np.testing.assert_allclose(fit.cov, scores.T @ scores * 200 / 199)
    np.testing.assert_allclose(fit.bootstrap(4000).std_errors, fit.std_errors, rtol=0.05)
    assert fit.tests.empty
    assert "Mean: 1,000 rows, 200 firms" in fit.summary()
    with pytest.raises(jp.OptionError, match="does not define productivity"):
        fit.productivity()


def test_a_failed_fit_warns_and_offers_no_inference(frame):
    with pytest.warns(jp.ConvergenceWarning, match="stopped short"):
        fit = Mean(of="y", status=jp.Status.NOT_CONVERGED).fit(panel_of(frame))
    assert not fit.converged
    assert fit.std_errors.isna().all()
    with pytest.raises(jp.ConvergenceError, match="no solution for the draws"):
        fit.bootstrap()


def test_a_nan_that_the_estimator_overlooks_gets_a_status(ols_fit):
    fit = Mean(of="y").fit(ols_fit.panel)
    with pytest.warns(jp.BootstrapWarning):
        boot = fit.bootstrap(weights=np.ones((2, 200)) * [[1], [0]])
    assert boot.status.tolist() == ["converged", "not_finite"]


def test_time_effects_are_refused_unless_the_subclass_handles_them():
    class Careless(jp.ProductionEstimator):
        estimate = Mean.estimate

    with pytest.raises(jp.OptionError, match="Careless has no time effects"):
        Careless(output="y", free="l", time_effects=True)


@pytest.mark.costly
def test_a_subclass_of_ols_is_estimated_its_own_way(ols_fit):
    class Doubled(jp.OLS):
        def estimate(self, data, weights):
            return jp.Estimate(2 * super().estimate(data, weights).params)

    with pytest.warns(jp.IdentificationWarning, match="far outside 0 to 1"):
        doubled = Doubled(output="y", free="l", state="k").fit(ols_fit.panel)
    np.testing.assert_allclose(doubled.tidy().iloc[:, :2], 2 * ols_fit.tidy().iloc[:, :2])


def test_a_subclass_may_change_the_default_of_any_option():
    @dataclass(frozen=True, kw_only=True)
    class Constant(jp.OLS):
        absorb: str = "industry"
        returns_to_scale: float = 1

    model = Constant(output="y", free="l", state="k")
    assert "absorb" in model.roles()
    assert not model.tests_constant_returns()


def test_a_subclass_gets_what_its_own_code_leaves_it():
    class Renamed(jp.ACF):
        def remarks(self, facts, firms):
            return ()

    class Restated(jp.ACF):
        def equations(self, d, b):
            return super().equations(d, b)

    class Searching(jp.ACF):
        def search(self, data, weights):
            return super().search(data, weights)

    options = {"output": "y", "free": "l", "state": "k", "proxy": "m"}
    ours, renamed, restated, own = (e(**options) for e in (jp.ACF, Renamed, Restated, Searching))
    assert Structure.of(renamed) == Structure.of(ours)
    assert Structure.of(restated).model is restated
    assert padding_of(restated) == padding_of(ours) != padding_of(own)
    assert list(map(on_sums, (renamed, restated, own))) == [True, True, False]
