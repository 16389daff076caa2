"""Each part against a plain implementation, and every pair of parts together."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import panel_of, simulate
from tests.support.plain_parts import PlainProxy
from tests.support.proxy_parts import BASE, PARTS, bent, model_of, panel

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")


@pytest.mark.slow_cases("survival+shifters+time")
@pytest.mark.costly
@pytest.mark.parametrize(
    "names",
    [
        ("translog", "controls"),
        ("survival", "shifters", "time"),
        *(
            pytest.param(names, marks=slow)
            for names in [
                ("own", "exit", "spline"),
                ("kernel", "controls", "time", "recursive"),
                ("local", "interactions", "time", "share", "joint"),
                ("lags", "conditioning", "proxies", "gross"),
                ("instruments", "survival"),
                ("cue",),
                ("distance",),
            ]
        ),
    ],
    ids="+".join,
)
def test_against_the_plain_implementation(names):
    fit = model_of(*names).fit(panel(120))
    plain, solved = PlainProxy(panel(120), fit.model), list(fit.model._coefficient_names)
    early, coefficients, hansen = plain.solve(fit.params[solved].round(3).to_numpy())
    np.testing.assert_allclose(fit.params[list(plain.early)], early, atol=1e-7)
    # Minimum distance has estimated instruments. How they are scaled moves its weights a little.
    tolerance = 5e-4 if "distance" in names else 2e-5
    np.testing.assert_allclose(fit.params[solved], coefficients, atol=tolerance)
    assert fit.sample["remaining"].iloc[-1] == plain.rows.shape[1]
    if hansen is not None:
        assert fit.tests.loc["hansen", "statistic"] == pytest.approx(hansen, rel=50 * tolerance)


@slow
def test_linear_conditioning_is_in_the_first_stage_and_the_probit_of_the_plain_implementation():
    model = replace(model_of("survival", "controls"), linear_conditioning=["e", "w"])
    fit, plain = model.fit(panel(120)), PlainProxy(panel(120), model)
    assert list(fit.params.index) == ["l", "k", "c"]
    early, coefficients, _ = plain.solve(fit.params[["k", "c"]].round(3).to_numpy())
    np.testing.assert_allclose(fit.params, [*early, *coefficients], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("role", ["conditioning", "linear_conditioning"])
def test_a_price_that_moves_the_proxy_belongs_in_the_control_function(role):
    frame = simulate(1000)
    frame["w"] = 0.3 * frame["k"] + 0.8 * frame["omega"] - frame["l"]
    frame["m"] -= frame["w"]  # so at a given proxy, labour says something of productivity
    frame["l"] += np.random.default_rng(0).normal(0, 0.2, len(frame))
    frame["y"] = 0.6 * frame["l"] + 0.3 * frame["k"] + frame["omega"] + frame["noise"]
    model = jp.LevinsohnPetrin(**BASE)
    assert abs(model.fit(panel_of(frame)).params["l"] - 0.6) > 0.1
    fit = replace(model, **{role: "w"}).fit(panel_of(frame))
    assert fit.params.tolist() == pytest.approx([0.6, 0.3], abs=0.04)


@slow
def test_a_sector_may_shift_output_and_have_its_own_investment_rule():
    frame = jp.dgp.OlleyPakes(firms=2000).sample().frame
    sector = frame["firm"] % 2
    investment = np.where(sector, 2 * frame["i"] - frame["k"] + 1, frame["i"])
    frame = frame.assign(s=sector, y=frame["y"] + 0.5 * sector, i=investment)
    model = jp.OlleyPakes(output="y", free="l", state="k", proxy="i", controls="s")
    sectors = jp.Panel(frame, firm="firm", time="time")
    assert model.fit(sectors).params["l"] > 0.64
    fit = replace(model, conditioning="s").fit(sectors)
    assert fit.params[["l", "s"]].tolist() == pytest.approx([0.6, 0.5], abs=0.04)


def compatible_pairs():
    pairs = []
    for pair in combinations(PARTS, 2):
        with suppress(KeyError, jp.OptionError):
            model_of(*pair)
            pairs.append(pair)
    return pairs


def test_the_pairs_that_are_refused_say_why():
    refused = {}
    for pair in sorted(set(combinations(PARTS, 2)) - set(compatible_pairs())):
        try:
            model_of(*pair)
        except KeyError:
            continue
        except jp.OptionError as error:
            refused[pair] = str(error)
    expected = {
        **{
            (a, b): "no option 'second_stage'"
            for a in ("translog", "own")
            for b in ("joint", "recursive", "distance")
        },
        **{(a, "share"): "only with a Cobb-Douglas" for a in ("translog", "own")},
        **{(a, "local"): "one lag alone" for a in ("survival", "exit", "shifters", "lags")},
        **{(a, "distance"): "in two steps" for a in ("local", "cue")},
    }
    assert refused.keys() == expected.keys()
    assert all(expected[pair] in refused[pair] for pair in expected)


def covering_models():
    """A few sets of parts among which every compatible pair occurs."""
    uncovered, sets = compatible_pairs(), []
    while uncovered:
        chosen = list(uncovered[0])

        def gain(name, chosen=chosen, uncovered=uncovered):
            return sum((name, each) in uncovered or (each, name) in uncovered for each in chosen)

        others = [name for name in PARTS if name not in chosen]
        while others and gain(best := max(others, key=gain)):
            others.remove(best)
            with suppress(KeyError, jp.OptionError):
                model_of(*chosen, best)
                chosen.append(best)
        uncovered = [pair for pair in uncovered if not set(pair) <= set(chosen)]
        sets.append(tuple(chosen))
    return sets


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize(
    "names",
    [pytest.param(e, marks=pytest.mark.further if len(e) > 6 else ()) for e in covering_models()],
    ids="+".join,
)
def test_every_other_pair_runs_and_bootstraps(names):
    fit = model_of(*names).fit(panel(400))
    assert fit.status in ("converged", "no_root")
    assert (fit.std_errors > 0).all()
    # Weights of one give the estimate back, recentred or not. Others move it. So many parts at
    # once identify little, and only weights near one are sure to keep a solution nearby.
    weights = np.vstack([np.ones(400), np.random.default_rng(0).normal(1, 0.01, 400)])
    same, moved = fit.bootstrap(weights=weights, batch_size=1).draws.to_numpy()
    np.testing.assert_allclose(same, fit.params, atol=1e-5)
    assert (np.abs(moved - fit.params) > 0).all()


@pytest.mark.costly
def test_a_translogs_parameters_are_mean_elasticities_and_curvatures():
    fit, frame = model_of("translog", "controls").fit(panel(120)), panel(120).frame
    p, (labour, capital) = fit.params, (frame[["l", "k"]] - frame[["l", "k"]].mean()).to_numpy().T
    assert p.index.tolist() == ["l", "k", "c", "l^2", "l*k", "k^2"]
    expected = p["l"] + 2 * p["l^2"] * labour + p["l*k"] * capital
    np.testing.assert_allclose(fit.elasticities()["l"], expected, atol=1e-10)
    inputs = p["l"] * labour + p["k"] * capital + p["c"] * frame["c"]
    curved = p["l^2"] * labour**2 + p["l*k"] * labour * capital + p["k^2"] * capital**2
    assert (frame["y"] - inputs - curved - fit.productivity()).std() < 1e-10
    assert (fit.productivity() - fit.productivity(False)).corr(frame["noise"]) > 0.95


@pytest.mark.costly
def test_marginal_effects_are_the_law_of_motions_slopes(tmp_path):
    fit = model_of("survival", "shifters", "time").fit(panel(120))
    plain = PlainProxy(panel(120), fit.model)
    stage = plain.stage(np.ones(120))
    target, variables = stage.parts(fit.params[["k"]].to_numpy())
    lag, treated, chance = variables.T

    def terms(lag, treated):
        columns = [
            lag,
            treated,
            chance,
            lag**2,
            lag * treated,
            lag * chance,
            treated * chance,
            chance**2,
        ]
        return np.column_stack([*columns, plain.dummies[plain.rows[0]]])

    slopes = np.linalg.lstsq(terms(lag, treated), target)[0]
    switch = terms(lag, 0 * lag + treated.max()) - terms(lag, 0 * lag + treated.min())
    change = (terms(lag + 1e-6, treated) - terms(lag - 1e-6, treated)) / 2e-6
    effects = fit.marginal_effects()
    assert effects.columns.tolist() == ["L.productivity", "d"]
    np.testing.assert_allclose(effects.dropna(), np.c_[change @ slopes, switch @ slopes], atol=1e-5)
    assert fit.params["effect: d"] == pytest.approx(effects["d"].mean())
    assert fit.tests.loc["shifters", "df"] == 3

    fit.save(tmp_path / "fit.npz")
    loaded = jp.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.marginal_effects(), effects)
    pd.testing.assert_series_equal(loaded.productivity(), fit.productivity())


@slow
def test_unrestricted_gross_output_has_a_note():
    fit = model_of("gross").fit(panel(120))
    assert any("persistent differences in its price" in note for note in fit.notes)
    assert fit.elasticities().columns.tolist() == ["l", "e", "k"]


@slow
def test_a_start_and_bounds_steer_the_solver_on_the_rows():
    options = BASE | {"shifters": "d", "start": [0.1], "bounds": (0, 0.15)}
    with pytest.warns(jp.BoundWarning, match="'k'"):
        fit = jp.LevinsohnPetrin(**options).fit(panel(120))
    assert (fit.params["k"], fit.status) == (pytest.approx(0.15), "at_bound")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda f: f[f["firm"] % 4 < 3],
            {"survival": True},
            "No usable row before the last period",
        ),
        (lambda f: f.assign(leaves=f["leaves"] * 2), {"exit": "leaves"}, "neither 0 nor 1 in rows"),
        (
            lambda f: f.assign(leaves=f["year"] == 2001),
            {"exit": "leaves"},
            "before the firm's last",
        ),
        (lambda f: f.assign(s=0.3), PARTS["share"], r'write "log\(s\)"'),
    ],
)
def test_data_that_a_part_cannot_use_are_refused(change, options, message):
    with pytest.raises(jp.DataError, match=message):
        jp.OlleyPakes(**BASE | options).fit(panel_of(change(panel(120).frame)))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (jp.OlleyPakes, PARTS["translog"], "must be Cobb-Douglas. Use ACF"),
        (jp.ACF, {"technology": "ces"}, "technology must be one of"),
        (jp.ACF, {"technology": bent}, "needs coefficients"),
        (jp.ACF, {"coefficients": {"a": 1}}, "a technology of your own"),
        (jp.ACF, PARTS["own"] | {"coefficients": [1, 2]}, "maps names to values"),
        (jp.ACF, {"knots": 5}, 'first_stage="spline"'),
        (jp.ACF, {"first_stage": "kernel"}, "degree is a setting of a polynomial"),
        (jp.ACF, {"weighting": "cue"}, "a setting of instruments"),
        (jp.ACF, {"log_share": "s"}, "one variable for each of flexible"),
        (jp.ACF, {"flexible": "l"}, "List it once"),
        (jp.ACF, {"conditioning": "k"}, "other than output, the inputs"),
        (jp.ACF, {"shifters": list("abcdefgh"), "markov_degree": 3}, "more than 120 terms"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(method, options, message):
    with pytest.raises(jp.OptionError, match=message):
        method(**BASE | options)
