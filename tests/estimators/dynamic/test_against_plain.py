"""Every option of the engine, on a ragged panel, against the textbook formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.dynamic_panel import ragged_panel
from tests.support.plain_gmm import plain_gmm

BASE = {
    "output": "y",
    "regressors": ["L.y", "x", "z"],
    "gmm": {"y": [2, None], "x": [1, 3]},
    "iv": "z",
}
EACH_ITS_OWN = [
    ("y", [2, 4, "collapse"]),
    ("x", [1, 2, "difference"]),
    ("x", [0, 1, "level"]),
    (("z", "w"), [-1, 0, "level", "passthru", "collapse"]),
]
QUICK = {
    "orthogonal system": {"transform": "orthogonal", "steps": 2, "time_effects": True},
    "groups": {"gmm": EACH_ITS_OWN, "steps": "iterated", "h": 2, "constant": False},
}
SLOW = {
    "defaults": {},
    "h=1": {"h": 1, "time_effects": True, "robust": False},
    "difference": {"system": False, "time_effects": True, "steps": 2, "robust": False},
    "classical": {"robust": False},
    "classical difference": {"system": False, "time_effects": True, "robust": False},
    "classical orthogonal": {"transform": "orthogonal", "robust": False},
    "difference, h=1": {"system": False, "h": 1},
    "orthogonal": {"system": False, "transform": "orthogonal", "time_effects": True},
    "orthogonal, h=2": {"transform": "orthogonal", "h": 2, "iv": ["z", "w"]},
    "collapsed": {"collapse": True, "steps": "iterated", "time_effects": True},
    "iv by equation": {"iv": [], "iv_difference": "z", "iv_level": ["z", "w"], "steps": 2},
    "centred": {"centre": True, "system": False, "steps": 2},
    "only iv": {"gmm": None, "iv": ["L2.y", "L.x", "L2.x", "z"], "system": False},
    "redundant": {"gmm": {"y": [2, None], "L.y": [1, 2], "x": [1, 3]}, "steps": 2},
}


@pytest.mark.costly
@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_estimates_errors_tests_and_residuals(name):
    model, panel = jp.DynamicGMM(**BASE | (QUICK | SLOW)[name]), ragged_panel()
    fit, plain = model.fit(panel), plain_gmm(panel, model)
    assert fit.converged
    np.testing.assert_allclose(fit.params[:3], plain.params, atol=1e-8)
    np.testing.assert_allclose(fit.cov.iloc[:3, :3], plain.cov, atol=1e-8, rtol=1e-6)

    residuals = fit.residuals()
    assert residuals.index.names == ["id", "year", "equation"]
    assert residuals.index.tolist() == plain.residuals.index.tolist()
    np.testing.assert_allclose(residuals, plain.residuals, atol=1e-7)
    counted = residuals.xs("level" if model.system else model.transform, level="equation")
    assert (fit.nobs, fit.nfirms) == (len(counted), len(counted.index.unique("id")))
    assert fit.sample["remaining"].iloc[-1] == fit.nobs

    rows = dict(enumerate(f"difference_hansen: {group.label}" for group in model.gmm or ()))
    for key, (statistic, df) in plain.tests.items():
        expected = [np.nan if df == 0 else statistic, df]
        np.testing.assert_allclose(fit.tests.loc[rows.get(key, key)][:2], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*QUICK, "orthogonal", "collapsed", "centred"])
def test_a_draw_on_blocks_is_the_plain_fit_of_the_firms_it_holds(name):
    model, frame = jp.DynamicGMM(**BASE | (QUICK | SLOW)[name]), ragged_panel().frame
    counts = np.r_[np.full(30, 2), np.zeros(30), np.ones(90)]
    again = frame[frame["id"] < 30].assign(id=lambda each: each["id"] + 1000)
    drawn = pd.concat([frame[counts[frame["id"]] > 0], again], ignore_index=True)
    plain = plain_gmm(jp.Panel(drawn, firm="id", time="year"), model)
    draws = replace(model, recentre=False).fit(ragged_panel()).bootstrap(weights=counts[None]).draws
    np.testing.assert_allclose(draws.iloc[0, :3], plain.params, atol=1e-7)
