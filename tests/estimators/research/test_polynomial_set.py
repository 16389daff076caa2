"""The default instruments and what they allow: two equations, a markup, and rival models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from benchmarks import research
from tests.support.economy import STAGED_MODELS, frame_for, panel_of
from tests.support.plain_parts import inverse_root, minimise, polynomial, regress, standard

pytestmark = pytest.mark.slow

DJ, INPUTS = STAGED_MODELS["dj"], ["l", "m", "k"]


class Plain:
    """One-step and two-step GMM on the pairs of rows, with the law's coefficients as unknowns."""

    def __init__(self, frame):
        self.frame = frame
        self.now = now = np.flatnonzero(panel_of(frame).variable("L.y").notna())
        self.firms = pd.get_dummies(frame["firm"].to_numpy()[now]).to_numpy(float).T
        spending = frame["rd"].to_numpy()[now - 1]
        self.performs, self.logs = spending > 0, np.log(np.where(spending > 0, spending, 1))
        cubic = polynomial(standard(frame[["k", "l", "w", "p"]].to_numpy()[now - 1]), 3)
        research = polynomial(self.logs[:, None], 3) * self.performs[:, None]
        self.z = np.c_[cubic, research, frame["k"].to_numpy()[now], frame["m"].to_numpy()[now - 1]]

    def productivity(self, b):
        """From output, and from labour demand."""
        y, labour, materials, k, w, p = self.frame[["y", *INPUTS, "w", "p"]].to_numpy().T
        demand = (1 - b[0] - b[1]) * labour + (1 - b[1]) * w + b[1] * p - b[2] * k
        return y - b[0] * labour - b[1] * materials - b[2] * k, demand

    def terms(self, b):
        lag = self.productivity(b)[1][self.now - 1]
        without = polynomial(lag[:, None] - lag.mean(), 2).T * ~self.performs
        return np.vstack(
            [without, polynomial(np.c_[lag - lag.mean(), self.logs], 2).T * self.performs]
        ).T

    def residuals(self, b):
        return self.productivity(b)[0][self.now] - self.terms(b) @ b[3:]

    def first_step(self, start):
        law = regress(
            self.terms(start), self.productivity(start)[0][self.now], np.ones(len(self.now))
        )
        root = inverse_root(self.z.T @ self.z)
        return minimise(lambda b: root @ (self.residuals(b) @ self.z), np.append(start, law))

    def second_step(self, first):
        """The intercept is not weighted: the residuals' mean is held at zero."""
        z = self.z[:, 1:] - self.z[:, 1:].mean(axis=0)
        scores = self.firms @ (z * self.residuals(first)[:, None])
        root = inverse_root(scores.T @ scores)
        found = minimise(
            lambda b: np.append(root @ (self.residuals(b) @ z), self.residuals(b).mean()), first
        )
        return found, np.sum((root @ (self.residuals(found) @ z)) ** 2)

    def minimum(self, residuals, start):
        """The first step's criterion, and each firm's effect on it."""
        root = inverse_root(self.z.T @ self.z)
        left = residuals(minimise(lambda b: root @ (residuals(b) @ self.z), start))
        fitted = self.z @ regress(self.z, left, np.ones(len(left)))
        criterion = np.mean(fitted**2)
        return criterion, self.firms @ (2 * fitted * left - fitted**2 - criterion) / len(left)


@pytest.fixture(scope="module")
def fit():
    return DJ.fit(panel_of(frame_for("dj")))


def test_two_step_gmm_and_the_variance_ratios_are_those_of_a_plain_implementation(fit):
    plain = Plain(frame_for("dj"))
    found, hansen = plain.second_step(plain.first_step(fit.params[INPUTS].round(2).to_numpy()))
    np.testing.assert_allclose(fit.params[INPUTS], found[:3], atol=1e-5)
    spare = np.linalg.matrix_rank(plain.z) - len(found)
    np.testing.assert_allclose(fit.tests.loc["hansen"][:2], [hansen, spare], atol=1e-3)

    output, omega = (each[plain.now] for each in plain.productivity(found))
    expected = plain.terms(found) @ regress(plain.terms(found), output, np.ones(len(omega)))
    ratios = [np.var(output - omega) / omega.var(), np.var(omega - expected) / omega.var()]
    ours = [fit.statistics[name] for name in ("noise_ratio", "innovation_ratio")]
    np.testing.assert_allclose(ours, ratios, rtol=1e-3)


def test_rivers_and_vuong_as_published_against_a_plain_implementation(fit):
    plain = Plain(frame_for("dj"))
    first = plain.first_step(fit.params[INPUTS].to_numpy())

    def linear(b):
        after, before = plain.productivity(b)
        law = b[3] + b[4] * before[plain.now - 1] + plain.performs * (b[5] + b[6] * plain.logs)
        return after[plain.now] - law

    own, own_scores = plain.minimum(plain.residuals, first)
    rival, rival_scores = plain.minimum(linear, np.append(first[:3], [0, 0.7, 0, 0]))
    statistic = (own - rival) / np.linalg.norm(own_scores - rival_scores)
    published = fit.knowledge_capital_tests(corrected=False)
    assert published.loc["hall-hayashi", "statistic"] == pytest.approx(statistic, abs=1e-4)
    corrected = fit.knowledge_capital_tests()
    assert (corrected["statistic"] > published["statistic"]).drop("hall-hayashi").all()
    nested = corrected.loc["hall-hayashi", "pvalue"]
    assert nested == pytest.approx(fit.tests.loc["linear_law", "pvalue"])


def test_the_rivals_tests_do_not_depend_on_units(fit):
    frame = frame_for("dj").eval("y = y + 9\nk = k - 4\nrd = 1000 * rd")
    other = DJ.fit(panel_of(frame)).knowledge_capital_tests()
    np.testing.assert_allclose(other, fit.knowledge_capital_tests(), atol=1e-5)


def test_a_rival_that_slides_to_the_false_solution_is_warned_of():
    fit = DJ.fit(jp.dgp.Research(firms=3000, periods=6, research_effect=0.06).sample())
    with pytest.warns(jp.IdentificationWarning, match="'markov' model ends near the false"):
        fit.knowledge_capital_tests()


def test_a_true_rival_is_kept_and_false_ones_are_rejected():
    def rejected(**options):
        panel = jp.dgp.Research(firms=3000, periods=6, **options).sample()
        fit = replace(DJ, instruments=["w", "p"]).fit(panel)
        tests = fit.knowledge_capital_tests()
        return set(tests.index[tests["pvalue"] < 0.05]), tests["knowledge"]

    forms, knowledge = rejected(research_effect=0, knowledge=0.05)
    assert "basic" in forms
    assert "markov" not in forms
    assert knowledge["markov"] == pytest.approx(0.05, abs=0.015)
    forms, knowledge = rejected(research_effect=0.06)
    assert forms == {"basic", "markov"}
    assert knowledge["hall-hayashi"] == pytest.approx(0.06 / 0.3, abs=0.04)


def test_each_form_of_knowledge_capital_recovers_its_own_economy():
    stock = replace(STAGED_MODELS["knowledge"], zero_stock="intercept")
    design = jp.dgp.Research(firms=3000, periods=6, research_effect=0, knowledge=0.05)
    cases = {
        "markov": (design, 0.05),
        "basic": (replace(design, innovation_sd=1e-3), 0.05),
        "hall-hayashi": (replace(design, knowledge=0, research_effect=0.03), 0.1),
    }
    for form, (economy, knowledge) in cases.items():
        fit = replace(stock, form=form).fit(economy.sample())
        truth = pd.Series(economy.truth | {"knowledge": knowledge})[[*INPUTS, "knowledge"]]
        assert ((fit.params - truth) / fit.std_errors)[truth.index].abs().max() < 3
        assert fit.std_errors[truth.index].max() < 0.04


@pytest.mark.filterwarnings("ignore::jaxprod.JaxprodWarning")
def test_the_second_equation_sharpens_the_law_and_its_restrictions_are_tested():
    panel = jp.dgp.Research(firms=3000, periods=6).sample()
    one, two = DJ.fit(panel), replace(DJ, system=True).fit(panel)
    assert two.statistics["moments"] == 2 * one.statistics["moments"]
    assert two.std_errors["l"] < one.std_errors["l"]
    np.testing.assert_allclose(two.params[INPUTS], [0.25, 0.5, 0.15], atol=0.03)
    assert min(each.tests.loc["restrictions", "pvalue"] for each in (one, two)) > 0.05
    # Output now has an elasticity to capital that firms' demand for labour does not reflect.
    frame = panel.frame.eval("y = y + 0.05 * k")
    broken = DJ.fit(jp.Panel(frame, firm="firm", time="time"))
    assert broken.tests.loc["restrictions", "pvalue"] < 0.001


def monopolists(firms):
    """The elasticity of demand is 1 + exp(1 + 0.6 price + 0.4 shifter), and firms set prices."""
    frame = jp.dgp.Research(firms=firms, periods=6).sample().frame
    omega, k, wage, cost = frame[["omega", "k", "w", "p"]].to_numpy().T
    rng = np.random.default_rng(0)
    shifter = 0.5 * (rng.normal(size=firms)[frame["firm"]] + rng.normal(size=len(frame)))

    def supply(price):
        markup = np.log1p(np.exp(-1 - 0.6 * price - 0.4 * shifter))
        real = wage - price + markup - np.log(0.25), cost - price + markup - np.log(0.5)
        return (0.15 * k + omega - 0.25 * real[0] - 0.5 * real[1]) / 0.25, real

    low, high = np.full((2, len(frame)), [[-9.0], [9.0]])
    for _ in range(50):
        price = (low + high) / 2
        demand = 2 * shifter - price - np.exp(1 + 0.6 * price + 0.4 * shifter) / 0.6
        excess = supply(price)[0] > demand
        low, high = np.where(excess, low, price), np.where(excess, price, high)
    planned, real = supply(price)
    frame = frame.assign(y=planned + 0.1 * rng.normal(size=len(frame)), price=price, d=shifter)
    frame = frame.assign(l=planned - real[0], m=planned - real[1], w=wage - price, p=cost - price)
    return jp.Panel(frame, firm="firm", time="time")


@pytest.mark.filterwarnings("ignore:None of the solutions pass Hansen")
def test_a_markup_that_varies():
    panel, truth = monopolists(4000), pd.Series({"l": 0.25, "m": 0.5, "k": 0.15})
    fit, constant = replace(DJ, demand=["price", "d"]).fit(panel), DJ.fit(panel)
    assert ((fit.params - truth) / fit.std_errors)[INPUTS].abs().max() < 3
    assert fit.tests.loc["hansen", "pvalue"] > 0.01 > fit.tests.loc["constant_markup", "pvalue"]
    assert constant.tests.loc["hansen", "pvalue"] < 0.01
    # The log markup's slope in the shifter is -0.4 over the elasticity.
    elasticity = 1 + np.exp(panel.frame.eval("1 + 0.6 * price + 0.4 * d"))
    assert fit.params["markup: d"] == pytest.approx(np.mean(-0.4 / elasticity), abs=0.03)
    assert fit.productivity(False).corr(panel.frame["omega"]) > 0.99
    with pytest.raises(jp.DataError, match=r"'d>0' takes only 2 values.*demand_degree=1"):
        replace(DJ, demand=["price", "d>0"]).fit(panel)


@pytest.mark.filterwarnings("ignore::jaxprod.JaxprodWarning")
def test_a_sample_that_cannot_carry_the_set_says_so():
    def notes(firms):
        return " ".join(DJ.fit(jp.dgp.Research(firms=firms, periods=8).sample()).notes)

    assert "cut down" not in notes(80)
    assert "cut down to a quadratic" in notes(60)
    assert "independent and alike" not in notes(60)
    assert "independent and alike" in notes(30)


def test_small_industries_with_persistent_prices_stay_in_range_or_warn():
    design = replace(research.SMALL, price_rho=0.9)
    default = research.accuracy(research.MODEL, design, 40)
    assert default["largest error"] < 0.6
    assert default["off by 0.25, no warning"] <= 5
    helped = research.accuracy(research.MODELS["with current prices"], design, 40)
    assert helped["covered"] > 90
    assert helped["warned"] < 35
