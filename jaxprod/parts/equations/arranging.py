"""All the work on a sample that no weight changes, for the `Form` of some equations."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample, time_dummies
from jaxprod.numerics.linear import partial_out
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.equations.evaluating import Values
from jaxprod.parts.equations.form import Form
from jaxprod.parts.equations.laws import Scale
from jaxprod.parts.equations.series import Linear, Periods, Series
from jaxprod.parts.equations.steps import affine
from jaxprod.parts.equations.systems import Instruments, coordinates_for, on_pairs, pairs_for
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.productivity import Quadratic


class Part(NamedTuple):
    """One equation."""

    pairs: LaggedRows
    instruments: Instruments
    linear: Linear | None


class LawPart(NamedTuple):
    """The law of motion that the solver sees."""

    pairs: LaggedRows
    shifters: tuple[Array, Scale] | None  # unless the weights move them
    linear: Linear | None
    quadratic: Quadratic | None


class Arranged(NamedTuple):
    """The sample as the equations need it."""

    values: Values  # without the equations, since the layout of data is kept on disk
    parts: tuple[Part, ...]
    law: LawPart | None
    coordinates: Coordinates
    # Inputs x (1 + d) x (1 + d): the covariance of the columns of elasticities that vary by row.
    curvature: Array | None

    @property
    def pairs(self) -> LaggedRows:
        """Those of the last equation."""
        return self.parts[-1].pairs


def arranged(form: Form, sample: Sample, proxies: Array) -> Arranged:
    """A coefficient is not identified if its column has a linear relation with the `proxies`."""
    equations, stated, law = form.equations, form.equations.stated, form.law
    varying = _varying_elasticities(form)
    shown = (*stated.tests.values(), *stated.statistics.values(), *stated.marginal_effects.values())
    values = Values.prepared(
        equations, sample, form.solving | equations.steps_in([*shown, *varying])
    )
    features: dict[Series, Array] = {}
    coordinates = _coordinates(form, values, proxies, features)

    with_law = [n for e in stated.equations if form.has_law(e) for n in (e.residual, e.instruments)]
    shared = pairs_for(values, with_law, law.form.lags) if law else None
    parts = []
    for each in stated.equations:
        own = (each.residual, each.instruments)
        pairs = shared if shared and form.has_law(each) else pairs_for(values, own, 0)
        periods = [] if form.is_innovation else [(form.residual(each), pairs.now)]
        linear = Linear.build(values, periods, coordinates, features)
        parts.append(Part(pairs, Instruments.build(values, each.instruments, pairs), linear))

    of_law = shared and _law(form, values, shared, coordinates, features)
    curvature = _curvature(values, varying) if varying else None
    values = replace(values, equations=None, solved={})  # type: ignore[arg-type]
    return Arranged(values, tuple(parts), of_law, coordinates, curvature)


def periods_of(form: Form, pairs: LaggedRows) -> Periods:
    """The law's."""
    return list(zip(form.periods, (pairs.now, *pairs.before), strict=True))


def shifters_of(form: Form, values: Values, pairs: LaggedRows) -> tuple[Array, Scale]:
    """The law's, as s x pairs of order one; and what made them so."""
    assert form.law is not None
    table = on_pairs(values, form.law.shifters, pairs)
    scale = form.law.scale(table, pairs.mask)
    return scale(table) * pairs.mask, scale


def _law(
    form: Form,
    values: Values,
    pairs: LaggedRows,
    coordinates: Coordinates,
    features: dict[Series, Array],
) -> LawPart:
    linear, quadratic = Linear.build(values, periods_of(form, pairs), coordinates, features), None
    if form.quadratic_in and linear is not None:
        inputs = jnp.column_stack([values.input(n, values.sample.mask) for n in form.quadratic_in])
        quadratic = Quadratic.fitted(linear.slopes[1], inputs[pairs.before[0]].T, pairs.mask)
    shifters = None if form.motion.estimated_shifter else shifters_of(form, values, pairs)
    return LawPart(pairs, shifters, linear, quadratic)


def _coordinates(
    form: Form, values: Values, proxies: Array, features: dict[Series, Array]
) -> Coordinates:
    """Around least squares, where one series says what the coefficients do. It notes `features`."""
    equations, unknowns = form.equations, form.equations.unknowns
    first, *others = equations.stated.equations
    if form.law is not None:
        now, before = form.periods[:2]
    elif form.is_closed or (first.moments and not (others or first.has_constant)):
        now = before = form.residual(first)
    else:
        return coordinates_for(values, equations.stated.equations, unknowns)
    entries = [n for n, shape in enumerate(unknowns.shapes) if shape != (0,)]
    leading = entries[: len(now.known.coefficients)]
    is_linear = now.known.is_linear and before.known.is_linear
    is_covered = {*leading} == now.known.coefficients and (
        leading == entries or (is_linear and {*entries} - {*leading} <= before.known.coefficients)
    )
    if not is_covered or (unknowns.searched and not is_linear):
        return coordinates_for(values, equations.stated.equations, unknowns)

    sample, mask = values.sample, values.mask(now.terms)
    count = unknowns.places(leading[-1]).stop if leading else 0
    start = jnp.asarray(0 * unknowns.middle if is_linear else unknowns.middle)
    features[now] = now.features(values, start)
    dummies = time_dummies(sample, equations.time_effects)
    beside, target = jnp.hstack([dummies, proxies]), now.at(values, start)
    found = Coordinates.build(features[now][:, :count], beside, target, mask, sample.absorbed())
    found = found._replace(adds=found.adds[dummies.shape[1] :])
    if not is_linear:
        return found._replace(chart=found.chart._replace(centre=start))
    if leading != entries:
        features[before] = before.features(values, start)
        found = found.widened(features[before][:, count:], dummies, mask)
    for each in equations.stated.equations if form.law else ():
        if not form.has_law(each) and (series := form.residual(each)).known.is_linear:
            features[series] = series.features(values, start)
            found = _fitting(values, series, features[series], found)
    return found


def _fitting(values: Values, series: Series, features: Array, found: Coordinates) -> Coordinates:
    """Centred where an equation with no law has its least squares, as far as it says."""
    shares = values.shares(values.mask(series.terms))
    columns = jnp.vstack([features.T, series.at(values, found.chart.centre)])
    columns = values.intercepts.within(columns, shares)
    move = partial_out((columns * shares) @ columns.T, len(columns) - 1).slopes[:, 0]
    return found._replace(chart=found.chart._replace(centre=found.chart.centre + move))


def _varying_elasticities(form: Form) -> list[int]:
    """Those that differ by row, and are linear in the coefficients alone."""
    equations = form.equations
    rows = [n for n in equations.stated.elasticities.values() if equations.shapes[n].by_row]
    known = [equations.known[each] for each in rows]
    has_moments = bool(equations.stated.equations[0].moments)
    return [n for n, e in zip(rows, known, strict=True) if e.has_fixed_slopes and has_moments]


def _curvature(values: Values, elasticities: list[int]) -> Array:
    mask = values.mask(elasticities)
    share, width = mask / mask.sum(), 1 + len(values.coefficients)
    each = [affine(values, n, mask).reshape(len(mask), -1, width) for n in elasticities]
    columns = jnp.concatenate(each, axis=1)
    columns = (columns - jnp.tensordot(share, columns, 1)) * jnp.sqrt(share)[:, None, None]
    return jnp.einsum("rka,rkb->kab", columns, columns)


def largest_spread(data: Arranged, coefficients: Array) -> Array | None:
    """The largest standard deviation over the rows of an elasticity that varies."""
    if data.curvature is None:
        return None
    loadings = jnp.append(1, coefficients)
    return jnp.sqrt(jnp.maximum(data.curvature @ loadings @ loadings, 0).max())
