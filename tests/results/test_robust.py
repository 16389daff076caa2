"""The S test, and the sets that invert it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

import jaxprod as jp
from benchmarks.robust import TRUTH, kept
from jaxprod.engine import robust_sets
from tests.support.economy import (
    ALIKE,
    ALL_MODELS,
    MODELS,
    OWN_ECONOMIES,
    ROLES,
    frame_for,
    panel_of,
    simulate,
)
from tests.support.plain_moments import moments_and_variance

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning"),
    pytest.mark.filterwarnings("ignore:.*did not converge"),
]

ACF = MODELS["acf"]
STRONG = jp.dgp.LabourFrictions(firms=400, periods=8, rho=0.3, wage_rho=0.7)
# The two roots nearly merge.
MERGING = replace(STRONG, unseen=0.5)
# Productivity and the wage are equally persistent, so a whole line of values fits.
UNIDENTIFIED = replace(STRONG, rho=0.7)


def holds(pieces, value, slack=0.0):
    return any(low - slack <= value <= high + slack for low, high in pieces)


def test_the_statistic_is_that_of_a_plain_implementation():
    frame, values = simulate(60), {"l": 0.45, "k": 0.4}
    test = ACF.fit(panel_of(frame)).robust_test(values)
    moments, variance = moments_and_variance(frame, ACF, np.array([0.45, 0.4]))
    plain = moments[:2] @ np.linalg.solve(variance[:2, :2], moments[:2]) * (60 - 2) / 60
    assert test.to_dict() == pytest.approx(
        {"statistic": plain, "df": 2, "pvalue": np.exp(-plain / 2)}, rel=1e-4
    )


@pytest.mark.costly
def test_a_coefficient_without_a_value_is_chosen_to_make_it_smallest():
    fit = ACF.fit(STRONG.sample())

    def joint(k):
        return fit.robust_test({"l": 0.5, "k": k})["statistic"]

    lowest = minimize_scalar(joint, bounds=(0.2, 0.6), options={"xatol": 1e-4}).fun
    assert fit.robust_test({"l": 0.5})[["statistic", "df"]].tolist() == pytest.approx(
        [lowest, 1], rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_a_strong_design_has_a_piece_around_each_root_that_ends_at_the_critical_value(level):
    fit = ACF.fit(STRONG.sample())
    sets = fit.robust_conf_int(level)
    for name, row in sets.iterrows():
        assert (row["lower"], row["upper"]) == (row["pieces"][0][0], row["pieces"][-1][1])
        assert f"in {len(row['pieces'])} pieces" in row["kind"]
        assert all(holds(row["pieces"], value) for value in fit.solutions[name][:2])
        for end in np.ravel(row["pieces"]):
            if abs(end) < 5:
                statistic = fit.robust_test({name: end})["statistic"]
                assert statistic == pytest.approx(chdtri(2, 1 - level), rel=0.01)
    assert not holds(sets["pieces"]["l"], 0.8)
    assert not any("robust_conf_int" in note for note in fit.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "seed"),
    [
        (MERGING, 0),
        (UNIDENTIFIED, 0),
        *(
            (replace(design, firms=firms), seed)
            for design in (STRONG, MERGING, UNIDENTIFIED)
            for firms, seed in ((60, 1), (60, 2), (60, 3), (400, 4))
        ),
    ],
)
def test_the_sets_hold_every_point_of_a_grid_that_the_test_accepts(design, seed):
    fit = ACF.fit(design.sample(seed))
    sets, statistic = fit.robust_conf_int(), fit._robust().statistic
    axis = np.tan(np.linspace(-1.55, 1.55, 45))
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    values, params = statistic.at(points - statistic.point)
    accepted = params[values < 0.99 * chdtri(2, 0.05)]
    assert len(accepted)
    for column, pieces in enumerate(sets["pieces"]):
        assert [value for value in accepted[:, column] if not holds(pieces, value)] == []


@pytest.mark.costly
def test_a_line_of_roots_gives_an_unbounded_set():
    fit = ACF.fit(UNIDENTIFIED.sample())
    row = fit.robust_conf_int().loc["l"]
    assert (row["lower"], row["upper"]) == (-np.inf, np.inf)
    assert row["kind"].startswith("unbounded")
    assert fit.robust_test({"l": 1000})["statistic"] < chdtri(2, 0.05)


@pytest.mark.slow
def test_an_end_that_cannot_be_settled_is_infinite_and_warned_of(monkeypatch):
    monkeypatch.setattr(robust_sets, "_MOST_STEPS", 1)
    with pytest.warns(jp.ConvergenceWarning, match="gives it as infinite"):
        sets = ACF.fit(STRONG.sample()).robust_conf_int()
    assert np.isinf(sets[["lower", "upper"]]).any(axis=1).all()


@pytest.mark.slow
def test_an_invalid_instrument_gives_an_empty_set():
    model = replace(ACF, instruments="l")
    with pytest.warns(jp.InstrumentWarning):
        sets = model.fit(STRONG.sample()).robust_conf_int()
    assert sets["kind"].tolist() == ["empty"] * 2
    assert sets[["lower", "upper"]].isna().all(axis=None)


@pytest.mark.slow
def test_the_summary_points_to_the_sets_where_the_test_disagrees_with_the_wald_interval():
    pointed = []
    for panel in (STRONG.sample(1), *map(MERGING.sample, range(8))):
        fit = ACF.fit(panel)
        if fit.converged:
            ends = fit.conf_int(method="wald").stack().items()
            ratios = [
                fit.robust_test({name: end})["statistic"] / 1.96**2 for (name, _), end in ends
            ]
            pointed.append(any("may mislead" in note for note in fit.notes))
            disagrees = np.abs(np.log(ratios)).max() > 2 * np.log(1.5)
            assert pointed[-1] == (disagrees or bool(fit.doubts))  # such as a rival root
    assert set(pointed) == {True, False}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"labour": 1}, "no parameter 'labour'"),
        ({}, "must map"),
        ([0.6, 0.3], "must map"),
        ({"l": np.nan}, "number"),
    ],
)
def test_bad_values_are_refused(acf_fit, values, message):
    with pytest.raises(jp.OptionError, match=message):
        acf_fit.robust_test(values)


@pytest.mark.parametrize("name", ["ols", "lp"])
def test_a_method_without_a_root_has_none(frame, name):
    with pytest.raises(jp.OptionError, match="has no robust test"):
        MODELS[name].fit(panel_of(frame)).robust_conf_int()


@pytest.mark.slow
def test_the_plot_shades_the_set_and_marks_the_solutions():
    fit = ACF.fit(STRONG.sample())
    axis = jp.plots.robust_set(fit).axes[0]
    (shaded,) = axis.collections[0].get_paths()
    marked = [line.get_xydata()[0] for line in axis.lines if len(line.get_xydata()) == 1]
    np.testing.assert_allclose(marked[:2], fit.solutions[["l", "k"]][:2])
    assert shaded.contains_points([*marked[:2], (0.8, 0.2)]).tolist() == [True, True, False]
    assert "goes on" in jp.plots.robust_set(fit, reach=0.1).axes[0].get_title()
    with pytest.raises(jp.OptionError, match="two coefficients"):
        jp.plots.robust_set(fit, "l")


_GROSS = {"output": "y", "flexible": "m", "log_share": "log_share"}
_PLAIN = replace(STRONG, firms=250, rho=0.7, wage_rho=0.3)
OTHERS = {
    "translog": (ALL_MODELS["translog"], _PLAIN, TRUTH),
    "quasi": (jp.QuasiDifferencedGMM(**ROLES, collapse=True, lags=[2, 3]), _PLAIN, TRUTH),
    "wooldridge": (
        jp.Wooldridge(**ROLES, proxy="m", degree=1),
        jp.dgp.ACF2015(firms=250, periods=6, design=2),
        None,
    ),
    "gnr": (
        jp.GNR(**_GROSS, state=["l", "k"], technology="cobb-douglas", markov_degree=1),
        jp.dgp.GrossOutput(firms=250, periods=6),
        None,
    ),
    **{
        name: (ALL_MODELS[name], OWN_ECONOMIES[name], None) for name in ("cost-share", "ces-levels")
    },
    # With the polynomial set, each test takes a minute.
    **{
        name: (replace(ALL_MODELS[name], instrument_set="linear"), OWN_ECONOMIES[name], None)
        for name in ("dj", "knowledge")
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.further_cases(*ALIKE, "translog")
def test_every_estimator_with_a_moment_condition_has_the_right_size(name):
    model, design, truth = OTHERS[name]
    truth = truth or {
        each: design.truth[each] for each in model._jointly_tested[-2:] if each != "gamma"
    }
    first = next(iter(truth))
    assert kept(model, design, [truth], 50)["S"][0] >= 86  # three standard errors below 95
    panels = 40 if name == "knowledge" else 10  # its power is only about 40%
    assert kept(model, design, [truth | {first: truth[first] - 0.4}], panels)["S"][0] <= 70


@pytest.mark.slow
@pytest.mark.parametrize("name", ["acf-shifted", "wooldridge", "gnr", "cost-share", "ces-levels"])
def test_other_estimators_sets_hold_their_estimates_in_a_bounded_piece(name):
    fit = ALL_MODELS[name].fit(panel_of(frame_for(name)))
    sets = fit.robust_conf_int()
    assert set(sets.index) >= set(fit.model._jointly_tested)
    for each in fit.model._jointly_tested:
        low, high = next(one for one in sets["pieces"][each] if holds([one], fit.params[each]))
        wald = fit.conf_int().loc[each]
        assert 0.9 < (high - low) / (wald["upper"] - wald["lower"]) < 3
    assert not fit.solutions["sign_z"][0] < 0
