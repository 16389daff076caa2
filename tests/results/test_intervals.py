"""A row's p-value agrees with its interval, and no error is zero."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxprod as jp
from jaxprod.results.intervals import METHODS, Drawn
from tests.support.economy import MODELS, PRICES, ROLES, panel_of


@pytest.mark.parametrize("units", [8, 500])
@pytest.mark.parametrize("method", METHODS)
def test_zero_is_at_the_edge_of_the_interval_whose_level_the_pvalue_gives(method, units):
    rng = np.random.default_rng(0)
    shifts = np.linspace(0.5, 2, 9)
    draws, influence = rng.lognormal(0, 0.5, (999, 9)) - shifts, rng.gamma(2, size=(50, 9)) - 2
    drawn = Drawn(1 - shifts, draws, influence, np.full(9, units))
    pvalues = drawn.inferred(method, 0.95)[2]
    inside = np.flatnonzero((pvalues > 0.01) & (pvalues < 0.99))
    assert len(inside) > 4
    for column in inside:
        limits = drawn.inferred(method, 1 - pvalues[column])[:2, column]
        assert np.abs(limits).min() < 1e-9


def test_with_few_units_a_normal_mean_gets_students_interval():
    spread = np.sqrt(9 / 10)  # what resampling 10 units makes of an error of 1
    draws = spread * stats.norm.ppf(np.linspace(0, 1, 20_001)[1:-1, None])
    limits = Drawn(np.zeros(1), draws, draws, np.array([10])).inferred(None, 0.95)[:2, 0]
    np.testing.assert_allclose(limits, stats.t.interval(0.95, 9), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_every_table_of_draws_agrees_with_itself(frame, ols_fit):
    centre, error = ols_fit.params["l"], ols_fit.std_errors["l"]
    skewed = ols_fit.bootstrap(200).apply(
        lambda p: np.exp((p["l"] - centre) / error) - np.linspace(0, 9, 60)
    )
    cells = replace(MODELS["ols"], controls="w").fit(panel_of(frame), by="industry").bootstrap(50)
    for table in (skewed.tidy(), skewed.tidy(method="bca"), cells.tidy().dropna()):
        holds_zero = (table["lower"] <= 0) & (table["upper"] >= 0)
        assert 0 < holds_zero.mean() < 1
        assert holds_zero.equals(table["pvalue"] >= 0.05)


@dataclass(frozen=True, kw_only=True)
class Grid(jp.ProductionEstimator):
    def estimate(self, sample, weights):
        each, grid = sample.row_weights(weights), jnp.linspace(0, 2, 2001)
        gaps = each @ sample["output"][:, 0] - grid * (each @ sample["free"][:, 0])
        return jp.Estimate(grid[jnp.argmin(gaps**2)][None])


def test_an_estimate_without_a_derivative_has_no_error_and_says_why(frame):
    fit = Grid(output="y", free="l").fit(panel_of(frame.eval("y = 0.6 * l + noise")))
    assert fit.tidy().drop(columns="estimate").isna().all(axis=None)
    assert "does not move with the firms' weights" in fit.notes[-1]
    boot = fit.bootstrap(20)
    assert boot.std_errors["l"] > 0
    constant = boot.apply(lambda p: p["l"] / p["l"])
    assert constant.tidy().drop(columns="estimate").isna().all(axis=None)
    assert "the same in every draw" in constant.notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [jp.IV(**ROLES, instruments=PRICES), MODELS["lp"]],
)
def test_absorbed_effects_cost_degrees_of_freedom(frame, model):
    """Clusters that hold whole effects need no such correction, and so give the right error."""
    panel = panel_of(frame.assign(pair=frame["firm"] % 100))
    model = replace(model, absorb="pair#year")
    ratio = model.fit(panel).std_errors["l"] / model.fit(panel, cluster="pair").std_errors["l"]
    assert ratio == pytest.approx(1, abs=0.05)


GMM = {
    "2sls": jp.IV(**ROLES, instruments=PRICES),
    "absorbed": jp.IV(**ROLES, instruments=PRICES, estimator="gmm", absorb="year"),
    "liml": jp.IV(**ROLES, instruments=PRICES, estimator="liml"),
    "ab": jp.ArellanoBond(**ROLES, time_effects=True),
    "bb": jp.BlundellBond(**ROLES, ar1=True, collapse=False, centre=False),
    "bb-imposed": jp.BlundellBond(**ROLES, ar1=True, returns_to_scale=0.9, transform="orthogonal"),
    "quasi": jp.QuasiDifferencedGMM(**ROLES, time_effects=True),
}


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "2sls" else pytest.mark.slow) for name in GMM]
)
def test_recentred_moments_hold_at_the_estimate(name, frame):
    """In the world of the draws, Hansen's statistic is zero and the estimate is the truth."""
    fit = GMM[name].fit(panel_of(frame))
    model, sample, solution = fit.model, fit._selection.sample, fit.params.to_numpy()

    @jax.jit
    def recentred(sample):
        return model.infer(sample, model.centre_draws(model.prepare(sample), solution), solution)

    with jax.enable_x64(True):
        found = jax.device_get(recentred(sample))
    assert fit.tests.loc["hansen", "statistic"] > 0.1
    assert found.tests["hansen"][0] == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(found.estimate.params, solution, atol=1e-7)
    draws = fit.bootstrap(weights=np.ones((2, 200))).draws
    np.testing.assert_allclose(draws.iloc[0], solution, atol=1e-7)


def test_recentred_two_stage_least_squares_against_a_plain_implementation(frame):
    weights = np.random.default_rng(0).exponential(size=(2, 200))
    fit = GMM["2sls"].fit(panel_of(frame))
    x, z = (frame[names].assign(c=1).to_numpy() for names in (["l", "k"], [*PRICES, "k"]))
    residuals = frame["y"] - x @ fit.params.to_numpy()
    y = frame["y"] - z @ np.linalg.lstsq(z, residuals, rcond=None)[0]
    for draw, own in zip(fit.bootstrap(weights=weights).draws.to_numpy(), weights, strict=True):
        weighted = z.T * own[frame["firm"]]
        fitted = np.linalg.solve(weighted @ z, weighted @ x).T @ weighted
        np.testing.assert_allclose(draw, np.linalg.solve(fitted @ x, fitted @ y))
