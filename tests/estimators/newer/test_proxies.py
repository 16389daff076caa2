"""Proxies that fail, firm effects, treatments and unobserved input prices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from benchmarks import refits
from tests.support.newer import MODELS, economy, fitted, panel_of

slow = pytest.mark.slow
ACF = jp.ACF(output="y", free="l", state="k", proxy="m")
TREATED, PRICES = MODELS["ACF, treatment"], MODELS["ACF, input prices"]
AMOUNTS = {"firm": "owner", "input": "l", "expenditure": "wage_bill", "revenue": "revenue"}


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize(
    ("name", "naive"),
    [
        ("ACF, treatment", ACF),
        ("ACF, firm effects", ACF),
        ("ACF, input prices", ACF),
        (
            "DoraszelskiLi",
            jp.ACF(output="y", flexible="v", state="k", proxy="v", conditioning="pv"),
        ),
        ("DoraszelskiLi, special", MODELS["DoraszelskiLi"]),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_method_without_it_is_biased_there(name, naive):
    design = economy(name, firms=1000)
    assert (naive.fit(design.sample()).params - pd.Series(design.truth)).abs().max() > 0.05


@slow
def test_the_orthogonal_moment_is_the_plain_one():
    panel, at = fitted("DoraszelskiLi").panel, np.array([0.6, 0.35, 0.5, 0.1, -0.05])
    equation = refits.orthogonal_moment(refits.columns_of(panel))
    plain = refits.moments(equation, at).mean(axis=0) / 7 / equation[1].std(axis=(0, 1))
    np.testing.assert_allclose(MODELS["DoraszelskiLi"].bind(panel).moments(at), plain, rtol=1e-4)


@slow
def test_the_orthogonal_moment_is_doubtful_where_demand_moves_productivity():
    with pytest.warns(jp.JaxprodWarning):
        fit = MODELS["DoraszelskiLi"].fit(economy("DoraszelskiLi, special").sample())
    assert "implausible" in fit.doubts


@slow
def test_the_control_function_gives_markups_and_no_productivity():
    fit = fitted("DoraszelskiLi, special")
    markups = jp.markups(fit, input="v", expenditure="cost", revenue="revenue", quantity=True)
    assert markups.median() == pytest.approx(np.exp(0.25), rel=0.08)
    with pytest.raises(jp.OptionError, match="neither is productivity"):
        fit.productivity()
    wider = replace(fit.model, instrument_degree=2).fit(fit.panel)
    assert wider.params["v"] == pytest.approx(fit.params["v"], abs=0.01)
    assert wider.tests.loc["hansen", "df"] == 6


@slow
def test_firm_effects_say_when_their_instruments_are_weak():
    assert fitted("ACF, firm effects").statistics["cragg_donald"] > 3
    with pytest.warns(jp.JaxprodWarning):
        fit = MODELS["ACF, firm effects"].fit(economy("ACF, firm effects", rho=0.88).sample())
    assert "weak instruments" in fit.doubts


@slow
@pytest.mark.filterwarnings("ignore:Lagged levels are weak")  # as they are for its curvature
def test_firm_effects_with_a_cubic_law():
    linear = fitted("ACF, firm effects")
    cubic = replace(linear.model, markov_degree=3).fit(linear.panel)
    assert ((cubic.params - linear.params).abs() < linear.std_errors)[["l", "k"]].all()


@slow
def test_effects_are_those_of_simulated_paths_under_a_curved_law_and_skewed_shocks():
    rng, firms = np.random.default_rng(0), 500
    omega, treated = np.zeros((2, firms, 8))
    omega[:, 0] = rng.normal(0, 0.3, firms)
    for t in range(1, 8):
        treated[:, t] = treated[:, t - 1] + (rng.random(firms) < 0.15) > 0
        law = 0.7 * omega[:, t - 1] - 0.25 * omega[:, t - 1] ** 2
        omega[:, t] = law + 0.3 * treated[:, t] + 0.15 * (rng.gamma(4, 0.5, firms) - 2)
    frame = economy("ACF, treatment").sample().frame.assign(treated=treated.ravel())
    frame["y"] = frame["m"] = 0.6 * frame["l"] + 0.3 * frame["k"] + omega.ravel()
    fit = TREATED.fit(panel_of(frame.assign(m=frame["m"] - frame["k"])))
    implied = fit.productivity(residual=False).to_numpy().reshape(firms, 8)
    simulated = refits.simulated_effects(implied, treated > 0, 4, 4000)
    np.testing.assert_allclose(fit.treatment_effects(), simulated, atol=1.5e-3)
    assert fit.treatment_effects().index.tolist() == [0, 1, 2, 3]


@slow
def test_effects_allow_for_a_shifted_proxy_and_for_shocks_to_every_firm():
    design = economy("ACF, treatment", proxy_shift=0.4)
    frame = design.sample().frame
    frame = frame.assign(y=frame["y"] + np.sin(frame["time"]), m=frame["m"] + np.sin(frame["time"]))
    fit = replace(TREATED, time_effects=True).fit(panel_of(frame))
    assert ((fit.params - pd.Series(design.truth)).abs() / fit.std_errors).max() < 3


@slow
def test_effects_are_plotted_with_their_intervals():
    fit = fitted("ACF, treatment")
    (axis,) = jp.plots.event_study(fit).axes
    np.testing.assert_allclose(axis.lines[-1].get_ydata(), [0, *fit.treatment_effects()])
    assert "means over" in fit.summary()


@pytest.mark.costly
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: 2 * f["treated"], "must be 0 or 1, unlike 'treated' in rows"),
        (lambda f: f["treated"] * (f["time"] != 5), "returns to 0 in rows"),
        (lambda f: f["treated"] * (f["time"] > 4), r"for 4 periods after .*horizons=3"),
        (lambda f: f["firm"] % 2, "Too few firms are seen before"),
    ],
)
def test_a_treatment_that_is_no_lasting_switch_is_refused(change, message):
    with pytest.raises(jp.DataError, match=message):
        TREATED.fit(panel_of(economy("ACF, treatment").sample().frame.assign(treated=change)))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (TREATED, {"firm_effects": True}, "Use one of"),
        (TREATED, {"survival": True}, "polynomial law in one lag"),
        (TREATED, {"controls": "treated"}, "cannot be an input, a control"),
        (ACF, {"horizons": 2}, "setting of treatment"),
        (ACF, {"first_stage": "leontief", "conditioning": "w"}, "fixed proportion"),
        (MODELS["DoraszelskiLi"], {"special_instrument": "v"}, "cannot be output, an input"),
        (MODELS["DoraszelskiLi"], {"instrument_degree": 2}, "for a special_instrument"),
    ],
)
def test_options_that_do_not_go_together_are_refused(model, options, message):
    with pytest.raises(jp.OptionError, match=message):
        replace(model, **options)


def lines(**options):
    return economy("ACF, input prices", firms=300, products=3, noise_sd=0, **options).sample()


@slow
def test_products_get_their_shares_markups_and_marginal_costs():
    fit, products = fitted("ACF, input prices"), lines()
    frame = products.frame.sample(frac=1, random_state=0)
    table = jp.product_markups(fit, panel_of(frame), **AMOUNTS)
    assert table.index.equals(frame.index)
    np.testing.assert_allclose(table["share"].groupby([frame["owner"], frame["time"]]).sum(), 1)
    for name in ("share", "markup"):
        assert np.log(table[name] / frame[name]).abs().median() < 0.06
    np.testing.assert_allclose(table["markup"] * table["marginal_cost"], np.exp(frame["p"]))

    with pytest.warns(jp.DataWarning, match="3 rows have no share"):
        jp.product_markups(
            fit, panel_of(frame.assign(y=frame["y"].mask(frame.index == 0))), **AMOUNTS
        )
    with pytest.raises(jp.DataError, match="'l' must be the whole firm's"):
        jp.product_markups(fit, panel_of(frame.assign(l=frame["l"] + frame["share"])), **AMOUNTS)


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_each_product_has_its_own_industrys_translog():
    frame = economy("ACF, input prices", firms=1000, premium=0).sample().frame
    frame["industry"] = np.where(frame["firm"] % 2, "food", "wood")
    model = replace(ACF, technology="translog", degree=2, markov_degree=1)
    fits, rows = model.fit(panel_of(frame), by="industry"), lines(premium=0).frame
    rows["industry"] = np.where(rows["firm"] % 3, "food", "wood")
    table = jp.product_markups(fits, panel_of(rows), **AMOUNTS).dropna()
    assert len(table) > 0.9 * len(rows)
    used = rows.loc[table.index].assign(**{n: rows[n] + np.log(table["share"]) for n in "lk"})
    for industry, own in used.groupby("industry"):
        found = fits[industry].predict(panel_of(own))[["productivity", "l"]]
        np.testing.assert_allclose(found, table.loc[own.index, ["productivity", "elasticity"]])


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize("by", [None, "industry"])
def test_a_draw_of_the_products_is_their_table_under_a_fit_of_the_drawn_firms(by):
    frame = economy("ACF, input prices", firms=1000, premium=0).sample().frame
    frame["industry"] = np.where(frame["firm"] % 2, "food", "wood")
    rows = lines(premium=0).frame.sample(frac=1, random_state=0)
    products = panel_of(rows.assign(industry=np.where(rows["firm"] % 3, "food", "wood")))
    model = replace(ACF, technology="translog", degree=2, markov_degree=1)
    weights = np.ones((2, 1000))
    weights[1, :60] = 0
    boot = model.fit(panel_of(frame), by=by).bootstrap(weights=weights)
    fits = [model.fit(panel_of(each), by=by) for each in (frame, frame[frame["firm"] >= 60])]
    for column in (None, "share"):
        drawn = jp.product_markups(boot, products, **AMOUNTS, column=column).draws
        whole, part = (
            jp.product_markups(fit, products, **AMOUNTS, column=column or "markup") for fit in fits
        )
        assert drawn.columns.sort_values().equals(whole.dropna().index.sort_values())
        assert (part / whole - 1).abs().median() > 1e-4
        np.testing.assert_allclose(drawn, [e[drawn.columns] for e in (whole, part)], rtol=1e-5)


@slow
def test_the_intervals_of_products_markups_hold_the_truth():
    products, boot = lines(), fitted("ACF, input prices").bootstrap(40)
    table = jp.product_markups(boot, products, **AMOUNTS).tidy()
    errors = (table["estimate"] - products.frame["markup"]).abs() / table["std_error"]
    assert 0.05 < errors.median() < 2.5


@slow
def test_input_prices_with_a_translog_and_a_correction_for_leaving():
    frame = economy("ACF, input prices", firms=1000).sample().frame
    stays = (frame["omega"].groupby(frame["firm"]).shift() > -0.6) | (frame["time"] == 0)
    options = {"technology": "translog", "survival": True, "degree": 2, "markov_degree": 1}
    fit = replace(PRICES, **options).fit(panel_of(frame[stays.groupby(frame["firm"]).cummin()]))
    found = fit.params[["l", "k", "input price: p", "l*k"]]
    assert found.tolist() == pytest.approx([0.6, 0.3, 0.6, 0], abs=0.12)


@slow
def test_a_leontief_needs_no_first_stage():
    panel = jp.dgp.PermanentEffects(effect_sd=0).sample()
    fit, c = replace(ACF, first_stage="leontief").fit(panel), refits.columns_of(panel)

    def errors(b):
        omega = c["m"] - b[0] * c["l"] - b[1] * c["k"]
        return refits.innovation(omega[:, 1:], omega[:, :-1])

    plain = refits.gmm((errors, np.dstack([c["l"][:, :-1], c["k"][:, 1:]])), [0.6, 0.3])
    np.testing.assert_allclose(fit.params, plain, atol=1e-6)
    np.testing.assert_allclose(fit.params, [0.6, 0.3], atol=0.03)


@slow
@pytest.mark.parametrize("effects", [{"time_effects": True}, {"absorb": "time"}], ids=str)
def test_a_leontiefs_effects_take_out_inflation(effects):
    frame = jp.dgp.PermanentEffects(effect_sd=0).sample().frame
    index, model = np.sin(2.0 * frame["time"]), replace(ACF, first_stage="leontief", **effects)
    inflated = frame.assign(y=frame["y"] + index, m=frame["m"] + index)
    real, nominal = (model.fit(panel_of(each)).params for each in (frame, inflated))
    np.testing.assert_allclose(nominal, real, atol=1e-8)


@slow
@pytest.mark.parametrize(
    ("name", "use", "message"),
    [
        ("ACF, treatment", jp.dgp.calibrate, "it has treatment"),
        ("ACF, firm effects", jp.dgp.calibrate, "firm effects are differenced away"),
        ("ACF, input prices", jp.dgp.calibrate, "inputs are quantities"),
        ("ACF, input prices", jp.CostFunction, "inputs are spending"),
    ],
)
def test_what_assumes_the_plain_model_refuses_a_variant(name, use, message):
    with pytest.raises(jp.OptionError, match=message):
        use(fitted(name))


@slow
def test_one_step_with_acfs_timing():
    panel = jp.dgp.PermanentEffects(effect_sd=0).sample()
    model = jp.Wooldridge(output="y", free="l", state="k", proxy="m", degree=1)
    fit, c = replace(model, acf=True).fit(panel), refits.columns_of(panel)
    assert ((fit.params - [0.6, 0.3]).abs() < 2.5 * fit.std_errors).all()
    phi = c["y"] - refits.residual(c["y"], refits.polynomial([c[n] for n in "lkm"], 1))

    def errors(b):
        inputs = b[0] * c["l"] + b[1] * c["k"]
        return (c["y"] - inputs)[:, 1:] - b[2] * (phi - inputs)[:, :-1]

    instruments = np.dstack([c["k"][:, 1:], *(c[name][:, :-1] for name in "lkm")])
    plain = refits.gmm((errors, instruments), [0.6, 0.3, 0.6])[:2]
    assert ((fit.params - plain).abs() < 0.3 * fit.std_errors).all()
