"""One way to minimise a criterion over coefficients, by Newton's method or by jaxopt."""

import importlib
import warnings
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprod.numerics import backend, newton
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.status import Status

MAX_STEPS = 200
# Below this a dimensionless sum of squared moments counts as zero.
_ROOT_TOLERANCE = 1e-14
# A point passes as a solution if Newton's step from it, which is then taken, is this short.
_POLISH_TOLERANCE = 1e-5
_BOUND_TOLERANCE = 1e-10
_JAXOPT_MAX_STEPS = 500
# Steps without curvature reach a root that is near within so many.
_STEPS_TO_A_ROOT = 8


class Chart(NamedTuple):
    """Well-scaled coordinates x for d coefficients: coefficients = centre + matrix @ x."""

    centre: Array  # d
    matrix: Array  # d x d
    inverse: Array  # d x d

    def coefficients(self, x: Array) -> Array:
        """The coefficients at a point."""
        return self.centre + self.matrix @ x

    def point(self, coefficients: Array) -> Array:
        """The point of some coefficients."""
        return self.inverse @ (coefficients - self.centre)

    def axis_aligned(self) -> "Chart":
        """A chart that rescales but does not rotate, so that bounds stay a box."""
        scale = jnp.linalg.norm(self.inverse, axis=0)
        return Chart(self.centre, jnp.diag(1 / scale), jnp.diag(scale))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A criterion of the points of a chart."""

    criterion: jax.tree_util.Partial  # a pytree, so that derivatives can be kept out of loops
    chart: Chart
    # It gives a `newton.Local` in place of a number. Only Newton's descent can take that.
    expands: bool = field(default=False, metadata={"static": True})
    # A cheaper `newton.Local`, whose Hessian is right only at a root. A descent tries it first.
    linearised: jax.tree_util.Partial | None = None


class Minimised(NamedTuple):
    """The coefficients that a solver reached, and the criterion there."""

    estimate: Estimate
    value: Array
    hessian: Array  # in the chart, unless there are bounds


@dataclass(frozen=True)
class Solver:
    """How to solve a problem. `bounds` holds a (lower, upper) pair for each coefficient."""

    wants_root: bool
    jaxopt: bool = False
    bounds: tuple[tuple[float, float], ...] | None = None

    def run(self, problem: Problem, start: Array, max_steps: ArrayLike = MAX_STEPS) -> Minimised:
        """Go from the coefficients `start` to a minimum. Not differentiable: see `refine`."""
        problem, start = jax.lax.stop_gradient((problem, start))
        if not len(start):
            return self.refine(problem, start)
        if self.jaxopt:
            # Batched, its nested loops all wait for the slowest, and its batched LAPACK calls can
            # deadlock a CPU's threads.
            return self.refine(problem, backend.in_turn(self._run_jaxopt)(problem, start))
        x = problem.chart.point(start)
        if problem.expands:
            minimum = newton.verdict(*newton.walk(problem.criterion, x, max_steps))
        elif problem.linearised is None:
            minimum = newton.descend(problem.criterion, x, max_steps)
        else:
            quick = newton.verdict(*newton.walk(problem.linearised, x, _STEPS_TO_A_ROOT))
            is_root = (quick.status == Status.CONVERGED) & ~_is_above_zero(quick)
            exact = newton.descend(problem.criterion, x, jnp.where(is_root, 0, max_steps))
            minimum = jax.tree.map(partial(jnp.where, is_root), quick, exact)
        return self._report(minimum, problem.chart.coefficients(minimum.x), jnp.array(False))

    def refine(self, problem: Problem, solution: Array, hessian: Array | None = None) -> Minimised:
        """Confirm a solution, as a differentiable function of the problem's data."""
        chart = problem.chart
        criterion = problem.criterion
        held = jnp.zeros(len(solution), bool)
        if not len(solution):  # a restriction has left nothing to solve for
            return Minimised(Estimate(solution).settled(), criterion(solution), jnp.zeros((0, 0)))
        if self.bounds is None:
            x = chart.point(solution)
            if hessian is None:  # apart from the data, so that no third derivative is traced
                hessian = newton.expand(*jax.lax.stop_gradient((criterion, x))).hessian
            minimum = newton.polish(criterion, x, held, _POLISH_TOLERANCE, hessian)
            return self._report(minimum, chart.coefficients(minimum.x), held)

        chart, boxed = _axis_aligned(problem)
        x = chart.point(solution)
        low, high = self._box(chart)
        slope = jax.lax.stop_gradient(jax.grad(boxed)(x))
        on_low = (x <= low + _BOUND_TOLERANCE) & (slope > 0)
        on_high = (x >= high - _BOUND_TOLERANCE) & (slope < 0)
        minimum = newton.polish(boxed, x, on_low | on_high, _POLISH_TOLERANCE)
        lower, upper = jnp.array(self.bounds).T
        inside = jnp.clip(chart.coefficients(minimum.x), lower, upper)
        coefficients = jnp.where(on_low, lower, jnp.where(on_high, upper, inside))
        return self._report(minimum, coefficients, on_low | on_high)

    def _run_jaxopt(self, problem: Problem, start: Array) -> Array:
        chart, criterion = _axis_aligned(problem)
        box = self._box(chart)
        lbfgsb = _import_jaxopt().LBFGSB(
            criterion,
            maxiter=_JAXOPT_MAX_STEPS,
            tol=1e-10,
            stop_if_linesearch_fails=True,
            implicit_diff=False,
            unroll=False,
        )
        return chart.coefficients(lbfgsb.run(jnp.clip(chart.point(start), *box), box).params)

    def _box(self, chart: Chart) -> tuple[Array, Array]:
        bounds = self.bounds or ((-jnp.inf, jnp.inf),) * len(chart.centre)
        low, high = (jnp.array(bounds).T - chart.centre) * jnp.diagonal(chart.inverse)
        return low, high

    def _report(self, minimum: newton.Minimum, coefficients: Array, held: Array) -> Minimised:
        no_root = self.wants_root & _is_above_zero(minimum)
        kind = jnp.where(no_root, Status.NO_ROOT, Status.CONVERGED)
        kind = jnp.where(held.any(), Status.AT_BOUND, kind)
        status = jnp.where(minimum.status == Status.CONVERGED, kind, minimum.status)
        estimate = Estimate(coefficients, status, minimum.curved, held)
        return Minimised(estimate.settled(), jnp.maximum(minimum.value, 0), minimum.hessian)


def _is_above_zero(minimum: newton.Minimum) -> Array:
    return minimum.value > _ROOT_TOLERANCE * (1 + minimum.x @ minimum.x)


def _import_jaxopt() -> ModuleType:
    """Import jaxopt without its notice that it is no longer maintained."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return importlib.import_module("jaxopt")


def _axis_aligned(problem: Problem) -> tuple[Chart, newton.Criterion]:
    chart = problem.chart.axis_aligned()
    rotation = problem.chart.inverse @ chart.matrix
    return chart, lambda x: problem.criterion(rotation @ x)
