from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy.integrate import quad

import jaxprod as jp


@pytest.mark.parametrize("export_cost", [0.1, 2.1])
def test_the_closed_form_without_dependence_on_productivity(export_cost):
    beta = 3 / 2.8
    openness = 1.3**-3 * (export_cost / 0.1) ** (1 - beta)
    domestic = 2 * ((beta - 1) / (0.1 * (1 + openness))) ** (1 / 3)
    export = 2 * ((beta - 1) * openness / (export_cost * (1 + openness))) ** (1 / 3)
    solved = jp.Melitz(export_cost=export_cost).solve()
    np.testing.assert_allclose(solved.iloc[:2], [domestic, export], rtol=1e-13)


def test_the_solution_leaves_no_profit_at_the_cutoffs_or_from_entry():
    model = jp.Melitz(gamma=1.5, shape=4.5, export_cost=0.8, entry_cost=0.05)
    domestic, export, demand, share = model.solve()

    def at_home(cost):
        return demand * cost**-2.8 - 0.1

    def abroad(cost):
        return demand * (1.3 * cost) ** -2.8 - 0.8 * cost**1.5

    def expected(profit, cutoff):
        return quad(lambda cost: profit(cost) * 4.5 * cost**3.5 / 2**4.5, 0, cutoff)[0]

    np.testing.assert_allclose([at_home(domestic), abroad(export)], 0, atol=1e-12)
    assert expected(at_home, domestic) + expected(abroad, export) == pytest.approx(0.05)
    assert share == pytest.approx(expected(lambda _: 1, export) / expected(lambda _: 1, domestic))


def test_comparative_statics_are_the_derivatives_of_the_solution():
    model = jp.Melitz(gamma=0.7, export_cost=0.5)
    slopes = model.comparative_statics()
    for name, value in asdict(model).items():
        up, down = (replace(model, **{name: value + e}).solve() for e in (1e-6, -1e-6))
        np.testing.assert_allclose(slopes[name], (up - down) / 2e-6, rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings("ignore:This solves")
@pytest.mark.slow
def test_the_signs_of_proposition_5_2():
    rng, seen = np.random.default_rng(0), {"open": 0, "selective": 0}
    for gamma, power, cost in rng.uniform([0, 0.5, -3], [8, 2.9, 3], (300, 3)):
        model = jp.Melitz(gamma=gamma, substitution=1 + power, export_cost=np.exp(cost))
        cutoff = model.solve()["export_cutoff"]
        slope = model.comparative_statics().loc["export_cutoff", "gamma"]
        if cutoff >= 1:
            assert slope < 0
            seen["open"] += 1
        elif cutoff <= np.exp(1 / (3 + gamma) - 1 / (power + gamma)):
            assert slope > 0
            seen["selective"] += 1
    assert min(seen.values()) > 50


def test_broken_assumptions_are_named():
    with pytest.warns(jp.JaxprodWarning, match="some entrants do not produce"):
        jp.Melitz(entry_cost=5).solve()
    with pytest.warns(jp.JaxprodWarning, match="every exporter sells at home"):
        jp.Melitz(export_cost=0.01).solve()
    with pytest.raises(jp.OptionError, match="between 1 and shape"):
        jp.Melitz(substitution=4)
    with pytest.raises(jp.OptionError, match="iceberg must be a finite number of at least 1"):
        jp.Melitz(iceberg=0.3)
