"""Collard-Wexler and De Loecker's instruments for capital."""

from dataclasses import replace

import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import ROLES

pytestmark = pytest.mark.filterwarnings("ignore:. solutions pass every screen")

LINEAR = {"degree": 1, "markov_degree": 1}
LP = jp.LevinsohnPetrin(**ROLES, proxy="m", capital_instruments="L.i")
ACF = jp.ACF(**ROLES, proxy="m", capital_instruments="L.i")


@pytest.mark.slow
@pytest.mark.parametrize("model", [LP, ACF], ids=["lp", "acf"])
def test_it_recovers_the_capital_elasticity_that_the_error_hides(model):
    panel = jp.dgp.NoisyCapital().sample()
    fit = model.fit(panel)
    assert (abs(fit.params - [0.6, 0.4]) < 3 * fit.std_errors).all()
    assert fit.std_errors["k"] < 0.04
    assert fit.statistics["capital_first_stage_f"] > 100
    if model is LP:
        assert jp.LevinsohnPetrin(**ROLES, **LINEAR, proxy="m").fit(panel).params["k"] < 0.25
        rows = panel.frame.assign(z=panel.variable("L.i"), one=1.0).dropna()
        x, z = (rows[["l", "m", "one", last]].to_numpy() for last in ("k", "z"))
        slopes = np.linalg.solve(z.T @ x, z.T @ rows["y"])
        assert fit.params["l"] == pytest.approx(slopes[0])
        noise = (fit.productivity() - fit.productivity(residual=False)).dropna()
        np.testing.assert_allclose(noise, rows["y"] - x @ slopes, atol=1e-9)


@pytest.mark.slow
def test_with_absorbed_effects_and_a_bootstrap():
    frame = jp.dgp.NoisyCapital().sample().frame
    model = replace(ACF, absorb="g#time")
    frame["g"] = frame["firm"] % 4
    shifted = frame.assign(y=frame["y"] + np.sin(frame["g"] * frame["time"]))
    fit, other = (model.fit(jp.Panel(e, firm="firm", time="time")) for e in (frame, shifted))
    np.testing.assert_allclose(fit.tidy(), other.tidy(), atol=1e-7)
    np.testing.assert_allclose(fit.bootstrap(200).std_errors, fit.std_errors, rtol=0.2)


@pytest.mark.slow
def test_an_instrument_that_does_not_move_capital_is_warned_of():
    panel = jp.dgp.NoisyCapital().sample()
    frame = panel.frame.assign(i=np.random.default_rng(0).normal(size=len(panel)))
    with pytest.warns(jp.JaxprodWarning) as caught:
        LP.fit(jp.Panel(frame, firm="firm", time="time"))
    assert any("hardly move 'k'" in str(each.message) for each in caught)


@pytest.mark.slow
def test_intervals_cover():
    study = jp.monte_carlo(jp.dgp.NoisyCapital(firms=500), {"lp": LP, "acf": ACF}, 300)
    print(study.summary()[["bias", "rmse", "coverage", "warned"]])
    assert study.summary()["coverage"].between(0.92, 0.97).all()


def test_it_needs_a_linear_model():
    assert (LP.degree, LP.markov_degree) == (1, 1)
    for options in ({"degree": 2}, {"technology": "translog"}, {"survival": True}):
        with pytest.raises(jp.OptionError, match="both stages linear"):
            replace(ACF, **options)
