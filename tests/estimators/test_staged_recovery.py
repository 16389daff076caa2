"""Each control-function estimator in its own economy: the truth, and intervals that cover it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import OWN_ECONOMIES, ROLES, STAGED_MODELS, frame_for, panel_of
from tests.support.recovery import assert_recovers, rejections

pytestmark = pytest.mark.slow
GROSS = {"output": "y", "state": ["l", "k"], "flexible": "m"}
RESEARCH = {"output": "y", "free": ["l", "m"], "state": "k"}
REVENUE = ROLES | {"industry_output": "q"}


def test_the_survival_correction_reduces_the_bias_in_capital():
    """The probit cannot foresee a shock to capital, so a large one leaves some bias."""
    plain = jp.OlleyPakes(**ROLES, proxy="i")
    models = {"plain": plain, "corrected": replace(plain, survival=True)}
    grid = {"capital_shock_sd": [0.05, 0.15]}
    study = jp.monte_carlo(jp.dgp.OlleyPakes(scrap=2), models, 100, grid=grid)
    table = study.summary().xs("k", level="parameter")
    before, after = (table.xs(name, level="estimator") for name in models)
    assert (before["bias"] < -0.05).all()
    assert (after["bias"].abs() < before["bias"].abs() / 2).all()
    assert abs(after.loc[0.05, "bias"]) < 0.015
    assert after.loc[0.05, "coverage"] >= 0.88


@dataclass(frozen=True, kw_only=True)
class Curved(jp.dgp.GrossOutput):
    """Value added is a translog in labour and capital, and materials follow its planned level."""

    @property
    def truth(self):
        return {"l": 0.6, "k": 0.3, "l^2": 0.05, "l*k": -0.1, "k^2": 0.04}

    def simulate(self, key, solution):
        columns = super().simulate(key, solution)
        labour, capital, omega = columns["l"] + columns["omega"] / 2, columns["k"], columns["omega"]
        noise = columns["y"] - 0.25 * columns["l"] - 0.15 * capital - 0.55 * columns["m"] - omega
        curve = 0.05 * labour**2 - 0.1 * labour * capital + 0.04 * capital**2
        planned = 0.6 * labour + 0.3 * capital + curve + omega
        return {"y": planned + noise, "l": labour, "k": capital, "m": planned}


def test_translog():
    model = jp.ACF(**ROLES, proxy="m", technology="translog", degree=2, markov_degree=1)
    assert_recovers(Curved(periods=5), {"acf": model}, jp.OLS(**ROLES), 100, bias=0.02)


def test_gross_output_from_shares():
    models = {"gnr": jp.GNR(**GROSS, log_share="log_share", degree=2, markov_degree=1)}
    naive = jp.OLS(output="y", state=["l", "k", "m"])
    assert_recovers(jp.dgp.GrossOutput(interaction=0.02, periods=5), models, naive)


def test_both_gross_output_forms_of_levinsohn_petrin():
    shared = GROSS | {"proxy": "m", "conditioning": "p", "degree": 1, "markov_degree": 1}
    models = {
        "unrestricted": jp.LevinsohnPetrin(**shared, instruments="L.p"),
        "restricted": jp.LevinsohnPetrin(**shared, log_share="log_share"),
    }
    design = jp.dgp.GrossOutput(price_sd=0.3, price_persistence=0.4, periods=5)
    assert_recovers(design, models, jp.OLS(output="y", state=["l", "k", "m"]))


@dataclass(frozen=True, kw_only=True)
class PersistentLabour(Curved):
    """Labour has lasting shocks of its own, which the proxy does not see."""

    @property
    def truth(self):
        return {"l": 0.6, "k": 0.3}

    def simulate(self, key, solution):
        columns = jp.dgp.GrossOutput.simulate(self, key, solution)
        labour, rest = columns["l"] + columns["omega"], 0.3 * columns["k"] + columns["omega"]
        noise = np.log(0.55) + 0.005 - columns["log_share"]
        return {"y": 0.6 * labour + rest + noise, "l": labour, "k": columns["k"], "m": rest}


def test_wooldridge():
    system = jp.Wooldridge(**ROLES, proxy="m", degree=2, markov_degree=1)
    models = {"system": system, "one": replace(system, system=False, markov_degree=None)}
    assert_recovers(PersistentLabour(periods=4), models, jp.OLS(**ROLES))


def test_further_instruments_and_other_forms_of_each_stage():
    linear = jp.LevinsohnPetrin(**ROLES, proxy="m", degree=1, markov_degree=1)
    further = replace(linear, instruments=["L.k", "L.l"])
    models = {
        "two-step": further,
        "cue": replace(further, weighting="cue"),
        "recursive": replace(linear, second_stage="recursive"),
        "distance": replace(linear, second_stage="minimum-distance"),
        "spline": replace(linear, first_stage="spline", law_of_motion="local"),
        "kernel": replace(linear, first_stage="kernel", degree=3),
    }
    assert_recovers(PersistentLabour(firms=400, periods=4), models, jp.OLS(**ROLES))


def test_hansens_test_has_its_size_after_a_first_stage_and_detects_a_bad_instrument():
    options = {"proxy": "m", "degree": 2, "markov_degree": 1, "start": [0.3]}
    model = jp.LevinsohnPetrin(**ROLES, **options, instruments=["L.k", "L.l"])
    design = PersistentLabour(periods=4)
    assert 0.02 < rejections(design, model, 300)["hansen"] < 0.085
    with pytest.warns(jp.InstrumentWarning, match="None of the solutions pass"):
        replace(model, instruments=["L.k", "l"]).fit(design.sample())


def test_research():
    dj = jp.DoraszelskiJaumandreu(**RESEARCH, prices=["w", "p"], research="rd", markov_degree=1)
    assert_recovers(jp.dgp.Research(firms=2000, periods=5), {"dj": dj}, jp.OLS(**RESEARCH))


def test_the_tests_of_research_have_power_and_keep_quiet_under_their_hypotheses():
    model = jp.DoraszelskiJaumandreu(**RESEARCH, prices=["w", "p"], research="rd", markov_degree=2)
    rejected = [
        model.fit(jp.dgp.Research(firms=3000, **options).sample()).tests["pvalue"].iloc[1:3] < 0.01
        for options in ({"research_effect": 0}, {}, {"complementarity": 0.08})
    ]
    assert [each.tolist() for each in rejected] == [[False, False], [True, False], [True, True]]


def test_knowledge_capital_and_cost_shares():
    stock = jp.KnowledgeCapital(**RESEARCH, prices=["w", "p"], research="rd", markov_degree=1)
    design = jp.dgp.Research(firms=2000, periods=5, research_effect=0)
    assert_recovers(replace(design, knowledge=0.05), {"stock": stock}, jp.OLS(**RESEARCH))
    # This economy's noise is measurement error, for which firms do not plan.
    shares = jp.CostShare(
        **RESEARCH, log_share=["log_share_l", "log_share_m"], expected_noise=False
    )
    models = {"gmm": shares, "assumed": replace(shares, returns_to_scale=0.9)}
    assert_recovers(design, models, jp.OLS(**RESEARCH))


def test_demand_corrections():
    design = jp.dgp.DifferentiatedProducts(periods=5)
    naive = jp.LevinsohnPetrin(**ROLES, proxy="m", degree=1, markov_degree=1)
    gnr = {"state": "k", "flexible": "l", "log_share": "log_share", "technology": "cobb-douglas"}
    models = {
        "de loecker": jp.DeLoecker(**REVENUE, proxy="m", degree=1, markov_degree=1),
        "gnr": jp.GNR(output="y", **gnr, industry_output="q", markov_degree=1),
    }
    assert_recovers(design, models, naive)
    # Without persistent productivity, capital is exogenous and the wage instruments labour.
    segmented = jp.KletteGriliches(**REVENUE, instruments="w", segments=["a", "b"])
    assert_recovers(replace(design, rho=0, markup_gap=0.2), {"kg": segmented}, jp.OLS(**ROLES))


@pytest.mark.parametrize("name", ["gnr", "cost-share", "dj", "knowledge"])
def test_controls_and_time_effects_take_up_what_is_added_to_output(name):
    frame = frame_for(name)
    frame["c"] = np.random.default_rng(0).normal(size=len(frame))
    model = replace(STAGED_MODELS[name], controls="c", time_effects=True)
    fit, moved = (model.fit(panel_of(frame.eval(f"y = y + {shift}"))) for shift in (0, "sin(year)"))
    np.testing.assert_allclose(moved.params, fit.params, atol=1e-7)
    truth = pd.Series(OWN_ECONOMIES[name].truth).reindex(["l", "k", "m", "c"], fill_value=0)
    assert ((fit.params - truth) / fit.std_errors)[truth.index].abs().max() < 3.5


def test_gnr_with_a_free_input_and_de_loecker_with_acf():
    model = jp.GNR(**ROLES, flexible="m", log_share="log_share", degree=2, markov_degree=1)
    assert_recovers(jp.dgp.GrossOutput(periods=5), {"gnr": model}, jp.OLS(**RESEARCH), 100)
    model = jp.DeLoecker(**REVENUE, proxy="m", acf=True, degree=2, markov_degree=1)
    design = jp.dgp.DifferentiatedProducts()
    assert_recovers(design, {"acf": model}, jp.OLS(**ROLES), 100, bias=0.02)
