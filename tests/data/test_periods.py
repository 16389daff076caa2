import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.accounts import MODEL, accounts, assert_clean, clean_fit, read


def panel_of(frame, **options):
    return jp.Panel(frame, firm="firm", time="year", **options)


def every(months, first="2000-12"):
    """The accounts, with years replaced by the last days of periods so many months long."""
    frame = accounts()
    periods = pd.PeriodIndex([pd.Period(first) + months * (year - 2000) for year in frame["year"]])
    return frame.assign(year=periods.to_timestamp(how="end").normalize())


def formatted(months, pattern):
    frame = every(months)
    return frame.assign(year=frame["year"].dt.to_period("D").dt.strftime(pattern))


@pytest.mark.parametrize(
    ("months", "pattern"),
    [
        *((12, p) for p in ("%Y.0", "FY%Y", "%Y-%m-%d", "%Y-%m-%d 00:00:00", "%Y%m%d", "%d.%m.%Y")),
        *((12, p) for p in ("%m/%d/%Y", "%d/%m/%y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y")),
        *((3, p) for p in ("%YQ%q", "%Yq%q", "%Y-Q%q", "Q%q %Y", "%Y%q", "%Y/%m/%d")),
        *((1, p) for p in ("%Y-%m", "%Ym%m", "%Y%m", "%b %Y", "%m/%Y", "%b-%y", "%Y-%m-%d")),
    ],
)
def test_each_way_to_write_time_gives_the_clean_estimates(tmp_path, months, pattern):
    formatted(months, pattern).to_csv(tmp_path / "a.csv")
    assert_clean(read(tmp_path / "a.csv"))


@pytest.mark.parametrize(
    "times",
    [
        lambda: every(12)["year"],
        lambda: every(12, "2001-03")["year"].dt.date,
        lambda: every(12)["year"].dt.tz_localize("Asia/Tokyo"),
        lambda: every(12)["year"].dt.to_period("Y"),
        lambda: every(3)["year"].dt.to_period("Q-MAR"),
        lambda: every(1)["year"].dt.to_period("M").dt.start_time,
        lambda: pd.to_datetime(accounts()["year"], unit="D"),
        lambda: accounts()["year"].map(lambda year: f"{year}/{(year + 1) % 100:02d}"),
        lambda: accounts()["year"].astype(str).astype("category"),
        # The Saturday nearest the end of December: 2002-12-28, 2004-01-03, 2005-01-01.
        lambda: (every(12)["year"] + pd.Timedelta(days=-4)) + pd.offsets.Week(weekday=5),
    ],
)
def test_each_type_of_time_gives_the_clean_estimates(times):
    assert_clean(panel_of(accounts().assign(year=times())))


def test_years_with_a_fraction_need_a_frequency():
    frame = accounts().assign(year=lambda f: 2000 + (f["year"] - 2000) / 4)
    with pytest.raises(jp.DataError, match="frequency='quarter'"):
        panel_of(frame)
    assert_clean(panel_of(frame, frequency="quarter"))


def test_year_ends_that_differ_between_firms():
    frame = every(12)
    frame["year"] = frame["year"].where(frame["firm"] % 3 > 0, every(12, "2001-03")["year"])
    with pytest.warns(jp.DataWarning, match="'fiscal'"):
        guessed = panel_of(frame)
    pd.testing.assert_series_equal(guessed.variable("L.y"), panel_of(accounts()).variable("L.y"))
    assert "2000 to 2006" in repr(panel_of(frame, frequency="year"))
    assert_clean(panel_of(frame, frequency="fiscal"))


def test_day_or_month_first_must_be_said_if_it_matters():
    frame = formatted(3, "01/%m/%Y")
    with pytest.raises(jp.DataError, match=r"date_format='%d/%m/%Y'.* or '%m/%d/%Y'"):
        panel_of(frame)
    assert_clean(panel_of(frame, date_format="%d/%m/%Y"))
    assert_clean(panel_of(formatted(12, "01/04/%Y")))


def test_digits_can_be_taken_as_a_count():
    frame = formatted(1, "%Y%m")
    assert panel_of(frame).notes == ["A period of 'year' is taken to be a month."]
    assert "200012 to 200105" in repr(panel_of(frame, frequency="count"))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (formatted(12, "%Y-%m-%d").replace("2003-12-31", "2003-13-31"), "'2003-13-31'"),
        (accounts().astype({"year": str}).replace("2003", "2oo3"), r"in row 3 \(firm 1: '2oo3'"),
        (
            every(12).replace({"year": {pd.Timestamp("2003-12-31"): pd.Timestamp("2002-09-30")}}),
            "Duplicate.*its year",
        ),
    ],
)
def test_a_time_that_cannot_be_placed_is_named(frame, message):
    with pytest.raises(jp.DataError, match=message):
        panel_of(frame)


def census():
    return accounts().assign(year=lambda f: 1977 + 5 * (f["year"] - 2000))


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        jp.OLS(output="y", free="L.y"),
        jp.ACF(output="y", free="log(workers)", proxy="log(assets)"),
        jp.BlundellBond(output="y", free="log(workers)"),
    ],
)
def test_without_consecutive_periods_the_error_suggests_the_step(model):
    with pytest.raises(jp.DataError, match="step=5"):
        model.fit(panel_of(census()))


def test_a_census_works_through_step():
    assert_clean(panel_of(census(), step=5))
    assert_clean(panel_of(every(60), step=5))
    assert_clean(panel_of(every(6), step=2))
    with pytest.raises(jp.DataError, match=r"multiple of 5 apart, unlike row 1 \(firm 1: 1983\)"):
        panel_of(census().replace({"year": {1982: 1983}}), step=5)


@pytest.mark.parametrize(
    ("panel", "labels"),
    [
        (panel_of(census(), step=5), [1977, 1982, 1987, 1992, 1997, 2002]),
        (panel_of(formatted(3, "%d/%m/%Y")), ["2000Q4", *(f"2001Q{n}" for n in "1234"), "2002Q1"]),
        (panel_of(every(1)), ["2000-12", *(f"2001-0{n}" for n in "12345")]),
    ],
)
def test_results_name_periods_as_users_do(panel, labels, tmp_path):
    MODEL.fit(jp.trim(panel, "y", share=0)).save(tmp_path / "fit")
    fit = jp.load(tmp_path / "fit")
    parts, clean = (jp.decompose(each, method="melitz-polanec") for each in (fit, clean_fit()))
    assert parts.index.tolist() == labels[1:]
    np.testing.assert_allclose(parts, clean)
    assert jp.dispersion(fit).index.tolist() == [*labels, "all"]
    assert jp.describe(panel, persistence=False).periods.index.tolist() == labels
    prices = dict.fromkeys(labels, 2.0)
    np.testing.assert_array_equal(jp.deflate(panel, "assets", prices), accounts()["assets"] / 2)
    assert jp.plots.decomposition(parts).axes
