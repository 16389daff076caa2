"""Regressions and their tables in the disclosure mode."""

import numpy as np
import pytest

import jaxprod as jp
from tests.support.traits import OLS, panel_of, plants


@pytest.fixture
def fit():
    frame = plants()
    few = frame["firm"].isin([1, 2])
    frame["rare"] = frame["z"] * few
    frame["bent"] = frame["year"] * (1 + frame["firm"] % 5) + frame["z"] * few
    frame["giant"] = frame["sales"] * np.where(frame["firm"] == 1, 1e4, 1)
    frame["adopted"] = frame["adopted"].clip(2004).mask(frame["firm"] == 1, 2001)
    return OLS.fit(panel_of(frame))


@pytest.mark.costly
@pytest.mark.parametrize(
    ("outcome", "options", "shown"),
    [
        ("productivity", {"regressors": ["x", "rare"]}, ["x"]),
        ("productivity", {"regressors": ["x", "bent"], "absorb": "firm[year]"}, ["x"]),
        ("productivity", {"regressors": "x", "where": "firm < 3"}, []),
        ("productivity", {"regressors": "x", "weights": "giant"}, []),
        ("giant", {"regressors": "x"}, []),
        ("exits", {"regressors": "productivity"}, ["productivity"]),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxprod.errors.BootstrapWarning")
def test_a_slope_that_few_firms_carry_is_left_out(fit, outcome, options, shown):
    with jp.Disclosure(min_firms=5):
        for given in (fit, fit.bootstrap(4)):
            slopes = jp.regress(given, outcome, **options)
            assert list(slopes.params.index) == list(slopes.tidy().index) == shown
            assert list(jp.table({"a": slopes}).estimates.index) == shown
            assert np.isnan(slopes.r_squared) == (not shown)


def test_nor_are_a_thin_event_time_exact_counts_or_a_difference_of_samples(fit):
    outside = jp.regress_productivity(fit, "x")
    with jp.Disclosure(min_firms=5, round_counts=10):
        slopes = jp.regress_productivity(fit, event="adopted", event_window=(-2, 3))
        assert list(slopes.index) == ["event: -2", "event: 0", "event: 1", "event: 2"]
        assert len(jp.plots.event_study(slopes).axes[0].lines[-1].get_xdata()) == 5
        assert slopes.nobs % 10 == 0 != outside.nobs % 10
        assert jp.regress_productivity(fit, "x", where="firm != 4").empty
        for call in (lambda: jp.table({"a": outside}), lambda: fit.bootstrap(2).map(len)):
            with pytest.raises(jp.OptionError, match="disclosure mode"):
                call()
