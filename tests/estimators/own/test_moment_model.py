"""Models that are given as their equations, against the built-in ones and plain algebra."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from scipy import optimize

import jaxprod as jp
from tests.support.economy import MODELS, ROLES, panel_of, simulate
from tests.support.equations import UNIT, acf, model_of

FRAME = simulate()
PANEL = panel_of(FRAME)
slow = pytest.mark.slow


def assert_same(mine, ours, draws=8, **options):
    one, other = (each.fit(PANEL, **options) for each in (mine, ours))
    names = list(other.params.index.intersection(one.params.index))
    assert {"l", "k"} <= {*names}
    for part in ("params", "std_errors"):
        np.testing.assert_allclose(*(getattr(e, part)[names] for e in (one, other)), atol=1e-6)
    np.testing.assert_allclose(*(e.bootstrap(draws).draws[names] for e in (one, other)), atol=1e-6)
    assert one.sample["remaining"].iloc[-1] == other.sample["remaining"].iloc[-1]
    return one, other


@pytest.mark.costly
def test_five_lines_are_acf():
    mine = model_of(acf)
    one, other = assert_same(mine, MODELS["acf"])
    assert mine._reduces_to_sums
    pd.testing.assert_frame_equal(one.elasticities(), other.elasticities())
    for residual in (True, False):
        np.testing.assert_allclose(one.productivity(residual), other.productivity(residual))
    np.testing.assert_allclose(one.solutions["sign_z"][0], other.solutions["sign_z"][0])


def with_options(instruments=lambda d: [], shifters=lambda d: [], curve=lambda x: x):
    def equations(d, b):
        omega = d.fitted(d.y, on=[d.l, d.k, d.m], degree=2) - curve(b.l) * d.l - b.k * d.k
        xi = d.innovation(omega, degree=2, shifters=shifters(d))
        return jp.Moments(
            xi,
            [d.lag(d.l), d.k, *instruments(d)],
            productivity=omega,
            elasticities={"l": b.l, "k": b.k},
        )

    return equations


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize(
    ("equations", "shared", "ours", "fitting"),
    [
        (with_options(curve=lambda x: jnp.log(jnp.exp(x))), {}, {}, {}),
        (with_options(curve=lambda x: jnp.log(jnp.exp(x))), {"time_effects": True}, {}, {}),
        (with_options(lambda d: [d.lag(d.k)]), {}, {"instruments": "L.k"}, {}),
        (with_options(lambda d: [d.lag(d.l, 2)]), {}, {"instruments": "L2.l"}, {}),
        (with_options(shifters=lambda d: [d.lag(d.c)]), {}, {"shifters": "c"}, {}),
        (with_options(), {"absorb": "industry + year"}, {}, {}),
        (with_options(), {}, {}, {"cluster": "industry", "sampling_weights": "1 + (l > 2)"}),
    ],
    ids=["on rows", "on rows by year", "spare", "second lag", "shifter", "absorb", "survey"],
)
def test_what_acf_has_as_options(equations, shared, ours, fitting):
    built_in = jp.ACF(**ROLES, proxy="m", degree=2, markov_degree=2, **shared, **ours)
    one, other = assert_same(model_of(equations, "y l k m c", **shared), built_in, **fitting)
    for residual in (True, False):
        np.testing.assert_allclose(
            one.productivity(residual), other.productivity(residual), atol=1e-6
        )
    if "instruments" in ours:
        np.testing.assert_allclose(one.tests.loc["hansen"], other.tests.loc["hansen"], atol=1e-6)


@slow
def test_levinsohn_petrin_with_a_first_stages_slope():
    def equations(d, b):
        first = d.regress(d.y, [d.k, d.m], degree=3, linear=d.l)
        (labour,) = first.slopes
        omega = first.fitted - labour * d.l - b.k * d.k
        residual = d.innovation(omega) + first.residual
        return jp.Moments(residual, elasticities={"l": labour, "k": b.k})

    assert_same(model_of(equations, coefficients={"k": (0, 1)}), MODELS["lp"])


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_tables_vectors_and_an_optional_instrument():
    def equations(d, b):
        omega = d.fitted(d.y, on=[d.x, d.m], degree=2) - d.x @ b.x
        instruments = [d.lag(d.x[:, 0]), d.x[:, 1], d.z]
        xi = d.innovation(omega, 2)
        return jp.Moments(xi, instruments, productivity=omega, elasticities={("l", "k"): b.x})

    variables = {"y": "y", "x": ["l", "k"], "m": "m", "z": "L2.k"}
    mine = model_of(equations, variables, {"x": UNIT}, optional="z")
    ours = jp.ACF(**ROLES, proxy="m", degree=2, markov_degree=2, instruments="L2.k")
    one, other = assert_same(mine, ours)
    np.testing.assert_allclose(one.productivity(rows="all"), other.productivity(), atol=1e-6)


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_estimated_instruments_and_shifters_count_in_the_errors():
    """The check holds the errors against the estimate's own response to the weights."""

    def equations(d, b):
        omega = d.fitted(d.y, on=[d.l, d.k, d.m], degree=2) - b.l * d.l - b.k * d.k
        law = d.law_of_motion(omega, 2, d.lag(d.fitted(d.c, on=d.w)))
        report = {tuple("abcde"): law.coefficients, "effect": law.mean_slope(1)}
        return jp.Moments(law.innovation, [d.lag(d.fitted(d.l, [d.w, d.k])), d.k], report=report)

    assert jp.check_estimator(model_of(equations, "y l k m c w"), PANEL).max() < 1e-3


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_a_laws_coefficients_are_the_same_from_sums_as_from_rows():
    def equations(d, b):
        omega = d.fitted(d.y, on=[d.l, d.k, d.m], degree=2) - b.l * d.l - b.k * d.k
        law = d.law_of_motion(omega, 3)
        report = {("first", "second", "third"): law.coefficients}
        return jp.Moments(law.innovation, [d.lag(d.l), d.k], productivity=omega, report=report)

    def plain(fit):
        omega = panel_of(FRAME.assign(w=fit.productivity(False)))
        now, lag = omega.variable("w"), omega.variable("L.w").dropna()
        return np.polynomial.polynomial.polyfit(lag - lag.mean(), now[lag.index], 3)[1:]

    model, counts = model_of(equations), np.random.default_rng(0).integers(1, 4, (2, 200))
    assert model._reduces_to_sums
    np.testing.assert_allclose((fit := model.fit(PANEL)).params[2:], plain(fit))
    drawn = fit.bootstrap(weights=counts).draws.iloc[0]
    weighted = panel_of(FRAME.assign(n=counts[0][FRAME["firm"]]))
    np.testing.assert_allclose(drawn, model.fit(weighted, sampling_weights="n").params, atol=1e-7)


def instrumented(d, b):
    residual = d.y - b.const - b.l * d.l - b.k * d.k
    return jp.Moments(residual, [1, d.w, d.k], report={"scale": b.l + b.k})


IV = model_of(instrumented, "y l k w", UNIT | {"const": (-5, 5)})


@pytest.mark.costly
def test_instrumental_variables_are_those_of_linearmodels():
    fit = IV.fit(PANEL)
    plain = IV2SLS.from_formula("y ~ 1 + k + [l ~ w]", FRAME).fit(
        cov_type="clustered", clusters=FRAME["firm"]
    )
    np.testing.assert_allclose(fit.params[:3], plain.params[["l", "k", "Intercept"]])
    errors = plain.std_errors[["l", "k", "Intercept"]] * np.sqrt(200 / 199)
    np.testing.assert_allclose(fit.std_errors[:3], errors)
    assert fit.params["scale"] == pytest.approx(plain.params[["l", "k"]].sum())
    with pytest.raises(jp.OptionError, match="state no productivity"):
        fit.productivity()


@slow
def test_a_system_is_two_step_gmm():
    def equations(d, b):
        level = d.y - b.l * d.l - b.k * d.k
        return [jp.Moments(level, [d.w, d.k]), jp.Moments(level - d.lag(level), [d.v - d.lag(d.v)])]

    fit = model_of(equations, "y l k w v").fit(PANEL)
    rows = FRAME.assign(**{f"d{n}": PANEL.variable(f"D.{n}") for n in "ylkv"})
    scores, grams = [], []
    for columns, instruments in ((["y", "l", "k"], ["w", "k"]), (["dy", "dl", "dk"], ["dv"])):
        own = rows[columns + [f for f in instruments if f not in columns]].dropna()
        own -= own.mean()
        grams += [own[instruments].T @ own[instruments]]
        scores += [
            own[columns].mul(own[z], axis=0).groupby(rows["firm"]).sum() for z in instruments
        ]
    scores = np.array(scores)
    sums = scores.sum(axis=1)

    def solved(variance):
        weighted = np.linalg.solve(variance, sums[:, 1:]).T
        return np.linalg.solve(weighted @ sums[:, 1:], weighted @ sums[:, 0])

    from scipy.linalg import block_diag

    first = scores @ np.append(1, -solved(block_diag(*grams)))
    np.testing.assert_allclose(fit.params, solved(np.cov(first)), atol=2e-4)
    assert fit.tests.loc["hansen", "df"] == 1


@slow
def test_coefficients_may_enter_in_any_way_and_a_missing_lag_is_no_nan():
    """Capital less a share of its lag is negative at some starts, and its log is NaN there."""
    rng = np.random.default_rng(0)
    frame = FRAME.assign(a=rng.uniform(2, 3, len(FRAME)))
    before = panel_of(frame).variable("L.a")
    frame["z"] = 0.7 * np.log(frame["a"] - 0.4 * before.fillna(0)) + rng.normal(0, 0.02, len(frame))
    model = model_of(
        lambda d, b: jp.Moments(d.z - b.slope * jnp.log(d.a - b.share * d.lag(d.a))),
        "z a",
        {"slope": (0, 1), "share": (0, 1)},
    )
    fit, kept = model.fit(panel_of(frame)), before.notna()

    def residuals(x):
        return (frame["z"] - x[0] * np.log(frame["a"] - x[1] * before))[kept]

    np.testing.assert_allclose(
        fit.params, optimize.least_squares(residuals, [0.7, 0.4]).x, atol=1e-6
    )
    assert fit.sample["remaining"].iloc[-1] == kept.sum()
    jp.check_estimator(model, panel_of(frame))


@slow
def test_earlier_stages_that_are_not_linear_count_in_the_errors():
    def equations(d, b):
        first = d.solve(
            lambda c: jp.Moments(d.e - jnp.exp(c.a + c.s * d.c)), {"a": (-1, 1), "s": (-1, 1)}
        )
        chance = d.probit(d.x, on=[d.k])
        residual = d.y - d.mean(d.y) - b.l * d.l - b.k * chance - first.s * d.c
        return jp.Moments(residual, [d.l, d.k], report={"s": first.s, "chance": chance**2})

    rng = np.random.default_rng(0)
    frame = FRAME.assign(e=np.exp(0.3 * FRAME["c"]) + rng.normal(0, 0.3, len(FRAME)))
    frame["x"] = 1 * (frame["k"] + rng.normal(0, 2, len(frame)) > 3)
    model = model_of(equations, "y l k c e x")
    fit = model.fit(panel_of(frame))
    stage = optimize.least_squares(lambda c: frame["e"] - np.exp(c[0] + c[1] * frame["c"]), [0, 0])
    chance = sm.Probit(frame["x"], sm.add_constant(frame["k"])).fit(disp=0).predict()
    np.testing.assert_allclose(fit.params[["s", "chance"]], [stage.x[1], np.mean(chance**2)], 1e-4)
    jp.check_estimator(model, panel_of(frame))


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_a_translog_reports_its_mean_elasticities_beside_its_coefficients():
    def equations(d, b):
        terms = d.polynomial([d.l, d.k], 2)
        output = sum(b[name] * term for name, term in zip(names, terms, strict=True))
        omega = d.fitted(d.y, on=[d.l, d.k, d.m], degree=2) - output
        elasticities = {
            "l": b.l + 2 * b.ll * d.l + b.lk * d.k,
            "k": b.k + 2 * b.kk * d.k + b.lk * d.l,
        }
        instruments = d.polynomial([d.lag(d.l), d.k], 2)
        return jp.Moments(d.innovation(omega, 1), instruments, elasticities=elasticities)

    names = ("l", "k", "ll", "lk", "kk")
    fit = model_of(equations, coefficients=UNIT | dict.fromkeys(names[2:], (-0.1, 0.1))).fit(PANEL)
    ours = jp.ACF(**ROLES, proxy="m", technology="translog", degree=2, markov_degree=1).fit(PANEL)
    means = ["elasticity: l", "elasticity: k"]
    np.testing.assert_allclose(fit.tidy().loc[means], ours.tidy().loc[["l", "k"]], atol=1e-5)
    np.testing.assert_allclose(fit.elasticities(), ours.elasticities(), atol=1e-6)
    pd.testing.assert_series_equal(
        *(e.tests.loc["constant_returns"] for e in (fit, ours)), atol=1e-5
    )


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
def test_all_that_follows_a_fit_takes_the_models_own_names(tmp_path):
    frame = FRAME.assign(
        sector=FRAME["firm"] % 2,
        sales=np.exp(FRAME["y"] + 3),
        m=FRAME["m"].mask(FRAME.index % 17 == 0),
    )
    frame["pay"] = 0.5 * frame["sales"]
    mine = model_of(acf, {"y": "y", "l": "n", "k": "capital", "m": "m"})
    renamed = panel_of(frame.rename(columns={"l": "n", "k": "capital"}))
    fits = mine.fit(renamed, by="sector"), MODELS["acf"].fit(panel_of(frame), by="sector")
    boots = [each.bootstrap(4) for each in fits]
    asked = {"input": "l", "expenditure": "pay", "revenue": "sales", "quantity": True}
    spent = {"revenue": "sales", "expenditures": {"l": "pay", "k": "0.2*sales"}}
    for analysis in (
        lambda each: jp.aggregate_markups(each, **asked),
        lambda each: jp.decompose(each, "petrin-levinsohn", **spent),
        jp.dispersion,
    ):
        np.testing.assert_allclose(*(analysis(each).draws for each in boots), atol=1e-6)
    np.testing.assert_allclose(*(e[0].robust_test({"l": 0.6, "k": 0.3}) for e in fits), atol=1e-6)
    assert "l" in jp.table(fits[0]).to_text()
    fits[0].save(tmp_path / "fits")
    pd.testing.assert_frame_equal(jp.load(tmp_path / "fits", model=mine).tidy(), fits[0].tidy())


@slow
def test_a_study_recovers_the_truth_as_acf_does(tmp_path):
    models = {"mine": model_of(acf), "ours": MODELS["acf"]}
    study = jp.monte_carlo(jp.dgp.ACF2015(firms=300), models, 6, bootstrap="warp", store=tmp_path)
    table = study.summary()
    pd.testing.assert_frame_equal(table.loc["mine"], table.loc["ours"], atol=1e-6)
    assert table.loc["mine", "bias"].abs().max() < 0.05


@pytest.mark.costly
def test_files_know_a_model_by_its_equations(tmp_path):
    fit = IV.fit(PANEL)
    fit.save(tmp_path / "fit")
    for given in (IV, instrumented, pickle.loads(pickle.dumps(IV))):
        pd.testing.assert_frame_equal(jp.load(tmp_path / "fit", model=given).tidy(), fit.tidy())
    with pytest.raises(jp.StoreError, match=r"load\(path, model=...\)"):
        jp.load(tmp_path / "fit")

    def other(d, b):
        return replace(instrumented(d, b), instruments=[1, d.w, 1.000001 * d.k])

    with pytest.raises(jp.StoreError, match="not those with which"):
        jp.load(tmp_path / "fit", model=other)


def test_a_fit_reads_the_function_as_it_is_then():
    powers = [1]
    model = model_of(lambda d, b: jp.Moments(d.y - b.l * d.l - b.k * d.k ** powers[0]))
    assert model._as_now() is model
    powers[0] = 2
    assert model._as_now()._as_read.digest != model._as_read.digest


def plain(d, b):
    return d.y - b.l * d.l - b.k * d.k


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        (lambda d, b: jp.Moments(plain(d, b) + d.labour), "no variable 'labour'"),
        (lambda d, b: jp.Moments(plain(d, b) + b.kk), "no coefficient 'kk'. Did you mean 'k'"),
        (lambda d, b: jp.Moments(plain(d, b), [d.k]), "1 instruments are too few for 2"),
        (lambda d, b: jp.Moments(plain(d, b) if b.l > 0 else d.y), "Use jnp.where"),
        (lambda d, b: jp.Moments(np.exp(np.asarray(plain(d, b)))), "Use jax.numpy"),
        (lambda d, b: jp.Moments(plain(d, b)[:, None]), r"has the shape \(rows, 1\)"),
        (lambda d, b: jp.Moments(plain(d, b), [d.k, 2.0]), "instrument .* is one number"),
        (lambda d, b: jp.Moments(plain(d, b) - d.y.mean()), "Use d.mean"),
        (lambda d, b: jp.Moments(plain(d, b) - jnp.roll(d.y, 1)), "across the rows"),
        (lambda d, b: jp.Moments(plain(d, b) - jnp.cumsum(d.y)), "across the rows"),
        (lambda d, b: jp.Moments(plain(d, b), [d.k, b.l * d.l]), "No instrument .* may depend"),
        (lambda d, b: jp.Moments(d.y - b.l * d.l), "No residual depends on 'k'"),
        (lambda d, b: jp.Moments(plain(d, b) + jnp.ones(7)), r"\(rows,\), \(7,\)"),
        (lambda d, b: jp.Moments(d.innovation(plain(d, b), 0)), "degree must be"),
        (
            lambda d, b: jp.Moments(d.law_of_motion(plain(d, b), terms=[(2,)]).innovation),
            "terms must begin",
        ),
        (
            lambda d, b: jp.Moments(
                2 * d.law_of_motion(plain(d, b), 1, fit="moments").innovation, [d.l, d.k, d.m]
            ),
            "only added",
        ),
    ],
)
def test_a_mistake_gets_the_users_line_and_no_traceback(equations, words):
    with pytest.raises(jp.OptionError, match=words) as caught:
        model_of(equations)
    assert str(caught.value).startswith("test_moment_model.py, line ")
    assert caught.value.__suppress_context__


def test_other_bad_arguments():
    for arguments, words in [
        ((lambda d, b: plain(d, b),), "must return Moments"),
        ((acf, "y l k m", {"l": (1, 0)}), "plausible range"),
        ((acf, "y l k mean"), "d.mean is a method"),
        (("acf",), "must be a function"),
    ]:
        with pytest.raises(jp.OptionError, match=words):
            model_of(*arguments)
