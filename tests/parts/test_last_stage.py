"""Power sums and rows give the criterion that automatic differentiation of the residuals gives."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprod as jp
from jaxprod.engine.solving import Fitting, padded, rows_for
from jaxprod.numerics import newton
from jaxprod.parts.last_stage import criterion, derivatives
from jaxprod.parts.last_stage.by_rows import ByRows
from jaxprod.parts.last_stage.by_sums import PowerSums
from jaxprod.parts.last_stage.in_tiles import InTiles
from tests.support.economy import ALL_MODELS, PROXY_MODELS, ROLES, frame_for, panel_of
from tests.support.proxy_parts import BASE, model_of, panel

slow = pytest.mark.slow
SHARED = {name: (ALL_MODELS[name], name) for name in (*PROXY_MODELS, "gnr")}
SHARED["exit"] = jp.ACF(**BASE, survival=True, shifters="w"), "acf"
SHARED["dj"] = replace(ALL_MODELS["dj"], instrument_set="linear"), "dj"
WITH_PARTS = {
    "+".join(names): (model_of(*names), None)
    for names in [
        ("translog", "time", "shifters"),
        ("translog", "time"),
        ("translog", "gross"),
        ("survival",),
        ("translog", "survival"),
        ("shifters",),
        ("gross",),
        ("recursive", "instruments"),
    ]
}
QUICK = ("op", "lp-shifted", "acf", "translog+time+shifters", "translog+time")


@pytest.mark.costly
@pytest.mark.slow_cases("op", "lp-shifted", "translog+time+shifters")
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("model", "economy"),
    [
        pytest.param(*case, id=name, marks=[] if name in QUICK else slow)
        for name, case in (SHARED | WITH_PARTS).items()
    ],
)
def test_both_ways_have_the_value_slope_and_curvature_of_the_plain_one(model, economy):
    rng = np.random.default_rng(0)
    sample = rows_for(model, panel_of(frame_for(economy)) if economy else panel(120)).sample
    sample = padded(model, sample)

    @jax.jit
    def three_ways(sample, weights, noise):
        stage = model._last_stage(model.prepare(sample).own, weights)
        innovation, residuals, x = stage.equation, stage.on_rows(), noise[: stage.unknowns]
        offset = 0.01 * np.ones(stage.instruments) if stage.instruments else None

        def plain(x):
            return residuals.criterion(residuals.plain_weighting(), offset, x)

        def summary(value, gradient, hessian, law):
            slope = (
                law.coefficients @ innovation.law.slope_matrix(0) @ jnp.append(1, law.term_means)
            )
            return value, gradient, hessian, law.persistence, slope

        law = innovation.fitted_law(x)
        results = [summary(*jax.value_and_grad(plain)(x), jax.hessian(plain)(x), law)]
        for way in (PowerSums.build(innovation).tabulated(len(x)), ByRows.build(innovation)):
            local = criterion.expand(way, criterion.plain_weighting(way), offset, x)
            results.append(summary(*local[1:], criterion.fitted_law(way, x)))
        return results

    weights = rng.exponential(size=sample.nfirms)
    for scale in (0.1, 1, 10):
        plain, *others = three_ways(sample, weights, scale * rng.normal(size=20))
        for other in others:
            for ours, theirs in zip(other, plain, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "on_sums"),
    [
        ({}, True),
        ({"technology": "translog", "time_effects": True}, True),
        ({"technology": "translog", "controls": ["c", "d"]}, True),
        ({"technology": "translog", "controls": ["c", "d"], "markov_degree": 4}, False),
        ({"shifters": ["d", "c"]}, True),
        ({"controls": list("ABCDEFGH")}, False),
        ({"survival": True}, False),
        ({"markov_lags": 2}, False),
    ],
)
def test_the_sums_are_used_where_they_apply_and_are_cheaper(options, on_sums):
    assert jp.ACF(**ROLES, proxy="m", **options)._reduces_to_sums == on_sums


@pytest.mark.costly
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "name",
    ["acf-shifted", *(pytest.param(name, marks=slow) for name in ("acf", "dj", "gnr", "exit"))],
)
def test_the_moments_written_out_derivatives_are_the_automatic_ones(name):
    model, rng = SHARED[name][0], np.random.default_rng(0)
    sample = padded(model, rows_for(model, panel_of(frame_for(SHARED[name][1]))).sample)

    @jax.jit
    def both(sample, weights, noise):
        data = model.prepare(sample)
        statement = model._statement(data)
        arguments = statement, data.timing, weights, noise[: statement(weights).unknowns]
        return derivatives.written_out(*arguments), derivatives.automatic(*arguments)

    fast, plain = both(sample, rng.exponential(size=sample.nfirms), rng.normal(0, 0.3, 20))
    for ours, theirs in zip(fast, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-10)


@pytest.mark.costly
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "model",
    [
        jp.Wooldridge(**ROLES, proxy="m", degree=2, time_effects=True),
        pytest.param(jp.Wooldridge(**ROLES, proxy="m"), marks=slow),
        pytest.param(jp.ACF(**ROLES, proxy="m", capital_instruments="L.e"), marks=slow),
    ],
)
def test_a_system_in_tiles_has_the_criterion_and_the_influence_of_its_rows(model, monkeypatch):
    monkeypatch.setattr("jaxprod.parts.last_stage.system.fits_a_table", lambda *_: False)
    rng, sample = np.random.default_rng(0), padded(model, rows_for(model, panel(120)).sample)

    @jax.jit
    def both(sample, weights, noise):
        statement = model._statement(model.prepare(sample))
        stage = statement(weights)
        rows, tiles = stage.on_rows(), stage.equation.tabulated(stage.unknowns)
        assert isinstance(tiles.tabulated, InTiles)
        x, offset = noise[: stage.unknowns], 0.01 * np.ones(stage.instruments)
        point = noise[: stage.unknowns + stage.linear]
        plain = newton.expand(partial(rows.criterion, rows.plain_weighting(), offset), x)
        fast = tiles.expand(tiles.plain_weighting(), offset, x)
        return (
            (*fast, *derivatives.by_equation(statement, weights, point)),
            (*plain, *derivatives.automatic(statement, None, weights, point)),
        )

    fast, plain = both(sample, rng.exponential(size=sample.nfirms), rng.normal(0, 0.3, 30))
    for ours, theirs in zip(fast, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")
@pytest.mark.parametrize("options", [{}, {"survival": True, "flexible": "e", "log_share": "s"}])
def test_errors_at_a_root_are_those_of_the_criterions_minimum(options, monkeypatch):
    model = jp.ACF(**BASE, **options)
    quick = model.fit(panel(120), cluster="industry")
    assert (model._infers_at_roots, quick.status) == (True, "converged")
    monkeypatch.setattr(Fitting, "at_root", lambda *_: None)
    plain = model.fit(panel(120), cluster="industry")
    np.testing.assert_allclose(quick.cov, plain.cov, rtol=1e-8)
    np.testing.assert_allclose(quick.params, plain.params, rtol=1e-10)
