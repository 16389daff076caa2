"""A model that is its equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.padding import Ladder, Padding, Periods
from jaxprod.data.sample import Sample
from jaxprod.errors import OptionError, listing, suggestion
from jaxprod.estimators.base import option
from jaxprod.estimators.common.absorbing import AbsorbingEstimator
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.estimators.common.two_stage import STARTS_PER_ELASTICITY, Prepared, TwoStageEstimator
from jaxprod.numerics.search import starting_values
from jaxprod.numerics.solver import Chart
from jaxprod.options import check_choice
from jaxprod.parts.equations import stating
from jaxprod.parts.equations.evaluating import Values, is_of_variable, lags_in, law_of
from jaxprod.parts.equations.language import Data, check_ranges
from jaxprod.parts.equations.reading import Equations
from jaxprod.parts.equations.stating import EquationsData
from jaxprod.parts.last_stage.evaluation import sums_are_cheaper
from jaxprod.parts.last_stage.stage import LastStage


@dataclass(frozen=True, kw_only=True)
class MomentModel(TwoStageEstimator[EquationsData], AbsorbingEstimator):
    """Your own estimator, as a function of the data `d` and the coefficients `b`.

    The function returns `Moments`, or a list of them. The search, the screens, standard errors,
    tests, draws and studies are those of the built-in models.
    """

    equations: Callable[[Any, Any], object] = field(
        kw_only=False, metadata={"help": "a function of d and b that returns Moments"}
    )
    variables: Mapping[str, str] | Sequence[str] = option((), "for each name in d, its variable")
    coefficients: Mapping[str, Sequence[float]] = option((), "for each name in b, a likely range")
    output: str | None = option(None, "the name in d of log output; by default the first")
    time_effects: bool = option(False, "give each period its own intercepts")

    handles_time_effects: ClassVar[bool] = True
    identification_advice: ClassVar[str] = (
        "The residuals do not tell it from the others, or an instrument is constant or redundant. "
        "An intercept needs 1 among the instruments."
    )
    convergence_advice: ClassVar[str] = (
        "Look at fit.solutions, and check that the residuals are finite within the ranges."
    )
    _names_parameters_by_variables: ClassVar[bool] = False

    def __new__(cls, equations: object = None, **options: Any) -> Self:
        return super().__new__(cls, **options)

    def __post_init__(self) -> None:
        if not callable(self.equations):
            raise OptionError(
                f"equations must be a function of d and b, not {self.equations!r:.60}."
            )
        self._store("variables", _checked_variables(self.variables))
        self._store("coefficients", check_ranges(self.coefficients))
        check_choice("time_effects", self.time_effects, (False, True))
        if self.output is not None and self.output not in self._names:
            raise OptionError(f"output must be a name in d. {suggestion(self.output, self._names)}")
        self._store(
            "_read", Equations(self.equations, self._names, check_ranges(self.coefficients))
        )
        super().__post_init__()
        names = list(self.parameter_names())
        if repeated := {name for name in names if names.count(name) > 1}:
            raise OptionError(f"{listing(sorted(repeated))} would name two parameters. Rename one.")

    def roles(self) -> dict[str, tuple[str, ...]]:
        variables = list(dict(self._pairs).values())
        own = {role: tuple(variables[n] for n in each) for role, each in self._places.items()}
        return super().roles() | own | {"proxy": tuple(variables[n] for n in self._own_proxies)}

    def parameter_names(self) -> Sequence[str]:
        return (*self._solved_names, *self._reported)

    def input_names(self) -> Sequence[str]:
        return tuple(self._equations.stated.elasticities)

    def candidates(self) -> str:
        return "pass Hansen's test" if self._spare_moments > 0 else "are roots"

    def check(self, sample: Sample) -> None:
        require_rows(int(np.sum(sample.mask)), len(self.parameter_names()), "usable rows")
        if any(1 in each.lags for each in self._equations.known):
            require_consecutive(sample, "a lag")

    def prepare_draws(self, data: Prepared[EquationsData]) -> Prepared[EquationsData]:
        return data._replace(own=data.own.with_blocks())

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        if (value := self._equations.stated.productivity) is None:
            raise OptionError("These equations state no productivity. Give it to Moments.")
        if not residual and self._output not in self._behind(value)[1]:
            raise OptionError(
                "No first stage of output tells this productivity from noise. Use residual=True."
            )
        return self._by_row(sample, params, [value], residual)[:, 0]

    def elasticities(self, sample: Sample, params: Array) -> Array:
        if not (values := self._equations.stated.elasticities.values()):
            raise OptionError("These equations state no elasticities. Give them to Moments.")
        return self._by_row(sample, params, list(values), False)

    def _arrange(self, sample: Sample) -> EquationsData:
        return stating.arranged(self._values(sample))

    def _last_stage(self, data: EquationsData, weights: Array) -> LastStage:
        return stating.last_stage(self._equations, data, tuple(self._reported.values()), weights)

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array] | None:
        equations = self._equations
        last = equations.steps_in(equations.stated.equations[-1].residual)
        is_innovation = any(equations.stated.steps[each].kind == "innovation" for each in last)
        has_inputs = self._places["free"] or self._places["state"]
        return (sample["free"], sample["state"]) if is_innovation and has_inputs else None

    def _starts(self, chart: Chart) -> Array:
        each = STARTS_PER_ELASTICITY * (1 + self._reduces_to_sums)
        box = np.array([own for _, own in self._equations.ranges])
        return starting_values(chart, len(box), each, box)

    def _values(self, sample: Sample) -> Values:
        places = {n: (role, at) for role, own in self._places.items() for at, n in enumerate(own)}
        variables = jnp.stack([sample[role][:, at] for _, (role, at) in sorted(places.items())])
        return Values.of(self._equations, sample, variables, self.time_effects)

    def _by_row(self, sample: Sample, solution: Array, wanted: list[int], noisy: bool) -> Array:
        """Rows that joined the sample are masked, and have what needs no other row."""
        values = self._values(sample)
        values = values.under(values.weights).at(solution[: len(self._solved_names)])
        values = replace(values, whole=(self._output, noisy))
        columns = []
        for each in wanted:
            has_lags = values.mask([each]) | (self._equations.known[each].lags == {0})
            columns.append(jnp.where(has_lags, values.of_rows(each, values.shifted[0]), jnp.nan))
        return jnp.column_stack(columns)

    def _behind(self, value: int) -> tuple[set[int], set[int]]:
        """The variables that a row needs for it, where output stands for its own first stage.

        And output again, if it does.
        """
        equations = self._equations
        needed = {n for n in equations.known[value].inputs if n < len(self._names)}
        smoothed = set()
        for step in (equations.stated.steps[n] for n in equations.steps_in(value)):
            if is_of_variable(equations, step, self._output):
                smoothed.add(self._output)
            elif step.kind in ("lag", "fitted", "probit", "innovation"):
                for own, of_output in map(self._behind, step.arguments):
                    needed, smoothed = needed | own, smoothed | of_output
        return needed | smoothed, smoothed

    def _as_now(self) -> Self:
        again = replace(self)
        return self if again._equations.digest == self._equations.digest else again

    def _recorded_options(self) -> dict[str, object]:
        return {"equations": self._equations.digest}

    def _renamed_options(self, rename: Callable[[object], object]) -> dict[str, object]:
        variables = tuple((name, rename(variable)) for name, variable in self._pairs)
        own = {"variables": variables, **self._recorded_options()}
        return super()._renamed_options(rename) | own

    def _variable_of(self, input: str) -> str:
        return dict(self._pairs).get(input, input)

    @property
    def _equations(self) -> Equations:
        return vars(self)["_read"]

    @property
    def _pairs(self) -> Sequence[tuple[str, str]]:
        pairs: Any = self.variables
        return pairs

    @property
    def _names(self) -> list[str]:
        return [name for name, _ in self._pairs]

    @property
    def _output(self) -> int:
        return 0 if self.output is None else self._names.index(self.output)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        """By role, the variables that have it. An input is a state if it is its own instrument."""
        equations, stated = self._equations, self._equations.stated
        others = [n for n in range(len(self._names)) if n != self._output]
        inputs = [n for n in others if self._names[n] in stated.elasticities]
        instruments = [equations.known[n] for each in stated.equations for n in each.instruments]
        state = [n for n in inputs if any((n, 0) in each.rows for each in instruments)]
        shown = [*stated.elasticities.values(), *{stated.productivity} - {None}]
        needed = set[int]().union(*(self._behind(each)[0] for each in shown if each is not None))
        return {
            "output": [self._output],
            "free": [n for n in inputs if n not in state],
            "state": state,
            "technology": [n for n in others if n in needed and n not in inputs],
            "conditioning": [n for n in others if n not in needed and n not in inputs],
        }

    @property
    def _own_proxies(self) -> list[int]:
        """The free inputs, if output's first stage has only inputs to reveal productivity."""
        equations, places = self._equations, self._places
        stages = [e for e in equations.stated.steps if is_of_variable(equations, e, self._output)]
        used = {n for step in stages for each in step.on for n, _ in equations.known[each].rows}
        is_bare = used <= {*places["free"], *places["state"]}
        return [n for n in places["free"] if n in used and is_bare]

    @property
    def _elasticity_names(self) -> Sequence[str]:
        """One that is not the coefficient of its name is a parameter of its own."""
        names, sources = self._solved_names, self._equations.sources
        return [
            f"elasticity: {name}"
            if name in names and sources[value] != len(self._names) + names.index(name)
            else name
            for name, value in self._equations.stated.elasticities.items()
        ]

    @property
    def _reported(self) -> dict[str, int]:
        stated = self._equations.stated
        means = zip(self._elasticity_names, stated.elasticities.values(), strict=True)
        return {
            name: value for name, value in means if name not in self._solved_names
        } | stated.report

    @property
    def _searched(self) -> Sequence[str]:
        return [name for name, _ in self._equations.ranges]

    @property
    def _jointly_tested(self) -> Sequence[str]:
        return self._searched

    @property
    def _has_moments(self) -> bool:
        return bool(self._equations.stated.equations[0].moments)

    @property
    def _spare_moments(self) -> int:
        return sum(each.moments for each in self._equations.stated.equations) - len(self._searched)

    @property
    def _lost_pairs(self) -> str:
        return "an equation lacks a lag or a lead"

    @property
    def _reduces_to_sums(self) -> bool:
        equations = self._equations
        if (law := stating.linear_law(equations)) is None or self._spare_moments > 0:
            return False
        is_plain = stating.reports_from_sums(equations) and not stating.has_estimated_shifter(
            equations, law
        )
        return is_plain and sums_are_cheaper(law_of(law), len(self._searched))

    @property
    def _padding(self) -> Padding:
        ladder = Ladder.TILES if self._reduces_to_sums and not self._absorb else Ladder.ROWS
        return Padding(
            ladder, Periods.CALENDAR if lags_in(self._equations) > {0, 1} else Periods.ORDER
        )


def _checked_variables(given: Any) -> tuple[tuple[str, str], ...]:
    listed = list(given.items()) if isinstance(given, Mapping) else given
    is_list = isinstance(listed, list | tuple)
    pairs = [(e, e) if isinstance(e, str) else e for e in listed] if is_list else []
    are_pairs = all(isinstance(e, tuple) and [*map(type, e)] == [str, str] for e in pairs)
    if not pairs or not are_pairs:
        raise OptionError(
            'variables gives each name in d its variable, as in {"y": "log(sales)", "l": "n"}, not '
            f"{given!r:.80}."
        )
    for name, _ in pairs:
        if hasattr(Data, name):
            raise OptionError(f"d.{name} is a method. Give that variable another name.")
    return tuple(dict(pairs).items())
