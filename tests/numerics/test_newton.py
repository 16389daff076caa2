import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxprod.numerics.newton import descend, expand, polish
from jaxprod.numerics.solver import Chart, Problem, Solver
from jaxprod.numerics.status import Status

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_follows_a_curved_valley_and_owns_up_when_cut_short():
    run = jax.jit(lambda steps: descend(rosenbrock, jnp.array([-1.2, 1.0]), steps))
    assert run(200).status == Status.CONVERGED
    np.testing.assert_allclose(run(200).x, [1, 1], atol=1e-11)
    assert run(3).status == Status.NOT_CONVERGED


@pytest.mark.costly
def test_stays_in_the_basin_where_it_starts_even_from_a_concave_point():
    def two_wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0]

    ends = jax.vmap(lambda start: descend(two_wells, start, 100))(jnp.array([[0.2], [-0.1], [3.0]]))
    left, _, right = np.sort(np.roots([4, 0, -4, 0.3]))
    np.testing.assert_allclose(ends.x[:, 0], [right, left, right], atol=1e-11)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("criterion", "status"),
    [
        (lambda x: (x[0] - 1) ** 2 + 0 * x[1], Status.NOT_IDENTIFIED),
        (lambda x: (x[0] + 2 * x[1] - 3) ** 2, Status.NOT_IDENTIFIED),
        (lambda x: jnp.log(-1 - x @ x), Status.NOT_FINITE),
        (lambda x: -x[0] + x[1] ** 2, Status.NOT_CONVERGED),
    ],
    ids=["flat", "flat-valley", "undefined", "unbounded"],
)
def test_failure_is_a_status(criterion, status):
    assert descend(criterion, jnp.array([0.5, 0.5]), 60).status == status


def test_polish_has_the_implicit_derivative_and_rejects_a_false_solution():
    def cube_root(target, x):
        return polish(lambda x: (x[0] ** 3 - target) ** 2, x, jnp.array([False]), 1e-5)

    slope = jax.jit(jax.grad(lambda target: cube_root(target, jnp.array([2.0])).x[0]))(8.0)
    assert slope == pytest.approx(1 / 12, rel=1e-12)
    assert jax.jit(cube_root)(8.0, jnp.array([2.1])).status == Status.NOT_CONVERGED


def test_steps_without_curvature_find_a_near_root_and_leave_any_other_end_to_newton():
    @jax.jit
    def solved(level, spoil):
        """The square of x^2 - level. Only the exact criterion has `spoil` added."""

        def linearised(x):
            return expand(lambda y: ((x**2 - level + 2 * x * (y - x)) ** 2).sum(), x)

        exact = Partial(lambda x: ((x**2 - level) ** 2).sum() + spoil)
        chart = Chart(jnp.zeros(1), jnp.eye(1), jnp.eye(1))
        problem = Problem(exact, chart, linearised=Partial(linearised))
        return Solver(wants_root=True).run(problem, jnp.ones(1)).estimate

    near, far, none = solved(1.21, jnp.nan), solved(1e4, 0.0), solved(-1.0, 0.0)
    ends = [each.params[0] for each in (near, far, none)]
    np.testing.assert_allclose(ends, [1.1, 100, 0], atol=1e-10)
    assert [near.status, far.status, none.status] == [Status.CONVERGED] * 2 + [Status.NO_ROOT]
