"""Economies that are calibrated to a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.dgp.calibration.dynamics import fit_dynamics
from tests.support.economy import ALIKE, MODELS, ROLES
from tests.support.reference import reference_file

ACF = MODELS["acf"]
KNOWN = jp.dgp.LabourFrictions(firms=400, periods=8, rho=0.7, wage_rho=0.3)
GROSS = jp.dgp.GrossOutput(firms=500, periods=8, price_sd=0.2)
SHARE = {"output": "y", "flexible": "m", "log_share": "log_share"}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def known_fit():
    return ACF.fit(KNOWN.sample())


@pytest.fixture(scope="module")
def design(known_fit):
    return jp.dgp.calibrate(known_fit)


def panel_of(frame):
    return jp.Panel(frame, firm="firm", time="time")


def lagged(frame, columns):
    return frame.groupby("firm")[columns].shift()


def residual(frame, of, on):
    rows = frame[[of, *on]].dropna()
    regressors = np.column_stack([np.ones(len(rows)), rows[on]])
    return rows[of] - regressors @ np.linalg.lstsq(regressors, rows[of])[0]


def var_sample(transition, shocks, firms=20_000, periods=8):
    rng, state, path = np.random.default_rng(0), np.zeros((firms, len(transition))), []
    for _ in range(60 + periods):
        state = state @ transition.T + rng.normal(size=state.shape) @ shocks.T
        path.append(state)
    rows = np.arange(firms * periods)
    values = np.stack(path[-periods:], axis=1).reshape(len(rows), -1)
    return values, *np.divmod(rows, periods)


@pytest.mark.parametrize("admixture", ["nothing", "noise", "firm effects"])
def test_the_dynamics_are_recovered_from_under_noise_or_firm_effects(admixture):
    transition = np.array([[0.7, 0, 0], [0.3, 0.8, 0.05], [0.4, 0.2, 0.3]])
    shocks = np.array([[0.2, 0, 0], [0, 0.25, 0], [0.3, 0.1, 0.2]])
    values, firm, period = var_sample(transition, shocks)
    rng = np.random.default_rng(1)
    noise, effects = 0.2 * (admixture == "noise"), np.array([0.2, 0.3, -0.1])
    effects *= admixture == "firm effects"
    values[:, 0] += noise * rng.normal(size=len(values))
    permanent = np.column_stack([[0, 0.6, 0.4] * np.array(not effects.any()), effects])
    values += (rng.normal(size=(firm.max() + 1, 2)) @ permanent.T)[firm]

    found = fit_dynamics(values, firm, period, 1, admixture, 0.7 if effects.any() else None)
    np.testing.assert_allclose(found.transition, transition, atol=0.03)
    np.testing.assert_allclose(found.shocks @ found.shocks.T, shocks @ shocks.T, atol=0.004)
    np.testing.assert_allclose(found.effects @ found.effects.T, permanent @ permanent.T, atol=0.03)
    assert found.noise_variance == pytest.approx(noise**2, abs=0.003)


def test_the_truth_is_the_fit_and_the_moments_are_the_datas(known_fit, design):
    assert {name: design.truth[name] for name in "lk"} == known_fit.params.to_dict()
    assert design.truth["rho"] == pytest.approx(KNOWN.rho, abs=0.04)
    table, data = design.moments(), known_fit.panel.frame
    assert table.loc[("l", "spread"), "data"] == pytest.approx(data["l"].std(ddof=0))
    np.testing.assert_allclose(table["simulated"], table["data"], atol=0.04)
    simulated = design.sample(1).frame
    np.testing.assert_allclose(simulated[list("ylkm")].std(), data[list("ylkm")].std(), rtol=0.1)
    assert "persistence" in design.summary()
    assert design.notes == []


def test_the_methods_assumptions_hold_in_it(design):
    frame, truth = design.sample().frame, design.truth
    noise = frame["y"] - truth["l"] * frame["l"] - truth["k"] * frame["k"] - frame["omega"]
    assert noise.std() == pytest.approx(KNOWN.noise_sd, rel=0.1)
    assert residual(frame, "omega", ["l", "k", "m"]).std() < 1e-9
    before = lagged(frame, ["omega", "l"])
    innovation = frame["omega"] - truth["rho"] * before["omega"]
    assert abs(innovation.corr(frame["k"])) < 0.06 > abs(innovation.corr(before["l"]))
    assert innovation.corr(frame["l"]) > 0.3


def test_each_departure_changes_what_it_says(design):
    base = design.sample().frame

    def departed(**option):
        frame = replace(design, **option).sample().frame
        changed = [name for name in base if not np.allclose(frame[name], base[name])]
        return frame, "".join(sorted(changed))

    frame, changed = departed(proxy_noise=0.3)
    noisy, whole = (residual(frame, "m", on).var() for on in (["omega", "l", "k"], ["l", "k"]))
    assert (changed, noisy / whole) == ("m", pytest.approx(0.3, abs=0.04))

    frame, changed = departed(capital_error=0.5)
    ratio = (frame["k"] - base["k"]).var() / residual(base, "k", ["l"]).var()
    assert (changed, ratio) == ("k", pytest.approx(0.5, rel=0.2))

    frame, changed = departed(sluggish_labour=0.6)
    assert changed == "lmy"
    expected = 0.6 * lagged(frame, "l") + 0.4 * base["l"]
    assert (frame["l"] - expected).abs().max() < 1e-9

    frame, changed = departed(persistent_wage=0.8)
    own = [each.assign(own=residual(each, "l", ["omega", "k"])) for each in (base, frame)]
    before, after = (each["own"].corr(lagged(each, "own")) for each in own)
    assert (changed, after) == ("lmy", pytest.approx(0.8 * 0.95 + 0.2 * before, abs=0.04))

    frame, _ = departed(firm_effects=0.5)
    persistence = frame["omega"].corr(lagged(frame, "omega"))
    assert persistence == pytest.approx(0.5 + 0.5 * design.truth["rho"], abs=0.03)
    assert frame["omega"].std() == pytest.approx(base["omega"].std(), rel=0.1)


@pytest.mark.slow
def test_it_has_the_users_names_ids_dates_gaps_and_controls():
    rng, logs = np.random.default_rng(0), KNOWN.sample().frame
    logs = logs[(rng.random(len(logs)) > 0.1) & (logs["time"] != 3)].sample(frac=1, random_state=0)
    frame = pd.DataFrame(
        {
            "plant": "p" + logs["firm"].astype(str),
            "date": pd.to_datetime((1990 + logs["time"]).astype(str)),
            "sales": np.exp(logs["y"] + 0.2 * logs["age"] + 0.3 * logs["time"]),
            "workers": np.exp(logs["l"]),
            "stock": 2 * np.exp(logs["k"]),
            "price": 2.0,
            "m": (logs["m"] + 0.3 * rng.normal(size=len(logs))).where(rng.random(len(logs)) > 0.1),
            "age": logs["age"],
        }
    )
    roles = {"output": "log(sales)", "free": "log(workers)", "state": "log(stock/price)"}
    model = jp.LevinsohnPetrin(**roles, proxy="m", controls="age", time_effects=True)
    panel = jp.Panel(frame, firm="plant", time="date")
    fit = replace(model, degree=1).fit(panel)
    simulated = jp.dgp.calibrate(fit).sample()

    pd.testing.assert_frame_equal(
        simulated.frame[["plant", "date", "age"]], frame[["plant", "date", "age"]]
    )
    assert simulated.frame["m"].isna().equals(frame["m"].isna())
    assert fit.model.fit(simulated).sample.equals(fit.sample)
    by_date = [
        each.variable("log(sales)").groupby(frame["date"]).mean() for each in (simulated, panel)
    ]
    np.testing.assert_allclose(*by_date, atol=0.25)


@pytest.mark.costly
def test_row_order_and_units_do_not_matter(known_fit, design):
    frame = known_fit.panel.frame.sample(frac=1, random_state=0)
    moved = jp.dgp.calibrate(ACF.fit(panel_of(frame.assign(k=frame["k"] + 7, y=frame["y"] - 2))))
    again = moved.sample().frame.sort_index()
    again = again.assign(k=again["k"] - 7, y=again["y"] + 2)
    np.testing.assert_allclose(again[list("ylkm")], design.sample().frame[list("ylkm")], atol=1e-4)


@pytest.mark.slow
def test_another_estimators_proxy_is_as_noisy_as_in_the_data(known_fit):
    frame = known_fit.panel.frame
    frame = frame.assign(i=frame["omega"] + 0.4 * np.random.default_rng(0).normal(size=len(frame)))
    other = jp.OlleyPakes(**ROLES, proxy="i")
    simulated = jp.dgp.calibrate(ACF.fit(panel_of(frame)), {"op": other}).sample().frame
    assert residual(simulated, "i", ["omega", "l", "k"]).std() == pytest.approx(0.4, rel=0.1)
    assert simulated["i"].corr(simulated["omega"]) == pytest.approx(0.6, abs=0.06)


@pytest.mark.costly
def test_it_warns_if_it_cannot_match_the_spreads(known_fit, monkeypatch):
    doubled = known_fit.params * 2
    monkeypatch.setattr(jp.Fit, "params", property(lambda _: doubled))
    with pytest.warns(jp.DataWarning, match="spread of 'y' is more than 15%"):
        assert "unlike your panel" in jp.dgp.calibrate(known_fit).notes[0]


@slow
def test_a_truth_that_its_own_fit_doubts_is_noted():
    panel = replace(KNOWN, rho=0.3, wage_rho=0.7).sample()
    with pytest.warns(jp.IdentificationWarning):
        false_root = replace(ACF, start={"l": 1, "k": 0}).fit(panel)
    assert "a warning about its own estimate" in jp.dgp.calibrate(false_root).notes[0]


@pytest.mark.costly
def test_what_it_cannot_do_is_refused_with_the_reason(known_fit, design, ols_fit):
    for call, reason in [
        (lambda: jp.dgp.calibrate(ols_fit), "OLS is not of the proxy, share or dynamic"),
        (lambda: jp.dgp.calibrate(ACF), "takes one fit"),
        (lambda: jp.dgp.calibrate(known_fit, ["lp"]), "must be models"),
        (lambda: jp.dgp.calibrate(known_fit, proxy_nois=0.1), "proxy_noise"),
        (lambda: replace(design, proxy_noise=1), "below 1"),
        (lambda: replace(design, firms=50), "has the firms and periods of its panel"),
    ]:
        with pytest.raises(jp.OptionError, match=reason):
            call()
    with jp.Disclosure(), pytest.raises(jp.OptionError, match="disclosure mode"):
        jp.dgp.calibrate(known_fit)


@pytest.mark.slow
def test_a_store_knows_its_calibration(design, tmp_path):
    ols = {"ols": jp.OLS(**ROLES)}
    first = jp.monte_carlo(design, ols, 3, store=tmp_path)
    again = jp.monte_carlo(jp.dgp.calibrate(ACF.fit(KNOWN.sample())), ols, 5, store=tmp_path)
    pd.testing.assert_frame_equal(again.draws[:9], first.draws)
    own = ols["ols"].fit(design.sample(0, 4)).params
    np.testing.assert_allclose(again.draws["estimate"][-3:], own)
    with pytest.raises(jp.StoreError):
        jp.monte_carlo(jp.dgp.calibrate(ACF.fit(KNOWN.sample(1))), ols, 5, store=tmp_path)


FAMILIES = {
    "translog": (replace(ACF, technology="translog", degree=2), replace(KNOWN, firms=1500)),
    "lp": (jp.LevinsohnPetrin(**ROLES, proxy="m"), jp.dgp.ACF2015(firms=400, design=2)),
    "wooldridge": (
        jp.Wooldridge(**ROLES, proxy="m", degree=1),
        jp.dgp.ACF2015(firms=400, design=2),
    ),
    "gnr": (jp.GNR(**SHARE, state=["l", "k"], degree=2), replace(GROSS, interaction=0.04)),
    "cost-share": (
        jp.CostShare(output="y", free="m", state=["l", "k"], log_share="log_share"),
        GROSS,
    ),
    "bb": (
        jp.BlundellBond(**ROLES, ar1=True, lags=[3, 4], collapse=True),
        jp.dgp.BlundellBond(firms=2000),
    ),
    "quasi": (jp.QuasiDifferencedGMM(**ROLES, collapse=True, lags=[2, 3]), KNOWN),
}


@slow
@pytest.mark.filterwarnings("ignore:2 solutions pass every screen")
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.further_cases(*ALIKE)
def test_each_familys_estimator_returns_to_its_fit(name):
    model, economy = FAMILIES[name]
    fit = model.fit(economy.sample())
    design = jp.dgp.calibrate(fit)
    spreads = design.moments().xs("spread", level="moment")
    np.testing.assert_allclose(spreads["simulated"], spreads["data"], rtol=0.15)
    medians = jp.monte_carlo(design, {name: model}, 40).draws.groupby("parameter")["estimate"]
    np.testing.assert_allclose(medians.median()[fit.params.index], fit.params, atol=0.05)


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")
@pytest.mark.parametrize(
    "model", [ACF, jp.GNR(**SHARE, state=["l", "k"], degree=2)], ids=["acf", "gnr"]
)
def test_on_colombian_plants_the_median_returns_to_the_fit(model):
    panel = jp.read_panel(reference_file("colombia.csv"), firm="plant", time="year")
    fit = model.fit(panel)
    design = jp.dgp.calibrate(fit)
    assert len(design.sample()) == 6187
    study = jp.monte_carlo(design, {"own": model}, 400 if model is ACF else 20)
    medians = study.draws.groupby("parameter")["estimate"].median()[fit.params.index]
    np.testing.assert_allclose(medians, fit.params, atol=0.05)
