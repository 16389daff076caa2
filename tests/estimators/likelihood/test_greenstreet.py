"""The Kalman likelihood against the multivariate normal density."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxprod as jp
from tests.support.economy import ROLES, panel_of

MODEL = jp.Greenstreet(**ROLES)


def simulate(**options):
    frame = jp.dgp.Learning(firms=400, periods=7, **options).sample().frame
    frame.loc[5::40, "l"] = np.nan
    return frame.rename(columns={"time": "year"}).drop(index=frame.index[11::40])


def spells(frame):
    """Entrants' rows up to their first gap or missing value."""
    first = frame.groupby("firm")["year"].transform("min")
    frame = frame.assign(age=frame["year"] - first)[first > 0].dropna()
    return frame[frame["age"] == frame.groupby("firm").cumcount()]


def moments(p, length):
    age = np.arange(length)
    carried = np.tril(p["rho"] ** np.abs(age[:, None] - age))
    carried *= np.where(age == 0, p["entry_sd"], p["shock_sd"])
    cov = carried @ carried.T + p.get("permanent_sd", 0) ** 2 + p["noise_sd"] ** 2 * np.eye(length)
    return p["const"] + p["entry_gap"] * p["rho"] ** age, cov


def direct(p, rows):
    left = rows["y"] - p["l"] * rows["l"] - p["k"] * rows["k"]
    if "effect: r" in p:
        for lag in range(1, rows["age"].max() + 1):
            earlier = rows.groupby("firm")["r"].shift(lag).fillna(0)
            left -= p["effect: r"] * p["rho"] ** (lag - 1) * earlier
    left = left.to_numpy()
    lengths = rows.groupby("firm")["age"].transform("size").to_numpy()
    return sum(
        np.sum(multivariate_normal(*moments(p, n)).logpdf(left[lengths == n].reshape(-1, n)))
        for n in np.unique(lengths)
    )


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(panel_of(simulate()))


@pytest.mark.costly
def test_the_likelihood_is_the_multivariate_normal_and_is_at_its_maximum(fit):
    assert_maximum(fit)


@pytest.mark.slow
def test_research_moves_productivity():
    frame = simulate(research_effect=0.1)
    fit = replace(MODEL, shifters="r").fit(panel_of(frame))
    assert_maximum(fit)
    assert abs(fit.params["effect: r"] - 0.1) < 3 * fit.std_errors["effect: r"] < 0.05
    drawn = fit.bootstrap(64).std_errors["effect: r"]
    assert drawn == pytest.approx(fit.std_errors["effect: r"], rel=0.3)
    assert fit.productivity(residual=False).corr(frame["belief"]) > 0.95
    assert fit.predict(panel_of(frame.drop(columns="r")))["productivity"].notna().any()
    with pytest.raises(jp.IdentificationError, match="shifters 'r' does not vary"):
        fit.model.fit(panel_of(frame.assign(r=1.0)))


def assert_maximum(fit):
    rows, best = spells(fit.panel.frame), fit.statistics["log_likelihood"]
    assert (fit.nobs, fit.nfirms) == (len(rows), rows["firm"].nunique())
    assert best == pytest.approx(direct(fit.params, rows), rel=1e-11)
    for step in 1e-5 * np.eye(len(fit.params)):
        up, down = direct(fit.params + step, rows), direct(fit.params - step, rows)
        assert max(up, down) < best
        assert abs(up - down) / 2e-5 < 1e-3


@pytest.mark.costly
def test_beliefs_are_conditional_means(fit):
    rows, beliefs = spells(fit.panel.frame), fit.productivity(residual=False)
    assert beliefs.dropna().index.equals(rows.index)
    own = rows[rows["firm"] == rows.loc[rows["age"] == 4, "firm"].iloc[0]].head(5)
    (mean, cov), seen = moments(fit.params, 5), fit.productivity()[own.index].to_numpy()
    expected = mean[4] + cov[4, :4] @ np.linalg.solve(cov[:4, :4], seen[:4] - mean[:4])
    assert beliefs[own.index[4]] == pytest.approx(expected)
    assert beliefs.corr(fit.panel.frame["belief"]) > 0.95
    np.testing.assert_allclose(fit.elasticities().mean(), fit.params[["l", "k"]])


@pytest.mark.slow
def test_an_entry_column_controls_and_time_effects():
    frame = simulate()
    first = frame["year"] == frame.groupby("firm")["year"].transform("min")
    frame = frame.assign(new=1 * (first & (frame["firm"] % 2 == 0) & (frame["year"] > 0)))
    frame["c"] = np.random.default_rng(0).normal(size=len(frame))
    model = replace(MODEL, entry="new", controls="c", time_effects=True, permanent=False)
    fit = model.fit(panel_of(frame))
    assert fit.nobs == len(spells(frame).query("firm % 2 == 0"))
    moved = model.fit(panel_of(frame.eval("y = y + 0.5 * c + sin(year)")))
    change = (moved.params - fit.params).drop("const")
    np.testing.assert_allclose(change, 0.5 * (change.index == "c"), atol=1e-8)


@pytest.mark.slow
def test_a_variance_of_zero_is_a_bound():
    """The mean of each firm's output is taken out, so a permanent effect can only harm the fit."""
    frame = simulate(permanent_sd=0)
    left = frame["y"] - 0.6 * frame["l"] - 0.3 * frame["k"]
    frame["y"] -= 0.3 * left.groupby(frame["firm"]).transform("mean")
    with pytest.warns(jp.BoundWarning, match="'permanent_sd' lies on its bound"):
        fit = MODEL.fit(panel_of(frame))
    assert fit.std_errors.isna().tolist() == [name == "permanent_sd" for name in fit.params.index]


@pytest.mark.costly
def test_a_panel_without_entrants_is_refused():
    frame = jp.dgp.CommonFactors(firms=50).sample().frame.rename(columns={"time": "year"})
    with pytest.raises(jp.DataError, match="Fewer than two entrants have 4 usable periods"):
        MODEL.fit(panel_of(frame))
    with pytest.raises(jp.DataError, match="'omega' is neither 0 nor 1 in rows 0, 1"):
        replace(MODEL, entry="omega").fit(panel_of(frame))
