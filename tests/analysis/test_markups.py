import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import ROLES, panel_of

AMOUNTS = {"input": "l", "expenditure": "wage_bill", "revenue": "revenue"}
QUANTITY = AMOUNTS | {"quantity": True}
MODEL = jp.ACF(**ROLES, proxy="m", degree=1, markov_degree=1)


@pytest.fixture(scope="module")
def fit():
    frame = jp.dgp.MarketPower(periods=5).sample().frame.sample(frac=1, random_state=0)
    return MODEL.fit(jp.Panel(frame, firm="firm", time="time"))


def test_the_correction_recovers_each_rows_markup(fit):
    frame = fit.panel.frame
    raw, corrected = jp.markups(fit, **QUANTITY, correct=False), jp.markups(fit, **QUANTITY)
    np.testing.assert_allclose(raw, fit.params["l"] * frame["revenue"] / frame["wage_bill"])
    assert corrected.index.equals(frame.index)
    np.testing.assert_allclose(corrected, frame["markup"], rtol=0.06)
    assert corrected.corr(frame["markup"]) > 0.995
    assert raw.corr(frame["markup"]) < 0.6
    naive = jp.markups(jp.OLS(**ROLES).fit(fit.panel), **QUANTITY)
    assert naive.mean() > 1.2 * frame["markup"].mean()


@pytest.mark.costly
def test_aggregates_and_each_rows_interval(fit):
    frame = fit.panel.frame.assign(mu=jp.markups(fit, **QUANTITY))
    table, year = jp.aggregate_markups(fit, **QUANTITY), frame.query("time == 2")
    weighted = [np.average(year["mu"], weights=year[name]) for name in ("revenue", "wage_bill")]
    np.testing.assert_allclose(table.loc[2], [year["mu"].mean(), year["mu"].median(), *weighted])
    assert table.loc["all", "median"] == pytest.approx(frame["mu"].median())
    boot = fit.bootstrap(50)
    rows = jp.markups(boot, **QUANTITY, correct=False)
    relative = boot.std_errors["l"] / fit.params["l"]
    np.testing.assert_allclose(rows.std_errors / rows.params, relative)
    np.testing.assert_allclose(
        rows.params, jp.markups(fit, **QUANTITY, correct=False)[rows.params.index]
    )


def test_what_undermines_a_markup_is_said(fit, ols_fit):
    with pytest.warns(jp.IdentificationWarning, match="do not identify the level of markups"):
        jp.markups(fit, **AMOUNTS)
    with pytest.warns(jp.IdentificationWarning, match="'k' is a state input"):
        jp.markups(fit, **QUANTITY | {"input": "k"})
    with pytest.raises(jp.DataError, match=r"revenue 'y' is not positive for firm .* not logs"):
        jp.markups(fit, **QUANTITY | {"revenue": "y"})
    with pytest.raises(jp.OptionError, match="'m' is no input"):
        jp.markups(fit, **QUANTITY | {"input": "m"})
    plain = ols_fit.model.fit(panel_of(ols_fit.panel.frame.assign(wage_bill=1, revenue=2)))
    with pytest.raises(jp.OptionError, match="no first stage to correct by"):
        jp.markups(plain, **QUANTITY, correct=True)
