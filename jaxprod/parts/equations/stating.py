"""From some equations to a `LastStage`, in the quickest form that they allow.

| the equations | their form |
| --- | --- |
| one innovation of productivity with fixed slopes in the coefficients | an `Innovation` |
| the same, linear in the earlier stages too | one whose draws hold only loadings |
| any others | `Residuals` on the rows |
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxprod.data.sample import time_dummies
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.equations.evaluating import Fitted, Values, law_of
from jaxprod.parts.equations.language import Step
from jaxprod.parts.equations.reading import Equations
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.productivity import Combination, LinearProductivity


class Linear(NamedTuple):
    """What no weight changes of an `Innovation`. Its arrays are for now, then for the lag."""

    slopes: tuple[Array, ...]  # d x pairs
    instruments: Array | None
    columns: tuple[Array, ...] | None  # (1 + c) x pairs, if the earlier stages only load on them
    anchor: Array | None  # c: their coefficients in the sample


class EquationsData(NamedTuple):
    """The sample as the equations need it."""

    values: Values  # without the equations, since the layout of data is kept on disk
    pairs: LaggedRows  # those of the last equation
    coordinates: Coordinates
    linear: Linear | None

    def with_blocks(self) -> "EquationsData":
        """The same, with each firm's cross-products stored so that draws are faster."""
        ready = {
            n: e._replace(regression=e.regression.with_blocks()) if isinstance(e, Fitted) else e
            for n, e in self.values.ready.items()
        }
        return self._replace(values=replace(self.values, ready=ready))


def linear_law(equations: Equations) -> Step | None:
    """The innovation that is the one residual, if productivity has fixed slopes in it."""
    (equation, *others), steps = equations.stated.equations, equations.stated.steps
    if others or equation.has_constant or (number := equations.step_of(equation.residual)) is None:
        return None
    step = steps[number]
    if step.kind != "innovation" or not equations.known[step.subject].has_fixed_slopes:
        return None
    return None if any(equations.known[each].coefficients for each in step.on) else step


def reports_from_sums(equations: Equations) -> bool:
    """Whether all that is reported is linear in the coefficients."""
    stated = equations.stated
    return all(
        equations.known[n].is_linear
        for n in (*stated.elasticities.values(), *stated.report.values())
    )


def arranged(values: Values) -> EquationsData:
    """Do all that no weight changes."""
    values = values.prepared()
    sampled, sample = values.under(values.weights), values.sample
    equation = values.equations.stated.equations[-1]
    (mask,) = values.masks([equation])
    bare = replace(values, equations=None)  # type: ignore[arg-type]
    if (law := linear_law(values.equations)) is None:
        rows = jnp.arange(len(mask))
        counts = jnp.zeros(sample.nfirms).at[sample.firm].add(mask)
        pairs = LaggedRows(
            rows, sample.lag[None], mask, sample.firm, values.intercepts, rows[-1] + 1, counts
        )
        return EquationsData(bare, pairs, sampled.coordinates(None), None)

    pairs = LaggedRows.build(sample, 1, values.time_effects)
    pairs, known = pairs.only(mask[pairs.now]), values.mask([law.subject])

    def productivity(at: Values) -> Array:
        return at.on([law.subject], known)[0]

    origin = replace(sampled, coefficients=0 * values.coefficients)
    features = -jax.jacfwd(lambda b: productivity(replace(origin, coefficients=b)))(
        origin.coefficients
    )
    dummies = time_dummies(sample, values.time_effects)
    coordinates = Coordinates.build(
        features, dummies, productivity(origin), known, sample.absorbed()
    )

    def on_pairs(columns: Array) -> tuple[Array, ...]:
        centred = columns - known @ columns / known.sum()
        return tuple(centred[each].T for each in pairs.rows)

    columns = anchor = None
    if values.equations.known[law.subject].has_fixed_columns:
        centre = replace(sampled, coefficients=coordinates.chart.centre)
        anchor, loaded = _loadings(centre, law.subject)
        moves = jax.jacfwd(lambda each: productivity(loaded(each)))(anchor)
        columns = on_pairs(jnp.column_stack([productivity(centre), moves]))
    is_fixed = all(values.equations.known[each].is_fixed for each in equation.instruments)
    instruments = _on_pairs(values, equation.instruments, pairs) if is_fixed else None
    slopes = on_pairs(coordinates.slopes(features.T).T)
    return EquationsData(bare, pairs, coordinates, Linear(slopes, instruments, columns, anchor))


def last_stage(
    equations: Equations, data: EquationsData, reported: tuple[int, ...], weights: Array
) -> LastStage:
    """Solve the earlier stages, and state the last. It reports the coefficients, then values."""
    values = replace(data.values, equations=equations).under(weights)
    coordinates, pairs = data.coordinates, data.pairs
    report: Callable[[Point], Report] = partial(_report, values, reported)
    identified = jnp.append(coordinates.identified, jnp.ones(len(reported), bool))
    if data.linear is None:
        count = jnp.min(jnp.stack([e.sum() for e in values.masks(equations.stated.equations)]))
        rows = values.system(None, coordinates)
        return LastStage(rows, coordinates, count, report, identified, values.status)

    law, linear = linear_law(equations), data.linear
    assert law is not None
    if linear.columns is not None and linear.anchor is not None:
        loadings = jnp.append(1, _loadings(values, law.subject)[0] - linear.anchor)
        centre = [Combination(loadings / coordinates.unit, each) for each in linear.columns]
    else:
        at_centre = replace(values, coefficients=coordinates.chart.centre)
        both = jnp.vstack([_of_pairs(at_centre, (law.subject,), pairs, lag) for lag in (0, 1)])
        centre = list(map(Combination.of, pairs.centred(both) / coordinates.unit))
    (equation,) = equations.stated.equations
    instruments = linear.instruments
    if instruments is None:
        instruments = _on_pairs(values, equation.instruments, pairs)
    innovation = Innovation(
        replace(law_of(law), estimated_shifter=has_estimated_shifter(equations, law)),
        pairs,
        weights,
        LinearProductivity(tuple(centre), linear.slopes),
        instruments if equation.moments else None,
        _on_pairs(values, law.on, pairs),
    )
    if reports_from_sums(equations):
        report = _LinearReport.of(values, reported)
    return LastStage(innovation, coordinates, pairs.mask.sum(), report, identified, values.status)


def has_estimated_shifter(equations: Equations, law: Step) -> bool:
    """Whether some shifter differs from draw to draw."""
    return not all(equations.known[each].is_fixed for each in law.on)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _LinearReport:
    """It holds no rows, so the solver's program serves a panel of any size."""

    matrix: Array  # parameters x (1 + d)

    @staticmethod
    def of(values: Values, reported: tuple[int, ...]) -> "_LinearReport":
        def parameters(coefficients: Array) -> Array:
            return _parameters(replace(values, coefficients=coefficients), reported)

        origin = jnp.zeros(len(values.coefficients))
        return _LinearReport(jnp.column_stack([parameters(origin), jax.jacfwd(parameters)(origin)]))

    def __call__(self, point: Point) -> Report:
        assert point.law is not None
        return Report(self.matrix @ jnp.append(1, point.coefficients), point.law.persistence)


def _report(values: Values, reported: tuple[int, ...], point: Point) -> Report:
    values = values.at(point.coefficients)
    productivity = values.equations.stated.productivity
    persistence = jnp.zeros(()) if point.law is None else point.law.persistence
    if point.law is None and productivity is not None:
        lags = values.equations.known[productivity].lags
        mask = values.mask([productivity], (lag + 1 for lag in lags))
        both = jnp.vstack([values.on([productivity], mask, lag) for lag in (0, 1)])
        persistence = jnp.nan_to_num(values.intercepts.correlation(both, values.shares(mask)))
    return Report(_parameters(values, reported), persistence)


def _parameters(values: Values, reported: tuple[int, ...]) -> Array:
    return jnp.hstack([values.coefficients, *map(values.mean, reported)])


def _loadings(values: Values, value: int) -> tuple[Array, Callable[[Array], Values]]:
    """The coefficients of the earlier stages that a value reads; and the values at others."""
    steps, waiting = set[int](), [value]
    while waiting:
        for number in values.equations.steps_in(waiting.pop()):
            step = values.equations.stated.steps[number]
            waiting += [step.subject] * (step.kind == "lag")
            steps |= set() if step.kind == "lag" else {number}
    flat, apart = ravel_pytree({n: values.solved[n].coefficients for n in steps})

    def loaded(others: Array) -> Values:
        changed = {n: values.solved[n]._replace(coefficients=e) for n, e in apart(others).items()}
        return replace(values, solved=values.solved | changed)

    return flat.astype(float), loaded


def _of_pairs(values: Values, wanted: tuple[int, ...], pairs: LaggedRows, lag: int = 0) -> Array:
    rows = jnp.where(pairs.mask, pairs.now, pairs.now[jnp.argmax(pairs.mask)])
    return jnp.array([values.of_rows(each, rows, lag) for each in wanted]).reshape(-1, len(rows))


def _on_pairs(values: Values, wanted: tuple[int, ...], pairs: LaggedRows) -> Array:
    return pairs.standardised(_of_pairs(values, wanted, pairs))
