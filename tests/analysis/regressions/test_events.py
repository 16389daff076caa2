"""Event studies, and a user's own figure of each draw."""

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.traits import OLS, lag_of, panel_of, plain, plants

OPTIONS = {"absorb": "firm", "event_window": (-3, 2)}


@pytest.fixture(scope="module")
def frame():
    return plants()


@pytest.fixture(scope="module")
def fit(frame):
    return OLS.fit(panel_of(frame))


def by_hand(frame, fit):
    since = (frame["year"] - frame["adopted"]).clip(-3, 2)
    dummies = {f"event: {n}": since == n for n in (-3, -2, 0, 1, 2)}
    rows = frame.assign(tfp=fit.productivity(), **dummies)
    return pd.Series(plain(rows, "tfp", ["x", *dummies], [["firm"], ["year"]]), ["x", *dummies])


def quarter(year):
    return f"{2000 + (year - 2000) // 4:.0f}Q{year % 4 + 1:.0f}"


def both(write):
    return lambda f: f.assign(**{n: f[n].map(write, "ignore") for n in ("year", "adopted")})


WRITTEN = {
    "years": lambda f: f,
    "zero for never": lambda f: f.assign(adopted=f["adopted"].fillna(0)),
    "in one row": lambda f: f.assign(adopted=f["adopted"].mask(f["firm"].duplicated())),
    "between censuses": lambda f: f.assign(year=5 * f["year"], adopted=5 * f["adopted"] - 2),
    "two digits": both(lambda year: (year - 3) % 100),
    "days": lambda f: f.assign(adopted=f["adopted"].map(lambda y: f"{y:.0f}-07-15", "ignore")),
    "quarters": both(quarter),
}


@pytest.mark.parametrize("form", WRITTEN)
def test_dates_as_users_write_them(frame, fit, form):
    step = 5 if form == "between censuses" else 1
    own = OLS.fit(jp.Panel(WRITTEN[form](frame), firm="firm", time="year", step=step))
    slopes = jp.regress_productivity(own, "x", event="adopted", **OPTIONS)
    pd.testing.assert_series_equal(slopes.params, by_hand(frame, fit), check_names=False)


def test_a_treatment_gives_the_date_where_its_start_is_seen(frame, fit):
    first = frame["year"].where(frame["treated"] == 1).groupby(frame["firm"]).transform("min")
    unseen = ((frame["year"] == first) & (lag_of(frame, "treated") != 0)).groupby(frame["firm"])
    known = frame.assign(adopted=first)[~unseen.transform("any")]
    slopes = jp.regress_productivity(fit, "x", event="treated", **OPTIONS)
    np.testing.assert_allclose(slopes, by_hand(known, fit))
    assert f"{len(frame) - len(known)} rows are left out, as the date of" in " ".join(slopes.notes)
    assert slopes["event: 1"] == pytest.approx(0.2, abs=0.08)
    (axis,) = jp.plots.event_study(slopes).axes
    np.testing.assert_allclose(axis.lines[-1].get_xdata(), range(-3, 3))
    np.testing.assert_allclose(axis.lines[-1].get_ydata(), np.insert(slopes.to_numpy()[1:], 2, 0))


def test_bad_events_are_refused(fit):
    for options, words in [
        ({"event": "size"}, "one date for each firm"),
        ({"event": "adopted", "event_window": (0, 2)}, "start of event_window"),
        ({"event": "year < 0"}, "needs rows one period before"),
    ]:
        with pytest.raises(jp.JaxprodError, match=words):
            jp.regress_productivity(fit, **options)
    counted = fit.panel.frame.assign(
        year=lambda f: f["year"] - 2003, adopted=lambda f: f["adopted"].fillna(2003) - 2003
    )
    with pytest.raises(jp.DataError, match="may mean that the firm has no event"):
        jp.regress(panel_of(counted), "y", event="adopted")
    with pytest.raises(jp.OptionError, match="has no event"):
        jp.plots.event_study(jp.regress_productivity(fit, "x"))


@pytest.mark.parametrize("by", [None, "industry"])
def test_map_hands_over_each_draws_rows(frame, by):
    boot = OLS.fit(panel_of(frame), by=by).bootstrap(6)
    effects, sizes = [["year", *filter(None, [by])]], []

    def figure(rows):
        sizes.append(len(rows))
        assert (rows["draw_weight"] > 0).all()
        inputs = rows["elasticity_l"] * rows["l"] + rows["elasticity_k"] * rows["k"]
        np.testing.assert_allclose(rows["productivity"], rows["y"] - inputs)
        return {"x": plain(rows, "productivity", ["x"], effects, weights="draw_weight")[0]}

    mapped, expected = boot.map(figure), jp.regress_productivity(boot, "x")
    np.testing.assert_allclose(mapped.draws["x"], expected.draws.iloc[:, -1])
    assert mapped.params["x"] == pytest.approx(expected.params.iloc[-1])
    assert sizes[0] == len(frame) > max(sizes[1:])


def test_a_figure_that_fails_in_some_draws_costs_only_those(fit, capsys):
    def figure(rows):
        return 1 / int((rows["firm"] == 1).any()) * rows["productivity"].mean()

    with pytest.warns(jp.BootstrapWarning, match=r"error in \d+ of 20 draws.*ZeroDivisionError"):
        mapped = fit.bootstrap(20).map(figure, progress=True)
    assert 5 < mapped.draws["value"].count() < 20
    assert mapped.std_errors["value"] > 0
    assert "20/20" in capsys.readouterr().err
    with pytest.raises(KeyError):
        fit.bootstrap(2).map(lambda rows: rows["nothing"])
