"""Nonlinear GMM against SciPy's minimum of the same criterion."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxprod as jp
from tests.support.economy import PANEL_MODELS, panel_of, simulate
from tests.support.plain_gmm import pinv, stacks

LEVELS = PANEL_MODELS["quasi"]


def plain(panel, model, start):
    """The estimate, Windmeijer's covariance and Hansen's statistic, for two steps."""
    order, names = model.ar_order, model.roles()["regressors"]
    linear = jp.DynamicGMM(
        output="y",
        regressors=names,
        gmm=model._groups,
        system=model.equations != "difference",
        time_effects=model.time_effects,
        collapse=model.collapse,
        centre=model.centre,
    )
    firms, _ = stacks(panel, linear)
    zx, zy = sum(f.z.T @ f.x for f in firms), sum(f.z.T @ f.y for f in firms)

    def expand(p):
        rho = p[2 : 2 + order]
        return np.concatenate([np.kron(p[:2], np.append(1, -rho)), rho, p[2 + order :]])

    def spread(coefficients):
        scores = np.array([f.z.T @ (f.y - f.x @ coefficients) for f in firms])
        return scores.T @ scores

    def step(variance, start):
        values, vectors = np.linalg.eigh(pinv(variance))
        root = (vectors * np.sqrt(np.maximum(values, 0))).T
        found = least_squares(
            lambda p: root @ (zy - zx @ expand(p)), start, "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15
        )
        inverse = pinv(found.jac.T @ found.jac)
        return found.x, inverse, inverse @ found.jac.T @ root, 2 * found.cost

    padded = np.append(start, np.zeros(zx.shape[1] - len(names)))
    first, _, loading, _ = step(sum(f.z.T @ f.h @ f.z for f in firms), padded)
    variance = spread(expand(first))
    second, inverse, response, hansen = step(variance, first)

    def windmeijer(point):
        """The second step's response to the first, as it moves along the restrictions there."""
        moves = [expand(point + e).imag * 1e15 for e in 1e-20j * np.eye(len(point))]
        changes = [spread(expand(first) + e) - spread(expand(first) - e) for e in moves]
        pull = pinv(variance) @ (zy - zx @ expand(second))
        return np.column_stack([response @ change @ pull / 2e-5 for change in changes])

    shared, carried = windmeijer(second) @ inverse, windmeijer(first) @ loading
    cov = inverse + shared + shared.T + carried @ variance @ carried.T
    return second[: len(start)], cov[: len(start), : len(start)], hansen


@pytest.mark.costly
@pytest.mark.parametrize(
    "model",
    [
        LEVELS,
        pytest.param(replace(LEVELS, ar_order=2), marks=pytest.mark.slow),
        pytest.param(replace(LEVELS, equations="system", collapse=False), marks=pytest.mark.slow),
    ],
    ids=["levels", "ar2", "system"],
)
def test_two_steps(model):
    panel = panel_of(simulate(shifters=model.controls != ()))
    fit = model.fit(panel)
    params, cov, hansen = plain(panel, model, fit.params.round(1).to_numpy())
    np.testing.assert_allclose(fit.params, params, atol=1e-6)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-4, atol=1e-8)
    assert fit.tests.loc["hansen", "statistic"] == pytest.approx(hansen, rel=1e-5)
    assert fit.tests.loc["common_factor", "df"] == 2 * model.ar_order
    np.testing.assert_allclose(fit.solutions.iloc[0][fit.params.index].tolist(), params, atol=1e-6)


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")
def test_a_model_that_hansens_test_rejects_everywhere_is_a_warning():
    frame = simulate()
    # Output now answers to labour two years earlier, which is an instrument.
    echo = panel_of(frame).variable("L2.l").fillna(0)
    with pytest.warns(jp.InstrumentWarning, match="None of the solutions pass Hansen's test"):
        fit = LEVELS.fit(panel_of(frame.assign(y=frame["y"] + echo**2)))
    assert fit.solutions["criterion"].idxmin() == 0
