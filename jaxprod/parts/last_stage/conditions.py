"""A last stage's moments at any coefficients, for the screens and for robust tests.

Their variance is that of their derivatives in the firms' weights, so it allows for every stage.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.conditions import Conditions, Root
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.newton import FINAL_STEP
from jaxprod.parts.last_stage.derivatives import Derivatives, Timing, derivatives
from jaxprod.parts.last_stage.stage import LastStage, Statement


def conditions_at(
    statement: Statement,
    timing: Timing | None,
    weights: Array,
    point: Callable[[LastStage], Array],
    screening: bool,
    as_root: bool = False,
) -> Conditions:
    """The point is x, then any linear coefficients. Only the screens use the `timing`.

    With `as_root` they also say what the estimate and its influence are, if the point is one.
    """
    stage = statement(weights)
    at, own, rows = point(stage), stage.instruments, stage.on_rows()
    spare = 0
    further = None
    if screening and timing is not None:
        spare = 0 if stage.overidentified else len(timing.predetermined)
        further = timing._replace(predetermined=timing.predetermined[:spare])
    found = derivatives(stage, statement, further, weights, at)

    weighting = rows.plain_weighting()
    assert weighting is not None
    kept = jnp.append(weighting.kept, jnp.ones(len(found.values) - own))
    values = kept * found.values
    influence = kept[:, None] * found.in_weights
    slopes = root = None
    params, change = jax.linearize(partial(_params, stage), at)
    if as_root or not screening:  # a mean elasticity has a variance even at given coefficients
        direct = jax.jacrev(lambda w: _params(statement(w), at))(weights)
    if screening:
        of_params = jax.vmap(change, out_axes=1)(jnp.eye(len(at)))
        slopes = jnp.vstack([kept[:, None] * found.in_point, of_params])
        if as_root:
            own_found = Derivatives(values[:own], influence[:own], slopes[:own])
            root = _root(stage, at, own_found, Derivatives(params, direct, of_params))
    else:
        influence = jnp.vstack([influence, direct])
    return Conditions(
        at,
        values[:own],
        values[own : own + spare],
        values[own + spare :],
        params,
        rows.spare_moments(weighting, stage.unknowns) if stage.overidentified else jnp.array(0),
        stage.sampling.variance(influence, weights),
        slopes,
        root=root,
    )


def _root(stage: LastStage, at: Array, moments: Derivatives, params: Derivatives) -> Root:
    """One step of Newton's method confirms it, and the implicit function theorem does the rest."""
    normal = moments.in_point.T @ moments.in_point
    inverse, kept = solve_gram(normal, moments.in_point.T, jnp.diagonal(normal))
    move, through = -inverse @ moments.values, -params.in_point @ inverse
    x, linear = jnp.split(at + move, [stage.unknowns])
    return Root(
        kept.all() & (move @ move <= FINAL_STEP**2 * (1 + at @ at)),
        params.values + params.in_point @ move,
        jnp.append(stage.coordinates.chart.coefficients(x), linear),
        params.in_weights + through @ moments.in_weights,
        stage.pairs,
    )


def _params(stage: LastStage, point: Array) -> Array:
    return stage.reports.params(stage.point(*jnp.split(point, [stage.unknowns])))
