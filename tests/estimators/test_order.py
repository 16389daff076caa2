"""The order of a list of variables changes no estimate and no test."""

import re
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxprod as jp
from tests.estimators.test_properties import FURTHER_MODELS
from tests.support.economy import ALIKE, ALL_MODELS, ROLES, frame_for, panel_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")

PROXIED = ROLES | {"proxy": "m", "degree": 2, "markov_degree": 2}
MODELS = ALL_MODELS | {f"further {name}": model for name, model in FURTHER_MODELS.items()}
MODELS |= {
    "spline": jp.LevinsohnPetrin(**PROXIED, first_stage="spline", knots=2),
    "kernel": jp.LevinsohnPetrin(**ROLES, proxy="m", first_stage="kernel", markov_degree=2),
    "imposed acf": jp.ACF(**PROXIED, returns_to_scale=0.9),
    "imposed iv": jp.IV(**ROLES, instruments=["w", "v"], returns_to_scale=0.9),
    "absorbing": jp.OLS(**ROLES, absorb="region#year"),
    "further parts": jp.ACF(**PROXIED, shifters=["w", "v"], instruments=["L2.l", "L.k"]),
}
QUICK = ("re",)


def enlarged(name):
    """With a second state input, a dummy for some levels, a trait and a treatment."""
    frame = frame_for(name if name in ALL_MODELS else "ols")
    rng, firm = np.random.default_rng(1), frame["firm"]
    return frame.assign(
        land=rng.normal(size=firm.max() + 1)[firm] + rng.normal(0, 0.5, len(frame)),
        shift=rng.normal(size=len(frame)),
        grade=rng.integers(0, 3, len(frame)),
        region=firm % 7,
        treated=1.0 * (firm % 8 == 0),
        treated_after=1.0 * (firm % 8 == 0) * (frame["year"] >= frame["year"].median()),
    )


def with_longer_lists(model):
    declared, longer = {each.name for each in fields(model)}, {}
    if "state" in declared:
        longer["state"] = [*model.state, "land"]
    role = next((name for name in ("controls", "regressors", "covariates") if name in declared), "")
    # Lags of a trait or of a treatment repeat them, or nearly do.
    lagged = getattr(model, "ar1", False) or "rho" in model.parameter_names()
    steady = [] if lagged else ["treated_after", *["treated"] * (not model._removes_firm_effects)]
    if role:
        longer[role] = [*getattr(model, role), "shift", "i.grade", *steady]
    if isinstance(model, jp.DynamicGMM):
        longer["iv"] = longer[role][2:]
    if getattr(model, "handles_time_effects", False) and "industry_output" not in declared:
        longer["time_effects"] = True
    return replace(model, **longer)


def backwards(model):
    # The first of the free inputs and of their prices is labour.
    kept = ("free", "prices") if hasattr(model, "research") else ()
    lists = [e.name for e in fields(model) if "role" in e.metadata and e.name not in kept]
    given = {name: getattr(model, name) for name in lists}
    return replace(model, **{n: own[::-1] for n, own in given.items() if isinstance(own, tuple)})


def sorted_labels(table):
    """A product or a set of instruments is named in the order of its variables."""
    return table.rename(lambda name: " ".join(sorted(re.split(r"[ *()]+", name)))).sort_index()


@pytest.mark.costly
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] if name not in QUICK else []) for name in MODELS],
)
@pytest.mark.further_cases(*ALIKE)
def test_reversing_every_list_changes_nothing(name):
    model, panel = with_longer_lists(MODELS[name]), panel_of(enlarged(name))
    one, other = model.fit(panel), backwards(model).fit(panel)
    assert one.status == other.status
    assert np.isfinite(one.std_errors).any()
    # The first segment is the base of the others' intercepts.
    of_base = [*getattr(model, "segments", ()), *["const"] * hasattr(model, "segments")]
    tables = [fit.tidy().drop(of_base, errors="ignore").iloc[:, :2] for fit in (one, other)]
    pd.testing.assert_frame_equal(*map(sorted_labels, tables), rtol=1e-6, atol=1e-8)
    tests = [sorted_labels(fit.tests) for fit in (one, other)]
    pd.testing.assert_frame_equal(*tests, rtol=1e-6, atol=1e-8)
    assert one.statistics == pytest.approx(other.statistics, rel=1e-6, nan_ok=True)


@pytest.mark.costly
@pytest.mark.parametrize("controls", [("treated", "treated_after"), ("treated_after", "treated")])
def test_the_robust_hausman_test_leaves_out_what_firms_means_cannot_tell_apart(controls):
    """In a balanced panel, a firm's mean of the treatment is a multiple of being treated."""
    frame = enlarged("ols").query("firm % 4 == 0")
    fit = jp.RandomEffects(**ROLES, controls=controls).fit(panel_of(frame))
    names, spreads = ["l", "k", *controls], fit.statistics
    means = frame.groupby("firm")[["y", *names]].transform("mean")
    theta = 1 - spreads["sigma_e"] / np.hypot(spreads["sigma_e"], np.sqrt(6) * spreads["sigma_u"])
    rows = frame[["y", *names]] - theta * means
    design = sm.add_constant(rows[names].join(means[["l", "k"]].add_prefix("mean_")))
    options = {"groups": frame["firm"], "use_correction": False}
    plain = sm.OLS(rows["y"], design).fit(cov_type="cluster", cov_kwds=options)
    expected = plain.wald_test("mean_l = 0, mean_k = 0", scalar=True).statistic * 49 / 50
    np.testing.assert_allclose(fit.tests.loc["hausman_robust"][:2], [expected, 2])
    assert fit.tests.loc["hausman", "df"] == 2
