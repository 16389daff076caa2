"""GNR and CostShare against plain implementations."""

from dataclasses import replace

import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import STAGED_MODELS, frame_for, panel_of
from tests.support.plain_parts import efficient, left_of, minimise, polynomial

GNR, SHARES = STAGED_MODELS["gnr"], STAGED_MODELS["cost-share"]


@pytest.mark.slow
def test_a_cobb_douglas_gnr_has_a_closed_form_first_stage():
    panel = panel_of(frame := frame_for("gnr"))
    fit = replace(GNR, technology="cobb-douglas", degree=3).fit(panel)
    materials = 1 / np.exp(-frame["log_share"]).mean()
    noise = frame["log_share"].mean() - frame["log_share"]
    left, inputs = (
        (frame["y"] - materials * frame["m"] - noise).to_numpy(),
        frame[["l", "k"]].to_numpy(),
    )
    now = np.flatnonzero(panel.variable("L.y").notna())

    def moments(b):
        omega = left - inputs @ b
        return (
            left_of(polynomial(omega[now - 1, None], 2), omega[now], np.ones(len(now)))
            @ inputs[now]
        )

    others = minimise(moments, [0.2, 0.2])
    np.testing.assert_allclose(fit.params, [*others, materials], atol=1e-9)
    np.testing.assert_allclose(fit.productivity(False), left - inputs @ others, atol=1e-9)
    np.testing.assert_allclose(fit.productivity() - fit.productivity(False), noise, atol=1e-9)


@pytest.mark.slow
def test_gnr_finds_each_rows_elasticities_and_productivity():
    panel = jp.dgp.GrossOutput(firms=4000, interaction=0.04).sample()
    fit, frame = GNR.fit(panel), panel.frame
    elasticities = fit.elasticities()
    np.testing.assert_allclose(elasticities.mean(), fit.params, atol=1e-12)
    assert (
        (elasticities["m"] - 0.55 - 0.04 * frame["k"]).std() < 0.002 < elasticities["m"].std() / 5
    )
    assert fit.productivity(False).corr(frame["omega"]) > 0.99


@pytest.mark.slow
def test_cost_shares_then_quasi_differenced_gmm():
    panel = panel_of(frame := frame_for("cost-share"))
    fit, firm = SHARES.fit(panel), frame["firm"].to_numpy()
    shares, free = frame[list(SHARES.log_share)].to_numpy(), frame[["l", "m"]].to_numpy()
    y, capital = frame["y"].to_numpy(), frame["k"].to_numpy()
    now = np.flatnonzero(panel.variable("L.y").notna())
    instruments = np.c_[capital[now], free[now - 1], capital[now - 1]]

    def moments(weights):
        left, w = y - free @ np.exp(np.average(shares, 0, weights[firm])), weights[firm[now]]
        z = left_of(np.ones((len(now), 1)), instruments, w).T * w / w.sum()
        return lambda p: (
            z @ ((left - p[0] * capital)[now] - p[1] * (left - p[0] * capital)[now - 1])
        )

    found, hansen = efficient(moments, np.cov(instruments.T), [0.15, 0.7], 200)
    np.testing.assert_allclose(fit.params, [*np.exp(shares.mean(axis=0)), *found], atol=1e-6)
    np.testing.assert_allclose(fit.tests.loc["hansen"][:2], [hansen, 2], rtol=1e-4)
    np.testing.assert_allclose(fit.productivity(), y - np.c_[free, capital] @ fit.params[:3])


def test_assumed_returns_to_scale_and_the_index_number():
    frame = frame_for("cost-share")
    fit = replace(SHARES, returns_to_scale=0.9).fit(panel_of(frame))
    assert fit.params.index.tolist() == ["l", "m", "k"]
    assert fit.params.sum() == pytest.approx(0.9)
    assert fit.tests.empty
    assert (fit.bootstrap(20).draws.sum(axis=1) - 0.9).abs().max() < 1e-12

    shares = np.exp(frame[list(SHARES.log_share)]).assign(k=lambda f: 0.9 - f.sum(axis=1))
    gaps = frame[["l", "m", "k", "y"]] - frame[["l", "m", "k", "y"]].mean()
    weights = (shares + shares.mean()).to_numpy() / 2
    expected = gaps["y"] - (weights * gaps[["l", "m", "k"]]).sum(axis=1)
    np.testing.assert_allclose(fit.productivity_index(), expected)


def test_a_share_that_is_not_in_logs_is_refused():
    with pytest.raises(jp.DataError, match=r'median of \'log_share\' is 0.5.*"log\(log_share\)"'):
        GNR.fit(panel_of(frame_for("gnr").assign(log_share=0.5)))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (GNR, {"technology": "cobb-douglas"}, "no degree"),
        (GNR, {"state": []}, "beside the flexible one"),
        (GNR, {"flexible": ["m", "e"]}, "at most 1"),
        (GNR, {"degree": 9}, "220 terms"),
        (SHARES, {"log_share": "log_share_l"}, "one log_share for each"),
        (SHARES, {"returns_to_scale": 1, "controls": "c"}, "one state input and nothing else"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(model, options, message):
    with pytest.raises(jp.OptionError, match=message):
        replace(model, **options)


@pytest.mark.costly
@pytest.mark.parametrize(
    "model",
    [
        jp.CostShare(output="y", free="m", state="k", log_share="log_share", returns_to_scale=1),
        pytest.param(
            jp.ACF(output="y", state=["l", "k"], flexible="m", proxy="m", log_share="log_share"),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["cost-share", "acf"],
)
def test_noise_that_firms_expect_is_divided_out(model):
    panel = jp.dgp.GrossOutput(noise_sd=0.4).sample()
    log_share = panel.frame["log_share"]
    noise = log_share.mean() - log_share
    plain, corrected = replace(model, expected_noise=False).fit(panel), model.fit(panel)
    assert corrected.params["m"] == pytest.approx(np.exp(log_share.mean()) / np.exp(noise).mean())
    assert abs(corrected.params["m"] - 0.55) < 2.5 * corrected.std_errors["m"]
    assert plain.params["m"] - 0.55 > 10 * plain.std_errors["m"]
    drawn = corrected.bootstrap(200).std_errors["m"]
    assert drawn == pytest.approx(corrected.std_errors["m"], rel=0.2)
