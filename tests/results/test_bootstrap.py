import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxprod as jp
from jaxprod.replicate.weights import choose_scheme
from jaxprod.results import intervals
from tests.support.economy import MODELS, panel_of


def weights_of(fit, scheme="resample", cluster=None, draws=2000):
    chosen = choose_scheme(fit._selection, scheme, draws, 0, cluster, None)
    return np.asarray(chosen.weights(np.arange(draws), fit.nfirms))


def test_a_draw_depends_only_on_the_seed_and_its_number(acf_fit):
    boot = acf_fit.bootstrap(600, seed=7)
    for draws, batch_size in [(40, None), (300, 20), (3, 1)]:
        other = acf_fit.bootstrap(draws, seed=7, batch_size=batch_size)
        np.testing.assert_allclose(other.draws, boot.draws[:draws], rtol=0, atol=1e-10)
        assert other.status.equals(boot.status[:draws])
    reseeded = acf_fit.bootstrap(600, seed=7 + 2**32)
    assert not np.isin(reseeded.draws, boot.draws).any()
    pd.testing.assert_series_equal(reseeded.params, acf_fit.params)


@pytest.mark.costly
@pytest.mark.usefixtures("x64")
def test_random_weights_have_their_distributions(ols_fit):
    counts, smooth = weights_of(ols_fit), weights_of(ols_fit, "bayesian")
    assert (counts.sum(axis=1) == 200).all()
    frequencies = np.bincount(counts.astype(int).ravel())[:5] / counts.size
    np.testing.assert_allclose(frequencies, stats.binom.pmf(range(5), 200, 1 / 200), atol=0.003)
    np.testing.assert_allclose(counts.mean(axis=0), 1, atol=0.1)
    assert stats.kstest(smooth[:, 0] / 200, stats.beta(1, 199).cdf).pvalue > 0.01
    np.testing.assert_allclose(
        ols_fit.bootstrap(2000, weights="bayesian").draws, ols_fit.bootstrap(weights=smooth).draws
    )


@pytest.mark.costly
@pytest.mark.parametrize("scheme", ["resample", "bayesian"])
def test_clusters_are_drawn_whole(frame, scheme):
    frame["y"] += np.random.default_rng(0).normal(size=40)[frame["industry"]]
    fit = MODELS["ols"].fit(panel_of(frame))
    by_industry = frame.assign(firm=frame["industry"], year=np.arange(len(frame)))
    expected = MODELS["ols"].fit(panel_of(by_industry)).bootstrap(500, weights=scheme)
    boot = fit.bootstrap(500, weights=scheme, cluster="industry")
    np.testing.assert_allclose(boot.draws, expected.draws, atol=1e-10)
    np.testing.assert_allclose(boot.conf_int(method="bca"), expected.conf_int(method="bca"))
    assert "40 values of industry" in boot.summary()


def test_given_weights_follow_panel_firms_even_where_a_firm_has_no_usable_row(frame, ols_fit):
    weights = np.random.default_rng(0).exponential(size=(5, 201))
    unusable = pd.DataFrame({"firm": [-1], "year": [2000]})
    fit = MODELS["ols"].fit(panel_of(pd.concat([frame, unusable], ignore_index=True)))
    expected = ols_fit.bootstrap(weights=weights[:, 1:]).draws
    assert (fit.nfirms, len(fit.panel.firms)) == (200, 201)
    np.testing.assert_allclose(fit.bootstrap(weights=weights * 1e-3).draws, expected)
    labelled = pd.DataFrame(weights, columns=fit.panel.firms).iloc[:, ::-1]
    np.testing.assert_allclose(fit.bootstrap(weights=labelled).draws, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 1}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"batch_size": 0}, "batch_size must be a whole number"),
        ({"weights": "wild"}, "'resample', 'bayesian'"),
        ({"weights": np.ones((3, 199))}, r"draws x 200.*\(3, 199\)"),
        ({"weights": np.ones((3, 200)) * [[1], [-1], [np.nan]]}, "rows 1, 2"),
        ({"weights": np.ones((3, 200)), "seed": 1}, "leave out draws, seed"),
        ({"cluster": "year"}, "'year' changes over time for firm 0, 1"),
        ({"cluster": "holes"}, "'holes' is missing for firm 7"),
        ({"cluster": "country"}, "has one value"),
        ({"cluster": "industri"}, "Did you mean 'industry'"),
    ],
)
def test_bad_arguments_are_refused(frame, options, message):
    frame = frame.assign(country="ES", holes=frame["industry"].mask(frame["firm"] == 7))
    with pytest.raises(jp.JaxprodError, match=message):
        MODELS["ols"].fit(panel_of(frame)).bootstrap(**options)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_match_scipy_for_a_skewed_mean(method):
    x = np.random.default_rng(0).lognormal(size=40)
    theirs = stats.bootstrap((x,), np.mean, confidence_level=0.9, method=method, rng=0)
    draws, influence = theirs.bootstrap_distribution[:, None], (x - x.mean())[:, None] / 40
    ours = intervals.Drawn(np.array([x.mean()]), draws, influence, np.array([40])).inferred(
        method, 0.9
    )
    np.testing.assert_allclose(ours[:2, 0], theirs.confidence_interval, rtol=1e-10)


def test_normal_intervals_and_the_covariance_use_the_draws(ols_fit):
    boot = ols_fit.bootstrap(200)
    np.testing.assert_allclose(boot.cov, boot.draws.cov())
    expected = np.transpose(stats.norm.interval(0.8, ols_fit.params, boot.draws.std()))
    np.testing.assert_allclose(boot.conf_int(0.8, "normal"), expected)
    with pytest.raises(jp.OptionError, match="'bca'"):
        boot.conf_int(method="studentized")


def test_apply_gives_the_bootstrap_of_a_function(ols_fit):
    boot = ols_fit.bootstrap(2001)
    total = boot.apply(lambda p: p.sum())
    np.testing.assert_allclose(total.draws["value"], boot.draws.sum(axis=1))
    # BCa respects monotone transformations, which needs the influence to be carried over.
    falling = boot.apply(lambda p: {"e": np.exp(-p["k"])}).conf_int(method="bca").loc["e"]
    expected = np.exp(-boot.conf_int(method="bca").loc["k"])[::-1]
    np.testing.assert_allclose(falling, expected, rtol=1e-6)


def test_apply_counts_the_draws_where_the_function_is_undefined(ols_fit):
    boot, floor = ols_fit.bootstrap(200), ols_fit.conf_int(0.5).loc["k", "lower"]
    with pytest.warns(jp.BootstrapWarning, match="draws failed"):
        logs = boot.apply(lambda p: np.log(p["k"] - floor))
    assert ((logs.status == "not_finite") == (boot.draws["k"] < floor)).all()
    assert f"{(boot.draws['k'] < floor).sum()} not_finite (left out)" in logs.summary()


def test_the_summary_cautions_against_heavy_tails(ols_fit):
    boot, pole = ols_fit.bootstrap(1000), ols_fit.conf_int(0.8).loc["k", "lower"]
    assert "heavy tails" not in boot.summary()
    assert "'value' have heavy tails" in boot.apply(lambda p: 1 / (p["k"] - pole)).summary()


def test_inference_that_the_draws_cannot_support_is_flagged(ols_fit):
    with pytest.raises(jp.ConvergenceError, match="two usable draws"):
        ols_fit.bootstrap(weights=np.ones((1, 200))).conf_int()
    one_sided = ols_fit.bootstrap(50).apply(lambda p: (p["k"] - ols_fit.params["k"]) ** 2)
    with pytest.warns(jp.BootstrapWarning, match="bca interval of value is undefined"):
        assert one_sided.conf_int(method="bca").isna().all(axis=None)


def test_the_progress_bar_goes_to_standard_error_when_asked_for(ols_fit, capsys):
    ols_fit.bootstrap(300)
    assert capsys.readouterr() == ("", "")
    ols_fit.bootstrap(300, progress=True)
    out, err = capsys.readouterr()
    assert (out, "300/300" in err) == ("", True)
