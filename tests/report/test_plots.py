"""What each plot draws."""

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.analysis.diagnostics.surface import surface
from tests.support.economy import ALL_MODELS, MODELS, frame_for, panel_of


def test_coefficients_are_estimates_and_intervals(ols_fit):
    name, boot = r"$\oops_$ <b>", ols_fit.bootstrap(50)
    figure = jp.plots.coefficients({name: ols_fit, "drawn": boot})
    assert [axis.get_title() for axis in figure.axes] == ["l", "k"]
    interval, point, drawn, _ = figure.axes[1].lines
    np.testing.assert_allclose(interval.get_xdata(), ols_fit.conf_int().loc["k"])
    np.testing.assert_allclose(drawn.get_xdata(), boot.conf_int().loc["k"])
    assert point.get_xdata()[0] == ols_fit.params["k"]
    assert figure.axes[0].get_yticklabels()[0].get_text() == name
    assert figure._repr_png_().startswith(b"\x89PNG")  # as mathematics, that name would not parse


def test_densities_have_the_draws_mass_and_mean(ols_fit):
    boot = ols_fit.bootstrap(500)
    for figure, values in [
        (jp.plots.draws({"_x": boot}, "l"), boot.draws["l"]),
        (jp.plots.productivity({"_x": ols_fit}), 0),
    ]:
        x, y = figure.axes[0].lines[0].get_data()
        assert np.trapezoid(y, x) == pytest.approx(1, abs=0.005)
        assert np.trapezoid(x * y, x) == pytest.approx(np.mean(values), abs=0.005)
        assert figure.legends[0].get_texts()[0].get_text() == "_x"


@pytest.mark.costly
def test_a_study_shows_each_grid_point_and_the_truth():
    design, models = jp.dgp.MarschakAndrews(), {"<b>": jp.OLS(output="y", free="l")}
    figure = jp.plots.draws(jp.monte_carlo(design, models, 20, grid={"wage_sd": [0.1, 0.5]}))
    labels = [each.get_text() for each in figure.legends[0].get_texts()]
    assert labels == ["<b>, wage_sd=0.1", "<b>, wage_sd=0.5", "truth"]
    assert figure.axes[0].lines[-1].get_xdata()[0] == design.truth["l"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "acf",
        "lp",
        *(n for n in ("translog", "ces-levels", "wooldridge", "acf-shifted")),
    ],
)
def test_the_criterion_is_least_at_the_estimate(name):
    fit = ALL_MODELS[name].fit(panel_of(frame_for(name)))
    _, axes, values, solutions = surface(fit, None)
    nearest = tuple(np.abs(axis - at).argmin() for axis, at in zip(axes, solutions[0], strict=True))
    assert (
        fit.solutions["criterion"][0] * (1 - 1e-6) <= values[nearest] <= np.quantile(values, 0.03)
    )
    marks = [line for line in jp.plots.criterion(fit).axes[0].lines if line.get_marker() != "None"]
    assert [mark.get_xdata()[0] for mark in marks] == [point[0] for point in solutions.values()]


@pytest.mark.costly
def test_a_coefficient_may_have_the_name_of_a_column_of_the_solutions(frame):
    renamed = frame.rename(columns={"l": "selected", "k": "status"})
    fit = jp.ACF(output="y", free="selected", state="status", proxy="m").fit(panel_of(renamed))
    table = fit.solutions
    assert table.columns.is_unique
    (chosen,) = table.index[table["selected of the solution"]]
    np.testing.assert_allclose(table.loc[chosen, fit.params.index].astype(float), fit.params)
    (star,) = [e for e in jp.plots.criterion(fit).axes[0].lines if e.get_marker() == "*"]
    assert star.get_xdata()[0] == pytest.approx(fit.params["selected"])


def test_monotonicity_shows_the_true_slope(frame):
    figure = jp.plots.monotonicity(MODELS["lp"].fit(panel_of(frame)))
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in figure.axes[0].lines]
    np.testing.assert_allclose(slopes, 1 / 1.2, atol=0.08)


def test_a_decomposition_has_a_panel_for_each_part(ols_fit):
    table = jp.decompose(ols_fit, "melitz-polanec")
    for result in (table, jp.decompose(ols_fit.bootstrap(20), "melitz-polanec")):
        axes = jp.plots.decomposition(result).axes
        assert [axis.get_title() for axis in axes] == list(table)
        np.testing.assert_allclose(axes[3].lines[-1].get_ydata(), table["entry"])
        assert bool(axes[3].collections) == (result is not table)
    with pytest.raises(jp.OptionError, match="no searched criterion"):
        jp.plots.criterion(ols_fit)
