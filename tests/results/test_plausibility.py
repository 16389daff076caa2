"""A result that the economics rules out says so."""

from dataclasses import replace

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.results import plausibility
from tests.support.economy import ALL_MODELS, MODELS, frame_for, panel_of

QUICK = ("ols", "op", "lp", "acf", "fe", "iv", "bb", "kg", "ces", "kmenta")
AMOUNTS = {"input": "l", "expenditure": "bill", "revenue": "sales", "quantity": True}
WITH_ELASTICITIES = [name for name, model in ALL_MODELS.items() if model.input_names()]
# Their elasticities come from shares, which no scale of output changes.
WITH_ELASTICITIES = [name for name in WITH_ELASTICITIES if name not in ("gnr", "cost-share")]


@pytest.mark.costly_cases("op", "kg", "ces", "kmenta")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] if n not in QUICK else [])
        for n in WITH_ELASTICITIES
    ],
)
def test_every_estimator_warns_of_elasticities_ten_times_too_large(name):
    frame = frame_for(name)
    with pytest.warns(jp.JaxprodWarning) as caught:
        fit = ALL_MODELS[name].fit(
            panel_of(frame.assign(y=10 * frame["y"], q=10 * frame.get("q", 0)))
        )
    said = [str(each.message) for each in caught if each.category is jp.IdentificationWarning]
    if name in ("dj", "knowledge"):  # labour demand holds their elasticities in range
        assert any("output hardly follows the wage bill" in each for each in said)
    else:
        assert fit.params[list(fit.model.input_names())].abs().max() > 1.1
        assert any("an elasticity" in each and "outside" in each for each in said)
    assert set(said) <= set(fit.notes)


def test_an_elasticity_that_is_just_outside_gets_only_a_note(frame, ols_fit):
    assert not ols_fit.notes
    fit = MODELS["ols"].fit(panel_of(frame.assign(y=frame["y"] + 0.15 * frame["l"])))
    assert 1 < fit.params["l"] < 1.1
    assert fit.notes == [plausibility.NOT_ADMISSIBLE]
    late = frame["firm"] >= 100
    panel = panel_of(frame.assign(y=frame["y"] + 0.4 * late * frame["l"], late=late))
    notes = MODELS["ols"].fit(panel, by="late").notes
    assert notes == ["An elasticity lies outside 0 to 1 in 1 cells: True."]


def test_a_negative_elasticity_of_substitution_warns():
    frame = frame_for("kmenta")
    gap = frame["k"] - frame["l"]
    bent = frame.assign(y=frame["y"] + 0.3 * (gap - gap.mean()) ** 2)
    with pytest.warns(jp.IdentificationWarning, match="substitution = -.* fits no CES"):
        ALL_MODELS["kmenta"].fit(panel_of(bent))


@pytest.mark.parametrize(
    "estimates", [{"returns_to_scale": -0.2}, {"markup": -1}, {"knowledge": 4}, {"rho": 1.4}]
)
def test_other_parameters_have_limits(estimates):
    (remark,) = plausibility.of_parameters(estimates)
    assert remark.category is jp.IdentificationWarning
    assert not plausibility.of_parameters(dict.fromkeys(estimates, 0.9))


def test_a_control_may_have_the_name_of_such_a_parameter(frame):
    frame = frame.assign(y=frame["y"] - frame["c"], markup=frame["c"])
    assert replace(MODELS["ols"], controls="markup").fit(panel_of(frame)).params["markup"] < 0


def with_amounts(frame):
    return frame.assign(sales=np.exp(frame["y"]), bill=lambda f: 0.5 * f["sales"])


@pytest.mark.filterwarnings("ignore:.*an input produces nothing")
def test_negative_markups_and_amounts_in_different_units_warn(frame):
    frame = with_amounts(frame)
    fit = MODELS["ols"].fit(panel_of(frame.assign(y=frame["y"] - 1.1 * frame["l"])))
    for compute in (jp.markups, jp.aggregate_markups, jp.decompose_markups):
        with pytest.warns(jp.IdentificationWarning, match="1,000 of 1,000 markups are not pos"):
            compute(fit, **AMOUNTS)
    fit = MODELS["ols"].fit(panel_of(frame.assign(bill=1000 * frame["bill"])))
    with pytest.warns(jp.DataWarning, match=r"median markup is 0\.00.* 'bill' and 'sales'"):
        jp.markups(fit, **AMOUNTS)
    spending = {"l": "bill", "k": "sales"}
    with pytest.warns(jp.DataWarning, match="Total value added is not positive"):
        jp.decompose(
            fit, "petrin-levinsohn", revenue="sales", expenditures=spending, intermediates=["l"]
        )


def test_an_enormous_gain_warns(frame):
    frame = with_amounts(frame).assign(capital=np.exp(frame["k"]))
    levels = {"value_added": "sales", "capital": "capital", "wage_bill": "bill"}
    assert jp.misallocation(panel_of(frame), **levels, capital_share=1 / 3)["gain"].max() < 1
    frame.loc[0, "sales"] *= 1e4
    with pytest.warns(jp.DataWarning, match="1 of 6 gains are above 1000%"):
        jp.misallocation(panel_of(frame), **levels, capital_share=1 / 3)


@pytest.mark.costly
def test_a_bootstrap_of_few_units_says_so_in_all_that_follows(frame):
    frame = with_amounts(frame).assign(region=frame["firm"] % 5)
    with pytest.warns(jp.BootstrapWarning, match="only 5 clusters"):
        boot = MODELS["ols"].fit(panel_of(frame)).bootstrap(20, cluster="region")
    for result in (boot, jp.dispersion(boot), boot.apply(lambda p: p["l"])):
        assert "only 5 clusters" in " ".join(result.notes)
    shares = jp.CostShares(panel_of(frame.query("firm < 5")), {"l": "bill", "k": "sales"})
    with pytest.warns(jp.BootstrapWarning, match="only 5 firms"):
        drawn = shares.bootstrap(20)
    assert "only 5 firms" in " ".join(jp.aggregate_markups(drawn, **AMOUNTS).notes)
