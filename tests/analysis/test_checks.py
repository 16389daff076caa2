"""Each check in an economy that meets its assumption, and in one that breaks it."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf

import jaxprod as jp
from tests.support.economy import MODELS, ROLES, panel_of, simulate


def checks(frame, name="acf", **options):
    return jp.check(MODELS[name].fit(panel_of(frame)), **options)


def noise(frame, sd):
    return np.random.default_rng(5).normal(0, sd, len(frame))


pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxprod.errors.ConvergenceWarning", "ignore:The test `proxy` rejects"
)


@pytest.mark.parametrize("name", ["acf", "lp"])
def test_monotonicity(frame, name):
    assert checks(frame, name).loc["monotonicity", "passed"]
    # Large firms now buy less when they are more productive.
    turned = frame.assign(m=frame["omega"] * (frame["k"].median() - frame["k"]))
    row = checks(turned, name).loc["monotonicity"]
    assert not row["passed"]
    assert "clearly falls in some" in row["meaning"]


def test_lagged_inputs(frame):
    row = checks(frame, "lp").loc["lagged_inputs"]
    assert row["passed"]
    rows = frame.assign(**{f"{x}1": panel_of(frame).variable(f"L.{x}") for x in "lk"}).dropna()
    cubic = " + ".join(f"I(k**{i} * m**{j})" for i in range(4) for j in range(4 - i) if i + j)
    theirs = smf.ols(f"y ~ l + l1 + k1 + {cubic}", rows)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": rows["firm"]})
    assert row["statistic"] == pytest.approx(
        theirs.wald_test("l1 = 0, k1 = 0", scalar=True).statistic
    )
    assert not checks(frame.assign(m=frame["m"] + noise(frame, 0.5))).loc["lagged_inputs", "passed"]


def test_acf_has_labour_within_its_control_function_and_lp_beside_it(frame):
    # Only a polynomial in labour too can invert this proxy.
    bent = frame.assign(m=frame["m"] + 0.3 * (frame["l"] - 2) ** 2)
    with warnings.catch_warnings(action="ignore", category=jp.IdentificationWarning):
        passed = [checks(bent, name).loc["lagged_inputs", "passed"] for name in ("acf", "lp")]
    assert passed == [True, False]


def test_the_variation_in_labour(frame):
    assert checks(frame, "lp").loc["variation: l", "passed"]
    labour = 0.3 * frame["k"] + 0.8 * frame["omega"] + noise(frame, 0.02)
    tied = frame.assign(l=labour, y=frame["y"] + 0.6 * (labour - frame["l"]))
    assert not checks(tied, "lp").loc["variation: l", "passed"]


def test_leontief(frame):
    assert checks(frame.assign(m=frame["y"] - frame["noise"] + 2)).loc["leontief", "passed"]
    assert not checks(frame).loc["leontief", "passed"]


@pytest.mark.parametrize(("counts", "passed"), [(0, [True, False]), (0.6, [False, True])])
def test_the_wage_bill(counts, passed):
    """Inputs are exogenous. Pay either says nothing of quality, or measures it."""
    frame = simulate(labour_response=0)
    quality = noise(frame, 0.3)
    frame = frame.assign(
        y=frame["y"] - frame["omega"] + counts * quality, bill=frame["l"] + quality
    )
    table = checks(frame, "ols", log_wage_bill="bill")
    assert table["passed"].to_dict() == dict(zip(["headcount", "wage_bill"], passed, strict=True))


@pytest.mark.filterwarnings("ignore:At the estimate an input produces nothing")
def test_what_cannot_be_checked_is_refused(ols_fit):
    with pytest.raises(jp.OptionError, match="OLS has no proxy"):
        jp.check(ols_fit)
    two = jp.OLS(**ROLES | {"free": ["l", "c"]}).fit(ols_fit.panel)
    with pytest.raises(jp.OptionError, match="must name the free input that counts heads"):
        jp.check(two, log_wage_bill="m")
