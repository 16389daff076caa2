"""Each economy against the equations that define it."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.cli import study_file
from jaxprod.dgp.acf2015 import _sum_of_exponentials
from jaxprod.dgp.base import replicate
from tests.support.lowering import assert_lowers_for_cuda

DESIGNS = {design.__name__: design() for design in study_file.DESIGNS.values()}
OTHER_TECHNOLOGIES = jp.dgp.DifferentiatedProducts, jp.dgp.InputQuality, jp.dgp.SharedShocks
QUICK = "ACF2015", "BlundellBond", "MarschakAndrews", "Monopsony", "GrossOutput", "Research"
every_design = pytest.mark.parametrize(
    "design",
    [
        pytest.param(each, id=name, marks=[] if name in QUICK else pytest.mark.slow)
        for name, each in DESIGNS.items()
    ],
)


def with_columns(panel, **columns):
    return jp.Panel(panel.frame.assign(**columns), firm="firm", time="time")


def is_zero_mean(values, panel, slack=0.0):
    """Within four firm-clustered standard errors, plus `slack`."""
    values = values.dropna()
    error = np.linalg.norm((values - values.mean()).groupby(panel.frame["firm"]).sum())
    return abs(values.mean()) < 4 * error / len(values) + slack


@pytest.mark.costly
@every_design
def test_a_panel_depends_on_the_seed_alone_and_obeys_the_technology(design):
    frame = design.sample(3).frame
    pd.testing.assert_frame_equal(design.sample(3).frame, frame, check_exact=True)
    for other in (design.sample(4), design.sample(3, replication=1)):
        assert not np.isin(other.frame["y"], frame["y"]).any()
    if "l" not in design.truth or isinstance(design, OTHER_TECHNOLOGIES):
        return  # `y` is no one Cobb-Douglas in their inputs, and they have tests of their own
    inputs = [name for name in ("l", "k", "m") if name in design.truth]
    if "true_k" in frame:
        frame = frame.assign(k=frame["true_k"])
    explained = frame[inputs] @ pd.Series(design.truth)[inputs] + frame["omega"]
    noise = frame["y"] - explained - frame.get("effect", 0)
    assert noise.std() == pytest.approx(design.noise_sd, rel=0.08)


@pytest.mark.costly
@pytest.mark.usefixtures("x64")
@every_design
def test_lowers_for_cuda(design):
    assert_lowers_for_cuda(jax.jit(lambda each: replicate(each, each.solve(), 0, 0)[0]), design)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.dgp.ACF2015(design=4), "design must be a whole number from 1 to 3"),
        (lambda: jp.dgp.ACF2015(measurement_eror=1), "Did you mean 'measurement_error'"),
        (lambda: jp.dgp.ACF2015(rho=1), "rho must be a number from 0 to below 1"),
        (lambda: jp.dgp.MarschakAndrews(wage_sd="high"), "wage_sd must be a number"),
        (lambda: jp.dgp.BlundellBond(firms=1), "firms must be a whole number"),
        (lambda: jp.dgp.OlleyPakes(capital=0.4), "no best size"),
        (lambda: jp.dgp.BondSoderbom(capital=0.9), "no best size"),
    ],
)
def test_impossible_parameters_are_refused(make, message):
    with pytest.raises(jp.OptionError, match=message):
        make()


@pytest.mark.slow
def test_a_problem_that_the_solver_cannot_finish_is_an_error():
    with pytest.raises(jp.ConvergenceError, match="no solution that the solver can find"):
        jp.dgp.OlleyPakes(discount=0.9999).sample()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "wage_sd", "lead", "error_sd"),
    [(1, 0.1, 0.5, 0), (2, 0, 0, 0.37), (3, 0.1, 0.5, 0.37)],
)
def test_acf_investment_and_labour_follow_the_published_rules(number, wage_sd, lead, error_sd):
    panel = jp.dgp.ACF2015(design=number).sample()
    frame, a, rho, tau = panel.frame, 2.5, 0.7, np.arange(100)
    var_a, var_b, var_whole = (0.09 * (1 - rho ** (2 * t)) for t in (1 - lead, lead, 1))
    wage_part = wage_sd**2 * (1 - 0.3**2) * np.cumsum(0.3 ** (2 * tau))
    earlier = np.cumsum(rho ** (2 * tau)) - rho ** (2 * tau)
    exponent = (
        np.outer(frame["omega"], a * rho ** (tau + 1))
        - np.outer(frame["w"], a * 0.6 * 0.3 ** (tau + 1))
        + (a * 0.6) ** 2 * wage_part / 2
        + a**2 * rho ** (2 * lead) * (var_a * rho ** (2 * tau) + var_whole * earlier) / 2
    )
    margin = 0.6**1.5 * np.exp(0.36 * error_sd**2 / 2) - 0.6**a * np.exp(error_sd**2 / 2)
    rule = 0.95 * margin * np.exp(a * var_b / 2) * np.exp(exponent) @ 0.76**tau
    ease = (frame["i"] - np.log(rule)).groupby(frame["firm"])
    assert ease.std().max() < 1e-12
    assert (ease.mean().mean(), ease.mean().std()) == pytest.approx((0, 0.6), abs=0.06)
    stock = 0.8 * np.exp(panel.variable("L.k")) + np.exp(panel.variable("L.i"))
    assert np.nanmax(np.abs(np.log(stock) - frame["k"])) < 1e-12

    planned = (frame["m"] - 0.4 * frame["k"] - frame["omega"]) / 0.6
    assert (frame["l"] - planned).std() == pytest.approx(error_sd, abs=0.01)
    expected = (planned - frame["k"]) / a - var_b / 2 - np.log(0.6) + frame["w"]
    surprise = frame["omega"] - expected
    assert surprise.var() == pytest.approx(var_b, abs=0.0015)
    assert is_zero_mean(surprise * expected, panel, 1e-12)


@pytest.mark.slow
def test_blundell_bond_meets_the_moments_of_system_gmm_but_not_those_of_ols():
    design = jp.dgp.BlundellBond(firms=20_000, periods=6, persistence=0.95, input_noise_sd=0.1)
    panel = design.sample()
    panel = with_columns(panel, u=lambda f: f["y"] - 0.6 * f["l"] - 0.4 * f["k"])
    panel = with_columns(panel, e=panel.variable("u") - design.rho * panel.variable("L.u"))
    value = panel.variable
    for name in "lky":
        assert is_zero_mean(value("D.e") * value(f"L3.{name}"), panel)
        assert is_zero_mean(value("e") * value(f"L2.D.{name}"), panel)
    # Measurement error spoils the second lag, and the effect spoils levels.
    assert not is_zero_mean(value("D.e") * value("L2.y"), panel)
    assert not is_zero_mean(value("e") * value("L3.l"), panel)
    lower = replace(design, persistence=0.3).sample()
    persistence = [p.variable("l").corr(p.variable("L.l")) for p in (lower, panel)]
    assert persistence[0] + 0.1 < persistence[1]


@pytest.mark.costly
def test_noisy_growth_has_the_variances_that_it_states():
    design = jp.dgp.NoisyGrowth(firms=2000, instruments=2, output_error_sd=0.03, persistence=0.5)
    frame = design.sample().frame
    true, moved = 0.04**2, 0.04 * np.sqrt(0.3 / 2)
    expected = [
        [1.44 * true + 0.03**2, 1.2 * true, 1.2 * moved],
        [1.2 * true, true + 0.02**2, moved],
    ]
    np.testing.assert_allclose(frame[["y", "x", "z1"]].cov()[:2], expected, rtol=0.03)
    np.testing.assert_allclose(frame[["y", "x"]].mean(), [0.01 + 1.2 * 0.02, 0.02], rtol=0.03)


def test_differentiated_firms_are_on_their_demand_curve_and_mark_up_their_cost():
    design = jp.dgp.DifferentiatedProducts(noise_sd=0)
    frame = design.sample().frame
    quantity = 0.6 * frame["l"] + 0.4 * frame["k"] + frame["omega"]
    price = frame["y"] - quantity
    np.testing.assert_allclose(
        quantity - frame["q"], design.truth["demand_elasticity"] * price, atol=1e-12
    )
    np.testing.assert_allclose(0.6 / np.exp(frame["log_share"]), design.markup)


def test_a_flexible_inputs_share_is_its_elasticity():
    frame = jp.dgp.GrossOutput(interaction=0.04, price_sd=0.2, noise_sd=0).sample().frame
    np.testing.assert_allclose(np.exp(frame["log_share"]), 0.55 + 0.04 * frame["k"])
    frame = jp.dgp.Research(noise_sd=0).sample().frame
    np.testing.assert_allclose(np.exp(frame["l"] + frame["w"] - frame["y"]), 0.25)
    np.testing.assert_allclose(np.exp(frame["m"] + frame["p"] - frame["y"]), 0.5)
    assert 0.2 < (frame["rd"] == 0).mean() < 0.8


@pytest.mark.slow
def test_olley_pakes_policy_is_that_of_a_brute_force_search(x64):
    design = jp.dgp.OlleyPakes(capital_shock_sd=0)
    policy = jax.device_get(design.solve())
    # A much finer grid of capital, every point of which may be chosen.
    k, omega = np.linspace(-5.5, 2, 751), policy.omega[::2]
    moves = np.exp(-((omega - 0.8 * omega[:, None]) ** 2) / (2 * 0.09 * 0.36))
    moves /= moves.sum(axis=1, keepdims=True)

    def profit(k, omega):
        return 0.4 * (0.6**0.6 * np.exp(omega + 0.3 * k)) ** 2.5

    steady = policy.capital.mean()
    scrap = 1.5 * (profit(steady, 0) - 0.15 * np.exp(steady)) / 0.1
    steps = np.arange(-20, 51)
    rates, after = np.exp(steps * 0.01) - 0.85, np.clip(np.arange(751)[:, None] + steps, 0, 750)
    cost = np.exp(k)[:, None, None] * (rates + 3 * (rates - 0.15) ** 2)[:, None]
    value = np.zeros((len(k), len(omega)))
    for _ in range(120):
        options = 0.9 * (np.maximum(value, scrap) @ moves.T)[after] - cost
        value = profit(k[:, None], omega) + options.max(axis=1)

    rows, columns = slice(70, 111, 2), slice(12, 29)  # where simulated firms are
    nearest = np.abs(k - policy.capital[rows, None]).argmin(axis=1)
    stays = value[nearest, columns] > scrap
    gap = (rates[options.argmax(axis=1)][nearest] - policy.rate[rows, ::2])[:, columns]
    assert np.abs(gap[stays]).max() < 0.015
    assert 0.5 < stays.mean() < 0.99
    assert (stays == (policy.surplus[rows, ::2][:, columns] > 0)).mean() > 0.99


@pytest.mark.costly
def test_olley_pakes_small_and_unproductive_firms_exit_for_good():
    panel = jp.dgp.OlleyPakes().sample()
    frame = panel.frame
    last = frame.groupby("firm").tail(1)
    assert (last.loc[last["time"] < 9, "exit"] == 1).all()
    assert frame["exit"].sum() == last["exit"].sum() > 100
    by_exit = frame.groupby("exit")[["k", "omega"]].mean()
    assert (by_exit.loc[1] < by_exit.loc[0] - 0.2).all()
    assert len(jp.dgp.OlleyPakes(scrap=0).sample()) == 10_000


@pytest.mark.slow
@pytest.mark.parametrize("shock_sd", [0, 0.1])
def test_bond_soderbom_firms_satisfy_their_euler_equations(shock_sd):
    design = jp.dgp.BondSoderbom(cost_shock_sd=shock_sd)
    panel = design.sample()
    for name, price, wage, curvature in [("l", 0, 1, 1.0), ("k", 1, 0, 3.0)]:
        rate = np.exp(panel.variable(f"D.{name}")) - 0.9
        product = design.truth[name] * 5 / 6 * np.exp(5 / 6 * panel.frame["m"] - panel.frame[name])
        marginal_cost = price + curvature * (rate - 0.1)  # up to a shock of mean zero
        inherited = 0.9 * marginal_cost + curvature / 2 * (rate**2 - 0.01 - shock_sd**2)
        value = with_columns(panel, gap=marginal_cost - product + wage, mp=product).variable
        error = value("L.gap") - 0.9 * inherited
        # The slack allows for interpolation on the solver's grid.
        assert is_zero_mean(error, panel, slack=0.003)
        assert abs(error.corr(value("L2.mp"))) < 0.05


@pytest.mark.slow
def test_bond_soderbom_cost_shocks_strengthen_identification():
    spreads = []
    for shock_sd in (0, 0.1):
        value = jp.dgp.BondSoderbom(cost_shock_sd=shock_sd).sample().variable
        data = pd.DataFrame({x: value(x) - 0.3 * value(f"L.{x}") for x in "ylk"})
        data = data.assign(zl=value("L.l"), zk=value("L.k")).dropna()
        data -= data.mean()
        inverse = np.linalg.inv(data[["zl", "zk"]].T @ data[["l", "k"]])
        estimate = inverse @ (data[["zl", "zk"]].T @ data["y"])
        scores = data[["zl", "zk"]].mul(data["y"] - data[["l", "k"]] @ estimate, axis=0)
        spreads.append(np.linalg.norm(scores.to_numpy() @ inverse.T, axis=0))
        assert (np.abs(estimate - [0.6, 0.4]) < 4 * spreads[-1]).all()
    assert (spreads[0] / spreads[1] > [1, 2]).all()  # capital, the slower input, gains most


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("rho", "sd"), [(0, 0.3), (0.7, 0.3), (0.98, 1.0)])
def test_acf_shortcut_for_the_distant_future_loses_no_digits(rho, sd):
    ahead, (x, y) = np.arange(1.0, 101), np.random.default_rng(0).uniform(-8, 8, (2, 500))
    level, a, b = -0.1 * ahead, 2.5 * rho**ahead, -1.5 * 0.3**ahead
    plain = np.exp(level + np.outer(sd * x, a) + np.outer(0.1 * y, b)).sum(axis=1)
    ours = jax.jit(_sum_of_exponentials)(level, (a, sd * x, sd), (b, 0.1 * y, 0.1))
    np.testing.assert_allclose(ours, plain, rtol=1e-13)


def test_biased_change_is_a_ces_whose_inputs_minimise_cost():
    design = jp.dgp.BiasedChange(noise_sd=0, substitution=1.4)
    f, power = design.sample().frame, 1 - 1 / design.substitution
    capital, labour = 0.35 * np.exp(power * (f["b"] + f["k"])), 0.65 * np.exp(power * f["l"])
    np.testing.assert_allclose(np.exp(f["y"] - f["omega"]), (capital + labour) ** (0.9 / power))
    np.testing.assert_allclose(capital / labour, np.exp(f["r"] + f["k"] - f["w"] - f["l"]))


def test_fixed_costs_obey_shephards_lemma_and_the_markup():
    design = jp.dgp.FixedCosts(variable_sd=0, fixed_sd=0)
    f = design.sample().frame
    prices, time = f[["w1", "w2", "w3"]].to_numpy(), f["time"].to_numpy() - 4.5

    def cost(prices, output):
        spread = ((prices - prices.mean(axis=1, keepdims=True)) ** 2).sum(axis=1)
        variable = prices @ [0.2, 0.3, 0.5] + 0.045 * spread + 1.1 * output - 0.01 * time
        return 0.65 * np.exp(variable) + 0.35 * np.exp(prices @ [0.5, 0.3, 0.2] + 0.02 * time)

    for name, step in zip(["c1", "c2", "c3"], 1e-20j * np.eye(3), strict=True):
        np.testing.assert_allclose(f[name], 1e20 * cost(prices + step, f["y"].to_numpy()).imag)
    marginal = 1e20 * cost(prices, f["y"].to_numpy() + 1e-20j).imag
    np.testing.assert_allclose(f["revenue"], 1.5 * marginal)


@pytest.mark.costly
def test_a_learning_firms_surprise_is_unrelated_to_its_belief_and_its_inputs():
    panel = jp.dgp.Learning(firms=5000).sample()
    f = panel.frame
    assert all(is_zero_mean((f["omega"] - f["belief"]) * f[x], panel) for x in ("belief", "l", "k"))
    assert not is_zero_mean(f["omega"] * f["l"], panel)
