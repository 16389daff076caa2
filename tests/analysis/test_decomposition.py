from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import panel_of

METHODS = ("olley-pakes", "foster-haltiwanger-krizan", "melitz-polanec")


@dataclass(frozen=True, kw_only=True)
class Given(jp.ProductionEstimator):
    """Productivity is output."""

    def estimate(self, data, weights):
        return jp.Estimate(jnp.zeros(1) * weights.sum())

    def tests_constant_returns(self):
        return False


@pytest.fixture
def small():
    """A and B survive, C leaves and D enters."""
    rows = {"firm": list("ABCABD"), "year": [1, 1, 1, 2, 2, 2], "y": [1, 2, 0, 2, 4, 3]}
    frame = pd.DataFrame(rows).assign(size=[5, 3, 2, 4, 10, 6], l=0.0)
    with pytest.warns(jp.DataWarning, match="clustered on 4 firms"):
        return Given(output="y", free="l").fit(panel_of(frame))


@pytest.mark.filterwarnings("ignore::jaxprod.errors.DoubtWarning")
def test_olley_pakes_by_hand(small):
    """Shares are 0.5, 0.3, 0.2 and then 0.2, 0.5, 0.3."""
    table = jp.decompose(small, log_size="log(size)")
    np.testing.assert_allclose(table, [[1.1, 1, 0.1], [3.3, 3, 0.3]])
    levels = jp.decompose(small, log_size="log(size)", log=False)
    assert levels.loc[1, "aggregate"] == pytest.approx(0.5 * np.e + 0.3 * np.e**2 + 0.2)
    assert jp.decompose(small).loc[1, "aggregate"] == pytest.approx(
        np.average([1, 2, 0], weights=np.exp([1, 2, 0]))
    )


@pytest.mark.filterwarnings("ignore::jaxprod.errors.DoubtWarning")
def test_foster_haltiwanger_krizan_by_hand(small):
    expected = {
        "growth": 2.2,
        "within": 0.5 * 1 + 0.3 * 2,
        "between": -0.3 * (1 - 1.1) + 0.2 * (2 - 1.1),
        "cross": -0.3 * 1 + 0.2 * 2,
        "entry": 0.3 * (3 - 1.1),
        "exit": -0.2 * (0 - 1.1),
    }
    row = jp.decompose(small, METHODS[1], log_size="log(size)").loc[2]
    assert row.to_dict() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::jaxprod.errors.DoubtWarning")
def test_melitz_polanec_by_hand(small):
    """Survivors' aggregates are 11/8 and 24/7, and their means 1.5 and 3."""
    expected = {
        "growth": 2.2,
        "mean": 1.5,
        "covariance": (24 / 7 - 3) - (11 / 8 - 1.5),
        "entry": 0.3 * (3 - 24 / 7),
        "exit": 0.2 * (11 / 8 - 0),
    }
    row = jp.decompose(small, METHODS[2], log_size="log(size)").loc[2]
    assert row.to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(("method", "span"), [(METHODS[0], 1), (METHODS[1], 1), (METHODS[2], 2)])
def test_parts_add_up_in_the_fit_and_in_every_draw(ols_fit, method, span):
    table = jp.decompose(ols_fit, method, log_size="l", span=span)
    np.testing.assert_allclose(table.iloc[:, 1:].sum(axis=1), table.iloc[:, 0], atol=1e-14)
    frame = ols_fit.panel.frame.assign(p=ols_fit.productivity())
    level = frame.groupby("year")[["p", "l"]].apply(
        lambda f: np.average(f["p"], weights=np.exp(f["l"]))
    )
    expected = level if method == "olley-pakes" else level.diff(span).dropna()
    pd.testing.assert_series_equal(table.iloc[:, 0], expected, check_names=False)

    boot = jp.decompose(ols_fit.bootstrap(20), method, log_size="l", span=span)
    np.testing.assert_allclose(boot.params, table.stack())
    draws = boot.draws.to_numpy().reshape(20, *table.shape)
    np.testing.assert_allclose(draws[..., 1:].sum(axis=2), draws[..., 0], atol=1e-14)


def test_dispersion_and_persistence(ols_fit):
    frame = ols_fit.panel.frame.assign(p=ols_fit.productivity())
    frame["before"] = panel_of(frame).variable("L.p")
    table, year = jp.dispersion(ols_fit), frame.query("year == 2003")
    pairs = year.dropna(subset="before")
    expected = [
        np.exp(year["p"].quantile(0.9) - year["p"].quantile(0.1)),
        np.exp(year["p"].quantile(0.75) - year["p"].quantile(0.25)),
        year["p"].std(ddof=0),
        np.polyfit(pairs["before"], pairs["p"], 1)[0],
    ]
    np.testing.assert_allclose(table.loc[2003], expected)
    assert np.isnan(table.loc[2000, "persistence"])
    centred = frame["p"] - frame.groupby("year")["p"].transform("mean")
    assert np.log(table.loc["all", "90/10"]) == pytest.approx(np.ptp(centred.quantile([0.1, 0.9])))


def test_rows_without_a_size_are_counted_and_mistakes_refused(ols_fit):
    with pytest.warns(jp.JaxprodWarning, match="250 rows of the fit are left out as 'L.l'"):
        jp.decompose(ols_fit, log_size="L.l")
    with pytest.raises(jp.DataError, match="must be a logarithm"):
        jp.decompose(ols_fit, log_size="firm")
    with pytest.raises(jp.DataError, match="two periods 9 apart"):
        jp.decompose(ols_fit, "melitz-polanec", span=9)
    with pytest.raises(jp.OptionError, match="have lost their fit"):
        jp.decompose(ols_fit.bootstrap(5).apply(lambda p: p["l"]))
