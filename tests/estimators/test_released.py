"""Every estimator and its main options give what the last release gave."""

from pathlib import Path

import numpy as np
import pytest

import jaxprod as jp
from tests.support import recorded
from tests.support.released import CASES, figures, released

QUICK = ("ols", "op", "lp", "acf", "fe", "iv", "bb", "kg")
# The screens reject the first one's root for its wild curvature. In the others it is now a rival,
# since all moments fit better at another root. It must still be found, with all of its figures.
CHOSEN_OTHERWISE = ("translog+time+controls", "part-own", "differenced-cd", "differenced-cd-time")


@pytest.mark.costly
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES]
)
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_estimates_errors_tests_and_draws_are_the_released_ones(name):
    model, make_panel = CASES[name]
    fit, then = model.fit(make_panel()), dict(released()[name])
    if name in CHOSEN_OTHERWISE:
        fit = nearest(fit, then)
        then["criterion"] = fit.solutions["criterion"][:1]
    now = figures(fit)
    if getattr(model, "segments", ()):  # the release's gaps between them moved with the currency
        for key in {"productivity", "anticipated"} & now.keys():
            del now[key], then[key]
    if name.startswith("cost-i"):  # its intervals for the variances covered as rarely as 14%
        count = len(model._variance_names)
        then["std_errors"] = [*then["std_errors"][:-count], *[float("nan")] * count]
    assert_same(now, then)


@pytest.mark.slow
@pytest.mark.parametrize("name", recorded.CASES)
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_so_are_those_of_later_options(name):
    fit, then = recorded.fit_of(name), dict(recorded.recorded()[name])
    now = recorded.all_figures(nearest(fit, then) if name in CHOSEN_OTHERWISE else fit)
    if name in CHOSEN_OTHERWISE:  # these describe the first solution, whichever is selected
        del now["screens"], now["criterion"], then["screens"], then["criterion"]
    if name in ("knowledge-markov", "knowledge-basic"):
        # With so few firms, Hansen's statistic ignored the clusters. It is the criterion too.
        for key in ("tests", "criterion"):
            now[key], then[key] = now[key][1:], then[key][1:]
    assert_same(now, then)


@pytest.mark.slow_cases("part-shifters")
@pytest.mark.parametrize("name", ["lp", "part-shifters"])
def test_a_fit_that_the_release_saved_opens_and_draws_the_same(name):
    """One has a state beside its parameters, and the other none."""
    fit = jp.load(Path(__file__).parents[1] / f"replicate/format2/{name}.npz")
    assert_same(figures(fit), released()[name])


def nearest(fit, then):
    gaps = fit.solutions[fit.params.index] - then["params"]
    return fit.select(int(gaps.abs().sum(axis=1).idxmin()))


def assert_same(now, then):
    assert now.keys() == then.keys()
    for key in ("status", "test names"):
        assert now.pop(key) == then[key]
    for key, values in now.items():
        np.testing.assert_allclose(values, then[key], rtol=1e-6, atol=1e-8, err_msg=key)
