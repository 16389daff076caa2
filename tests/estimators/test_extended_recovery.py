"""The CES, cost, export, likelihood and growth estimators, each in its own economy."""

from dataclasses import replace

import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import COSTS, PRICED, ROLES, TWO_INPUTS
from tests.support.recovery import assert_recovers, rejections

pytestmark = pytest.mark.slow
SMALL = {"firms": 500, "periods": 6}
COST = jp.TranslogCost(**COSTS, revenue="revenue")
ENTRY = jp.ExportEntryCost(**PRICED, proxy="m", exports="exports", degree=2, markov_degree=1)


@pytest.mark.parametrize("sigma", [0.6, 1.5])
def test_ces(sigma):
    models = {"changes": jp.CES(**PRICED, proxy="i"), "levels": jp.TwoStageCES(**PRICED, proxy="m")}
    design = jp.dgp.BiasedChange(**SMALL, substitution=sigma)
    assert_recovers(design, models, jp.Kmenta(**TWO_INPUTS))


def test_an_error_in_the_rental_needs_another_instrument():
    default = jp.CES(**PRICED, proxy="i")
    design = jp.dgp.BiasedChange(**SMALL, rental_error_sd=0.2)
    assert_recovers(design, {"wage": replace(default, instruments="D.w")}, default)


def test_kernel_controls():
    model = jp.CES(**PRICED, proxy="i", first_stage="kernel", bandwidth=1.5)
    design = jp.dgp.BiasedChange(firms=200, periods=5)
    assert_recovers(design, {"kernel": model}, jp.Kmenta(**TWO_INPUTS))


def test_kmenta_near_a_cobb_douglas_and_the_differenced_cobb_douglas_at_one():
    """Kmenta needs exogenous inputs. Labour's share is 0.65 at any prices if substitution is 1."""
    still = {"augmenting_sd": 0, "augmenting_growth": 0, "noise_sd": 0.02}
    design = jp.dgp.BiasedChange(**SMALL, **still, productivity_sd=1e-6, substitution=0.8)
    fit = jp.Kmenta(**TWO_INPUTS).fit(design.sample())
    np.testing.assert_allclose(
        fit.params[["returns_to_scale", "substitution"]], [0.9, 0.8], atol=0.03
    )

    panel = jp.dgp.BiasedChange(firms=5000, **still, substitution=0.999).sample()
    fit = jp.DifferencedCobbDouglas(**TWO_INPUTS, proxy="i").fit(panel)
    np.testing.assert_allclose(fit.params[["l", "k", "rho"]], [0.585, 0.315, 0.8], atol=0.02)
    assert jp.OLS(**ROLES).fit(panel).params["k"] > 0.45


def test_ignoring_a_fixed_cost_understates_scale_and_markups():
    second = replace(COST, relative=False)  # as published
    models = {
        "I": replace(second, fixed_cost=False),
        "II": second,
        "III": replace(second, demands=True),
    }
    models["IV"] = replace(models["III"], differences=True)
    table = jp.monte_carlo(jp.dgp.FixedCosts(firms=200), models, 50).summary()
    bias = table["bias"].unstack()[["returns_to_scale", "markup", "fixed_share"]]
    assert bias.loc["I", "returns_to_scale"] < -0.1
    assert bias.loc["I", "markup"] < -0.03
    assert (bias.drop("I").abs() < [0.03, 0.005, 0.03]).all(axis=None), bias
    assert (table["failures"] == 0).all()


def test_relative_residuals_recover_the_heterogeneity_and_the_groups():
    model = replace(COST, relative=True, groups=["a", "b"])
    study = jp.monte_carlo(jp.dgp.FixedCosts(firms=300, group_gap=0.2), {"II": model}, 200)
    table = study.summary().dropna(subset="truth")
    assert len(table) == 8
    assert (table["bias"].abs() < table["sd"] / 2).all(), table
    assert (table["coverage"].dropna() > 0.84).all(), table
    assert table["coverage"].isna().sum() == 3  # the variances have no intervals


def test_entry_costs_by_regression_and_by_matching():
    design = jp.dgp.Exporters(firms=600, periods=4)
    panels = [design.sample(replication=number) for number in range(300)]
    fits = [ENTRY.fit(panel) for panel in panels]
    tables = {
        "entry_cost": [fit.tidy().loc["entry_cost"] for fit in fits],
        "entry_cost: neutral": [fit.tidy().loc["entry_cost: neutral"] for fit in fits],
        "matching": [fit.matching().iloc[0] for fit in fits],
    }
    for name, rows in tables.items():
        estimates = np.transpose(rows)[0]
        assert estimates.mean() == pytest.approx(design.truth.get(name, 1), abs=0.04), name

    frame = panels[0].frame.assign(before=panels[0].variable("L.exports")).query("exports > 0")
    means = np.log(frame["exports"]).groupby(np.sign(frame["before"])).mean()
    assert means[1] - means[0] > 1.25


def test_greenstreet():
    assert_recovers(
        jp.dgp.Learning(), {"kalman": jp.Greenstreet(**ROLES)}, jp.FixedEffects(**ROLES)
    )


@pytest.mark.parametrize("options", [{}, {"factors": 2, "rho": 0.5, "periods": 8}])
@pytest.mark.further_cases("options1")
def test_interactive_effects(options):
    model = jp.InteractiveEffects(**ROLES, factors=options.get("factors", 1), ar1=bool(options))
    naive = jp.FixedEffects(**ROLES, time_effects=True)
    assert_recovers(jp.dgp.CommonFactors(**options), {"factors": model}, naive)


@pytest.mark.parametrize("slope", [-0.4, 0])
def test_growth_on_size_whose_variance_may_depend_on_size(slope):
    models = {"varying": jp.FirmGrowth(size="y", excluded="debt", heteroskedastic=True)}
    naive = jp.FirmGrowth(size="y", survival=False)
    assert_recovers(jp.dgp.Gibrat(spread_slope=slope), models, naive)


def test_a_constant_variance_of_growth_is_seldom_rejected():
    model = jp.FirmGrowth(size="y", excluded="debt")
    assert 0.02 < rejections(jp.dgp.Gibrat(), model, 300)["constant_variance"] < 0.09


def test_learning_with_research():
    models = {"kalman": jp.Greenstreet(**ROLES, shifters="r")}
    assert_recovers(jp.dgp.Learning(firms=2000, research_effect=0.1), models, jp.OLS(**ROLES), 100)


def test_growth_on_size():
    naive = jp.FirmGrowth(size="y", survival=False)
    assert_recovers(jp.dgp.Gibrat(), {"heckman": jp.FirmGrowth(size="y", excluded="debt")}, naive)
