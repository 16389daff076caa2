"""Draws absorb many time effects, and are those that the dummies give."""

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.engine.solving import rows_for
from tests.support.economy import ALIKE, ROLES, panel_of, simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.JaxprodWarning")

OPTIONS = ROLES | {"time_effects": True}
MODELS = {
    "ols": jp.OLS(**OPTIONS),
    "dynamic": jp.OLS(**OPTIONS, ar1=True),
    "fe": jp.FixedEffects(**OPTIONS),
    "fd": jp.FirstDifference(**OPTIONS),
    "iv": jp.IV(**OPTIONS, instruments=["w", "L.w"]),
    "acf": jp.ACF(**OPTIONS, proxy="m", degree=2, instruments="L.k"),
    "lp": jp.LevinsohnPetrin(**OPTIONS, proxy="m", degree=2),
    "wooldridge": jp.Wooldridge(**OPTIONS, proxy="m", degree=2),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "ols")) for name in MODELS]
)
@pytest.mark.further_cases(*ALIKE)
def test_on_a_panel_with_gaps(name, monkeypatch):
    frame = simulate(firms=150).sample(frac=0.9, random_state=0)
    model, panel = MODELS[name], panel_of(frame)
    fit = model.fit(panel)
    with_dummies = fit.bootstrap(8).draws
    monkeypatch.setattr("jaxprod.estimators.common.absorbing._MOST_DUMMIES", 4)
    absorbs = bool(model._for_draws(rows_for(model, panel).sample)[0].absorb)
    assert absorbs == (name != "wooldridge")
    assert with_dummies.notna().all(axis=1).sum() > 4
    np.testing.assert_allclose(fit.bootstrap(8).draws, with_dummies, atol=1e-8)
