"""Productivity with and without R&D."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

import jaxprod as jp

OLS = jp.OLS(output="y", free="l", state="k")


def economy(premium, seed=0, firms=300):
    """Large firms do more R&D, so an error in capital's elasticity looks like a premium."""
    rng, shape = np.random.default_rng(seed), (firms, 5)
    k = rng.normal(size=(firms, 1)) + 0.2 * rng.normal(size=shape)
    spending = (k + 0.3 * rng.normal(size=shape) > 0) * rng.lognormal(size=shape)
    omega = 0.2 * (rng.normal(size=(firms, 1)) + rng.normal(size=shape))
    omega += premium * (np.roll(spending, 1, axis=1) > 0) + np.arange(5)
    labour = rng.normal(size=shape)
    columns = {"y": 0.6 * labour + 0.3 * k + omega, "l": labour, "k": k, "rd": spending}
    firm, year = np.indices(shape).reshape(2, -1)
    frame = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
    return jp.Panel(frame.assign(firm=firm, year=year, odd=firm % 2), firm="firm", time="year")


def test_the_figures_are_those_of_pandas_and_scipy():
    panel = economy(0.2)
    fit = OLS.fit(panel)
    frame = panel.frame.assign(omega=fit.productivity(), before=panel.variable("L.rd")).dropna()
    frame["omega"] -= frame.groupby("year")["omega"].transform("mean")
    table = jp.research_premium(fit, "rd", by="odd")["estimate"]
    for key, rows in {"all": frame, **dict(list(frame.groupby("odd")))}.items():
        with_research, without = (rows["omega"][(rows["before"] > 0) == e] for e in (True, False))
        assert table[key, "difference"] == pytest.approx(with_research.mean() - without.mean())
        for name, side in {"ahead": "less", "behind": "greater"}.items():
            distance = ks_2samp(with_research, without, side, method="asymp").statistic
            assert table[key, name] == pytest.approx(distance, abs=0.015)


@pytest.mark.costly
def test_a_bootstrap_finds_dominance():
    table = jp.research_premium(OLS.fit(economy(0.3)).bootstrap(199), "rd")
    assert table["pvalue"].lt(0.01).tolist() == [True, True, False]
    assert table["std_error"].notna().tolist() == [True, False, False]


def test_bad_input_is_refused():
    fit = OLS.fit(economy(0))
    with pytest.raises(jp.OptionError, match="Name the variable as research"):
        jp.research_premium(fit)
    with pytest.raises(jp.DataError, match=r"'k' is negative in .* Give R&D in levels"):
        jp.research_premium(fit, "k")
    always = OLS.fit(jp.Panel(fit.panel.frame.assign(rd=1.0), firm="firm", time="year"))
    with pytest.raises(jp.DataError, match="nothing to compare"):
        jp.research_premium(always, "rd")
