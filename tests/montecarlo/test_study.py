from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from benchmarks.compilations import compilations
from jaxprod.montecarlo.program import StudyPlan, panels, replications
from tests.support.lowering import assert_lowers_for_cuda
from tests.support.own_estimator import Mean

STATIC = jp.dgp.MarschakAndrews(firms=200)
OLS = {"ols": jp.OLS(output="y", free="l")}
ACF = jp.ACF(output="y", free="l", state="k", proxy="m", degree=1, markov_degree=1)


def test_ols_bias_is_that_of_the_formula_over_a_grid_compiled_once(monkeypatch):
    jp.monte_carlo(STATIC, OLS, 1)
    monkeypatch.setenv("JAXPROD_NO_CACHE", "1")
    grid = {"wage_sd": [0, 0.15, 0.6], "labour": [0.3, 0.8]}
    with compilations() as compiled:
        summary = jp.monte_carlo(STATIC, OLS, 500, grid=grid).summary()
    assert "replications" not in compiled
    rows = summary.xs("l", level="parameter").reset_index()
    expected = (1 - rows["labour"]) / (1 + rows["wage_sd"] ** 2 / 0.3**2)
    assert len(rows) == 6
    assert (np.abs(rows["bias"] - expected) < 3.5 * rows["bias_mc"]).all()
    assert (rows["bias_mc"] < 0.002).all()


WITH_EXIT, ROLES = jp.dgp.OlleyPakes(firms=100, scrap=2), {"output": "y", "free": "l", "state": "k"}
FIRST_MODELS = {
    "ols": jp.OLS(output="D.y", free="L2.l", state="log(omega)", time_effects=True),
    "op": jp.OlleyPakes(**ROLES, proxy="i", degree=2),
    "gmm": jp.DynamicGMM(output="y", regressors=["L.y", "k"], gmm="L.y", iv="k", collapse=True),
}
OTHER_MODELS = {
    "fe": jp.FixedEffects(**ROLES, ar1=True, time_effects=True),
    "re": jp.RandomEffects(**ROLES),
    "fd": jp.FirstDifference(**ROLES, time_effects=True),
    "co": jp.CochraneOrcutt(output="y", state="k"),
    "bc": jp.BiasCorrectedWithin(output="y", state="k"),
    "ab": jp.ArellanoBond(
        **ROLES, ar1=True, transform="orthogonal", lags=[2, 2], steps=2, collapse=False
    ),
    "quasi": jp.QuasiDifferencedGMM(output="y", state="k", collapse=True),
    "iv": jp.IV(output="y", free="k", instruments=["L.i", "L.k"], estimator="gmm", hac_lags=1),
}
SURVIVAL = jp.OlleyPakes(**ROLES, proxy="i", survival=True, degree=2, markov_degree=1)
SERIES = {"rts": jp.ReturnsToScale(output="y", input="x", instruments=["z1", "L.z2"])}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.InstrumentWarning")
@pytest.mark.filterwarnings("ignore:The (elasticities sum|estimate .* far)")  # they are no inputs
@pytest.mark.filterwarnings("ignore:At the estimate an input produces nothing")  # of 100 firms
@pytest.mark.parametrize(
    ("design", "models"),
    [
        (WITH_EXIT, {"ols": FIRST_MODELS["ols"]}),
        (WITH_EXIT, FIRST_MODELS),
        (WITH_EXIT, OTHER_MODELS),
        (WITH_EXIT, {"op": SURVIVAL}),
        (jp.dgp.NoisyGrowth(), SERIES),
    ],
)
@pytest.mark.further_cases("design2-models2")
def test_a_replication_is_the_fit_on_its_panel_with_exit_and_expressions(design, models):
    draws = jp.monte_carlo(design, models, 4, seed=9).draws
    assert draws.columns.drop(["warned", "false_root"], errors="ignore").tolist() == [
        *("replication", "estimator", "parameter", "estimate", "std_error", "status")
    ]
    for name, model in models.items():
        expected = model.fit(design.sample(9, replication=3)).tidy()[["estimate", "std_error"]]
        rows = draws.set_index(["estimator", "replication", "parameter"]).sort_index().loc[name, 3]
        np.testing.assert_allclose(rows.loc[expected.index, expected.columns], expected, atol=1e-9)


@dataclass(frozen=True, kw_only=True)
class Normal(jp.dgp.Simulator):
    """The mean of `x` has a known distribution. A share of the panels has no data at all."""

    firms: int = 100
    periods: int = 1
    empty: float = 0.0

    @property
    def truth(self):
        return {"x": 1.0}

    def simulate(self, key, solution):
        first, second = jax.random.split(key)
        x = 1 + jax.random.normal(first, (self.firms, self.periods))
        return {"x": jnp.where(jax.random.uniform(second) < self.empty, jnp.nan, x)}


def test_the_summary_and_its_monte_carlo_errors_match_theory():
    study = jp.monte_carlo(Normal(empty=0.2), {"mean": Mean(of="x")}, 5000, level=0.9)
    row, failed = study.summary().iloc[0], study.draws["status"] == "not_finite"
    assert failed.equals(study.draws["estimate"].isna())
    assert (row["replications"], row["failures"]) == (5000, failed.mean())
    theory = {
        "bias": (0, 0.1 / np.sqrt(4000)),
        "sd": (0.1, 0.1 / np.sqrt(8000)),
        "rmse": (0.1, 0.1 / np.sqrt(8000)),
        "coverage": (0.897, np.sqrt(0.09 / 4000)),
        "size": (0.103, np.sqrt(0.09 / 4000)),
        "failures": (0.2, np.sqrt(0.16 / 5000)),
    }
    for name, (value, error) in theory.items():
        assert row[name] == pytest.approx(value, abs=3.5 * error), name
        assert row[f"{name}_mc"] == pytest.approx(error, rel=0.08), name


@pytest.mark.slow
@pytest.mark.parametrize("bootstrap", [199, "warp"])
def test_bootstrap_coverage_is_nominal_where_it_should_be_and_nil_under_bias(bootstrap):
    models = {"mean": Mean(of="x"), "wrong": Mean(of="log(x)")}
    study = jp.monte_carlo(Normal(), models, 2000, bootstrap=bootstrap, level=0.8)
    row = study.summary().loc["mean", "x"]
    assert row["boot_coverage"] == pytest.approx(0.79, abs=3 * row["boot_coverage_mc"])
    assert np.isnan(study.summary().loc[("wrong", "log(x)"), ["bias", "boot_coverage"]]).all()
    plain = jp.monte_carlo(Normal(), {"mean": models["mean"]}, 50).draws["estimate"]
    np.testing.assert_allclose(study.draws["estimate"][:100:2], plain, atol=1e-12)
    if bootstrap != "warp":
        own = study.draws.query("estimator == 'mean'")
        assert (own["boot_std_error"] / own["std_error"]).mean() == pytest.approx(1, abs=0.02)
    biased = jp.monte_carlo(STATIC, OLS, 100, bootstrap=bootstrap).summary()
    assert biased.loc[("ols", "l"), "boot_coverage"] == 0


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_accelerator_path_gives_the_same_rows_and_lowers_for_cuda():
    def study(protocol, design, truths, numbers):
        simulated = panels(protocol.in_turn, (design, None, 0), numbers)
        return replications(protocol, truths, simulated, 1)

    program = jax.jit(study, static_argnums=0)
    arguments = STATIC, [np.zeros(2)], np.arange(3)
    protocol = StudyPlan((OLS["ols"],), 10, 0.95)
    together, in_turn = (program(protocol._replace(in_turn=t), *arguments) for t in (False, True))
    np.testing.assert_allclose(together[0], in_turn[0], atol=1e-12)
    arguments = jp.dgp.ACF2015(firms=50), [np.array([0.6, 0.4])], np.arange(3)
    assert_lowers_for_cuda(program, StudyPlan((ACF,), 10, 0.95), *arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": jp.dgp.ACF2015}, "must be a simulator"),
        ({"estimators": [ACF]}, "must map names to models"),
        ({"estimators": {"acf": ACF}}, "no column 'k'"),
        ({"estimators": {"acf": replace(ACF, state=(), proxy="w")}}, "two consecutive periods"),
        ({"replications": 0}, "replications must be a whole number"),
        ({"bootstrap": "wrap"}, 'unless it is "warp"'),
        ({"grid": {"wage": [1]}}, "Did you mean 'wage_sd'"),
        ({"grid": {"wage_sd": [1, 1.0]}}, "distinct values"),
        ({"grid": {"wage_sd": [1, -1]}}, "wage_sd must be a number"),
        ({"shard": (3, 2)}, "from 0 to 2"),
        ({"shard": (0, 2), "store": None}, "needs a store"),
        ({"client": "localhost:8786"}, "must be a distributed.Client"),
    ],
)
def test_a_bad_study_is_refused_before_a_store_is_made(options, message, tmp_path):
    with pytest.raises(jp.JaxprodError, match=message):
        jp.monte_carlo(**{"design": STATIC, "estimators": OLS, "store": tmp_path} | options)
    assert not list(tmp_path.iterdir())


def test_a_simulator_that_returns_the_wrong_shape_is_told_so():
    class Transposed(Normal):
        def simulate(self, key, solution):
            return {"x": jnp.ones((self.periods, self.firms))}

    with pytest.raises(jp.OptionError, match=r"'x' has shape \(1, 100\)"):
        Transposed().sample()


# From an independent implementation with 200 replications: design, measurement error, then the
# mean and sd of ACF's labour and capital coefficients, and the mean of LP's labour coefficient.
ACF_TABLE = [
    (1, 0.0, 0.600, 0.010, 0.399, 0.015, 0.000),
    (1, 0.5, 0.628, 0.011, 0.405, 0.015, 0.754),
    (2, 0.0, 0.599, 0.009, 0.402, 0.015, 0.600),
    (2, 0.2, 0.609, 0.011, 0.411, 0.015, 0.725),
    (3, 0.0, 0.595, 0.005, 0.407, 0.013, 0.473),
    (3, 0.1, 0.598, 0.006, 0.421, 0.013, 0.544),
]


@pytest.mark.slow
@pytest.mark.parametrize("row", ACF_TABLE, ids=lambda row: f"{row[0]}-{row[1]}")
def test_the_acf_table(row):
    number, error, *acf, lp = row
    models = {
        "acf": ACF,
        "lp": jp.LevinsohnPetrin(output="y", free="l", state="k", proxy="m", degree=1),
    }
    study = jp.monte_carlo(jp.dgp.ACF2015(design=number, measurement_error=error), models, 200)
    summary = study.summary()

    def agrees(ours, theirs, mc_error):
        # Both sides have Monte Carlo error, and theirs is rounded.
        return abs(ours - theirs) < 3 * np.sqrt(2) * mc_error + 0.0005

    for name, (mean, sd) in zip("lk", np.reshape(acf, (2, 2)), strict=True):
        ours = summary.loc["acf", name]
        assert agrees(ours["mean"], mean, ours["bias_mc"])
        assert agrees(ours["sd"], sd, ours["sd_mc"])
    assert agrees(summary.loc[("lp", "l"), "mean"], lp, summary.loc[("lp", "l"), "bias_mc"])
    labour = study.draws.query("estimator == 'acf' and parameter == 'l'")
    assert (labour["status"] == "converged").all()
    assert labour["estimate"].max() < 0.75  # the false root is near 1


@pytest.mark.slow
def test_olley_pakes_recovers_its_economy_until_exit_biases_capital():
    roles = {"output": "y", "free": "l", "state": "k"}
    models = {"ols": jp.OLS(**roles), "op": jp.OlleyPakes(**roles, proxy="i")}
    study = jp.monte_carlo(jp.dgp.OlleyPakes(), models, 100, grid={"scrap": [0, 1.5]})
    bias = study.summary()["bias"]
    pd.testing.assert_series_equal(bias[0, "op"], 0 * bias[0, "op"], atol=0.005)
    assert bias[0, "ols", "l"] > 0.2
    assert bias[1.5, "op", "k"] < -0.02


def test_one_firm_is_refused_for_errors_that_are_clustered():
    with pytest.raises(jp.DataError, match="at least two firms"):
        jp.monte_carlo(jp.dgp.NoisyGrowth(), {"ols": jp.OLS(output="y", free="x")}, 1)


@pytest.mark.costly
def test_the_batch_size_changes_no_replication():
    draws = jp.monte_carlo(STATIC, OLS, 7, batch_size=3).draws
    pd.testing.assert_frame_equal(draws, jp.monte_carlo(STATIC, OLS, 7).draws, atol=1e-12)
    with pytest.raises(jp.OptionError, match="batch_size"):
        jp.monte_carlo(STATIC, OLS, 7, batch_size=0)
