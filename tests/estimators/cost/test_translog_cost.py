"""The cost models against SciPy, with Shephard's lemma worked by hand."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families

import jaxprod as jp
from tests.support.economy import COST_MODELS, COSTS, frame_for, panel_of
from tests.support.plain_parts import left_of, minimise, polynomial
from tests.support.recovery import rejections

MODELS = COST_MODELS | {
    "i": replace(COST_MODELS["cost-ii"], fixed_cost=False, covariance="clustered"),
    "iii": replace(COST_MODELS["cost-ii"], demands=True, hac_lags=1),
    "iv": replace(COST_MODELS["cost-iv"], relative=False),
}


WITHOUT_FIXED_COST = jp.TranslogCost(**COSTS, fixed_cost=False, relative=True)


class Plain:
    """Prices are relative to the first, unlike in the package. Derivatives are complex steps."""

    def __init__(self, frame, model):
        self.frame, self.model = frame, model
        points = frame[["w1", "w2", "w3", "year", "y"]].to_numpy(float)
        self.points, self.costs = points - points.mean(axis=0), frame[["c1", "c2", "c3"]].to_numpy()
        self.follows = ((frame["firm"].diff() == 0) & (frame["year"].diff() == 1)).to_numpy()
        self.used = self.follows | (not model.differences)
        z = polynomial(np.column_stack([points[:, 1:3] - points[:, :1], self.points[:, 3:]]), 2)
        logs = np.log(self.costs.sum(axis=1))
        size = np.exp(logs - left_of(z, logs - points[:, 0], np.ones(len(z))))
        self.size = self.change(size[:, None], sign=1) ** model.relative
        start = np.zeros(15 + 10 * model.fixed_cost + 2 * bool(model.groups))
        start[[1, 2, 4]] = 0.3, 0.3, 1
        start[15:16] = -1
        self.b = minimise(lambda b: self.residuals(b).ravel(), start)

    def parts(self, b, points):
        """Each one's level, and its inputs' shares."""
        z = np.column_stack([np.ones(len(points)), points[:, 1:3] - points[:, :1], points[:, 3:]])
        sign = 2 * self.frame["a"].to_numpy() - 1
        for number, own in enumerate([b[:15], b[15:25]][: 1 + self.model.fixed_cost]):
            form = np.zeros((5, 5), b.dtype)
            for value, (i, j) in zip(
                own, combinations_with_replacement(range(5 - number), 2), strict=True
            ):
                form[i, j] = value
            multiplier = 1 + sign * b[number - 2] if self.model.groups else 1
            shares = (z @ (form + form.T))[:, 1:3]
            level = multiplier * np.exp(((z @ form) * z).sum(axis=1) + points[:, 0])
            yield level, np.column_stack([1 - shares.sum(axis=1), shares])

    def total(self, points):
        return sum(level for level, _ in self.parts(self.b, points))

    def change(self, values, sign=-1):
        before = np.roll(values, 1, axis=0) * self.model.differences
        return (values + sign * before)[self.used]

    def residuals(self, b):
        each = self.costs - sum(
            level[:, None] * shares for level, shares in self.parts(b, self.points)
        )
        return (
            self.change(np.column_stack([each.sum(axis=1), each[:, : 3 * self.model.demands]]))
            / self.size
        )

    def scores(self, b):
        steps = 1e-20j * np.eye(len(b))
        return np.array([1e20 * (self.residuals(b + e) ** 2).sum(axis=1).imag for e in steps]).T

    def cov(self):
        steps, rows = 1e-6 * np.eye(len(self.b)), self.frame[self.used]
        hessian = [
            (self.scores(self.b + e) - self.scores(self.b - e)).sum(axis=0) / 2e-6 for e in steps
        ]
        influence = self.scores(self.b) @ np.linalg.inv(hessian)
        firm, year = rows["firm"].to_numpy(), rows["year"].to_numpy()
        lags = self.model.hac_lags or 2
        kernel = np.maximum(1 - np.abs(year[:, None] - year) / (lags + 1), 0)
        if self.model.covariance != "hac" and not self.model.hac_lags:
            kernel = 200 / 199
        return influence.T @ ((firm[:, None] == firm) * kernel) @ influence


@pytest.fixture(
    scope="module",
    params=[
        "cost-iv",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("i", "cost-ii", "iii", "iv")),
    ],
)
def both(request):
    model = MODELS[request.param]
    frame = frame_for("cost-iv" if model.groups else "cost-ii")
    return model.fit(panel_of(frame)), Plain(frame, model)


def test_coefficients_and_their_errors(both):
    fit, plain = both
    names = {0: "const", 1: "w2", 2: "w3", 3: "trend", 4: "y", 5: "w2^2", 6: "w2*w3", 14: "y^2"}
    if fit.model.fixed_cost:
        names |= {15: "fixed: const", 16: "fixed: w2", 18: "fixed: trend", 24: "fixed: trend^2"}
    np.testing.assert_allclose(fit.params[list(names.values())], plain.b[list(names)], atol=2e-6)
    # The first-order terms have the error of the mean in them too.
    curved = {place: name for place, name in names.items() if "^" in name or "*" in name}
    errors = np.sqrt(np.diag(plain.cov()))
    np.testing.assert_allclose(
        fit.std_errors[list(curved.values())], errors[list(curved)], rtol=1e-4
    )
    if fit.model.groups:
        names = [f"{kind} multiplier: {group}" for group in "ab" for kind in ("variable", "fixed")]
        np.testing.assert_allclose(
            fit.params[names], 1 + np.append(plain.b[-2:], -plain.b[-2:]), atol=2e-6
        )
    assert fit.nobs == plain.used.sum()


def test_homogeneity_holds_by_construction(both):
    p = both[0].params
    assert p[["w1", "w2", "w3"]].sum() == pytest.approx(1, abs=1e-12)
    assert p[["w1*y", "w2*y", "w3*y"]].sum() == pytest.approx(0, abs=1e-12)
    assert 2 * p["w1^2"] + p["w1*w2"] + p["w1*w3"] == pytest.approx(0, abs=1e-12)


def test_each_rows_measures(both):
    fit, plain = both
    table, total, steps = fit.measures(), plain.total(plain.points), np.eye(5)
    in_time, in_output = (1e20 * plain.total(plain.points + 1e-20j * e).imag for e in steps[3:])
    variable = next(plain.parts(plain.b, plain.points))[0]
    expected = {
        "variable_cost": variable,
        "fixed_share": 1 - variable / total,
        "marginal_cost": in_output / np.exp(plain.frame["y"]),
        "returns_to_scale": total / in_output,
        "technical_change": in_time / total,
        "markup": plain.frame["revenue"] / in_output,
    }
    for name in table.columns.intersection(list(expected)):
        np.testing.assert_allclose(table[name], expected[name], rtol=1e-4, atol=1e-5, err_msg=name)
    if fit.model.revenue:
        assert fit.params["markup"] == pytest.approx(
            plain.frame["revenue"].sum() / in_output.sum(), rel=1e-5
        )
    at_mean = np.exp(plain.b[[0, 15][: 1 + fit.model.fixed_cost]])
    scale = at_mean.sum() / at_mean[0] / plain.b[4]
    assert fit.params["returns_to_scale"] == pytest.approx(scale, rel=1e-5)
    assert "upper quartile" in fit.summary()


def test_the_variance_of_heterogeneity(both):
    fit, plain = both
    levels = [level for level, _ in plain.parts(plain.b, plain.points)]
    columns = [
        levels[0] ** 2,
        *([2 * levels[0] * levels[-1], levels[-1] ** 2] * fit.model.fixed_cost),
    ]
    columns = plain.change(np.column_stack([*columns, np.ones(len(levels[0]))]), sign=1)
    expected = np.linalg.lstsq(columns / plain.size**2, plain.residuals(plain.b)[:, 0] ** 2)[0]
    np.testing.assert_allclose(fit.params.iloc[-len(expected) :], expected, atol=1e-6)
    assert ("Try relative=True" in " ".join(fit.notes)) != fit.model.relative


@pytest.mark.costly
def test_concavity_is_that_of_the_hessian_in_prices():
    """Costs are bent until the answer differs between rows."""
    model, frame = COST_MODELS["cost-iv"], frame_for("cost-iv")
    total, gap = frame[["c1", "c2", "c3"]].sum(axis=1), frame["w2"] - frame["w3"]
    bent = {
        "c1": frame["c1"],
        "c2": frame["c2"] + 0.13 * gap * total,
        "c3": frame["c3"] - 0.13 * gap * total,
    }
    frame = frame.assign(**{name: values * np.exp(0.065 * gap**2) for name, values in bent.items()})
    fit, plain = model.fit(panel_of(frame)), Plain(frame, model)

    def demands(step):
        parts = plain.parts(plain.b, plain.points + np.log(1 + step))
        return sum(level[:, None] * shares for level, shares in parts) / (1 + step[:3])

    hessians = np.stack([1e20 * demands(1e-20j * e).imag for e in np.eye(5)[:3]], axis=1)
    concave = np.linalg.eigvalsh(hessians).max(axis=1) < 1e-9
    assert 0.1 < concave.mean() < 0.9
    assert (fit.measures()["concave"] == concave).all()
    assert f"not concave in prices in {1 - concave.mean():.1%}" in " ".join(fit.notes)


def test_a_saved_fit_keeps_its_measures(both, tmp_path):
    both[0].save(tmp_path / "fit")
    loaded = jp.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.measures(), both[0].measures())
    assert loaded.summary() == both[0].summary()


@pytest.mark.slow
def test_total_cost_alone_and_no_trend_will_do():
    frame = frame_for("cost-ii").eval("total = c1 + c2 + c3").query("year == 3")
    model = jp.TranslogCost(**COSTS, trend=False, fixed_cost=False)
    fit, alone = (each.fit(panel_of(frame)) for each in (model, replace(model, costs="total")))
    np.testing.assert_allclose(alone.params, fit.params, atol=1e-10)
    assert list(fit.measures()) == ["variable_cost", "marginal_cost", "returns_to_scale", "concave"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(c2=np.log(f["c2"])), r"costs is negative in rows 0, .* of 'c2'"),
        (lambda f: f.assign(a=1), "Exactly one of a, b must be 1"),
        (lambda f: f[f["year"] < 2], "three periods. Set trend=False"),
        (lambda f: f[f["firm"] < 3], "too few for 27 coefficients"),
    ],
)
@pytest.mark.filterwarnings("ignore:'c2' should be a level")
def test_unusable_data_are_refused(change, message):
    with pytest.raises(jp.DataError, match=message):
        COST_MODELS["cost-iv"].fit(panel_of(change(frame_for("cost-iv"))))


def test_prices_that_move_together_identify_nothing():
    with pytest.raises(jp.IdentificationError, match="Relative prices"):
        COST_MODELS["cost-iv"].fit(panel_of(frame_for("cost-iv").eval("w2 = w3")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": "c1", "demands": True}, "a variable for each of prices"),
        ({"groups": "a"}, "at least two"),
        ({"covariance": "clustered", "hac_lags": 2}, "hac_lags is for"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.TranslogCost(**COSTS | options)


@pytest.mark.slow
def test_the_score_test_for_a_fixed_cost():
    frame = jp.dgp.FixedCosts(firms=200, fixed_share=0.01).sample().frame
    fit = WITHOUT_FIXED_COST.fit(jp.Panel(frame, firm="firm", time="time"))
    frame = frame.eval("cost = (c1 + c2 + c3) / exp(w3) \n u = w1 - w3 \n v = w2 - w3")
    formula = "cost ~ (u + v + y + time) ** 2 + I(u**2) + I(v**2) + I(y**2) + I(time**2)"
    null = smf.glm(formula, frame, family=families.Gamma(families.links.Log())).fit(tol=1e-13)
    real = smf.ols("np.log(mean) ~ u + v", frame.assign(mean=null.mu)).fit().resid.to_numpy()
    added = np.log1p(np.outer(np.exp(-real), [0.1, 1]))
    added -= null.model.exog @ np.linalg.lstsq(null.model.exog, added)[0]
    by_row = pd.DataFrame(added).mul(frame["cost"] / null.mu - 1, axis=0)
    scores = by_row.groupby(frame["firm"]).sum()
    expected = scores.sum() @ np.linalg.solve(scores.T @ scores, scores.sum())
    np.testing.assert_allclose(fit.tests.loc["no_fixed_cost"][:2], [expected, 2], rtol=1e-5)
    assert "no_fixed_cost rejects this model" in " ".join(fit.notes)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "panels", "rate"), [(0, 400, 0.05), (0.05, 40, 1)])
def test_that_test_has_its_size_and_power(share, panels, rate):
    economy = jp.dgp.FixedCosts(firms=200, fixed_share=share)
    rejected = rejections(economy, WITHOUT_FIXED_COST, panels)["no_fixed_cost"]
    assert rejected == pytest.approx(rate, abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.ConvergenceWarning")
def test_a_fixed_cost_that_does_not_exist_is_seldom_reported_as_found():
    found = 0
    for seed in range(100, 140):
        panel = jp.dgp.FixedCosts(firms=200, fixed_share=0).sample(seed)
        try:
            fit = COST_MODELS["cost-ii"].fit(panel)
        except jp.IdentificationError as error:
            assert "fixed_cost=False" in str(error)  # noqa: PT017
        else:
            found += fit.converged and "weakly identified" not in " ".join(fit.notes)
    assert found <= 4
