"""Both R&D models with the linear set of instruments, against a plain implementation."""

from dataclasses import replace

import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import STAGED_MODELS, frame_for, panel_of
from tests.support.plain_parts import efficient, left_of, polynomial, regress

DJ, STOCK = (replace(STAGED_MODELS[name], instrument_set="linear") for name in ("dj", "knowledge"))


def plain(frame, now, settled, terms, start):
    """The coefficients, Hansen's statistic, and productivity now and a period earlier."""
    y, labour, materials, wage, price = frame[["y", "l", "m", "w", "p"]].to_numpy().T
    instruments = np.c_[settled[now], np.c_[labour, price, settled][now - 1]]

    def productivity(b):
        demand = (1 - b[0] - b[1]) * labour + (1 - b[1]) * wage + b[1] * price - settled @ b[2:]
        return (y - np.c_[labour, materials, settled] @ b)[now], demand[now - 1]

    def moments(weights):
        w = weights[frame["firm"].to_numpy()[now]]

        def of(b):
            after, before = productivity(b)
            return w / w.sum() * left_of(terms(before), after, w) @ instruments

        return of

    found, hansen = efficient(moments, np.cov(instruments.T), start, 200)
    return found, hansen, *productivity(found)


@pytest.mark.slow
def test_productivity_driven_by_research():
    panel = panel_of(frame := frame_for("dj"))
    fit, now = DJ.fit(panel), np.flatnonzero(panel.variable("L.y").notna())
    spending = frame["rd"].to_numpy()[now - 1]
    performs, logs = spending > 0, np.log(np.where(spending > 0, spending, 1))

    def terms(lag, logs=logs):
        groups = (
            polynomial(lag[:, None], 2).T * ~performs,
            polynomial(np.c_[lag, logs], 2).T * performs,
        )
        return np.vstack(groups).T

    found, hansen, after, before = plain(
        frame, now, frame[["k"]].to_numpy(), terms, fit.params[:3].round(2)
    )
    np.testing.assert_allclose(fit.params[:3], found, atol=1e-5)
    np.testing.assert_allclose(fit.tests.loc["hansen"][:2], [hansen, 1], atol=1e-3)
    slopes = regress(terms(before), after, np.ones(len(now)))
    to_research = (terms(before, logs + 0.5) - terms(before, logs - 0.5)) @ slopes
    to_lag = (terms(before + 0.5) - terms(before - 0.5)) @ slopes
    np.testing.assert_allclose(
        fit.params[3:], [to_research[performs].mean(), to_lag.mean()], atol=1e-5
    )
    np.testing.assert_allclose(
        fit.marginal_effects()["rd"].dropna(), to_research[performs], atol=1e-5
    )
    assert fit.tests.loc[["exogeneity", "separability"], "df"].tolist() == [6, 1]
    assert fit.productivity(False).corr(frame["omega"]) > 0.9


@pytest.mark.slow
def test_knowledge_capital_by_perpetual_inventory():
    panel = panel_of(frame := frame_for("knowledge"))
    follows, spending = panel.variable("L.y").notna().to_numpy(), frame["rd"].to_numpy()
    stock = spending / 0.2
    for row in np.flatnonzero(follows):
        stock[row] = 0.85 * stock[row - 1] + spending[row - 1]
    now = np.flatnonzero(follows & (np.roll(stock, 1) > 0))
    settled = np.c_[frame["k"], np.log(np.where(stock > 0, stock, 1))]

    fit = STOCK.fit(panel)
    found, *_ = plain(
        frame, now, settled, lambda lag: polynomial(lag[:, None], 1), fit.params.round(2)
    )
    np.testing.assert_allclose(fit.params, found, atol=1e-5)
    assert fit.sample["remaining"].iloc[-1] == len(now)
    assert fit.productivity().notna().tolist() == (stock > 0).tolist()


def test_bad_input_is_refused():
    frame = frame_for("dj")
    with pytest.raises(jp.DataError, match=r"negative in rows .* of 'rd'\. Give it in levels"):
        DJ.fit(panel_of(frame.assign(rd=frame["rd"] - 1)))
    with pytest.raises(jp.OptionError, match="one variable for each free input"):
        replace(DJ, prices="w")
    with pytest.raises(jp.OptionError, match="at most 1"):
        replace(STOCK, depreciation=15)
