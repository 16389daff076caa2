"""A last stage's moments at any coefficients, for the screens and for robust tests.

Their variance is that of their derivatives in the firms' weights, so it allows for every stage.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.conditions import Conditions, Root
from jaxprod.numerics.linear import solve_gram
from jaxprod.numerics.newton import FINAL_STEP
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import LastStage, Statement
from jaxprod.parts.law_of_motion import solve_for_terms
from jaxprod.parts.productivity import LinearProductivity


class Timing(NamedTuple):
    """Variables x pairs whose timing says how they relate to the true innovation."""

    pairs: LaggedRows
    predetermined: Array  # unrelated to it, and not among the usual instruments
    free: Array  # chosen after it, or after a part of it, is seen

    @staticmethod
    def build(sample: Sample, pairs: LaggedRows, free: Array, state: Array) -> "Timing":
        """From rows x inputs. Where a second lag is missing it counts as its mean."""
        before = pairs.before[0]
        earlier = sample.lag[before]
        longer = pairs._replace(mask=pairs.mask & (earlier >= 0) & sample.mask[earlier])
        second_lags = longer.standardised(jnp.hstack([free, state])[earlier].T)
        predetermined = jnp.vstack([pairs.standardised(state[before].T), second_lags])
        return Timing(pairs, predetermined, pairs.standardised(free[pairs.now].T))


class Derivatives(NamedTuple):
    """Of m moments: the stage's own, then those of any further instruments."""

    values: Array  # m
    in_weights: Array  # m x firms
    in_point: Array  # m x u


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


def derivatives(
    stage: LastStage, statement: Statement, further: Timing | None, weights: Array, point: Array
) -> Derivatives:
    """By the quickest way that suits the stage."""
    differentiate = written_out if _can_be_written_out(stage) else automatic
    return differentiate(statement, further, weights, point)


def automatic(
    statement: Statement, further: Timing | None, weights: Array, point: Array
) -> Derivatives:
    """The moments' derivatives by automatic differentiation, which suits any last stage."""

    def moments(weights: Array, point: Array) -> tuple[Array, Array]:
        stage = statement(weights)
        rows = stage.on_rows()
        x, linear = jnp.split(point, [stage.unknowns])
        residual = jnp.append(1, -linear) @ rows.columns(x)
        assert rows.instruments is not None
        values = rows.instruments @ (rows.shares * residual)
        if further is not None:
            # Where equations are stacked, the law of motion's is the last.
            pairs = further.pairs
            shares = further.pairs.shares(weights)
            innovation = pairs.intercepts.within(residual[-len(shares) :], shares)
            instruments = jnp.vstack([further.predetermined, further.free])
            values = jnp.append(values, instruments @ (shares * innovation))
        return values, values

    derivatives, values = jax.jacrev(moments, (0, 1), has_aux=True)(weights, point)
    return Derivatives(values, *derivatives)


def written_out(
    statement: Statement, further: Timing | None, weights: Array, point: Array
) -> Derivatives:
    """The same for a polynomial law, with no derivative through its regression.

    A moment is the mean product of what the law's terms leave of an instrument and of productivity.
    Both are least-squares residuals, so a change in their coefficients has no effect on it.
    """

    def centres(weights: Array) -> tuple[list[Array], Innovation]:
        equation = statement(weights).equation
        assert isinstance(equation, Innovation)
        assert isinstance(equation.productivity, LinearProductivity)
        shifters = equation.all_shifters if equation.law.estimated_shifter else ()
        return [*(each.values for each in equation.productivity.centre), *shifters], equation

    centre, pull_back, equation = jax.vjp(centres, weights, has_aux=True)
    assert isinstance(equation.productivity, LinearProductivity)
    law = equation.law_on_rows
    pairs = equation.pairs
    slopes = equation.productivity.slopes
    now = centre[0] - point @ slopes[0]
    lag = centre[1] - point @ slopes[1]
    assert equation.instruments is not None
    instruments = [equation.instruments]
    if further is not None:
        instruments += [further.predetermined, further.free]
    variables = list(law.variables(lag[None]))
    terms = law.form.columns(variables)

    def term_slopes(place: int) -> Array:
        def moved(own: Array) -> Array:
            return law.form.columns([*variables[:place], own, *variables[place + 1 :]])

        return jax.jvp(moved, (variables[place],), (jnp.ones_like(lag),))[1]

    terms = law.within(terms)
    columns = law.within(jnp.vstack([*instruments, now]))
    weighted = terms * law.shares
    coefficients = solve_for_terms(weighted @ terms.T, weighted @ columns.T).T
    left = columns - _combined(coefficients, terms)
    net, innovation = left[:-1], left[-1]

    on_now = net * law.shares
    pulls = [on_now]
    for place in range(len(centre) - 1):  # the lag, then any shifters that the weights move
        fitted = _combined(coefficients, term_slopes(place))
        pulls.append(-on_now * fitted[-1] - fitted[:-1] * (law.shares * innovation))
    (through_stages,) = jax.vmap(pull_back)(pulls)
    in_point = -jnp.inner(on_now, slopes[0]) - jnp.inner(pulls[1], slopes[1])
    by_firm = jax.ops.segment_sum((net * (innovation * pairs.mask)).T, pairs.firm, len(weights)).T
    count = weights @ pairs.per_firm
    values = by_firm @ weights / count
    direct = (by_firm - values[:, None] * pairs.per_firm) / count
    return Derivatives(values, direct + through_stages, in_point)


def _combined(coefficients: Array, terms: Array) -> Array:
    """`coefficients @ terms`. Over so few terms, XLA's matrix product is slower."""
    return reduce(jnp.add, map(jnp.outer, coefficients.T, terms))


def _can_be_written_out(stage: LastStage) -> bool:
    equation = stage.equation
    if not (isinstance(equation, Innovation) and equation.is_polynomial):
        return False
    return equation.noise_role == "removed" and not equation.estimated_instruments


def _params(stage: LastStage, point: Array) -> Array:
    return stage.reports.params(stage.point(*jnp.split(point, [stage.unknowns])))
