"""What follows a fit, for groups and windows."""

import warnings

import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import MODELS, duplicate_firms, panel_of
from tests.support.sectors import SECTORS, sectors

OLS = MODELS["ols"]
MARKUPS = {"input": "l", "expenditure": "bill", "revenue": "revenue"}
GROWTH = ("foster-haltiwanger-krizan", "melitz-polanec")
ANALYSES = {
    "dispersion": jp.dispersion,
    "olley-pakes": jp.decompose,
    **{method: lambda fit, method=method: jp.decompose(fit, method) for method in GROWTH},
    "markups": lambda fit: jp.aggregate_markups(fit, **MARKUPS, quantity=True),
    "traits": lambda fit: jp.regress_productivity(fit, ["c", "w"], absorb="firm"),
    "markup traits": lambda fit: jp.regress_markups(fit, "c", **MARKUPS, time_effects=False),
}
every_analysis = pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)


@pytest.fixture
def frame():
    return sectors()


@pytest.mark.costly
@every_analysis
def test_a_group_has_the_figures_of_its_own_fit(analysis, frame):
    found = analysis(OLS.fit(panel_of(frame), by="sector"))
    assert list(found.index.unique(0)) == [*SECTORS, "all"]
    expected = analysis(OLS.fit(panel_of(frame.query("sector == 'b'"))))
    np.testing.assert_allclose(found.loc["b"][expected.keys()], expected, atol=1e-10)


@pytest.mark.costly
@every_analysis
def test_a_draw_is_the_analysis_of_the_drawn_firms_and_weights_are_copies(analysis, frame):
    counts = np.random.default_rng(0).multinomial(600, np.full(600, 1 / 600))
    options = {"by": "sector", "window": 3}
    expected = np.ravel(analysis(OLS.fit(panel_of(duplicate_firms(frame, counts)), **options)))
    boot = OLS.fit(panel_of(frame), **options).bootstrap(weights=[counts])
    np.testing.assert_allclose(analysis(boot).draws.iloc[0], expected, atol=1e-9)
    weighted = panel_of(frame.assign(weight=counts[frame["firm"]]))
    found = analysis(OLS.fit(weighted, **options, sampling_weights="weight"))
    np.testing.assert_allclose(np.ravel(found), expected, atol=1e-9)


@pytest.mark.costly
@pytest.mark.parametrize("name", ["dispersion", *GROWTH, "traits"])
def test_units_of_inputs_change_nothing_though_cells_differ_in_their_elasticities(name, frame):
    found, other = (
        ANALYSES[name](OLS.fit(panel_of(each), by="sector", window=3))
        for each in (frame, frame.assign(k=frame["k"] + 7, l=frame["l"] - 4))
    )
    np.testing.assert_allclose(found, other, atol=1e-9)


def test_the_figures_for_all_against_pandas(frame):
    fits = OLS.fit(panel_of(frame), by="sector")
    frame["markup"], frame["tfp"] = jp.markups(fits, **MARKUPS, quantity=True), fits.productivity()
    elasticity = frame["sector"].map(fits.params["l"])
    np.testing.assert_allclose(frame["markup"], elasticity * frame["revenue"] / frame["bill"])
    totals = frame.assign(both=frame["markup"] * frame["revenue"]).groupby("year").sum()
    found = ANALYSES["markups"](fits).loc["all", "by_revenue"]
    np.testing.assert_allclose(found[:-1], totals["both"] / totals["revenue"])

    within = frame[["tfp", "c"]] - frame.groupby(["sector", "year"])[["tfp", "c"]].transform("mean")
    np.testing.assert_allclose(
        jp.dispersion(fits).loc[("all", "all"), "sd"], within["tfp"].std(ddof=0)
    )
    slope = within["tfp"] @ within["c"] / (within["c"] @ within["c"])
    np.testing.assert_allclose(jp.regress_productivity(fits, "c")["all", "c"], slope)

    shares = frame.pivot_table("revenue", "year", "sector", "sum").pipe(
        lambda t: (t.T / t.sum(axis=1)).T
    )
    growth = jp.decompose(fits, "melitz-polanec")["growth"].unstack(0)
    expected = (growth[list(SECTORS)] * (shares + shares.shift()) / 2).dropna().sum(axis=1)
    np.testing.assert_allclose(growth["all"], expected)


@pytest.mark.parametrize("method", GROWTH)
def test_a_change_of_group_is_neither_entry_nor_exit(method, frame):
    frame = frame[frame["firm"] % 4 == 0].copy()  # a balanced panel
    frame.loc[(frame["firm"] < 60) & (frame["year"] > 2002), "sector"] = "b"
    parts = jp.decompose(OLS.fit(panel_of(frame), by="sector", window=3), method)
    assert (parts[["entry", "exit"]] == 0).all(axis=None)
    assert list(parts.index[parts["switching"] != 0]) == [(s, 2003) for s in ("a", "b", "all")]
    np.testing.assert_allclose(parts.iloc[:, 1:].sum(axis=1), parts["growth"], atol=1e-12)


def test_growth_needs_both_ends_in_one_window(frame):
    with pytest.raises(jp.OptionError, match="window of at least 5"):
        jp.decompose(OLS.fit(panel_of(frame), window=3), GROWTH[0], span=2)


@pytest.mark.filterwarnings("ignore::jaxprod.errors.DoubtWarning")
def test_a_thin_cell_costs_no_other_figure_its_draws(frame):
    frame.loc[frame["firm"] < 2, "sector"] = "thin"
    with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
        boot = OLS.fit(panel_of(frame), by="sector").bootstrap(60)
    with pytest.warns(jp.BootstrapWarning, match="from another of its draws"):
        spread = ANALYSES["markups"](boot)
    assert spread.draws["all"].notna().all(axis=None)
    assert 30 < spread.draws["thin", "all", "mean"].notna().sum() < 60
    assert spread.tidy().notna().all(axis=None)
    assert any("undefined in some draws" in note for note in spread.notes)


@pytest.mark.costly
def test_tables_and_plots(frame):
    frame["sector"] = frame["sector"].replace("a", "=<a>&_")
    fits = OLS.fit(panel_of(frame), by="sector")
    boot, table = fits.bootstrap(50), jp.table(fits, ["l"])
    mean = frame["sector"].map(fits.params["l"]).mean()
    assert table.cells.loc["mean of all", "l"] == f"{mean:.4f}"
    assert table.cells.loc["b", "firms"] == "200"
    assert jp.table(boot).std_errors.loc["l", "mean of all"] < boot.std_errors["l"].min()
    assert "=&lt;a&gt;&amp;_" in table.to_html()
    assert "=&lt;a&gt;&amp;_" in fits._repr_html_()
    assert r"\&\_" in table.to_latex()
    assert "\n'=<a>&_," in table.to_csv()

    points = jp.plots.elasticities(boot).axes[0].lines[0]
    np.testing.assert_allclose(points.get_xdata(), fits.params["l"])
    rolling = OLS.fit(panel_of(frame), by="sector", window=3)
    (axis,) = jp.plots.elasticities(rolling, groups=["b"]).axes
    np.testing.assert_allclose(
        axis.lines[1].get_xydata(), rolling.params.loc["b", "k"].reset_index()
    )
    assert len(jp.plots.productivity(rolling).axes[0].lines) == 4
    assert len(jp.plots.coefficients(boot).axes[0].get_yticks()) == 3
    assert len(jp.plots.draws(boot).axes[0].lines) == 3
    parts = jp.decompose(boot, GROWTH[1])
    for group in (None, "b"):
        line = jp.plots.decomposition(parts, group=group).axes[0].lines[-1]
        np.testing.assert_allclose(
            line.get_ydata(), parts.params[group or "all"].xs("growth", level=-1)
        )
