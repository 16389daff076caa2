"""In simulated economies: each panel and IV estimator's success, and the known failures."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprod as jp
from jaxprod.dgp.processes import autoregress, keep_last
from tests.support.economy import ROLES
from tests.support.recovery import rejections

pytestmark = pytest.mark.slow
INPUTS = ["l", "k"]
# Inputs follow the firm's effect but not its shocks, and nothing is measured with error.
EXOGENOUS = jp.dgp.BlundellBond(response=0, noise_sd=0, periods=7)


def summary(design, estimators, replications=200, **options):
    return jp.monte_carlo(design, estimators, replications, **options).summary()


def assert_recovers(table, bias=0.01):
    table = table.dropna(subset="bias")
    assert (table["failures"] == 0).all()
    assert (table["bias"].abs() < bias).all(), table["bias"]
    assert (table["coverage"] > 0.9).all(), table["coverage"]


def test_removing_firm_effects_removes_the_bias_of_least_squares():
    methods = {
        "ols": jp.OLS,
        "re": jp.RandomEffects,
        "fe": jp.FixedEffects,
        "fd": jp.FirstDifference,
    }
    table = summary(EXOGENOUS, {name: method(**ROLES) for name, method in methods.items()})
    assert_recovers(table.loc[["fe", "fd"]], 0.003)
    assert table.loc[("ols", "l"), "bias"] > table.loc[("re", "l"), "bias"] > 0.03


@dataclass(frozen=True, kw_only=True)
class UnrelatedEffects(jp.dgp.BlundellBond):
    def simulate(self, key, solution):
        columns = super().simulate(key, solution)
        return columns | {"y": columns["y"] - columns["effect"] + jnp.roll(columns["effect"], 1, 0)}


def test_random_effects_are_efficient_and_hausman_has_its_size_when_effects_are_unrelated():
    design = UnrelatedEffects(response=0, rho=0, periods=4, firms=500)
    models = {
        "ols": jp.OLS(**ROLES),
        "fe": jp.FixedEffects(**ROLES),
        "re": jp.RandomEffects(**ROLES),
    }
    table = summary(design, models, 400)
    assert_recovers(table.loc["re"], 0.003)
    assert table.xs("l", level="parameter")["sd"].idxmin() == "re"
    size = rejections(design, models["re"], 1000)
    assert size["firm_effects"] == 1
    assert size[["hausman", "hausman_robust"]].between(0.03, 0.075).all(), size


def test_nickells_bias_and_its_correction():
    design = replace(EXOGENOUS, labour=0, capital=0)
    within = jp.FixedEffects(**ROLES, ar1=True, common_factor=False)
    mean = summary(design, {"fe": within}).loc[("fe", "L.y"), "mean"]
    rho, periods = design.rho, design.periods - 1
    share = 1 - (1 - rho**periods) / (periods * (1 - rho))
    nickell = (
        -(1 + rho) / (periods - 1) * share / (1 - 2 * rho * share / ((1 - rho) * (periods - 1)))
    )
    assert mean - rho == pytest.approx(nickell, abs=0.003)

    models = {"bc": jp.BiasCorrectedWithin(**ROLES), "fe": jp.FixedEffects(**ROLES, ar1=True)}
    table = summary(EXOGENOUS, models)
    assert_recovers(table.loc["bc"], 0.005)
    assert table.loc[("fe", "rho"), "bias"] < -0.15


def test_cochrane_orcutt_recovers_all_in_a_long_panel():
    design = replace(EXOGENOUS, periods=200, firms=30)
    table = summary(design, {"co": jp.CochraneOrcutt(**ROLES), "ols": jp.OLS(**ROLES)})
    assert (table.loc["co", "bias"].abs() < 0.01).all()
    assert (table.loc["co", "coverage"][INPUTS] > 0.9).all()
    assert table.loc[("ols", "l"), "bias"] > 0.1


def test_difference_gmm_weakens_as_persistence_nears_one_and_system_gmm_does_not():
    design = replace(EXOGENOUS, labour=0, capital=0, firms=500, periods=5, effect_sd=0.6)
    system = jp.DynamicGMM(output="y", regressors="L.y", gmm={"y": [2, None]}, steps=2)
    models = {"difference": replace(system, system=False), "system": system}
    study = jp.monte_carlo(design, models, 400, grid={"rho": [0.5, 0.95]})
    draws = study.draws.query("parameter == 'L.y'")
    errors = (draws["estimate"] - draws["rho"]).groupby([draws["rho"], draws["estimator"]])
    bias, spread = errors.mean(), errors.std()
    assert bias[0.5].abs().max() < 0.02
    assert bias[0.95, "difference"] < -0.2
    assert spread[0.95, "difference"] > 3 * spread[0.5, "difference"]
    assert abs(bias[0.95, "system"]) < 0.03
    assert spread[0.95, "system"] < spread[0.95, "difference"] / 4


def test_gmm_recovers_elasticities_when_inputs_respond_to_productivity():
    design = jp.dgp.BlundellBond(noise_sd=0, firms=5000, periods=7)
    options = ROLES | {"steps": 2, "lags": {"l": [2, 3], "k": [1, 2], "y": [2, 3]}}
    models = {
        "ab": jp.ArellanoBond(**options, ar1=True),
        "bb": jp.BlundellBond(**options, ar1=True),
        "quasi": jp.QuasiDifferencedGMM(**options, equations="system"),
        "fe": jp.FixedEffects(**ROLES),
    }
    table = summary(design, models)
    assert_recovers(table.loc[["ab", "bb", "quasi"]], 0.03)
    assert table.loc[("fe", "l"), "bias"] > 0.08


@dataclass(frozen=True, kw_only=True)
class SecondOrder(jp.dgp.Simulator):
    """AR(2) productivity, no firm effects, and output that is measured with error."""

    @property
    def truth(self):
        return {"l": 0.6, "k": 0.3, "rho": 0.5, "rho2": 0.3}

    def simulate(self, key, solution):
        shocks = jax.random.normal(key, (4, self.periods + 60, self.firms))
        zero, root = jnp.zeros(self.firms), (0.5 + np.sqrt(0.25 + 1.2)) / 2
        omega = autoregress(zero, autoregress(zero, 0.2 * shocks[0], root), 0.5 - root)
        labour = 0.8 * omega + autoregress(zero, 0.3 * shocks[1], 0.3)
        capital = autoregress(zero, 0.2 * jnp.roll(omega, 1, axis=0) + 0.2 * shocks[2], 0.8)
        output = 0.6 * labour + 0.3 * capital + omega + 0.05 * shocks[3]
        return keep_last(self.periods, y=output, l=labour, k=capital)


def test_quasi_differencing_recovers_second_order_productivity():
    model = jp.QuasiDifferencedGMM(**ROLES, ar_order=2, collapse=True, steps=2)
    table = summary(SecondOrder(firms=3000, periods=8), {"gmm": model, "ols": jp.OLS(**ROLES)})
    assert_recovers(table.loc["gmm"])
    assert table.loc[("ols", "l"), "bias"] > 0.2


def test_lagged_inputs_identify_the_economy_with_adjustment_costs():
    model = jp.QuasiDifferencedGMM(output="y", free=INPUTS, collapse=True, steps=2)
    table = summary(jp.dgp.BondSoderbom(firms=20_000), {"gmm": model, "ols": jp.OLS(**ROLES)}, 40)
    assert (table.loc["gmm", "bias"].abs() < 0.02).all()
    assert table.loc[("ols", "l"), "bias"] > 0.1


def test_hansen_and_serial_correlation_tests_have_their_size_and_power():
    design = jp.dgp.BlundellBond(noise_sd=0, periods=6)
    model = jp.BlundellBond(**ROLES, ar1=True, lags=[2, 3], collapse=False)
    size = rejections(design, model, 1000)
    assert size[["hansen", "ar2", "common_factor"]].between(0.03, 0.075).all(), size
    assert size.filter(like="difference_hansen").between(0.03, 0.1).all(), size
    assert size["ar1"] == 1
    static = rejections(design, replace(model, ar1=False), 50)
    assert (static[["hansen", "ar2"]] > 0.8).all(), static


def test_the_wage_instruments_labour():
    iv = jp.IV(output="y", free="l", instruments="w")
    table = summary(jp.dgp.MarschakAndrews(), {"iv": iv, "ols": jp.OLS(output="y", free="l")}, 400)
    assert_recovers(table.loc["iv"])
    assert table.loc[("ols", "l"), "bias"] > 0.05


def test_least_squares_brackets_returns_to_scale_and_liml_withstands_weak_instruments():
    direct = jp.ReturnsToScale(output="y", input="x")
    two_stage = replace(direct, instruments=[f"z{n}" for n in range(1, 13)])
    models = {
        "direct": direct,
        "reverse": replace(direct, reverse=True),
        "ratio": replace(direct, variance_ratio=1),
        "2sls": two_stage,
        "liml": replace(two_stage, estimator="liml"),
    }
    design = jp.dgp.NoisyGrowth(periods=200, instruments=12, strength=0.15)
    draws = jp.monte_carlo(design, models, 2000).draws.query("parameter == 'returns_to_scale'")
    bias = draws.groupby("estimator")["estimate"].median() - design.returns_to_scale
    assert bias["direct"] == pytest.approx(1.2 * 0.8 - 1.2, abs=0.01)
    assert bias["reverse"] == pytest.approx(0.25 / 1.2, abs=0.01)
    assert bias["2sls"] < -0.05
    assert bias[["ratio", "liml"]].abs().max() < 0.015


def test_moving_blocks_see_serial_correlation():
    design = jp.dgp.NoisyGrowth(periods=1000, persistence=0.6, error_persistence=0.6)
    model = jp.ReturnsToScale(output="y", input="x", instruments=["z1", "z2", "z3", "z4"])
    table = summary(design, {"2sls": model}, 500, bootstrap=499).loc["2sls"]
    assert (table["boot_coverage"] > 0.9).all()
    fit = model.fit(design.sample())
    single = fit.bootstrap(block_length=1).std_errors
    assert (single < 0.8 * fit.bootstrap().std_errors).all()
