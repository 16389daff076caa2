import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxprod.compiling.executable import Executable
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.regression import Regression

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def columns():
    return np.random.default_rng(0).normal(size=(60, 5))


def test_solves_like_lapack(columns):
    gram, rhs = columns.T @ columns, columns[:5, :2]
    solution, kept = solve_gram(gram, rhs, np.diag(gram))
    np.testing.assert_allclose(solution, np.linalg.solve(gram, rhs), rtol=1e-12)
    assert kept.all()


def test_a_dependent_column_gets_a_zero_coefficient(columns):
    columns[:, 2] = columns[:, 0] - 3 * columns[:, 1]
    gram, y = columns.T @ columns, np.arange(60.0)
    solution, kept = solve_gram(gram, columns.T @ y, np.diag(gram))
    assert kept.tolist() == [True, True, False, True, True]
    assert solution[2] == 0
    np.testing.assert_allclose(columns @ solution, columns @ np.linalg.lstsq(columns, y)[0])


@pytest.mark.costly
def test_derivatives_of_the_solution_match_finite_differences(columns):
    def solve(x):
        return solve_gram(x.T @ x, x[0], jnp.array(1.0))[0]

    check_grads(jax.jit(solve), (jnp.array(columns),), order=2, modes=["fwd", "rev"])


def test_basis_is_orthonormal_over_unmasked_rows_at_any_scale(columns):
    columns = columns * [1e-9, 1, 1e9, 1, 1] + [0, 1e6, 0, 0, 0]
    mask = np.arange(60) < 50
    vectors = jax.jit(orthonormal_basis)(columns, mask)(columns)[mask]
    np.testing.assert_allclose(vectors.T @ vectors / 50, np.eye(5), atol=1e-9)
    np.testing.assert_allclose(vectors.mean(axis=0), 0, atol=1e-8)


def test_basis_finds_every_column_of_a_relation_stored_in_single_precision(columns):
    columns[:, 3] = (10 + columns[:, 0] + columns[:, 2]).astype(np.float32)
    columns[:, 4] = 0.1
    basis = jax.jit(orthonormal_basis)(columns, np.ones(60, bool))
    assert basis.independent.tolist() == [True, True, True, False, False]
    assert basis.identified.tolist() == [False, True, False, False, False]


@pytest.mark.costly
@pytest.mark.parametrize("width", [3, 4])
def test_regression_on_rows_and_on_blocks_is_weighted_least_squares(columns, width):
    y, x, group = columns[:, 4], columns[:, :width], np.arange(60) // 4
    weights = np.random.default_rng(1).exponential(size=15)
    root = np.sqrt(weights[group])
    design = np.column_stack([np.ones(60), x])
    expected = np.linalg.lstsq(design * root[:, None], y * root)[0]

    @jax.jit
    def both(y, x):
        plain = Regression.build(y, x, jnp.array(group), len(weights), jnp.ones(60, bool))
        return plain.rows, [each.solve(jnp.array(weights)) for each in (plain, plain.with_blocks())]

    rows, solutions = both(y, x)
    for solved in solutions:
        np.testing.assert_allclose(solved.slopes, expected[1:], rtol=1e-10)
        np.testing.assert_allclose(rows @ solved.residual, y - design @ expected, atol=1e-12)


@pytest.mark.costly
@pytest.mark.parametrize("fault", ["none", "empty column", "left out", "dependent column"])
def test_a_batch_of_large_systems_is_solved_like_each_alone(fault):
    columns = np.random.default_rng(0).normal(size=(3, 90, 40))
    if fault in ("empty column", "dependent column"):
        columns[1, :, 9] = (columns[1, :, 2] - columns[1, :, 5]) * (fault == "dependent column")
    grams, rhs = columns.swapaxes(1, 2) @ columns, columns[0, :2].T
    yardstick = np.where((np.arange(40) == 9) & (fault == "left out"), np.inf, 90.0)
    solutions, kept = jax.vmap(solve_gram, (0, None, None))(grams, rhs, yardstick)
    assert np.flatnonzero(~kept[1]).tolist() == [9] * (fault != "none")
    for gram, solution, own in zip(grams, solutions, np.asarray(kept), strict=True):
        np.testing.assert_allclose(solution[own], np.linalg.solve(gram[own][:, own], rhs[own]))
        assert not solution[~own].any()


def test_a_batch_of_batches_of_large_systems_leaves_room_for_threads():
    columns = np.random.default_rng(0).normal(size=(2, 3, 90, 40))
    grams, rhs = columns.swapaxes(2, 3) @ columns, columns[0, :, 0]
    inner = jax.vmap(lambda gram, rhs: solve_gram(gram, rhs, 90.0)[0])
    compiled = Executable.compile(jax.jit(jax.vmap(inner, (0, None))).lower(grams, rhs), {})
    code, calls = compiled.code, compiled.needs.lapack_calls
    np.testing.assert_allclose(code(grams, rhs), np.linalg.solve(grams, rhs[..., None])[..., 0])
    assert calls
    assert not compiled.needs.runs_alone


@pytest.mark.slow
def test_a_regressions_derivatives_match_finite_differences(columns):
    def slopes(outcome, weights):
        regression = Regression.build(outcome, columns, np.arange(60) // 3, 20, np.ones(60, bool))
        return regression.solve(weights).slopes

    arguments = jnp.sin(jnp.arange(60.0)), jnp.linspace(0.5, 2, 20)
    check_grads(jax.jit(slopes), arguments, order=2, modes=["fwd", "rev"])
