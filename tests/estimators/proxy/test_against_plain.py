"""The proxy estimators against a second implementation, and the fast path against the rows."""

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.parts.last_stage import evaluation
from tests.support.economy import ALL_MODELS, MODELS, PROXY_MODELS, frame_for, panel_of, simulate
from tests.support.plain import PlainProxy
from tests.support.reference import reference_file

every_model = pytest.mark.parametrize("name", PROXY_MODELS)


@every_model
def test_estimate_criterion_and_productivity(name):
    frame, model = frame_for(name), ALL_MODELS[name]
    fit, plain = model.fit(panel_of(frame)), PlainProxy(frame, model)
    np.testing.assert_allclose(fit.params, plain.solve(fit.params + 0.02), atol=1e-7)
    for _, solution in fit.solutions.iterrows():
        expected = plain.criterion(solution[fit.params.index])
        assert solution["criterion"] == pytest.approx(expected, rel=1e-7, abs=1e-12)

    total = frame["y"] - frame[fit.params.index] @ fit.params
    np.testing.assert_allclose(fit.productivity(), total, atol=1e-12)
    np.testing.assert_allclose(fit.productivity(residual=False), total - plain.noise, atol=1e-9)


@every_model
def test_influence_is_the_derivative_of_both_stages(name):
    frame, model = frame_for(name), ALL_MODELS[name]
    fit = model.fit(panel_of(frame))
    for direction in np.random.default_rng(0).normal(size=(3, 200)):
        above, below = (
            PlainProxy(frame, model, 1 + step * direction[frame["firm"]]).solve(fit.params)
            for step in (0.01, -0.01)
        )
        np.testing.assert_allclose(direction @ fit._influence, (above - below) / 0.02, atol=2e-5)
    np.testing.assert_allclose(fit.cov, np.cov(fit._influence.T) * 200, rtol=1e-6)


@pytest.fixture
def on_rows(monkeypatch):
    """After this is called, power sums are never the cheaper way."""
    return lambda: monkeypatch.setattr(evaluation, "_MOST_MONOMIALS", 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")
@pytest.mark.filterwarnings("ignore::jaxprod.errors.ConvergenceWarning")
@pytest.mark.parametrize("technology", ["cobb-douglas", "translog"])
def test_fast_draws_equal_row_wise_draws_on_real_data_with_and_without_a_root(on_rows, technology):
    panel = jp.read_panel(reference_file("chile.csv"), firm="plant", time="year")
    options = {"output": "y", "free": ["skilled", "unskilled"], "state": ["k"], "proxy": "m"}
    model = jp.ACF(**options, degree=2, technology=technology)
    fast = model.fit(panel).bootstrap(200)
    on_rows()
    assert not model._reduces_to_sums
    rows = model.fit(panel).bootstrap(200, batch_size=20)
    assert set(fast.status) == {"converged", "no_root"}
    assert fast.status.equals(rows.status)
    np.testing.assert_allclose(fast.draws, rows.draws, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize("options", [{"controls": ["rare", "skewed"]}, {"returns_to_scale": 0.95}])
def test_a_translogs_sums_keep_their_digits_with_remote_values(on_rows, options):
    frame = jp.dgp.LabourFrictions(firms=500, periods=6, rho=0.7, wage_rho=0.3).sample().frame
    rng = np.random.default_rng(0)
    frame["rare"], frame["skewed"] = frame.index % 251 == 3, rng.lognormal(0, 1.5, len(frame))
    frame.loc[frame["firm"] == 0, ["y", "l", "k", "m"]] += 8
    panel = jp.Panel(frame, firm="firm", time="time")
    model = jp.ACF(output="y", free="l", state="k", proxy="m", technology="translog", **options)
    fast = model.fit(panel)
    draws = fast.bootstrap(30).draws
    on_rows()
    rows = model.fit(panel)
    np.testing.assert_allclose(fast.params, rows.params, atol=1e-7)
    np.testing.assert_allclose(draws, rows.bootstrap(30).draws, atol=1e-6)


@pytest.mark.costly
def test_fast_draws_equal_row_wise_draws(acf_fit, on_rows):
    fast = acf_fit.bootstrap(50).draws
    on_rows()
    assert not acf_fit.model._reduces_to_sums
    rows = acf_fit.model.fit(acf_fit.panel)
    np.testing.assert_allclose(rows.tidy(), acf_fit.tidy(), atol=1e-9)
    np.testing.assert_allclose(rows.bootstrap(50).draws, fast, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")
def test_a_draw_without_a_root_keeps_the_minimum_of_the_criterion():
    panel = jp.read_panel(reference_file("chile.csv"), firm="plant", time="year")
    model = jp.ACF(output="y", free=["skilled", "unskilled"], state=["k"], proxy="m", degree=2)
    weights = np.random.default_rng(0).multinomial(497, np.full(497, 1 / 497), size=30)
    boot = model.fit(panel).bootstrap(weights=weights)
    frame = panel.frame.rename(columns={"plant": "firm"})
    assert (boot.status == "no_root").any()
    for counts, params, status in zip(weights, boot.draws.to_numpy(), boot.status, strict=True):
        plain = PlainProxy(frame, model, counts[panel.firms.get_indexer(frame["firm"])])
        assert (plain.criterion(params) > 1e-12) == (status == "no_root")
        np.testing.assert_allclose(params, plain.solve(params), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jp.OlleyPakes(output="y", free=["l", "c"], state=["k", "old"], proxy="i", markov_degree=4),
        jp.LevinsohnPetrin(output="y", state="k", controls=list("ABCDEFG"), proxy=["m", "i"]),
    ],
    ids=["binary-state", "no-free-input-many-controls-collinear-proxies"],
)
def test_collinear_sieves_and_any_number_of_inputs(model):
    frame, rng = simulate(), np.random.default_rng(0)
    frame["old"] = rng.random(len(frame)) < 0.3
    frame[list("ABCDEFG")] = rng.normal(size=(len(frame), 7))
    frame["i"] += 0.3 * rng.normal(size=len(frame))
    if len(model.proxy) > 1:
        frame["i"] = 2 * frame["m"] + 1
    fit = model.fit(panel_of(frame))
    plain = PlainProxy(frame.astype(float), model)
    np.testing.assert_allclose(fit.params, plain.solve(fit.params + 0.01), atol=1e-7)


@pytest.mark.costly
@pytest.mark.parametrize(("name", "year"), [("lp-shifted", 2000), ("acf-shifted", 2005)])
def test_a_draw_that_empties_a_year_is_the_fit_without_it(name, year):
    frame, model = frame_for(name), ALL_MODELS[name]
    frame.loc[(frame["year"] == year) & (frame["firm"] >= 20), "y"] = np.nan
    frame = frame.dropna()
    weights = (np.arange(200) >= 20)[None] * 1.0
    fit = model.fit(panel_of(frame))
    (draw,) = fit.bootstrap(weights=weights).draws.to_numpy()
    plain = PlainProxy(frame[frame["firm"] >= 20], model)
    np.testing.assert_allclose(draw, plain.solve(fit.params), atol=1e-7)


def test_productivity_without_the_residual_is_what_the_firm_saw(frame):
    fit = MODELS["lp"].fit(panel_of(frame))
    assert (fit.productivity(residual=False) - frame["omega"]).std() < 0.06
    assert (fit.productivity() - fit.productivity(residual=False)).corr(frame["noise"]) > 0.98
