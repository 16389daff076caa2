"""Misallocation, and the decompositions of Griliches and Regev and of Petrin and Levinsohn."""

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.data.samples.selection import select
from jaxprod.replicate.weights import choose_scheme
from tests.support.economy import MODELS, duplicate_firms, panel_of
from tests.support.sectors import sectors

AMOUNTS = {"value_added": "value_added", "capital": "capital", "wage_bill": "wage_bill"}
SPENDING = {"revenue": "revenue", "expenditures": {"l": "bill", "k": "rent"}}
OLS = MODELS["ols"]


@pytest.fixture(scope="module")
def distorted():
    frame = jp.dgp.Distortions(firms=600, periods=2).sample().frame
    return frame.rename(columns={"time": "year"}).assign(sector=frame["firm"] % 3)


@pytest.fixture
def frame():
    return sectors().assign(rent=lambda f: 0.1 * np.exp(f["k"]))


def plain_ratio(rows, share, sigma=3):
    """Efficient over actual TFP of one sector, as Hsieh and Klenow write it."""
    inputs = rows["capital"] ** share * rows["wage_bill"] ** (1 - share)
    tfpr, tfpq = rows["value_added"] / inputs, rows["value_added"] ** (sigma / (sigma - 1)) / inputs
    total = rows[list(AMOUNTS)].sum()
    mean = total["value_added"] / (total["capital"] ** share * total["wage_bill"] ** (1 - share))
    efficient, actual = (((tfpq * e) ** (sigma - 1)).sum() for e in (1, mean / tfpr))
    return (efficient / actual) ** (1 / (sigma - 1))


@pytest.mark.costly
def test_the_gain_against_pandas(distorted):
    frame = distorted.assign(share=0.25 + 0.1 * distorted["sector"])
    found = jp.misallocation(
        panel_of(frame), **AMOUNTS, capital_share="share", sigma=4, by="sector"
    )
    year = frame.query("year == 1")
    ratios = pd.Series({s: plain_ratio(e, 0.25 + 0.1 * s, 4) for s, e in year.groupby("sector")})
    np.testing.assert_allclose(found["gain"].xs(1, level="year")[:3], ratios - 1)
    sizes = year.groupby("sector")["value_added"].sum()
    assert found.loc[("all", 1), "gain"] == pytest.approx(
        (ratios ** (sizes / sizes.sum())).prod() - 1
    )
    assert "inflate the gain" in found.attrs["note"]


@pytest.mark.costly
def test_the_true_wedges_and_gain_are_recovered_and_noise_inflates_it():
    def measured(**options):
        economy = jp.dgp.Distortions(firms=40_000, periods=1, **options)
        panel = economy.sample()
        return economy, panel, jp.misallocation(panel, **AMOUNTS, capital_share=1 / 3).iloc[0]

    economy, panel, found = measured()
    assert found["gain"] == pytest.approx(economy.truth["gain"], rel=0.04)
    assert found["sd_tfpr"] == pytest.approx(economy.truth["sd_tfpr"], rel=0.02)
    wedges, frame = jp.wedges(panel, **AMOUNTS, capital_share=1 / 3), panel.frame
    np.testing.assert_allclose(
        wedges.iloc[:, 2:], frame[["capital_wedge", "output_wedge"]], atol=1e-9
    )
    assert np.ptp(wedges["tfpq"] - frame["omega"]) < 1e-9
    assert np.ptp(wedges["tfpr"] - frame["capital_wedge"] / 3 + frame["output_wedge"]) < 1e-9
    assert measured(output_wedge_sd=0, capital_wedge_sd=0)[2]["gain"] == pytest.approx(0, abs=1e-12)
    assert measured(noise_sd=0.2)[2]["gain"] > found["gain"] + 0.05


def test_trimming_counts_its_rows_and_is_done_again_in_each_draw(distorted):
    panel = panel_of(distorted)
    tails = jp.wedges(panel, **AMOUNTS, capital_share=1 / 3)[["tfpr", "tfpq"]].query(
        "index % 2 == 0"
    )
    inner = ((tails >= tails.quantile(0.02)) & (tails <= tails.quantile(0.98))).all(axis=1)
    found = jp.misallocation(panel, **AMOUNTS, capital_share=1 / 3, trim=0.02).loc[0]
    assert found["gain"] == pytest.approx(plain_ratio(distorted.loc[inner.index[inner]], 1 / 3) - 1)
    assert found["affected"] == (~inner).sum()

    # With noise, least squares gives each draw its own capital share.
    frame = distorted.assign(
        y=distorted["l"] * 0.6 + distorted["k"] * 0.3 + np.sin(distorted.index)
    )
    counts = np.random.default_rng(0).multinomial(600, np.full(600, 1 / 600))
    boot = OLS.fit(panel_of(frame), by="sector").bootstrap(weights=[counts])
    copies = OLS.fit(panel_of(duplicate_firms(frame, counts)), by="sector")
    expected = jp.misallocation(copies, **AMOUNTS, trim=0.02).drop(columns="affected")
    drawn = jp.misallocation(boot, **AMOUNTS, trim=0.02).draws.iloc[0].drop("affected", level=-1)
    np.testing.assert_allclose(drawn, np.ravel(expected))
    share = copies.params.loc[1, "k"] / copies.params.loc[1, ["l", "k"]].sum()
    ratio = plain_ratio(copies.panel.frame.query("sector == 1 and year == 0"), share)
    assert jp.misallocation(copies, **AMOUNTS).loc[(1, 0), "gain"] == pytest.approx(ratio - 1)


def test_the_gains_interval_is_a_studentised_bootstrap_of_its_logarithm():
    """Against a plain implementation, whose errors come from numerical derivatives."""
    frame = jp.dgp.Distortions(firms=60, periods=1).sample().frame
    panel = jp.Panel(frame, firm="firm", time="time")
    added, capital, wages = frame[["value_added", "capital", "wage_bill"]].to_numpy().T

    def loss(weights):
        efficient = (weights @ (added**1.5 / capital**0.3 / wages**0.7) ** 2) ** 0.5
        actual = (weights @ added) ** 1.5 / (weights @ capital) ** 0.3 / (weights @ wages) ** 0.7
        return np.log(efficient / actual)

    def error(weights):
        slopes = [
            (loss(weights + step) - loss(weights - step)) / 2e-5 for step in 1e-5 * np.eye(60)
        ]
        return np.sqrt(weights @ np.square(slopes))

    boot = jp.misallocation(panel, **AMOUNTS, capital_share=0.3, draws=50)
    drawn = choose_scheme(select(panel, {}), "resample", 50, None, None, None).for_panel(
        np.arange(50)
    )
    ones = np.ones(60)
    ratios = [(loss(each) - loss(ones)) / error(each) for each in drawn]
    limits = np.quantile(np.expm1(loss(ones) - error(ones) * np.array(ratios)), [0.025, 0.975])
    np.testing.assert_allclose(boot.conf_int().loc[(0, "gain")], limits, rtol=1e-6)
    plain = boot.draws[0, "gain"].quantile([0.025, 0.975])
    np.testing.assert_allclose(boot.conf_int(method="percentile").loc[(0, "gain")], plain)


def test_units_and_weights(distorted):
    def gain(frame, **options):
        return jp.misallocation(
            panel_of(frame), **AMOUNTS, capital_share=0.3, by="sector", **options
        )

    other = distorted.assign(
        capital=distorted["capital"] * 1e9, value_added=distorted["value_added"] * 1e12
    )
    np.testing.assert_allclose(gain(other), gain(distorted))
    counts = np.arange(600) % 4
    weighted = gain(distorted.assign(weight=counts[distorted["firm"]]), sampling_weights="weight")
    np.testing.assert_allclose(weighted, gain(duplicate_firms(distorted, counts)))


def test_amounts_and_shares_that_cannot_be_used(distorted):
    negative = panel_of(
        distorted.assign(value_added=distorted["value_added"].mask(distorted.index < 3, -1))
    )
    with pytest.warns(jp.JaxprodWarning, match="3 rows are left out as an amount is not positive"):
        jp.misallocation(negative, **AMOUNTS, capital_share=0.3)
    with pytest.raises(jp.DataError, match="between 0 and 1"):
        jp.misallocation(panel_of(distorted), **AMOUNTS, capital_share=33)
    with pytest.raises(jp.OptionError, match="Give capital_share"):
        jp.misallocation(panel_of(distorted), **AMOUNTS)


def ends(frame, fit, year):
    frame = frame.assign(tfp=fit.productivity())
    frame["share"] = frame["revenue"] / frame.groupby("year")["revenue"].transform("sum")
    return (frame[frame["year"] == each].set_index("firm") for each in (year - 1, year))


def test_griliches_regev_against_pandas(frame):
    fit = OLS.fit(panel_of(frame))
    before, after = ends(frame, fit, 2003)
    both, mean = (
        before.index.intersection(after.index),
        sum(e["share"] @ e["tfp"] for e in (before, after)) / 2,
    )
    within = ((before["share"] + after["share"]) / 2 * (after["tfp"] - before["tfp"])).sum()
    between = (
        (after["share"] - before["share"]) * ((before["tfp"] + after["tfp"]) / 2 - mean)
    ).sum()
    coming, going = ((e["share"] * (e["tfp"] - mean)).drop(both) for e in (after, before))
    years = frame.groupby("firm")["year"]
    is_new, closes = years.min()[coming.index] == 2003, years.max()[going.index] == 2002
    gaps = coming[~is_new].sum() - going[~closes].sum()
    found = jp.decompose(fit, "griliches-regev")
    np.testing.assert_allclose(
        found.loc[2003, ["within", "between", "entry", "gaps"]],
        [within, between, coming[is_new].sum(), gaps],
    )
    np.testing.assert_allclose(found.iloc[:, 1:].sum(axis=1), found["growth"])


@pytest.mark.parametrize(
    "method", ["olley-pakes", "foster-haltiwanger-krizan", "griliches-regev", "melitz-polanec"]
)
def test_across_groups_the_total_is_the_economys_and_the_parts_add_up(method, frame):
    fit = OLS.fit(panel_of(frame))
    across = jp.decompose(fit, method, by="sector", across="groups")
    np.testing.assert_allclose(across.iloc[:, 0], jp.decompose(fit, method).iloc[:, 0])
    np.testing.assert_allclose(across.iloc[:, 1:].sum(axis=1), across.iloc[:, 0])
    if method == "griliches-regev":
        np.testing.assert_allclose(
            across["within"], jp.decompose(fit, method, by="sector").loc["all", "growth"]
        )


def test_petrin_levinsohn_against_pandas(frame):
    fit = OLS.fit(panel_of(frame))
    before, after = ends(frame, fit, 2003)
    domar = (before["share"] + after["share"]) / 2
    labour = sum(e["bill"] / e["revenue"] for e in (before, after)) / 2
    found = jp.decompose(fit, "petrin-levinsohn", **SPENDING).loc[2003]
    assert found["efficiency"] == pytest.approx((domar * (after["tfp"] - before["tfp"])).sum())
    moved = domar * (fit.params["l"] - labour) * (after["l"] - before["l"])
    assert found["reallocation: l"] == pytest.approx(moved.sum())
    assert found["growth"] == pytest.approx(found.iloc[1:].sum())
    by_sector = jp.decompose(fit, "petrin-levinsohn", **SPENDING, by="sector")
    np.testing.assert_allclose(by_sector.loc["all", 2003].drop("switching"), found)
    alone = jp.decompose(fit, "petrin-levinsohn", **SPENDING, by="sector").loc["b"]
    rows = frame.query("sector == 'b' and year in (2000, 2001)").assign(tfp=fit.productivity())
    shares = rows["revenue"] / rows.groupby("year")["revenue"].transform("sum")
    parts = shares.groupby(rows["firm"]).mean() * rows.groupby("firm")["tfp"].agg(
        lambda e: e.diff().sum()
    )
    assert alone.loc[2001, "efficiency"] == pytest.approx(parts.sum())


@pytest.mark.costly
def test_petrin_levinsohn_accounts_for_small_changes_and_finds_no_gain_without_wedges():
    """Inputs move a little between firms. Where they are paid their products, that adds nothing."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat(range(200), 2), "year": np.tile([0, 1], 200)})
    for name in ("l", "k", "m"):
        frame[name] = rng.normal(size=200)[frame["firm"]] + 1e-3 * rng.normal(size=400)
    frame["y"] = frame[["l", "k", "m"]] @ [0.3, 0.2, 0.5] + 1e-3 * frame["year"]
    frame["revenue"] = np.exp(frame["y"])
    spending = {
        "revenue": "revenue",
        "expenditures": {n: f"cost_{n}" for n in "lkm"},
        "intermediates": ["m"],
    }
    # Materials keep their price, and cost half of revenue in the first period.
    first = frame.groupby("firm")[["y", "m"]].transform("first")
    frame["cost_m"], frame["cost_k"] = (
        0.5 * np.exp(first["y"] - first["m"] + frame["m"]),
        0.2 * frame["revenue"],
    )
    model = jp.OLS(output="y", free=["l", "m"], state="k", time_effects=True)
    for labour, gains in ((0.3, False), (0.1, True)):
        fit = model.fit(panel_of(frame.assign(cost_l=labour * frame["revenue"])))
        found = jp.decompose(fit, "petrin-levinsohn", **spending).loc[1]
        assert found["efficiency"] == pytest.approx(2e-3, rel=2e-3)  # Domar weights sum to 2
        assert abs(found["other"]) < 1e-8
        assert (abs(found["reallocation: l"]) > 1e-6) == gains


@pytest.mark.costly
def test_petrin_levinsohn_with_windows_is_free_of_units_and_its_draws_are_copies(frame):
    def parts(result):
        return jp.decompose(result, "petrin-levinsohn", **SPENDING)

    options = {"by": "sector", "window": 3}
    fits = OLS.fit(panel_of(frame), **options)
    np.testing.assert_allclose(
        parts(OLS.fit(panel_of(frame.assign(k=frame["k"] + 9)), **options)), parts(fits), atol=1e-9
    )
    counts = np.random.default_rng(0).multinomial(600, np.full(600, 1 / 600))
    expected = parts(OLS.fit(panel_of(duplicate_firms(frame, counts)), **options))
    np.testing.assert_allclose(
        parts(fits.bootstrap(weights=[counts])).draws.iloc[0], np.ravel(expected), atol=1e-9
    )
