"""The disclosure mode."""

import base64
import re
import warnings
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import jaxprod as jp
from jaxprod.analysis.sources.suppression import grid_of, verdicts
from jaxprod.cli.main import main
from jaxprod.report.figures import rendered
from jaxprod.sealing import Rules
from tests.support.economy import MODELS, panel_of
from tests.support.sectors import sectors

OLS = MODELS["ols"]
MARKUPS = {"input": "l", "expenditure": "bill", "revenue": "revenue", "quantity": True}
SECRET = "Acme"

pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")


@pytest.fixture
def frame():
    """Every id holds the secret. So does the name of a tiny sector, and that of a tiny region.

    One firm dominates sector c in 2001, and some rows lack a wage bill or a sector.
    """
    frame = sectors()
    frame["revenue"] = np.exp(frame["y"] / 4)
    frame.loc[(frame["firm"] == 400) & (frame["year"] == 2001), "revenue"] = 1e5
    frame.loc[frame["firm"].isin([4, 8, 12]), "sector"] = f"{SECRET} works"
    frame["region"] = np.where(frame["firm"] == 204, f"the {SECRET} site", frame["firm"] % 2)
    frame.loc[[100, 101], "bill"], frame.loc[200, "sector"] = np.nan, None
    return frame.assign(firm=SECRET + frame["firm"].astype(str))


def readable(page):
    """With the plots that it embeds."""
    images = re.findall(r"base64,([^\"]+)", page)
    return page + "".join(base64.b64decode(each).decode() for each in images)


def test_lines_that_fail_are_suppressed_with_those_that_a_total_would_need(frame):
    fits = OLS.fit(panel_of(frame), by="sector")
    plain = jp.aggregate_markups(fits, **MARKUPS)
    with jp.Disclosure() as mode:
        found = jp.aggregate_markups(fits, **MARKUPS)
    assert list(found.index.unique(0)) == ["a", "b", "c", "all"]
    hidden = found["mean"].isna().unstack()
    assert hidden.loc["c", 2001]
    assert hidden.loc["all", 2001]  # the firm dominates the economy too
    # The tiny sector would follow from the totals, so one other is hidden in every period.
    assert (hidden.drop("all").sum() >= 1).all()
    assert not hidden.loc["all", 2003]
    kept = found.drop(columns="median").dropna()
    pd.testing.assert_frame_equal(kept, plain.loc[kept.index, kept.columns])

    checks = mode.checks.query("output == 'aggregate markups'").set_index("line")
    assert checks.loc["c: 2001", ["released", "reason"]].tolist() == [False, "dominated"]
    assert checks.loc["c: 2001", "largest_firms"].startswith(f"{SECRET}400, ")
    assert checks.loc[f"{SECRET} works: 2000", ["reason", "firms"]].tolist() == ["too few firms", 3]
    rows = frame.query("year == 2003 and sector == sector and bill == bill")["revenue"]
    shares = checks.loc["all: 2003", ["firms", "largest_share", "share_of_the_largest"]]
    np.testing.assert_allclose(
        shares.astype(float), [len(rows), *rows.nlargest(2).cumsum() / rows.sum()]
    )
    assert checks["released"].sum() == len(kept)


@pytest.mark.parametrize("seed", range(40))
def test_no_failing_line_can_be_solved_for_from_those_that_are_released(seed):
    rng, shape = np.random.default_rng(seed), (5, 4)
    counts = rng.choice([0, 2, 6, 30, 40, 50], shape, p=[0.1, 0.1, 0.1, 0.3, 0.2, 0.2])
    group, period = (np.repeat(each.ravel(), counts.ravel()) for each in np.indices(shape))
    grid = grid_of(shape, group, period, np.arange(len(group)), np.ones(len(group)))
    published = np.ones((6, 5), bool)
    published[-1], published[:, -1] = seed % 4 > 0, (seed % 3 > 0) & published[:, -1]
    found = verdicts([grid], published, Rules(10, 2, 0.8, None, 1))

    # Each line as a sum of the inner ones. Empty lines are known, as zeros.
    sums = np.kron(*(np.vstack([np.eye(n), np.ones(n)]) for n in shape))
    firms = sums @ counts.ravel()
    known = ((found == "") & published).ravel() | (firms == 0)
    free = np.abs(sums @ null_space(sums[known])).sum(axis=1) > 1e-9
    failing = (firms > 0) & (firms < 10)
    assert free[failing].all()
    assert (found.ravel() != "")[failing].all()
    assert (found == "")[:-1, :-1].sum() >= 20 - 4 * failing.sum()


@pytest.mark.costly
def test_percentiles_are_left_out_and_counts_are_rounded(frame):
    fit = OLS.fit(panel_of(frame))
    with jp.Disclosure(round_counts=50):
        found = jp.aggregate_markups(fit, **MARKUPS, measures=["median", "p99.9"], winsorize=0.001)
        trimmed = jp.aggregate_markups(fit, **MARKUPS, trim=0.04)
        assert "3,000 rows, 600 firms" in fit.summary()
        assert "1,000 rows, 200 firms" in OLS.fit(panel_of(frame.query("sector == 'a'"))).summary()
    assert found[["median", "p99.9"]].isna().all(axis=None)
    assert np.isnan(found.loc[2003, "affected"])
    assert trimmed.loc[2003, "affected"] == 50


def test_few_entrants_hide_the_parts_of_growth_and_not_its_total(frame):
    frame = sectors().query("firm % 4 == 0 and (firm > 0 or year > 2002)")
    with jp.Disclosure() as mode:
        parts = jp.decompose(OLS.fit(panel_of(frame)), "melitz-polanec")
    entrants = mode.checks.query("output.str.endswith('its parts') and line == '2003'")
    assert entrants[["firms", "reason"]].to_numpy().tolist() == [[1, "too few firms"]]
    assert parts["growth"].notna().all()
    assert list(parts.index[parts["mean"].isna()]) == [2003]
    assert parts.loc[2003].iloc[1:].isna().all()


@pytest.mark.costly
def test_fits_and_dummies_that_rest_on_few_firms_are_left_out(frame):
    panel = panel_of(frame)
    with jp.Disclosure(size="revenue"):
        assert OLS.fit(panel).tidy().empty
    with jp.Disclosure():
        fit = replace(OLS, controls="i.region").fit(panel)
        assert (
            list(fit.tidy().index)
            == list(fit.bootstrap(5).tidy().index)
            == ["l", "k", 'region=="1"']
        )
        # With a tiny base level, every other level's coefficient would be about it.
        assert list(replace(OLS, controls="i.sector").fit(panel).tidy().index) == ["l", "k"]
        assert list(jp.regress_productivity(fit, ["c", "i.region"]).index) == ["c", 'region=="1"']
        fits = OLS.fit(panel, by="sector")
        assert list(fits.cells.index) == list(fits.tidy().index.unique(0)) == ["a", "b", "c"]
        assert np.isnan(jp.table(fits).estimates.loc["l", "mean of all"])


@pytest.mark.costly
def test_no_output_or_message_holds_a_firm(frame, tmp_path):
    frame["sector"] = frame["sector"].fillna("a")  # or the fallback's rows would be all but one
    model, panel = (
        replace(OLS, controls="i.region"),
        panel_of(frame.assign(k=1e4 * np.exp(frame["k"] / 2))),
    )
    earlier = model.fit(panel, by="sector", fallback="all", min_firms=5)
    assert SECRET in earlier.summary()

    with jp.Disclosure() as mode, warnings.catch_warnings(record=True, action="always") as caught:
        results = [
            earlier,
            model.fit(panel),
            model.fit(panel, by="sector", window=5),
            earlier[f"{SECRET} works"],
        ]
        results += [model.fit(panel_of(frame[frame["sector"] == f"{SECRET} works"]))]
        results += [each.bootstrap(8) for each in results]
        shown = []
        for number, each in enumerate(results):
            shown += [repr(each), each.summary(), each._repr_html_(), each.notes]
            shown += [each.tidy().to_csv()]
            shown += [jp.table(each).to_latex(), jp.aggregate_markups(each, **MARKUPS)]
            if hasattr(each, "save"):
                each.save(tmp_path / f"{number}.npz", rows=False)
                with zipfile.ZipFile(tmp_path / f"{number}.npz") as archive:
                    shown += map(archive.read, archive.namelist())
        plots = [jp.plots.elasticities(results[n]) for n in (0, 2, 7)]
        plots += [jp.plots.coefficients(results[5]), jp.plots.draws(results[6])]
        shown += [rendered(each, "svg") for each in plots]
        shown += [earlier.cells.to_csv(), jp.dispersion(results[7]).tidy().to_csv()]
        comparison = jp.compare(
            {"OLS": model, "FE": jp.FixedEffects(output="y", free="l")}, panel, by="sector", draws=8
        )
        jp.write_report(tmp_path / "page.html", comparison, traits="i.region")
        shown += [comparison.summary(), readable((tmp_path / "page.html").read_text())]
        for attempt in (
            lambda: panel_of(pd.concat([frame, frame[:1]])),
            lambda: jp.RandomEffects(output="y", free="l").fit(panel, cluster="year"),
            lambda: earlier["nobody"],
            lambda: jp.markups(earlier, **MARKUPS | {"revenue": "c"}),
        ):
            with pytest.raises(jp.JaxprodError, match="of the checker's file") as error:
                attempt()
            shown.append(error.value)
    extremes = [f"{each:.4g}" for each in panel.frame["k"].agg(["min", "max"])]
    for each in [*shown, *(warning.message for warning in caught)]:
        assert SECRET not in str(each)
        assert f"{extremes[0]} to {extremes[1]}" not in str(each)
    messages = " ".join(mode.checks.query("output == 'message'")["reason"])
    assert f"{extremes[0]} to {extremes[1]}" in messages
    assert f"Duplicate rows for one 'firm' and 'year': firm {SECRET}0" in messages


@pytest.mark.costly
def test_what_cannot_be_checked_is_refused(frame, tmp_path):
    fit = OLS.fit(panel_of(frame))
    table, boot = jp.decompose(fit), jp.decompose(fit.bootstrap(5))
    fit.save(tmp_path / "before", rows=False)
    with jp.Disclosure():
        for attempt in (
            lambda: jp.plots.decomposition(table),
            boot.tidy,
            lambda: jp.markups(fit.bootstrap(5), **MARKUPS).summary(),
            lambda: jp.plots.productivity(fit),
            lambda: jp.check(fit, log_wage_bill="l"),
            jp.load(tmp_path / "before").summary,
        ):
            with pytest.raises(jp.OptionError, match="disclosure mode"):
                attempt()
        with pytest.warns(jp.DataWarning, match="holds the whole panel"):
            fit.save(tmp_path / "fit", rows=True)
        fit.save(tmp_path / "default")
    assert isinstance(jp.load(tmp_path / "default"), jp.Estimates)
    assert len(boot.tidy()) == 18


def test_estimates_without_rows_open_as_they_were(frame, tmp_path):
    for fit in (OLS.fit(panel_of(frame)), OLS.fit(panel_of(frame), by="sector", window=5)):
        fit.save(tmp_path / "estimates", rows=False)
        assert (tmp_path / "estimates").stat().st_size < 12_000
        loaded = jp.load(tmp_path / "estimates")
        np.testing.assert_array_equal(loaded.params, fit.params)
        pd.testing.assert_frame_equal(loaded.tidy(0.9), fit.tidy(0.9), check_index_type=False)
        assert loaded.summary().startswith(fit.summary().splitlines()[0])
    pd.testing.assert_series_equal(
        loaded.cells["firms"], fit.cells["firms"], check_index_type=False
    )


@pytest.mark.costly
@pytest.mark.parametrize(
    "command",
    [
        "estimate --method ols --controls i.region --draws 8 --format latex",
        "estimate --method ols --by sector --format csv --where year>2000",
        "compare --methods ols fe --draws 8 --report page.html --traits i.region",
        "markups --method ols --by sector --draws 8 --input l --expenditure bill --revenue revenue "
        "--trim 0.001 --report page.html --aggregates series.csv",
    ],
)
def test_commands(command, frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("panel.csv", index=False)
    name, *flags = command.split()
    model = "--firm firm --time year --output y --free l --state k"
    rules = "--disclosure checks.csv --disclosure-firms 12 --dominance 1 0.5 --round-counts 10"
    flags += [*model.split(), *rules.split()]
    assert main([name, "panel.csv", *flags]) == 0
    out, err = capsys.readouterr()
    files = [path.read_text() for path in tmp_path.glob("*") if path.stem in ("page", "series")]
    assert len(out) > 100
    assert SECRET not in readable(out + err + "".join(files))
    assert "could not be shown" not in "".join(files)
    checks = pd.read_csv("checks.csv")
    assert checks["largest_firms"].str.startswith(SECRET).any()
    assert (checks.query("released")["firms"] >= 12).all()
    assert (checks.query("released")["largest_share"] <= 0.5).all()
