"""Defaults that give the right answer, where the published or the plain way does not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxprod as jp
from jaxprod.data.samples.markets import markets_of
from tests.support.economy import MODELS, ROLES, panel_of

OLS = MODELS["ols"]
AMOUNTS = {"expenditure": "spent", "revenue": "revenue"}


@pytest.fixture(scope="module")
def treated():
    """Treatment raises the log markup by 0.15, and materials are the proxy."""
    rng, firms, rows = np.random.default_rng(0), 200, []
    omega, price, capital = rng.normal([[0], [0], [3]], [[0.3], [0.3], [1]], (3, firms))
    for year in range(5):
        capital = 0.8 * capital + 0.6 + 0.3 * omega + rng.normal(0, 0.3, firms)
        omega = 0.7 * omega + rng.normal(0, 0.2, firms)
        price = 0.9 * price + rng.normal(0, 0.13, firms)
        treated = rng.integers(0, 2, firms)
        m = (np.log(0.6) + 0.3 * capital + omega - price - 0.1 - 0.15 * treated) / 0.4
        y = 5 + 0.6 * m + 0.3 * capital + omega + rng.normal(0, 0.05, firms)
        columns = {"y": y, "m": m, "k": capital, "p": price, "treated": treated}
        amounts = {"revenue": np.exp(y), "spent": np.exp(5 + m + price)}
        rows.append(pd.DataFrame({"firm": range(firms), "year": year} | columns | amounts))
    model = jp.ACF(
        output="y", flexible="m", state="k", proxy="m", conditioning="p", degree=1, markov_degree=1
    )
    with pytest.warns(jp.JaxprodWarning):
        return model.fit(panel_of(pd.concat(rows, ignore_index=True)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.DoubtWarning")
def test_the_proxys_markup_keeps_what_moves_it(treated):
    def gaps(**options):
        asked = AMOUNTS | {"input": "m"} | options
        logs = np.log(jp.markups(treated, **asked, quantity=True))
        means = jp.aggregate_markups(treated, **asked, quantity=True, by="treated")["mean"]
        return [
            jp.regress_markups(treated, "treated", **asked)["treated"],
            logs.groupby(treated.panel.frame["treated"]).mean().diff().iloc[-1],
            np.log(means[1, "all"] / means[0, "all"]),
        ]

    np.testing.assert_allclose(gaps(), 0.15, atol=0.01)
    np.testing.assert_allclose(gaps(correct=True), 0, atol=0.03)


@pytest.mark.parametrize(
    "call",
    [
        lambda coded, fit: OLS.fit(coded),
        lambda coded, fit: OLS.fit(coded, window=5),
        lambda coded, fit: replace(OLS, free="c", controls="l > 2").fit(coded),
        lambda coded, fit: fit.predict(coded),
        lambda coded, fit: jp.regress_productivity(replace(OLS, free="c").fit(coded), "L.l"),
        lambda coded, fit: jp.perpetual_inventory(coded, "l", 0.1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*an input produces nothing")
def test_a_code_for_a_missing_value_is_refused(call, frame, ols_fit):
    coded = panel_of(frame.assign(l=frame["l"].mask(frame.index % 50 == 0, -999)))
    with pytest.raises(jp.DataError, match=r"'l' seems to hold -999 .*missing=\[-999\]"):
        call(coded, ols_fit)


def test_such_a_code_may_be_declared_true_or_vanish_in_a_logarithm(frame):
    coded = frame.index % 50 == 0
    panel = panel_of(
        frame.assign(l=frame["l"].mask(coded, -999), n=np.exp(frame["l"]).mask(coded, -999))
    )
    with pytest.warns(jp.DataWarning, match="looks like a level"):
        assert replace(OLS, free="c.l").fit(panel).nobs == len(frame)
    with pytest.warns(jp.DataWarning, match="-999"):
        logged = replace(OLS, free="log(n)").fit(panel)
    np.testing.assert_allclose(logged.params, OLS.fit(panel_of(frame[~coded])).params)


def test_a_space_makes_no_new_firm(frame):
    ids = "F " + frame["firm"].astype(str)
    spaced = ids.mask(frame["year"] > 2003, " " + ids.str.replace(" ", "\xa0") + " ")
    one, other = (OLS.fit(panel_of(frame.assign(firm=each))) for each in (ids, spaced))
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())
    assert other.panel.frame["firm"].equals(spaced)


@pytest.mark.parametrize("controls", ["i.region", "i.a#i.b"])
def test_a_level_that_the_fit_never_saw_has_no_productivity(frame, controls):
    frame = frame.assign(a=frame["firm"] % 2, b=frame["firm"] // 2 % 2)
    frame["region"] = (frame["a"] + 2 * frame["b"]).map(dict(enumerate("nesw")))
    new = frame["region"] == "w"
    model = replace(OLS, controls=controls)
    fit = model.fit(panel_of(frame[~new]))
    with pytest.warns(jp.DataWarning, match=f"{new.sum()} rows have a value .* no productivity"):
        found = fit.predict(panel_of(frame))
    assert found["productivity"].isna().equals(new)
    assert found["l"].notna().all()
    np.testing.assert_allclose(found["productivity"][~new], fit.productivity())
    fit = replace(model, absorb="era").fit(panel_of(frame.assign(era=frame["year"].mask(new))))
    with pytest.warns(jp.DataWarning, match="no productivity"):
        assert fit.productivity(rows="all").isna().equals(new)


def test_markets_are_found_despite_movers_and_a_base_year():
    rng = np.random.default_rng(0)
    firm, year = np.indices((200, 6)).reshape(2, -1)
    market = firm // 10
    index = rng.normal(size=(20, 6)) * (np.arange(6) != 2)
    now = np.where((firm % 10 == 0) & (year == 5), (market + 1) % 20, market)
    frame = pd.DataFrame({"firm": firm, "year": year, "q": index[now, year]})
    found = markets_of(panel_of(frame), "q")
    assert len(set(found)) == len(set(zip(found, market, strict=True))) == 20


@pytest.mark.slow
def test_a_demand_model_is_clustered_by_market(tmp_path):
    frame = jp.dgp.DifferentiatedProducts(firms=400, periods=5).sample().frame
    panel = jp.Panel(frame.assign(market=frame["firm"] // 20), firm="firm", time="time")
    model = jp.KletteGriliches(**ROLES, industry_output="q")
    fit = model.fit(panel)
    pd.testing.assert_frame_equal(fit.tidy(), model.fit(panel, cluster="market").tidy())
    assert "clustered by markets of q" in fit.summary()
    assert "resampling 20 values" in repr(fit.bootstrap(2))
    assert "clustered by firm" in model.fit(panel, cluster="firm").summary()
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jp.load(tmp_path / "fit").tidy(), fit.tidy())
    windows = model.fit(panel, window=4)
    assert "clustered by markets of q" in windows.summary()
    assert "resampling 20 values" in repr(windows.bootstrap(2))
    both = jp.compare({"kg": model, "ols": OLS}, panel, draws=2)
    assert all("resampling 20 values" in repr(boot) for boot in both.boots.values())


@pytest.mark.slow
def test_gmm_takes_four_lags_unless_collapse_is_named():
    panel = jp.dgp.BlundellBond(firms=200, periods=9, rho=0, noise_sd=0).sample()
    by_hand = {"collapse": True, "centre": True, "steps": 2, "lags": {"l": [2, 5], "k": [1, 4]}}
    model = jp.ArellanoBond(**ROLES)
    assert model._groups == jp.ArellanoBond(**ROLES, **by_hand)._groups
    assert [group.last for group in replace(model, collapse=True)._groups] == [None, None]
    fit = model.fit(panel)
    assert fit.statistics["instruments"] == 8
    boot = fit.bootstrap(20)
    pd.testing.assert_frame_equal(boot.tidy(), boot.tidy(method="basic"))


def test_few_clusters_get_students_t(frame):
    panel = panel_of(frame)  # 40 industries and 200 firms
    default, small, normal = (
        replace(OLS, small=each).fit(panel, cluster="industry") for each in (None, True, False)
    )
    pd.testing.assert_frame_equal(default.tidy(), small.tidy())
    half = (normal.conf_int()["upper"] - normal.params) / normal.std_errors
    np.testing.assert_allclose(half, stats.norm.ppf(0.975))
    chi, f, wald = (
        each.wald_test(lambda p: p[:2] - [0.8, 0.2]) for each in (normal, small, default)
    )
    assert (wald["statistic"], wald["pvalue"]) == pytest.approx((chi["statistic"], f["pvalue"]))
    pd.testing.assert_frame_equal(
        OLS.fit(panel).tidy(), replace(OLS, small=False).fit(panel).tidy()
    )


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore:At the estimate an input produces nothing")
def test_a_study_has_the_intervals_of_a_fit():
    design = jp.dgp.MarschakAndrews(firms=12)
    model = jp.IV(output="y", free="l", instruments="w")
    study = jp.monte_carlo(design, {"iv": model}, 20, level=0.5)
    fits = [model.fit(design.sample(0, number)) for number in range(20)]
    draws = study.draws.query("parameter == 'l'")
    np.testing.assert_allclose(draws["std_error"], [fit.std_errors["l"] for fit in fits])
    covered = [np.prod(fit.conf_int(0.5).loc["l"] - design.truth["l"]) <= 0 for fit in fits]
    assert study.summary().loc[("iv", "l"), "coverage"] == np.mean(covered)
