"""A model that is its equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.engine.model import Dependence, Quantity
from jaxprod.errors import OptionError, listing, suggestion
from jaxprod.estimators.base import option
from jaxprod.estimators.common.absorbing import AbsorbingEstimator
from jaxprod.estimators.common.moment_estimator import MomentEstimator
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.estimators.own.roles import roles_in
from jaxprod.options import check_choice
from jaxprod.parts.equations.form import Form
from jaxprod.parts.equations.language import Data
from jaxprod.parts.equations.reading import Source, digest, explaining, read
from jaxprod.parts.equations.unknowns import Coefficients, Unknowns


class _Reading:
    """The function as it was. Another process reads it again, and checks that it is the same."""

    def __init__(self, source: Source, expressions: Mapping[str, Any]) -> None:
        self._given, equations = (source, expressions), read(source)
        self.digest, self.roles = digest(equations), roles_in(equations, expressions)
        stated, coefficients = equations.stated, equations.unknowns.names
        # One that is not the coefficient of its name is a parameter too.
        self.elasticities: list[str] = []
        for names, value in stated.elasticities.items():
            entry = (equations.sources[value] or -1) - equations.variables
            is_same = 0 <= entry < len(source.unknowns.given)
            is_same = is_same and coefficients[source.unknowns.places(entry)] == names
            clash = () if is_same else coefficients
            self.elasticities += (f"elasticity: {e}" if e in clash else e for e in names)
        reported = [name for names in stated.report for name in names]
        further = (name for name in self.elasticities if name not in (*coefficients, *reported))
        labels = (*coefficients, *self.elasticities, *reported)
        self.form = Form(equations, labels, (*coefficients, *further, *reported))
        with explaining():
            self.form.number  # noqa: B018

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reading, self._given, self.digest

    def __setstate__(self, digest: str) -> None:
        if digest != self.digest:
            raise OptionError("What the equations use has changed since they were read. Fit again.")


@dataclass(frozen=True, kw_only=True)
class MomentModel(MomentEstimator, AbsorbingEstimator):
    """Your own estimator, as a function of the data `d` and the coefficients `b`.

    The function returns `Moments`, or a list of them. The search, the screens, standard errors,
    tests, draws and studies are those of the built-in models.
    """

    equations: Callable[[Any, Any], Any] = field(  # type: ignore[assignment]
        kw_only=False, metadata={"help": "a function of d and b that returns Moments"}
    )
    variables: Mapping[str, str | Sequence[str]] | Sequence[str] = option(
        (), "for each name in d, its variable; or a list of them, for a table"
    )
    coefficients: Coefficients = option((), "for each name in b, a likely range")
    optional: Sequence[str] = option((), "names in d that cost only the equations that use them")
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
        unknowns = Unknowns.of(self.coefficients)
        self._store("coefficients", unknowns.given)
        if not unknowns.names:
            raise OptionError('coefficients gives each a plausible range, as in {"l": (0, 1)}.')
        check_choice("time_effects", self.time_effects, (False, True))
        self._store(
            "optional", (self.optional,) if isinstance(self.optional, str) else (*self.optional,)
        )
        variables = dict(self._pairs)
        output = next(iter(variables)) if self.output is None else self.output
        for name in {output, *self.optional} - set(variables):
            hint = suggestion(name, variables)
            raise OptionError(f"output and optional take names in d, and {name!r} is none. {hint}")
        if output in self.optional or not isinstance(variables[output], str):
            raise OptionError(f"The output, {output!r}, must be one variable that every row needs.")
        shapes = {name: () if isinstance(e, str) else (len(e),) for name, e in variables.items()}
        effects = self.time_effects, bool(self.absorb)
        source = Source(self.equations, shapes, unknowns, output, self.optional, *effects)
        self._store("_reading", _Reading(source, variables))
        super().__post_init__()
        names = list(self.parameter_names())
        if repeated := {name for name in names if names.count(name) > 1}:
            raise OptionError(f"{listing(sorted(repeated))} would name two parameters. Rename one.")

    def roles(self) -> dict[str, tuple[str, ...]]:
        variables = {name: _listed(each) for name, each in self._pairs}
        roles = self._as_read.roles.items()
        return super().roles() | {
            r: tuple(e for n in own for e in variables[n]) for r, own in roles
        }

    def optional_roles(self) -> tuple[str, ...]:
        return ("optional",)

    def parameter_names(self) -> Sequence[str]:
        return self._form.parameters

    def input_names(self) -> Sequence[str]:
        return [name for names in self._form.equations.stated.elasticities for name in names]

    def check(self, sample: Sample) -> None:
        require_rows(int(np.sum(sample.mask)), len(self.parameter_names()), "usable rows")
        equations = self._form.equations
        if any(1 in equations.known[each.residual].lags for each in equations.stated.equations):
            require_consecutive(sample, "a lag")

    def elasticities(self, sample: Sample, params: Array) -> Array:
        if not self.input_names():
            raise OptionError("These equations state no elasticities. Give them to Moments.")
        return super().elasticities(sample, params)

    def _dependence(self, quantity: Quantity) -> Dependence:
        return self._stated_dependence(quantity)

    def _variables(self, sample: Sample) -> dict[str, Array]:
        variables, given = {}, dict(self._pairs)
        for role, names in self._as_read.roles.items():
            last = 0
            for name in names if role != "proxy" else ():
                own = sample[role][:, last : (last := last + len(_listed(given[name])))]
                variables[name] = own[:, 0] if isinstance(given[name], str) else own
        return variables

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array] | None:
        equations, roles = self._form.equations, self._as_read.roles
        is_innovation = equations.known[equations.stated.equations[-1].residual].laws
        has_inputs = roles["free"] or roles["state"]
        return (sample["free"], sample["state"]) if is_innovation and has_inputs else None

    def _as_now(self) -> Self:
        again = replace(self)
        return self if again._as_read.digest == self._as_read.digest else again

    def _recorded_options(self) -> dict[str, object]:
        return {"equations": self._as_read.digest}

    def _renamed_options(self, rename: Callable[[object], object]) -> dict[str, object]:
        variables = tuple((name, rename(variable)) for name, variable in self._pairs)
        own = {"variables": variables, **self._recorded_options()}
        return super()._renamed_options(rename) | own

    def _variable_of(self, input: str) -> str:
        return own if isinstance(own := dict(self._pairs).get(input), str) else input

    @property
    def _as_read(self) -> _Reading:
        return vars(self)["_reading"]

    @property
    def _form(self) -> Form:
        return self._as_read.form

    @property
    def _coefficients(self) -> Coefficients:
        return self.coefficients

    @property
    def _pairs(self) -> Sequence[tuple[str, Any]]:
        pairs: Any = self.variables
        return pairs

    @property
    def _elasticity_names(self) -> Sequence[str]:
        return self._as_read.elasticities

    @property
    def _starts_each(self) -> int:
        return super()._starts_each * (1 + self._reduces_to_sums)

    @property
    def _jointly_tested(self) -> Sequence[str]:
        return self._solved_names

    @property
    def _lost_pairs(self) -> str:
        return "an equation lacks a lag, a lead or an optional variable"


def _listed(variables: str | Sequence[str]) -> Sequence[str]:
    return (variables,) if isinstance(variables, str) else variables


def _checked_variables(given: Any) -> tuple[tuple[str, Any], ...]:
    listed = list(given.items()) if isinstance(given, Mapping) else given
    try:
        pairs = dict((e, e) if isinstance(e, str) else e for e in listed)
        pairs = {name: e if isinstance(e, str) else tuple(e) for name, e in pairs.items()}
        words = [word for name, each in pairs.items() for word in (name, *_listed(each))]
    except (TypeError, ValueError):
        words = []
    if isinstance(given, str) or not words or not all(isinstance(each, str) for each in words):
        raise OptionError(
            'variables gives each name in d its variable, as in {"y": "log(sales)", "l": "n"}, not '
            f"{given!r:.80}."
        )
    for name in pairs:
        if hasattr(Data, name) or name == "absorb":
            raise OptionError(f"d.{name} is a method or a role. Give that variable another name.")
    return tuple(pairs.items())
