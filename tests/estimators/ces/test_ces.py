"""The CES family against least squares in NumPy and statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS

import jaxprod as jp
from tests.support.economy import CES_MODELS, PRICED, TWO_INPUTS, frame_for, panel_of
from tests.support.plain_parts import left_of, minimise, polynomial, regress, standard


def with_lags(frame):
    """The rows that follow another, with its values as `x_1` and the changes as `dx`."""
    frame = frame.assign(s=np.log1p(np.exp(frame["r"] + frame["k"] - frame["w"] - frame["l"])))
    pairs = frame.merge(
        frame.assign(year=frame["year"] + 1), on=["firm", "year"], suffixes=("", "_1")
    )
    return pairs.assign(**{f"d{x}": pairs[x] - pairs[f"{x}_1"] for x in "ylkswr"})


def controls(pairs, degree, yearly):
    now, before = (polynomial(pairs[x].to_numpy(), degree) for x in (["k", "i"], ["k_1", "i_1"]))
    dummies = pd.get_dummies(pairs["year"], drop_first=True).to_numpy(float)
    return np.hstack([now, before[:, 1:], dummies[:, : 99 * yearly]])


@pytest.fixture
def frame():
    return frame_for("ces")


@pytest.fixture
def fit(frame):
    return CES_MODELS["ces"].fit(panel_of(frame))


def test_the_control_function_is_two_stage_least_squares(frame, fit):
    pairs = with_lags(frame)
    exogenous = np.column_stack([controls(pairs, 2, True), pairs["dl"]])
    prices = polynomial((pairs["dw"] - pairs["dr"]).to_numpy()[:, None], 2)[:, 1:]
    theirs = IV2SLS(pairs["dy"], exogenous, pairs["ds"], prices)
    theirs = theirs.fit(cov_type="clustered", clusters=pairs["firm"])
    scale, gamma = theirs.params.iloc[-2:]
    ours = fit.params[["returns_to_scale", "gamma", "substitution"]]
    np.testing.assert_allclose(ours, [scale, gamma, gamma / (gamma - scale)], rtol=1e-9)
    # Ours also allow for the reduced form's errors, which vanish only in the limit.
    np.testing.assert_allclose(
        fit.std_errors[ours.index[:2]], theirs.std_errors.iloc[-2:], rtol=0.01
    )
    assert (fit.nobs, fit.sample["remaining"].iloc[-1]) == (len(pairs),) * 2

    residual = left_of(np.hstack([exogenous, prices]), pairs["ds"].to_numpy(), np.ones(len(pairs)))
    design = np.column_stack([exogenous, pairs["ds"], residual])
    np.testing.assert_allclose(
        regress(design, pairs["dy"].to_numpy(), np.ones(len(pairs)))[-2], gamma
    )
    assert fit.tests.loc["exogeneity", "pvalue"] > 0.01
    assert fit.notes == []


@pytest.mark.costly
def test_chens_reduced_form_has_the_prices_alone(frame):
    frame = frame.assign(r=frame["r"] + np.random.default_rng(0).normal(0, 0.3, len(frame)))
    chens = replace(CES_MODELS["ces"], reduced_form="prices").fit(panel_of(frame))
    pairs = with_lags(frame)
    ones = np.ones(len(pairs))
    prices = polynomial((pairs["dw"] - pairs["dr"]).to_numpy()[:, None], 2)
    residual = left_of(prices, pairs["ds"].to_numpy(), ones)
    design = np.column_stack([controls(pairs, 2, True), pairs[["dl", "ds"]], residual])
    expected = regress(design, pairs["dy"].to_numpy(), ones)[-3:-1]
    np.testing.assert_allclose(chens.params[["returns_to_scale", "gamma"]], expected, rtol=1e-8)


@pytest.mark.slow
def test_each_reduced_form_shows_the_other_if_they_disagree():
    """The instrument is weak, and the rental has errors."""
    panel = jp.dgp.BiasedChange(firms=1000, periods=6, price_sd=0.03, rental_error_sd=0.3).sample()
    model = jp.CES(**PRICED, proxy="i", degree=2, instruments="D.w")
    ours, chens = (replace(model, reduced_form=each).fit(panel) for each in ("all", "prices"))
    for fit, other in [(ours, chens), (chens, ours)]:
        shown = "returns_to_scale = {:.3f} ({:.3f})".format(*other.tidy().iloc[2, :2])
        assert any(shown in note for note in fit.notes)


def test_both_productivities_and_their_growth_are_recovered(frame, fit):
    both, (scale, sigma, gamma) = fit.productivities(), fit.params.iloc[2:5]
    by_formula = (sigma * (frame["r"] - frame["w"]) + frame["k"] - frame["l"]) / (sigma - 1)
    np.testing.assert_allclose(both["augmenting"], by_formula, atol=1e-10)
    np.testing.assert_allclose(both["neutral"], fit.productivity())
    assert both["augmenting"].corr(frame["b"]) > 0.99
    assert both["neutral"].corr(frame["omega"]) > 0.9

    pairs = with_lags(frame)
    neutral = pairs["dy"] - scale * pairs["dl"] - gamma * pairs["ds"]
    growth = fit.productivity_growth()
    np.testing.assert_allclose(growth["neutral"], neutral.groupby(pairs["year"]).mean())
    means = np.average(growth, axis=0, weights=pairs.groupby("year").size())
    np.testing.assert_allclose(fit.params[["neutral_growth", "augmenting_growth"]], means)
    share = 1 / (1 + np.exp(frame["r"] + frame["k"] - frame["w"] - frame["l"]))
    np.testing.assert_allclose(fit.elasticities()["l"], scale * share)
    np.testing.assert_allclose(fit.elasticities().mean(), fit.params[["l", "k"]])


@pytest.mark.slow
def test_chens_reduced_form_by_a_kernel(frame):
    fit = replace(CES_MODELS["ces"], reduced_form="kernel", bandwidth=0.5).fit(panel_of(frame))
    pairs = with_lags(frame)
    prices, ds = (pairs["dw"] - pairs["dr"]).to_numpy()[:, None], pairs["ds"].to_numpy()
    points = prices / prices.std() / 0.5
    smooth = [
        regress(polynomial(points - at, 1), ds, np.exp(-((points - at)[:, 0] ** 2) / 2))[0]
        for at in points
    ]
    design = np.column_stack([controls(pairs, 2, True), pairs[["dl", "ds"]], ds - smooth])
    expected = regress(design, pairs["dy"].to_numpy(), np.ones(len(pairs)))[-3:-1]
    np.testing.assert_allclose(fit.params[["returns_to_scale", "gamma"]], expected, rtol=1e-6)
    assert (fit.bootstrap(40).std_errors / fit.std_errors).between(0.6, 1.5).all()


@pytest.mark.slow
def test_kernel_controls_are_robinsons_estimator(frame):
    model = jp.CES(**PRICED, proxy="i", first_stage="kernel", bandwidth=1.5, instruments="D.w")
    pairs, ones = with_lags(frame), np.ones(len(with_lags(frame)))
    points = pairs[["k", "i", "k_1", "i_1"]].to_numpy()
    points = np.linalg.qr(points - points.mean(axis=0))[0] * np.sqrt(len(points)) / 1.5
    terms = polynomial(pairs[["dw"]].to_numpy(), 3)[:, 1:]
    columns = np.column_stack([pairs["dl"], terms, pairs[["ds", "dy"]]])
    smooth = [
        regress(polynomial(points - at, 1), columns, np.exp(-((points - at) ** 2).sum(axis=1) / 2))[
            0
        ]
        for at in points
    ]
    left = columns - smooth
    theirs = IV2SLS(
        left[:, -1], np.column_stack([ones, left[:, 0]]), left[:, -2], left[:, 1:-2]
    ).fit()
    ours = model.fit(panel_of(frame)).params[["returns_to_scale", "gamma"]]
    np.testing.assert_allclose(ours, theirs.params.iloc[1:], rtol=1e-6)


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore:With substitution = -")  # it ignores productivity
@pytest.mark.parametrize("differences", [False, True])
def test_kmenta_is_least_squares_and_its_bias_is_theils(frame, differences):
    centre = (frame["k"] - frame["l"]).mean()
    frame = frame.assign(square=(frame["k"] - frame["l"] - centre) ** 2)
    rows = frame
    if differences:
        rows = with_lags(frame).eval("square = square - square_1\ny = dy\nl = dl\nk = dk")
    full = smf.ols("y ~ l + k + square", rows).fit(
        cov_type="cluster", cov_kwds={"groups": rows["firm"]}
    )
    (_, labour, capital, square), short = full.params, smf.ols("y ~ l + k", rows).fit().params
    fit = jp.Kmenta(**TWO_INPUTS, differences=differences).fit(panel_of(frame))
    scale, sigma = fit.params[["returns_to_scale", "substitution"]]
    np.testing.assert_allclose(fit.params[["l", "k", "curvature"]], [labour, capital, square])
    weight = capital / scale
    assert square == pytest.approx(scale * (sigma - 1) / sigma * weight * (1 - weight) / 2)
    assert fit.params["cobb_douglas_bias"] == pytest.approx(short[["l", "k"]].sum() - scale)
    assert fit.std_errors["curvature"] == pytest.approx(full.bse["square"], rel=0.005)
    assert fit.nobs == len(rows)
    np.testing.assert_allclose(fit.elasticities().mean(), [labour, capital])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")
def test_the_differenced_cobb_douglas_solves_its_moments(frame):
    fit, pairs = CES_MODELS["differenced-cd"].fit(panel_of(frame)), with_lags(frame)
    ones = np.ones(len(pairs))
    design = np.column_stack([pairs["dl"], controls(pairs, 2, False)])
    labour = regress(design, pairs["dy"].to_numpy(), ones)[0]

    def moments(b):
        now, before = (
            pairs["y" + t] - labour * pairs["l" + t] - b[0] * pairs["k" + t] for t in ("", "_1")
        )
        return (now - b[1] * before).to_numpy() @ standard(pairs[["dk", "l_1"]].to_numpy())

    capital, rho = minimise(moments, [0.2, 0.8])
    # This economy is a CES, in which a Cobb-Douglas has two roots that no screen separates.
    assert "rival" in set(fit.solutions["verdict"])
    fit = fit.select(int((fit.solutions["persistence"] - rho).abs().idxmin()))
    pairs["square"] = (pairs["k"] - pairs["l"]) ** 2 - (pairs["k_1"] - pairs["l_1"]) ** 2
    factor = smf.ols("square ~ dl + dk", pairs).fit().params.iloc[1:].sum()
    np.testing.assert_allclose(
        fit.params, [labour, capital, labour + capital, rho, factor], atol=1e-8
    )
    np.testing.assert_allclose(
        fit.productivity(), frame.eval("y - @labour * l - @capital * k"), atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "link"), [(0.5, -1), (0.5, 1), (2.0, -1)])
@pytest.mark.filterwarnings("ignore:With rho = ")  # a Cobb-Douglas is wrong here
def test_the_bias_factor_foretells_the_sign_of_the_cobb_douglas_bias(sigma, link):
    """Inputs are exogenous, and scale moves with the square of capital per worker."""
    rng, shape = np.random.default_rng(0), (1000, 4)
    intensity = rng.normal(0, 1, shape)
    size = link * intensity**2 / 2 + rng.normal(0, 0.5, shape).cumsum(axis=1)
    capital, labour, power = size + intensity / 2, size - intensity / 2, 1 - 1 / sigma
    output = np.logaddexp(power * capital, power * labour) / power + rng.normal(0, 0.1, shape)
    firm, year = np.indices(shape)
    columns = {"firm": firm, "year": year, "y": output, "l": labour, "k": capital}
    frame = pd.DataFrame({n: v.ravel() for n, v in columns.items()}).assign(i=rng.normal(size=4000))
    kmenta = jp.Kmenta(**TWO_INPUTS, differences=True).fit(panel_of(frame)).params
    assert kmenta["returns_to_scale"] == pytest.approx(1, abs=0.01)
    assert kmenta["cobb_douglas_bias"] * link * power > 0.02

    fit = CES_MODELS["differenced-cd"].fit(panel_of(frame))
    assert np.sign(fit.params["bias_factor"]) == link
    word = "high" if link < 0 else "low"
    assert f"too {word} if the elasticity of substitution is below 1" in " ".join(fit.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ces-levels", "entry-cost"])
def test_the_two_stage_form_solves_its_moments(frame, name):
    model = CES_MODELS[name]
    fit = model.fit(panel_of(frame))
    s = np.log1p(np.exp(frame["r"] + frame["k"] - frame["w"] - frame["l"]))
    years = pd.get_dummies(frame["year"] * model.time_effects).to_numpy(float)
    seen = polynomial(standard(frame[["l", "k", "m", "w", "r"]].to_numpy()), 2)
    noise = left_of(np.column_stack([seen, s, years]), frame["y"].to_numpy(), np.ones(len(s)))
    pairs = with_lags(frame.assign(y=frame["y"] - noise))
    years, ones = (
        pd.get_dummies(pairs["year"] * model.time_effects).to_numpy(float),
        np.ones(len(pairs)),
    )

    def moments(b):
        now, before = (
            pairs["y" + t] - b[0] * pairs["l" + t] - b[1] * pairs["s" + t] for t in ("", "_1")
        )
        law = polynomial(left_of(years, before.to_numpy(), ones)[:, None], 2)
        innovation = left_of(np.hstack([years, law]), now.to_numpy(), ones)
        return innovation @ pairs[["s", "k" if model.instruments else "l"]].to_numpy()

    scale, gamma = minimise(moments, [0.9, -1.35])
    np.testing.assert_allclose(fit.params[["returns_to_scale", "gamma"]], [scale, gamma], atol=1e-8)
    expected = frame["y"] - noise - scale * frame["l"] - gamma * s
    np.testing.assert_allclose(fit.productivity(residual=False), expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")
def test_the_comparison_shares_the_control_function(frame):
    fit = replace(CES_MODELS["ces"], time_effects=False).fit(panel_of(frame))
    assert fit.cobb_douglas().model == CES_MODELS["differenced-cd"]


def test_index_numbers_and_weak_identification_are_remarked_on(frame):
    base = frame[frame["year"] == 1].set_index("firm")
    indexes = frame.assign(**{x: frame[x] - frame["firm"].map(base[x]) for x in "lkwr"})
    assert "index numbers" in CES_MODELS["ces"].fit(panel_of(indexes)).summary()
    noisy = frame.assign(y=frame["y"] + np.random.default_rng(0).normal(0, 8, len(frame)))
    assert "weakly identified" in " ".join(CES_MODELS["ces"].fit(panel_of(noisy)).notes)


def test_prices_that_time_effects_absorb_identify_nothing(frame):
    common = frame.assign(w=np.sin(frame["year"]), r=0.0)
    with pytest.raises(jp.IdentificationError, match=r"'gamma'.*ratio of the prices must vary"):
        CES_MODELS["ces"].fit(panel_of(common))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 1}, 'needs first_stage="kernel"'),
        ({"first_stage": "kernel", "degree": 2}, "needs a polynomial"),
        ({"log_rental": "w"}, "listed in log_wage and again"),
    ],
)
def test_options_that_would_be_ignored_are_refused(options, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.CES(**PRICED | options, proxy="i")
