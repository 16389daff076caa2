"""Reading a user's function: its steps, what each value depends on, and its arithmetic."""

import hashlib
import linecache
import traceback
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxprod.errors import JaxprodError, OptionError, listing
from jaxprod.parts.equations.dataflow import Known, follow
from jaxprod.parts.equations.language import (
    Data,
    Equation,
    Mistake,
    Named,
    Ranges,
    Step,
    all_moments,
)

Function = Callable[[Data, Named], object]

# No other axis is likely to be this long, so it shows which one holds the rows.
_TELLING_ROWS = 1009
_LIBRARIES = tuple(str(Path(each).parent) for each in (jax.__file__, np.__file__))
_LIBRARIES += (str(Path(__file__).parents[2]), str(Path(traceback.__file__).parent / "contextlib"))


class Stated(NamedTuple):
    """What the function said, by the numbers of its values."""

    steps: tuple[Step, ...]
    equations: tuple[Equation, ...]
    productivity: int | None
    elasticities: dict[str, int]
    report: dict[str, int]


class Equations:
    """A function as it was when it was read. Later changes to what it uses do not reach it.

    The inputs of its arithmetic are the variables, the coefficients, then the steps' results.

    Attributes:
        known: What each value depends on.
        sources: For each value, the input that it is, or None.
        digest: It differs whenever the equations do.
    """

    def __init__(self, function: Function, variables: Sequence[str], ranges: Ranges) -> None:
        self._given = function, tuple(variables), ranges
        self.first_step = len(variables) + len(ranges)
        with jax.enable_x64(True):
            try:
                self._read()
            except Exception as error:  # a user's code can fail in any way
                raise OptionError(_explained(error)) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, self._given, self.digest

    def __setstate__(self, digest: str) -> None:
        """Another process reads the function again."""
        if digest != self.digest:
            raise OptionError("What the equations use has changed since they were read. Fit again.")

    @property
    def ranges(self) -> Ranges:
        """Each coefficient's name, and where it is looked for."""
        return self._given[2]

    def step_of(self, value: int) -> int | None:
        """The number of the step whose very result that value is."""
        source = self.sources[value]
        return None if source is None or source < self.first_step else source - self.first_step

    def steps_in(self, value: int) -> list[int]:
        """Those whose results it reads itself."""
        return sorted(n - self.first_step for n in self.known[value].inputs if n >= self.first_step)

    def compute(self, value: int, inputs: dict[int, Array], rows: int) -> Array:
        """On that many rows, from the inputs that it reads."""
        if (source := self.sources[value]) is not None:
            return jnp.broadcast_to(inputs[source], (rows,))
        given = [inputs.get(n, jnp.zeros(e.shape)) for n, e in enumerate(self._inputs(rows))]
        return self._by_row(*given)[value]

    def _read(self) -> None:
        variables, ranges = self._given[1:]
        stated: list[Stated] = []
        jax.eval_shape(partial(self._call, stated, False), *self._inputs(_TELLING_ROWS, ()))
        self.stated = stated[0]
        whole, single = (
            jax.make_jaxpr(partial(self._call, stated, True))(*self._inputs(rows))
            for rows in (_TELLING_ROWS, 1)
        )
        for each in whole.consts:
            if _TELLING_ROWS in np.shape(each) and np.ptp(each):
                raise Mistake("The equations use an array of their own. Make it a variable.")

        inputs = [Known(rows=frozenset({(n, 0)})) for n in range(len(variables))]
        moved = frozenset({(1, 0)})
        inputs += [Known(coefficients=frozenset({n}), degrees=moved) for n in range(len(ranges))]
        inputs += [Known()] * len(self.stated.steps)
        inputs = [each._replace(inputs=frozenset({n})) for n, each in enumerate(inputs)]
        self.known = follow(whole.jaxpr, inputs, _TELLING_ROWS)
        for number, step in enumerate(self.stated.steps, self.first_step):
            inputs[number] = _of_step(step, self.known)._replace(inputs=frozenset({number}))
            self.known = follow(whole.jaxpr, inputs, _TELLING_ROWS)
        self.of_steps = inputs[self.first_step :]
        places = {id(each): n for n, each in enumerate(whole.jaxpr.invars)}
        self.sources = [places.get(id(each)) for each in whole.jaxpr.outvars]
        self._check()
        self._keep(single)

    def _inputs(self, rows: int, steps: Sequence[Step] | None = None) -> list[Any]:
        shapes: list[tuple[int, ...]] = [(rows,)] * len(self._given[1]) + [()] * len(self.ranges)
        shapes += [each.shape(rows) for each in (self.stated.steps if steps is None else steps)]
        return [jax.ShapeDtypeStruct(each, jnp.float64) for each in shapes]

    def _call(self, stated: list[Stated], has_results: bool, *inputs: Array) -> list[Array]:
        function, variables, ranges = self._given
        results = inputs[self.first_step :] if has_results else None
        data = Data(dict(zip(variables, inputs, strict=False)), results)
        given = zip(dict(ranges), inputs[len(variables) :], strict=False)
        listed = all_moments(function(data, Named("coefficient", dict(given))))
        equations = data._equations(listed)
        productivity = None
        elasticities: dict[str, int] = {}
        report: dict[str, int] = {}
        for each in listed:
            try:
                if each.productivity is not None:
                    productivity = data._note(each.productivity, "Productivity")
                for kept, own in ((elasticities, each.elasticities), (report, each.report)):
                    kept |= {n: data._note(v, repr(n), True) for n, v in dict(own or {}).items()}
            except (OptionError, TypeError, ValueError) as error:
                raise Mistake(str(error), each._place) from None
        stated.append(Stated(tuple(data._steps), equations, productivity, elasticities, report))
        return data._noted

    def _check(self) -> None:
        systems = [(self.stated.equations, self.ranges)]
        systems += [(e.equations, e.ranges) for e in self.stated.steps if e.kind == "solve"]
        for equations, ranges in systems:
            place, moments = equations[-1].place, [each.moments for each in equations]
            if any(moments) and not all(moments):
                raise Mistake("Give instruments to all equations of a system, or to none.", place)
            if 0 < sum(moments) < len(ranges):
                raise Mistake(
                    f"{sum(moments)} instruments are too few for {len(ranges)} coefficients. Add "
                    "instruments; an intercept's is 1.",
                    place,
                )
            for each in equations:
                fixed = (
                    each.instruments
                    if ranges is self.ranges
                    else (each.residual, *each.instruments)
                )
                if any(self.known[value].coefficients for value in fixed):
                    message = (
                        "No instrument or earlier stage may depend on the model's coefficients."
                    )
                    raise Mistake(message, each.place)
        used = Known.of_all([self.known[each.residual] for each in self.stated.equations])
        if idle := [repr(e) for n, e in enumerate(dict(self.ranges)) if n not in used.coefficients]:
            message = f"No residual depends on {listing(idle)}. Use it, or leave it out."
            raise Mistake(message, self.stated.equations[-1].place)

    def _keep(self, single: Any) -> None:
        """The arithmetic of one row serves any number of them."""
        by_row = [each.shape == (_TELLING_ROWS,) for each in self._inputs(_TELLING_ROWS)]

        def one_row(*inputs: Array) -> list[Array]:
            given = (e[None] if own else e for e, own in zip(inputs, by_row, strict=True))
            return [each.reshape(()) for each in jaxpr_as_fun(single)(*given)]

        self._by_row = jax.jit(jax.vmap(one_row, tuple(0 if each else None for each in by_row)))
        # With the derivative, since a function may have a rule of its own for that.
        both = jax.jit(lambda *inputs: jax.jvp(self._by_row, inputs, inputs))
        text = both.trace(*self._inputs(2)).lower(lowering_platforms=("cpu",)).as_text()
        if "callback" in text:
            raise Mistake("The equations call back into Python. Write them with jax.numpy.")
        described = repr((text, self.ranges, self.sources, _without_places(self.stated)))
        self.digest = hashlib.sha256(described.encode()).hexdigest()[:32]


def _of_step(step: Step, known: Sequence[Known]) -> Known:
    """What its result depends on."""
    staged = frozenset({(0, 1)})
    if step.kind == "solve":
        return Known(degrees=staged)
    if step.kind == "lag":
        return known[step.subject].lagged(step.order)
    whole = Known.of_all([known[each] for each in step.arguments])
    columns = Known.of_all([known[each] for each in (*step.on, *step.linear)])
    if step.kind == "innovation":
        rows = whole.rows | known[step.subject].lagged(1).rows
    else:
        rows = columns.rows if step.kind in ("fitted", "probit") else frozenset()
    is_linear = step.kind in ("mean", "slopes") or (step.kind == "fitted" and columns.is_fixed)
    degrees = staged if is_linear else frozenset({(0, 2)})
    degrees = frozenset({(2, 2)}) if whole.coefficients else degrees
    return Known(rows=rows, coefficients=whole.coefficients, degrees=degrees)


def _without_places(stated: Stated) -> Stated:
    """To move the function in its file changes nothing."""

    def bare(equations: Iterable[Equation]) -> tuple[Equation, ...]:
        return tuple(each._replace(place=("", 0)) for each in equations)

    steps = tuple(each._replace(equations=bare(each.equations)) for each in stated.steps)
    return stated._replace(steps=steps, equations=bare(stated.equations))


def _explained(error: Exception) -> str:
    """With the user's own line, and none of JAX's."""
    raised = [
        (each.filename, each.lineno or 0) for each in traceback.extract_tb(error.__traceback__)
    ]
    places = raised[::-1]
    if isinstance(error, Mistake):
        message, *places = error.args
    elif isinstance(error, JaxprodError):
        message = str(error)
    elif isinstance(error, jax.errors.ConcretizationTypeError):
        message = (
            "Python's if, and, or and float cannot look at data or coefficients. Use jnp.where."
        )
    elif isinstance(error, jax.errors.TracerArrayConversionError):
        message = "NumPy cannot compute with data or coefficients. Use jax.numpy."
    else:
        first = str(error).partition("\n")[0].replace(str(_TELLING_ROWS), "rows")
        message = f"{type(error).__name__}: {first}"
    for file, line in places:
        if not file.startswith(_LIBRARIES):
            code = linecache.getline(file, line).strip()
            return f"{Path(file).name}, line {line}: {code}\n{message}"
    return message
