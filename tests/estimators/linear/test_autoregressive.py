"""AR(1) productivity: the common factor, the long run and the two special within estimators."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxprod as jp
from tests.support.economy import PANEL_MODELS, ROLES, panel_of, simulate

LAGGED = ["l", "L.l", "k", "L.k", "L.y"]


def within_columns(panel):
    """The dynamic regression's columns and year dummies, less each firm's means; and the rows."""
    rows = panel.frame[["firm", "year"]].join([panel.variable(n) for n in ["y", *LAGGED]]).dropna()
    dummies = pd.get_dummies(rows["year"], prefix="in", drop_first=True, dtype=float)
    columns = rows[["y", *LAGGED]].join(dummies)
    return columns - columns.groupby(rows["firm"]).transform("mean"), rows, list(dummies)


def test_minimum_distance_is_generalised_least_squares_on_the_mapped_coefficients(frame):
    fit = PANEL_MODELS["ols-ar1"].fit(panel_of(frame))
    dynamic = fit.unrestricted
    assert dynamic.params.index.tolist() == [*LAGGED, "const"]
    assert fit.params.index.tolist() == ["l", "k", "rho"]

    def mapped(p):
        return np.array([p[0], -p[1] / p[4], p[2], -p[3] / p[4], p[4]])

    values, nudges = dynamic.params.to_numpy()[:5], 1e-20j * np.eye(5)
    slopes = np.column_stack([mapped(values + nudge).imag / 1e-20 for nudge in nudges])
    weight = np.linalg.inv(slopes @ dynamic.cov.to_numpy()[:5, :5] @ slopes.T)
    repeat = np.eye(3)[[0, 0, 1, 1, 2]]
    cov = np.linalg.inv(repeat.T @ weight @ repeat)
    params = cov @ repeat.T @ weight @ mapped(values)
    gap = mapped(values) - repeat @ params
    np.testing.assert_allclose(fit.params, params, rtol=1e-9)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-8)
    np.testing.assert_allclose(fit.tests.loc["common_factor"][:2], [gap @ weight @ gap, 2])
    assert "The unrestricted dynamic regression" in fit.summary()


@pytest.mark.filterwarnings("ignore::jaxprod.errors.DataWarning")
def test_the_long_run(frame):
    fit = PANEL_MODELS["ols-ar1"].fit(panel_of(frame))
    p, cov = fit.unrestricted.params, fit.unrestricted.cov
    value = (p["k"] + p["L.k"]) / (1 - p["L.y"])
    slope = np.array([0, 0, 1, 1, value, 0]) / (1 - p["L.y"])
    table = fit.long_run()
    assert table.index.tolist() == ["l", "k"]
    np.testing.assert_allclose(table.loc["k"][:2], [value, np.sqrt(slope @ cov @ slope)], rtol=1e-6)

    explosive = frame.assign(y=frame["y"] + (frame["firm"] - 100) * 2.0 ** (frame["year"] - 2000))
    with pytest.warns(jp.IdentificationWarning, match="would explode"):
        exploding = fit.model.fit(panel_of(explosive))
    with pytest.raises(jp.OptionError, match="no long run"):
        exploding.long_run()


def test_a_column_that_is_named_like_a_lag_is_not_taken_for_it(frame):
    model = PANEL_MODELS["ols-ar1"]
    misleading = model.fit(panel_of(frame.assign(**{"L.y": frame["c"]})))
    pd.testing.assert_series_equal(misleading.params, model.fit(panel_of(frame)).params)


def test_what_a_fit_lacks_is_refused_with_the_way_to_get_it(frame, ols_fit):
    dynamic = PANEL_MODELS["ols-ar1"].fit(panel_of(frame)).unrestricted
    for request, message in [
        (lambda: ols_fit.unrestricted, "ar1=True does"),
        (ols_fit.long_run, "Use ar1=True"),
        (dynamic.productivity, "no single elasticity"),
        (dynamic.elasticities, "no single elasticity"),
        (lambda: jp.OLS(**ROLES, common_factor=False), "Add ar1=True"),
        (lambda: jp.BiasCorrectedWithin(**ROLES, ar1=False), "no bias to correct"),
        (lambda: jp.OLS(output="y", free="rho", ar1=True), "name of a parameter"),
    ]:
        with pytest.raises(jp.OptionError, match=message):
            request()


@pytest.mark.costly
def test_cochrane_orcutt_is_where_the_iteration_ends():
    panel = panel_of(simulate(shifters=True))
    fit, (columns, _, dummies) = PANEL_MODELS["co"].fit(panel), within_columns(panel)
    now, before = columns[["y", "l", "k"]].to_numpy(), columns[["L.y", "L.l", "L.k"]].to_numpy()
    rho = 0.0
    for _ in range(200):
        quasi = now - rho * before
        slopes = np.linalg.lstsq(np.hstack([quasi[:, 1:], columns[dummies]]), quasi[:, 0])[0][:2]
        errors = [each @ np.append(1, -slopes) for each in (now, before)]
        rho = np.linalg.lstsq(np.column_stack([errors[1], columns[dummies]]), errors[0])[0][0]
    np.testing.assert_allclose(fit.params, [*slopes, rho], atol=1e-9)

    dynamic = np.linalg.lstsq(columns[LAGGED + dummies], columns["y"])[0][:5]
    np.testing.assert_allclose(fit.unrestricted.params[LAGGED], dynamic, atol=1e-9)
    assert fit.tests.loc["common_factor", "df"] == 2


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore:At the estimate an input produces nothing")
def test_the_bias_correction_solves_its_moments_across_gaps():
    panel = panel_of(simulate(shifters=True))
    fit, (columns, rows, dummies) = PANEL_MODELS["bc"].fit(panel), within_columns(panel)
    others = columns[LAGGED[:-1] + dummies]

    def slopes(rho):
        return np.linalg.lstsq(others, columns["y"] - rho * columns["L.y"])[0]

    def moment(rho):
        errors = columns["y"] - rho * columns["L.y"] - others @ slopes(rho)
        total = errors @ columns["L.y"]
        for firm, years in rows.groupby("firm")["year"]:
            echo = sum(rho ** (t - s - 1) for t in years for s in years if s < t) / len(years)
            total += echo * (errors[rows["firm"] == firm] ** 2).sum() / max(len(years) - 1, 1)
        return total

    uncorrected = np.linalg.lstsq(columns[LAGGED + dummies], columns["y"])[0][4]
    rho = brentq(moment, uncorrected, uncorrected + 0.5)
    np.testing.assert_allclose(fit.unrestricted.params, [*slopes(rho)[:4], rho], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jp.RandomEffects, jp.FirstDifference])
@pytest.mark.filterwarnings("ignore:At the estimate an input produces nothing")  # the lags
def test_the_dynamic_regression_is_the_static_one_with_lags_as_inputs(frame, method):
    fit = method(output="y", free="l", state="k", ar1=True).fit(panel_of(frame))
    names = [name for name in fit.unrestricted.params.index if name != "const"]
    static = method(output="y", free=names).fit(fit.panel)
    np.testing.assert_allclose(fit.unrestricted.tidy(), static.tidy(), rtol=1e-9)
    assert fit.tests.loc["common_factor", "df"] == 2
