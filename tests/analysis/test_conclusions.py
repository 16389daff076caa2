"""`bounds`, and `robustness` of a comparison."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jaxprod as jp
from tests.support.doubtful import (
    ACF,
    ROLES,
    STRONG,
    WEAK,
    frame_of,
    panel_of,
    planted,
    quietly,
    stacked,
)

OLS = jp.OLS(**ROLES)
MODELS = {"OLS": OLS, "within": jp.FixedEffects(**ROLES)}


def premium(result):
    return jp.regress_productivity(result, "large", time_effects=False)


def gaps(frame):
    """The premium is the first of these, less the others times the elasticities."""
    return frame.groupby("large")[["y", "l", "k"]].mean().diff().iloc[1].to_numpy()


def test_for_least_squares_they_are_the_ends_of_the_ellipse_and_then_of_the_draws():
    frame = frame_of(STRONG, 0)
    fit = OLS.fit(panel_of(frame))
    slopes, cov = gaps(frame)[1:], fit.cov.loc[["l", "k"], ["l", "k"]].to_numpy()
    reach = np.sqrt(chi2.ppf(0.9, 2) * slopes @ cov @ slopes)
    ends = jp.bounds(fit, premium, 0.9, draws=0)
    assert list(ends) == ["lower", "upper"]
    np.testing.assert_allclose(ends.loc["large"], premium(fit)["large"] + np.array([-reach, reach]))
    error = premium(fit.at(fit.params[["l", "k"]]).bootstrap(200)).std_errors["large"]
    wider = jp.bounds(fit.bootstrap(2), premium, 0.9) - ends
    np.testing.assert_allclose(wider.loc["large"], [-1.645 * error, 1.645 * error], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_under_weak_identification_they_are_those_of_a_grid_by_hand(seed):
    """The search may miss a sliver beside the false root, which the sign screen all but rejects."""
    frame = frame_of(replace(STRONG, firms=100), seed)
    fit = quietly(ACF.fit, panel_of(frame))
    robust = fit._robust()
    axis = np.linspace(0, 1.1, 111)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    moves = np.linalg.solve(robust.statistic.slopes, (grid - robust.statistic.params).T).T
    inside = robust.statistic.at(moves)[0] < chi2.ppf(0.95, 2)
    found = robust._moments.with_slopes(moves[inside])
    sign = found.signs[:, 0] / np.sqrt(found.cov[:, -1, -1])
    values = gaps(frame)[0] - grid[inside] @ gaps(frame)[1:]
    accepted, rising = values[sign > -3], values[sign > 0]
    lower, upper = jp.bounds(fit, premium, draws=0).loc["large"]
    assert np.ptp(rising) > 0.1
    assert accepted.min() - 0.03 < lower < rising.min() + 0.003
    assert rising.max() - 0.003 < upper < accepted.max() + 0.03


def test_each_cell_ranges_over_its_own_set_and_a_figure_of_any_form_will_do():
    fits = OLS.fit(panel_of(planted([0.5, 0.7])), by="industry")
    ends = jp.bounds(fits, premium, draws=0)
    for key, fit in fits.items():
        np.testing.assert_allclose(ends.loc[key], jp.bounds(fit, premium, draws=0))
    reach = np.sqrt(chi2.ppf(0.95, 2)) * fits.std_errors["l"].sum()
    total = jp.bounds(fits, lambda result: result.params["l"].sum()).loc["value"]
    np.testing.assert_allclose(total, fits.params["l"].sum() + np.array([-reach, reach]))
    spreads, found = jp.dispersion(fits).stack(), jp.bounds(fits, jp.dispersion, draws=0)
    assert found.index.equals(spreads.index)
    assert (spreads.between(found["lower"] - 1e-12, found["upper"] + 1e-12) | spreads.isna()).all()
    with pytest.warns(jp.BootstrapWarning, match="cannot take a bootstrap"):
        jp.bounds(fits, lambda result: result.productivity().mean())


@pytest.mark.costly
def test_a_ladder_keeps_what_the_models_before_accept():
    panel = panel_of(stacked([frame_of(WEAK, 15, number) for number in range(3)]))
    fits = quietly(ACF.fit, panel, by="industry", fallback=OLS, fallback_for="doubtful")
    moved = fits.cells.index[fits.cells["model"] == "OLS"]
    ends = jp.bounds(fits, lambda result: result.params["l"], draws=0).loc[moved]
    assert len(moved)
    assert ((ends["lower"] < 0.6) & (fits.params["l"][moved] > 0.8)).all()
    assert (ends["upper"] > fits.params["l"][moved]).all()


def test_a_figures_warning_is_given_once():
    fit = OLS.fit(panel_of(planted([0.6])))
    with pytest.warns(jp.DataWarning, match="clusters") as seen:
        jp.bounds(fit, lambda each: jp.regress_productivity(each, "k", cluster="year"), draws=20)
    assert len(seen) == 1


def test_bad_arguments_are_refused():
    fit = OLS.fit(panel_of(planted([0.6])))
    for call, words in [
        (lambda: jp.bounds(fit.params, premium), "takes a fit"),
        (lambda: jp.bounds(fit, "large"), "must be a function"),
        (lambda: jp.bounds(fit, lambda result: "large"), "must give a number"),
        (lambda: jp.bounds(fit, premium, 95), "level"),
    ]:
        with pytest.raises(jp.OptionError, match=words):
            call()


@pytest.mark.costly
def test_robustness_has_a_row_for_each_estimator_and_term_on_shared_draws():
    result = jp.compare(MODELS, panel_of(planted([0.6])), draws=60)
    table = result.robustness(premium, 0.9, reference="OLS")
    assert table.index.tolist() == [("OLS", "large"), ("within", "large")]
    own = {name: premium(boot) for name, boot in result.boots.items()}
    for name, each in own.items():
        np.testing.assert_allclose(table.loc[name].iloc[:, :6], each.tidy(0.9))
    gap = own["within"].params - own["OLS"].params
    assert table.loc["within", "difference"].item() == pytest.approx(gap.item())
    share = (own["within"].draws > own["OLS"].draws).mean().item()
    pvalue = table.loc["within", "difference_pvalue"].item()
    assert pvalue == pytest.approx(2 * min(share, 1 - share), abs=0.05)
    assert jp.table(table).estimates.loc["large"].tolist() == table["estimate"].tolist()
    (axis,) = jp.plots.specification_curve(table).axes
    labels = [each.get_text() for each in axis.get_xticklabels()]
    assert labels == table["estimate"].sort_values().index.get_level_values(0).tolist()


def test_by_industry_the_figure_gets_grouped_results_that_share_all_firms():
    frame = planted([0.6, -0.08])
    frame["noise"] = np.where(frame["firm"] == 0, np.nan, np.random.default_rng(5).normal(size=480))
    frame["zero"] = 0.0
    others = {"fewer": replace(OLS, controls="noise"), "none": replace(OLS, controls="zero")}
    result = quietly(jp.compare, {"OLS": OLS, **others}, panel_of(frame), by="industry", draws=40)
    seen = []

    def kept(boot):
        seen.append(boot)
        return premium(boot)

    with pytest.warns(jp.JaxprodWarning, match="none does not give the figure"):
        table = result.robustness(kept)
    fits = quietly(OLS.fit, panel_of(frame), by="industry")
    expected = quietly(premium, fits.bootstrap(40)).tidy()
    np.testing.assert_allclose(table.loc["OLS"].iloc[:, :6], expected)
    assert table.index.names == ["estimator", "industry", "term"]
    assert set(table["doubts"]) == {"an input produces nothing in 1 of 2 cells", "failed"}
    assert pd.Series.corr(*(each.draws[1, "l"] for each in seen)) > 0.95
    assert "produces nothing" in jp.table(table).to_latex()
    assert [axis.get_title() for axis in jp.plots.specification_curve(table).axes] == ["all: large"]
