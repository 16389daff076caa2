"""From some equations and one weight per firm to a `LastStage`, and what its points mean."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.numerics.polynomial import monomials
from jaxprod.parts.equations.arranging import Arranged, periods_of, shifters_of
from jaxprod.parts.equations.evaluating import Entries, Solved, Values
from jaxprod.parts.equations.form import Form
from jaxprod.parts.equations.laws import Scale
from jaxprod.parts.equations.series import for_solver
from jaxprod.parts.last_stage.by_sums import PowerSums
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.stage import LastStage, Point, Reports
from jaxprod.parts.last_stage.system import Condition, System
from jaxprod.parts.productivity import Combination, LinearProductivity


def solved_under(form: Form, data: Arranged, weights: Array) -> Values:
    """With the earlier stages solved."""
    return replace(data.values, equations=form.equations).under(weights, form.solving)


def last_stage(form: Form, data: Arranged, values: Values) -> LastStage:
    """Its `identified` is for each parameter."""
    stated, (law, scale) = form.equations.stated, _law(form, data, values)
    instruments = [
        part.instruments.under(values, each.instruments, part.pairs) if each.moments else None
        for each, part in zip(stated.equations, data.parts, strict=True)
    ]
    equation: Innovation | System
    if law is not None and form.is_innovation:
        moves = data.parts[0].instruments.fixed is None
        equation = replace(law, instruments=instruments[0], estimated_instruments=moves)
        equation = _with_noise(form, values, data, equation)
    else:
        equation = _system(form, data, values, law, instruments)
    count = jnp.stack([part.pairs.mask.sum() for part in data.parts]).min()
    reports = Reporter(form, values, data.coordinates.unit, scale).reports
    identified = _identified(form, data, values)
    return LastStage(equation, data.coordinates, count, reports, identified, values.status)


class Sums(NamedTuple):
    """A last stage that holds no rows, so that its solver's program serves a panel of any size."""

    stage: LastStage
    values: Values
    scale: Scale

    @staticmethod
    def build(form: Form, data: Arranged, weights: Array) -> "Sums":
        """For equations that `ends_with_sums`."""
        values = solved_under(form, data, weights)
        stage = last_stage(form, data, values)
        assert isinstance(stage.equation, Innovation)
        assert data.law is not None
        assert data.law.shifters is not None
        solved = {n: Solved(e.results) for n, e in values.solved.items() if n in form.reporting}
        bare = Values(None, {}, {}, None, None, solved, None)  # type: ignore[arg-type]
        stage = stage._replace(equation=PowerSums.build(stage.equation), reports=None)  # type: ignore[arg-type]
        return Sums(stage, bare, data.law.shifters[1])

    def stated(self, form: Form) -> LastStage:
        """With what its points mean."""
        values = replace(self.values, equations=form.equations)
        reporter = Reporter(form, values, self.stage.coordinates.unit, self.scale)
        return self.stage._replace(reports=reporter.reports)


@dataclass(frozen=True)
class Reporter:
    """What the equations say at a point of the solver."""

    form: Form
    values: Values
    unit: Array
    scale: Scale | None  # of the law's shifters

    @property
    def reports(self) -> Reports:
        """As a `LastStage` holds them."""
        return Reports(self._parameters, self._persistence, self._tested, self._details)

    def _at(self, point: Point, wanted: Sequence[int]) -> Values:
        form, values = self.form, self.values
        steps = form.steps_for(wanted)
        values = values.solving(steps - set(values.solved), False)
        if form.law is not None and form.number in steps:
            assert self.scale is not None
            given = form.law.given(point.law, self.unit, self.scale, form.is_innovation)
            values = values.with_solved(form.number, given)
        return values.at(point.coefficients, steps)

    def _parameters(self, point: Point) -> Array:
        wanted, places = self.form.reported
        values = self._at(point, wanted)
        whole = jnp.hstack([point.coefficients, *map(values.on, wanted)])
        return whole if places == list(range(len(whole))) else whole[np.array(places)]

    def _persistence(self, point: Point) -> Array:
        single = self.form.equations.stated.single
        if (own := single.get("persistence")) is not None:
            return self._at(point, [own]).on(own)
        if self.form.law is not None:
            return point.law.persistence
        if (productivity := single.get("productivity")) is None:
            return jnp.zeros(())
        values = self._at(point, [productivity])
        mask = values.mask([productivity], (0, 1))
        both = jnp.stack([values.on(productivity, mask, lag) for lag in (0, 1)])
        return jnp.nan_to_num(values.intercepts.correlation(both, values.shares(mask)))

    def _tested(self, point: Point) -> Mapping[str, Array]:
        return self._by_name(point, self.form.equations.stated.tests)

    def _details(self, point: Point) -> tuple[Mapping[str, Array], Mapping[str, Array]]:
        stated = self.form.equations.stated
        statistics = OrderedDict[str, Array]()
        for names, own in zip(
            stated.statistics, self._by_name(point, stated.statistics).values(), strict=True
        ):
            statistics.update(zip(names, own, strict=True))
        if not (wanted := list(stated.marginal_effects.values())):
            return statistics, {}
        values = self._at(point, wanted)
        mask = values.rows_of(wanted)
        effects = jnp.column_stack([values.on(each, mask) for each in wanted])
        return statistics, {"marginal_effects": jnp.where(mask[:, None], effects, jnp.nan)}

    def _by_name(self, point: Point, entries: Entries) -> Mapping[str, Array]:
        values = self._at(point, list(entries.values()))
        return OrderedDict((", ".join(names), values.on(n).ravel()) for names, n in entries.items())


def _law(form: Form, data: Arranged, values: Values) -> tuple[Innovation | None, Scale | None]:
    if data.law is None:
        return None, None
    pairs, fixed, linear, quadratic = data.law
    productivity = for_solver(values, periods_of(form, pairs), data.coordinates, linear)
    if isinstance(productivity, LinearProductivity):
        productivity = productivity._replace(lag_quadratic=quadratic)
    shifters, scale = fixed or shifters_of(form, values, pairs)
    return Innovation(form.motion, pairs, values.weights, productivity, None, shifters), scale


def _with_noise(form: Form, values: Values, data: Arranged, innovation: Innovation) -> Innovation:
    if (series := form.noise) is None:
        return innovation
    assert form.law is not None
    productivity, unit = innovation.productivity, data.coordinates.unit
    if form.noise_is_loaded and isinstance(productivity, LinearProductivity):
        columns = productivity.centre[0].columns
        own = values.solved[form.periods[0].sieve].results["residual"]  # type: ignore[index]
        noise = Combination(jnp.pad(own, (0, len(columns) - len(own))) / unit, columns)
    else:
        noise = Combination.of(series.rows(values)[innovation.pairs.now] / unit)
    return replace(innovation, noise=noise, noise_role="fitted" if form.law.noise else "added")


def _system(
    form: Form,
    data: Arranged,
    values: Values,
    law: Innovation | None,
    instruments: Sequence[Array | None],
) -> System:
    conditions = []
    for each, part, own in zip(
        form.equations.stated.equations, data.parts, instruments, strict=True
    ):
        periods, has_law = [(form.residual(each), part.pairs.now)], form.has_law(each)
        residual = for_solver(values, periods, data.coordinates, part.linear)
        is_fixed = part.instruments.fixed is not None
        if law is not None and has_law and form.law and form.law.fit == "minimum-distance":
            own, is_fixed = jnp.vstack([own, _expansion(law)]), False  # type: ignore[list-item]
        conditions.append(
            Condition(part.pairs, residual, own, each.has_constant, has_law, is_fixed)
        )
    return System(tuple(conditions), values.weights, law, _idle(form, data))


def _expansion(law: Innovation) -> Array:
    """The polynomial in lagged data that the law of motion expands to."""
    productivity = law.productivity
    assert isinstance(productivity, LinearProductivity)
    lags = jnp.stack([each.values for each in productivity.centre[1:]])
    variables = jnp.vstack([law.law_on_rows.variables(lags), *productivity.slopes[1:]])
    return monomials(variables.T, law.law.degree).T[1:]


def _is_nuisance(form: Form) -> np.ndarray:
    """For each coefficient: it is no parameter, and only the law's lag has it."""
    unknowns = form.equations.unknowns
    nuisance = np.array([name not in form.parameters for name in unknowns.names], bool)
    for number in form.periods[0].known.coefficients if form.law else range(len(unknowns.given)):
        nuisance[unknowns.places(number)] = False
    return nuisance


def _idle(form: Form, data: Arranged) -> Array | bool:
    """A term of a basis that repeats others is zero, and its coefficient stands for nothing."""
    nuisance = _is_nuisance(form)
    return ~data.coordinates.chart.matrix.any(axis=0) & nuisance if nuisance.any() else False


def _identified(form: Form, data: Arranged, values: Values) -> Array:
    """A coefficient that is no parameter leaves the searched ones in doubt."""
    equations, unknowns = form.equations, form.equations.unknowns
    searched = [unknowns.names[each] for each in unknowns.searched]
    flags = [data.coordinates.identified]
    blamed: list[Sequence[str]] = [
        [] if nuisance else [name] if name in form.parameters else searched
        for name, nuisance in zip(unknowns.names, _is_nuisance(form), strict=True)
    ]
    for number, asked in enumerate(equations.inputs):
        if asked.name == "slopes" and not asked.by_row and asked.step in values.solved:
            flags.append(values.solved[asked.step].results["identified"])
            users = [
                names
                for names, value in equations.stated.elasticities.items()
                if number in equations.known[value].inputs and (len(names),) == asked.shape
            ]
            blamed += ([name] for name in users[0]) if users else [[]] * asked.shape[0]
    blames = np.array([[name in each for each in blamed] for name in form.parameters], bool)
    return ~(~jnp.concatenate(flags) & blames).any(axis=1)
