"""Aggregate markups, markdowns, cost shares, Raval's test and trimming."""

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import duplicate_firms

MODEL = jp.IV(output="y", free=["l", "m"], state="k", instruments=["w", "p"])
MARKUPS = {"input": "m", "expenditure": "materials", "revenue": "revenue", "quantity": True}
MARKDOWNS = {"labor": "l", "flexible": "m", "labor_expenditure": "wage_bill"}
MARKDOWNS |= {"flexible_expenditure": "materials"}
COSTS = {"l": "wage_bill", "m": "materials"}
ECONOMY = jp.dgp.Monopsony(firms=300, periods=4)


def panel_of(frame):
    return jp.Panel(frame, firm="firm", time="time")


@pytest.fixture(scope="module")
def whole():
    frame = ECONOMY.sample().frame
    return frame.assign(sector=frame["firm"] % 3, cost=frame["wage_bill"] + frame["materials"])


@pytest.fixture
def frame(whole):
    """Some firms enter, and some leave."""
    absent = ((whole["firm"] % 5 == 0) & (whole["time"] < 2)) | (
        (whole["firm"] % 7 == 0) & (whole["time"] > 1)
    )
    return whole[~absent].reset_index(drop=True)


@pytest.fixture
def fit(frame):
    return MODEL.fit(panel_of(frame))


def mean_by(frame, values, sizes, keys="time"):
    return (values * frame[sizes]).groupby(frame[keys]).sum() / frame.groupby(keys)[sizes].sum()


@pytest.mark.costly
def test_means_and_percentiles_against_pandas(fit, frame):
    measures = ["by_revenue", "harmonic", "by_cost", "by_expenditure", "p50", "p90"]
    found = jp.aggregate_markups(fit, **MARKUPS, measures=measures, cost="cost").drop("all")
    frame["found"] = markup = jp.markups(fit, **MARKUPS)
    np.testing.assert_allclose(found["by_cost"], mean_by(frame, markup, "cost"))
    np.testing.assert_allclose(found["harmonic"], 1 / mean_by(frame, 1 / markup, "revenue"))
    # With one elasticity, the harmonic mean by sales is the mean by the input's cost.
    np.testing.assert_allclose(found["harmonic"], found["by_expenditure"])
    for time, rows in frame.groupby("time"):
        expected = np.quantile(
            rows["found"], [0.5, 0.9], weights=rows["revenue"], method="inverted_cdf"
        )
        np.testing.assert_allclose(found.loc[time, ["p50", "p90"]], expected)


def test_the_split_of_the_change_against_pandas(fit, frame):
    frame["found"] = jp.markups(fit, **MARKUPS)
    frame["share"] = frame["revenue"] / frame.groupby("time")["revenue"].transform("sum")
    frame["part"] = frame["share"] * frame["found"]

    def split(before, after):
        mean, both = before["part"].sum(), before.index.intersection(after.index)
        within = (before["share"] * (after["found"] - before["found"])).sum()
        moved = ((after["share"] - before["share"]) * (after["found"] - mean)).sum()
        net = [(e["part"] - mean * e["share"]).drop(both).sum() for e in (after, before)]
        return [after["part"].sum() - mean, within, moved, net[0] - net[1]]

    firms = frame.set_index(["time", "firm"])
    found = jp.decompose_markups(fit, **MARKUPS)
    np.testing.assert_allclose(found.loc[2], split(firms.loc[1], firms.loc[2]))
    grouped = jp.decompose_markups(fit, **MARKUPS, by="sector")
    np.testing.assert_allclose(grouped.loc["all"].drop(columns="switching"), found)

    sectors = frame.groupby(["time", "sector"])[["share", "part"]].sum()
    sectors["found"] = sectors["part"] / sectors["share"]
    across = jp.decompose_markups(fit, **MARKUPS, by="sector", across="groups")
    np.testing.assert_allclose(across.loc[2], split(sectors.loc[1], sectors.loc[2]), atol=1e-15)
    np.testing.assert_allclose(across["change"], found["change"])


def test_markdowns_are_a_ratio_of_markups_and_recover_the_truth(fit, frame):
    markdown = jp.markdowns(fit, **MARKDOWNS)
    of_labour = jp.markups(fit, **MARKUPS | {"input": "l", "expenditure": "wage_bill"})
    np.testing.assert_allclose(markdown, of_labour / jp.markups(fit, **MARKUPS))
    assert np.ptp(markdown / frame["markdown"]) < 1e-9  # the noise in revenue cancels
    assert (markdown / frame["markdown"]).mean() == pytest.approx(1, abs=0.2)
    found = jp.aggregate_markdowns(fit, **MARKDOWNS, measures=["aggregate", "by_wage_bill"])
    totals = frame.groupby("time").sum()
    expected = fit.params["l"] / fit.params["m"] * totals["materials"] / totals["wage_bill"]
    np.testing.assert_allclose(found["aggregate"].drop("all"), expected)
    np.testing.assert_allclose(found["aggregate"], found["by_wage_bill"])


def test_trimming_and_winsorising_count_their_rows(fit, frame):
    markup = jp.markups(fit, **MARKUPS)
    low, high = (markup.groupby(frame["time"]).transform("quantile", q) for q in (0.05, 0.95))
    inner = markup.between(low, high)
    for option, expected in {"trim": markup[inner], "winsorize": markup.clip(low, high)}.items():
        found = jp.markups(fit, **MARKUPS, **{option: 0.05})
        np.testing.assert_allclose(found.dropna(), expected)
        assert found.attrs["affected"] == (~inner).sum()
        table = jp.aggregate_markups(fit, **MARKUPS, **{option: 0.05})
        np.testing.assert_allclose(
            table["mean"].drop("all"), expected.groupby(frame["time"]).mean()
        )
        assert table.loc["all", "affected"] == (~inner).sum()
    # A firm that is trimmed at one end is no entrant and no exit.
    parts = jp.decompose_markups(fit, **MARKUPS, trim=0.05)
    assert parts.loc[1, "net_entry"] == 0
    np.testing.assert_allclose(parts.iloc[:, 1:].sum(axis=1), parts["change"])


def test_cost_shares_against_pandas(frame):
    panel, cells = panel_of(frame), frame.groupby(["sector", "time"])
    shares = jp.CostShares(panel, COSTS, by="sector", returns_to_scale=0.8)
    expected = 0.8 * cells["materials"].transform("sum") / cells["cost"].transform("sum")
    np.testing.assert_allclose(shares.elasticities()["m"], expected)
    markup = jp.markups(shares, input="m", expenditure="materials", revenue="revenue")
    np.testing.assert_allclose(markup, expected * frame["revenue"] / frame["materials"])
    own, keys = frame["materials"] / frame["cost"], [frame["sector"], frame["time"]]
    median = jp.CostShares(panel, COSTS, by="sector", average="median").elasticities()["m"]
    np.testing.assert_allclose(median, own.groupby(keys).transform("median"))
    bins = (
        (frame["wage_bill"] / frame["materials"]).groupby(keys).transform(pd.qcut, 4, labels=False)
    )
    totals = frame.groupby([*keys, bins])[["materials", "cost"]].transform("sum")
    binned = jp.CostShares(panel, COSTS, by="sector", bins=4).elasticities()["m"]
    np.testing.assert_allclose(binned, totals["materials"] / totals["cost"])
    with pytest.raises(jp.OptionError, match="needs a production function"):
        jp.dispersion(shares)


@pytest.mark.costly
def test_ravals_test_passes_neutral_productivity_and_his_remedy_mends_the_other_kind():
    frame = jp.dgp.Monopsony(firms=300, periods=4, mean_markdown=1).sample().frame
    neutral = jp.CostShares(panel_of(frame), COSTS, returns_to_scale=0.8)
    np.testing.assert_allclose(
        jp.raval_test(neutral, COSTS, revenue="revenue"), [1, 0, 1], atol=1e-9
    )
    # Labour-augmenting productivity moves cost from one input to the other.
    moved = frame["wage_bill"] * np.random.default_rng(0).uniform(-0.6, 0.6, len(frame))
    frame = frame.assign(wage_bill=frame["wage_bill"] + moved, materials=frame["materials"] - moved)
    plain = jp.CostShares(panel_of(frame), COSTS, returns_to_scale=0.8)
    test = jp.raval_test(plain.bootstrap(50), COSTS, revenue="revenue").tidy()
    logs = pd.DataFrame({n: np.log(frame["revenue"] / frame[e]) for n, e in COSTS.items()})
    cov = (logs - logs.groupby(frame["time"]).transform("mean")).cov()
    assert test.loc["slope", "estimate"] == pytest.approx(cov.loc["l", "m"] / cov.loc["m", "m"])
    assert test.loc["slope", "upper"] < 0
    assert test.loc["gap", "pvalue"] < 1e-6
    remedy = jp.CostShares(panel_of(frame), COSTS, returns_to_scale=0.8, bins=20)
    assert jp.raval_test(remedy, COSTS, revenue="revenue")["slope"] > 0.9


ANALYSES = {
    "means": lambda f: jp.aggregate_markups(f, **MARKUPS, measures=["harmonic", "p75"], trim=0.03),
    "firms": lambda f: jp.decompose_markups(f, **MARKUPS, winsorize=0.03),
    "groups": lambda f: jp.decompose_markups(f, **MARKUPS, across="groups", trim=0.03),
    "markdowns": lambda f: jp.aggregate_markdowns(f, **MARKDOWNS, winsorize=0.03),
    "raval": lambda f: jp.raval_test(f, COSTS, revenue="revenue", trim=0.03),
}
SOURCES = {
    "fits": lambda panel, **options: MODEL.fit(panel, by="sector", **options),
    "shares": lambda panel, **options: jp.CostShares(panel, COSTS, by="sector", bins=2, **options),
}


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore:.* rows lack a cost")
@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
def test_draws_and_weights_are_copies_of_firms_with_the_tails_found_again(analysis, source, frame):
    def figures(result):
        flat = result.stack() if result.ndim > 1 else result
        return flat[flat.index.get_level_values(-1) != "affected"]

    counts = np.random.default_rng(0).multinomial(300, np.full(300, 1 / 300))
    expected = figures(analysis(source(panel_of(duplicate_firms(frame, counts)))))
    panel = panel_of(frame.assign(weight=counts[frame["firm"]]))
    drawn = analysis(source(panel).bootstrap(weights=[counts[panel.firms]])).draws.iloc[0]
    np.testing.assert_allclose(figures(drawn), expected, atol=1e-9)
    np.testing.assert_allclose(
        figures(analysis(source(panel, sampling_weights="weight"))), expected, atol=1e-9
    )


def test_refusals(fit):
    for options, reason in [
        ({"measures": ["harmonik"]}, "Did you mean 'harmonic'"),
        ({"measures": ["by_cost"]}, "go together"),
        ({"trim": 1}, "share of each tail"),
        ({"trim": 0.1, "winsorize": 0.1}, "not both"),
    ]:
        with pytest.raises(jp.OptionError, match=reason):
            jp.aggregate_markups(fit, **MARKUPS, **options)
    with pytest.raises(jp.OptionError, match="needs groups"):
        jp.decompose_markups(fit, **MARKUPS, across="groups")
    with pytest.raises(jp.OptionError, match="two inputs"):
        jp.markdowns(fit, **MARKDOWNS | {"labor": "m"})
