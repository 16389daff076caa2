"""The derivatives of a last stage's moments, in the firms' weights and in the point."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics import backend
from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.linear import reciprocal
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import LastStage, Statement
from jaxprod.parts.last_stage.system import Condition, System
from jaxprod.parts.law_of_motion import LawOnRows, solve_for_terms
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


def derivatives(
    stage: LastStage, statement: Statement, further: Timing | None, weights: Array, point: Array
) -> Derivatives:
    """By the quickest way that suits the stage."""
    if further is None and _has_plain_instruments(stage):
        return by_equation(statement, weights, point)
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
    assert equation.instruments is not None
    pairs, slopes = equation.pairs, equation.productivity.slopes
    instruments = [equation.instruments]
    if further is not None:
        instruments += [further.predetermined, further.free]
    now, lag = centre[0] - point @ slopes[0], centre[1] - point @ slopes[1]
    on_rows = backend.in_turn(partial(_on_rows, len(centre) - 1))
    by_firm, pulls = on_rows(equation.law_on_rows, pairs, instruments, now, lag)
    (through_stages,) = jax.vmap(pull_back)(pulls)
    in_point = -jnp.inner(pulls[0], slopes[0]) - jnp.inner(pulls[1], slopes[1])
    values, direct = _mean_products(pairs, weights, by_firm)
    return Derivatives(values, direct + through_stages, in_point)


def _on_rows(
    moving: int, law: LawOnRows, pairs: LaggedRows, instruments: list[Array], now: Array, lag: Array
) -> tuple[Array, list[Array]]:
    """The moments by firm; and their slopes in each row's `now`, and in the law's variables.

    The first so many of those are `moving`: the lag, then any shifters that the weights move.
    """
    variables = list(law.variables(lag[None]))

    def term_slopes(place: int) -> Array:
        def moved(own: Array) -> Array:
            return law.form.columns([*variables[:place], own, *variables[place + 1 :]])

        return jax.jvp(moved, (variables[place],), (jnp.ones_like(lag),))[1]

    terms = law.within(law.form.columns(variables))
    columns = law.within(jnp.vstack([*instruments, now]))
    products = (terms * law.shares) @ jnp.vstack([terms, columns]).T
    coefficients = solve_for_terms(*jnp.split(products, [len(terms)], axis=1)).T
    left = columns - _combined(coefficients, terms)
    net, innovation = left[:-1], left[-1]

    pulls = [net * law.shares]
    for place in range(moving):
        fitted = _combined(coefficients, term_slopes(place))
        pulls.append(-pulls[0] * fitted[-1] - fitted[:-1] * (law.shares * innovation))
    firms = Absorbed(pairs.firm, len(pairs.per_firm))
    return firms.totals(net * (innovation * pairs.mask)), pulls


def by_equation(statement: Statement, weights: Array, point: Array) -> Derivatives:
    """The same for a system whose instruments no weight moves, apart from their centring.

    A moment is again a mean product of two least-squares residuals, those of the intercepts.
    """

    def residuals(weights: Array, point: Array) -> tuple[list[Array], System]:
        stage = statement(weights)
        system = stage.equation
        assert isinstance(system, System)
        x, linear = jnp.split(point, [stage.unknowns])
        shares = [each.pairs.shares(weights) for each in system.conditions]
        return [jnp.append(1, -linear) @ each for each in system.columns(shares, x)], system

    found, pull_back, system = jax.vjp(residuals, weights, point, has_aux=True)
    parts = []
    for number, each in enumerate(system.conditions):
        shares = each.pairs.shares(weights)
        instruments = each.centred(shares)
        residual = each.pairs.intercepts.within(found[number], shares)

        def pulled(pull: Array, number: int = number) -> tuple[Array, Array]:
            return pull_back([pull if n == number else 0 * e for n, e in enumerate(found)])

        through_stages, in_point = jax.vmap(pulled)(instruments * shares)
        values, direct = _mean_products(each.pairs, weights, _by_firm(each, shares, residual))
        parts.append((values, direct + through_stages, in_point))
    return Derivatives(*(jnp.concatenate(each) / len(parts) for each in zip(*parts, strict=True)))


def _by_firm(condition: Condition, shares: Array, residual: Array) -> Array:
    """l x firms: the sums of a residual times the centred instruments."""
    pairs, instruments = condition.pairs, condition.instruments
    firms, residual = Absorbed(pairs.firm, len(pairs.per_firm)), residual * pairs.mask
    if pairs.intercepts.absorbed is not None:
        return firms.totals(condition.centred(shares) * residual)
    # Centred after the sums, so that all draws share the columns.
    indicators = pairs.intercepts.indicators
    means = jnp.inner(instruments, indicators * shares) * reciprocal(indicators @ shares)  # type: ignore[arg-type]
    sums = firms.weighted_totals(residual, jnp.vstack([indicators, instruments]).T).T  # type: ignore[list-item]
    return sums[len(indicators) :] - means @ sums[: len(indicators)]


def _mean_products(pairs: LaggedRows, weights: Array, by_firm: Array) -> tuple[Array, Array]:
    """The moments, and their derivatives in the weights if those moved nothing in a row."""
    count = weights @ pairs.per_firm
    values = by_firm @ weights / count
    return values, (by_firm - values[:, None] * pairs.per_firm) / count


def _has_plain_instruments(stage: LastStage) -> bool:
    system = stage.equation
    return isinstance(system, System) and all(
        each.fixed_instruments and not each.has_constant for each in system.conditions
    )


def _combined(coefficients: Array, terms: Array) -> Array:
    """`coefficients @ terms`. Over so few terms, XLA's matrix product is slower."""
    return reduce(jnp.add, map(jnp.outer, coefficients.T, terms))


def _can_be_written_out(stage: LastStage) -> bool:
    equation = stage.equation
    if not (isinstance(equation, Innovation) and equation.is_polynomial):
        return False
    return equation.noise_role == "removed" and not equation.estimated_instruments
