"""Reading a function of `d` and `b`: its steps, what each value depends on, and its arithmetic."""

import hashlib
import linecache
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import eval_jaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jaxprod.errors import JaxprodError, OptionError, listing
from jaxprod.parts.equations.dataflow import Known, Mistake, follow
from jaxprod.parts.equations.evaluating import Entries, Equations, Input, Stated
from jaxprod.parts.equations.language import ByName, Data, Named, all_moments
from jaxprod.parts.equations.laws import Law
from jaxprod.parts.equations.steps import Lag
from jaxprod.parts.equations.systems import EarlierStage
from jaxprod.parts.equations.unknowns import Unknowns

# No other axis is likely to be this long, so it shows which one holds the rows.
_TELLING_ROWS = 1009
_LIBRARIES = tuple(str(Path(each).parent) for each in (jax.__file__, np.__file__))
_LIBRARIES += (str(Path(__file__).parents[2]), str(Path(traceback.__file__).parent / "contextlib"))


class Source(NamedTuple):
    """All that a reading depends on."""

    function: Callable[[Data, Named], object]
    variables: Mapping[str, tuple[int, ...]]  # each one's shape in one row
    unknowns: Unknowns
    output: str
    optional: Sequence[str]
    time_effects: bool
    absorbs: bool


def read(source: Source, checks: bool = True) -> Equations:
    """With `checks`, also look for arithmetic that works across the rows, which takes longer."""
    with explaining():
        inputs = [Input(name, shape, True) for name, shape in source.variables.items()]
        entries = zip(source.unknowns.given, source.unknowns.shapes, strict=True)
        inputs += (Input(name, shape, False) for (name, _), shape in entries)
        calls: list[tuple[Data, Stated]] = []
        jax.eval_shape(partial(_call, source, calls), *_shapes(inputs, _TELLING_ROWS))
        data, stated = calls[0]
        inputs += data._results

        def traced(rows: int) -> Any:
            return jax.make_jaxpr(partial(_call, source, calls))(*_shapes(inputs, rows))

        single = traced(1)
        whole = traced(_TELLING_ROWS) if checks else single
        if any(_TELLING_ROWS in np.shape(each) and np.ptp(each) for each in whole.consts):
            raise Mistake("The equations use an array of their own. Make it a variable.")
        of_input = partial(_of_input, inputs, stated, len(source.variables))
        known = follow(whole.jaxpr, of_input, _TELLING_ROWS if checks else None)
        of_inputs = [of_input(number, known.__getitem__) for number in range(len(inputs))]
        places = {id(each): n for n, each in enumerate(single.jaxpr.invars)}
        sources = [places.get(id(each)) for each in single.jaxpr.outvars]
        lags = {0, 1}.union(*(each.lags for each in (*known, *of_inputs)))
        if (productivity := stated.single.get("productivity")) is not None:
            lags |= {lag + 1 for lag in known[productivity].lags}  # for its persistence
        of_steps = zip(inputs, of_inputs, strict=True)
        lagged = (
            k for e, k in of_steps if e.step is not None and type(stated.steps[e.step]) is Lag
        )
        names = list(source.variables)
        equations = Equations(
            source.unknowns,
            inputs,
            stated,
            data._shapes,
            known,
            of_inputs,
            sources,
            _Arithmetic(single, inputs, data._shapes, sources),
            names.index(source.output),
            frozenset(n for n, name in enumerate(names) if name in source.optional),
            frozenset(lags),
            any(not each.lags <= {0, 1} for each in lagged),
            source.time_effects,
            source.absorbs,
        )
        _check(equations)
        return equations


def digest(equations: Equations) -> str:
    """It differs whenever the equations do. To move the function in its file changes nothing."""
    arithmetic = equations.compute
    assert isinstance(arithmetic, _Arithmetic)
    whole = partial(eval_jaxpr, arithmetic.single.jaxpr, arithmetic.single.consts)
    # With the derivative, since a function may have a rule of its own for that.
    both = jax.jit(lambda *inputs: jax.jvp(whole, inputs, inputs))
    with explaining():
        text = (
            both.trace(*_shapes(equations.inputs, 1)).lower(lowering_platforms=("cpu",)).as_text()
        )
        if "callback" in text:
            raise Mistake("The equations call back into Python. Write them with jax.numpy.")
    described = (text, equations.unknowns, equations.inputs, equations.sources, equations.stated)
    return hashlib.sha256(repr(described).encode()).hexdigest()[:32]


class _Arithmetic:
    """That of one row serves any number of them."""

    def __init__(
        self,
        single: Any,
        inputs: Sequence[Input],
        shapes: Sequence[Input],
        sources: Sequence[int | None],
    ) -> None:
        self.single = single
        self._inputs, self._shapes, self._sources = inputs, shapes, sources
        self._function = cache(self._sliced)

    def __call__(self, value: int, get: Callable[[int], Array], rows: int) -> Array:
        if (source := self._sources[value]) is not None:
            return get(source)
        _, shape, by_row, _ = self._shapes[value]
        if 0 in shape:
            return jnp.zeros((rows,) * by_row + shape)
        function, used = self._function(value)
        return function(rows, *map(get, used))

    def _sliced(self, value: int) -> tuple[Callable[..., Array], list[int]]:
        """Only what that value needs, and the inputs that it reads."""
        jaxpr, flags = dce_jaxpr(self.single.jaxpr, [n == value for n in range(len(self._shapes))])
        used = np.flatnonzero(flags).tolist()
        axes = [0 if self._inputs[each].by_row else None for each in used]

        def one_row(*inputs: Array) -> Array:
            given = (e if axis is None else e[None] for e, axis in zip(inputs, axes, strict=True))
            return eval_jaxpr(jaxpr, self.single.consts, *given)[0].reshape(
                self._shapes[value].shape
            )

        def arithmetic(rows: int, *inputs: Array) -> Array:
            if not self._shapes[value].by_row:
                return one_row(*inputs)
            return jax.vmap(one_row, tuple(axes), axis_size=rows)(*inputs)

        return jax.jit(arithmetic, static_argnums=0), used


def _shapes(inputs: Sequence[Input], rows: int) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((rows,) * e.by_row + e.shape, jnp.float64) for e in inputs]


def _call(source: Source, calls: list[tuple[Data, Stated]], *inputs: Array) -> list[Array]:
    given = iter(inputs)
    variables = dict(zip(source.variables, given, strict=False))
    coefficients = dict(zip(dict(source.unknowns.given), given, strict=False))
    data = Data(variables, (calls[0][0], list(given)) if calls else None)
    listed = all_moments(source.function(data, Named("coefficient", coefficients)))
    stated = Stated((), data._equations(listed), {}, {}, {}, {}, {}, {}, {})
    for each in listed:
        try:
            for name in ("productivity", "anticipated"):
                if (rows := getattr(each, name)) is not None:
                    stated.single[name] = data._note(rows, name.capitalize())
            if each.persistence is not None:
                stated.single["persistence"] = data._keep(jnp.reshape(each.persistence, ()))
            stated.elasticities.update(elasticities := _entries(data, each.elasticities))
            stated.means.update(_averaged(data, elasticities))
            for name in ("report", "statistics"):
                getattr(stated, name).update(_averaged(data, _entries(data, getattr(each, name))))
            stated.marginal_effects.update(_entries(data, each.marginal_effects))
            stated.tests.update(_averaged(data, _entries(data, each.tests, any_length=True)))
        except (OptionError, TypeError, ValueError) as error:
            raise Mistake(str(error), each._place) from None
    calls.append((data, stated._replace(steps=tuple(data._steps))))
    return data._noted


def _entries(data: Data, given: ByName | None, any_length: bool = False) -> Entries:
    entries = {}
    for key, value in dict(given or {}).items():
        if names := (key,) if isinstance(key, str) else tuple(key):
            entries[names] = number = data._keep(value)
            shape = data._shapes[number].shape
            if len(shape) > 1 or not (any_length or np.prod(shape) == len(names)):
                raise OptionError(f"{key!r} needs one number for each name, or one in each row.")
    return entries


def _averaged(data: Data, entries: Entries) -> Entries:
    return {
        names: data._keep(data.mean(data._noted[value])) if data._shapes[value].by_row else value
        for names, value in entries.items()
    }


def _of_input(
    inputs: Sequence[Input], stated: Stated, variables: int, number: int, of: Callable[[int], Known]
) -> Known:
    asked, own = inputs[number], frozenset({number})
    if 0 in asked.shape:
        return Known()
    if asked.step is not None:
        known = stated.steps[asked.step].known(asked.step, asked, of)
        known = known._replace(steps=known.steps | {asked.step})
    elif asked.by_row:
        known = Known(frozenset({(0, 0, 1)}), rows=frozenset({(number, 0)}))
    else:
        known = Known(frozenset({(1, 0, 0)}), coefficients=frozenset({number - variables}))
    return known._replace(inputs=own, by_row=own if asked.by_row else frozenset(), added=own)


def _check(equations: Equations) -> None:
    stated, known, unknowns = equations.stated, equations.known, equations.unknowns
    earlier = [(e.equations, e.unknowns) for e in stated.steps if isinstance(e, EarlierStage)]
    for system, own in [(stated.equations, unknowns), *earlier]:
        place, moments = system[-1].place, [each.moments for each in system]
        if any(moments) and not all(moments):
            raise Mistake("Give instruments to all equations of a system, or to none.", place)
        if 0 < sum(moments) < len(own.names):
            raise Mistake(
                f"{sum(moments)} instruments are too few for {len(own.names)} coefficients. Add "
                "instruments; an intercept's is 1.",
                place,
            )
        for each in system:
            if known[each.instruments].moves or (
                own is not unknowns and known[each.residual].moves
            ):
                message = "No instrument or earlier stage may depend on the model's coefficients."
                raise Mistake(message, each.place)
    needed = [each.residual for each in stated.equations]
    laws = (stated.steps[each] for each in equations.steps_in(needed))
    needed += (value for each in laws if isinstance(each, Law) for value in each.arguments)
    used = Known.of_all([known[each] for each in needed]).coefficients
    entries = enumerate(zip(unknowns.given, unknowns.shapes, strict=True))
    if idle := [repr(name) for n, ((name, _), shape) in entries if n not in used and shape != (0,)]:
        message = f"No residual depends on {listing(idle)}. Use it, or leave it out."
        raise Mistake(message, stated.equations[-1].place)


@contextmanager
def explaining() -> Iterator[None]:
    """An error gets the user's own line, and none of JAX's."""
    try:
        with jax.enable_x64(True):
            yield
    except Exception as error:  # a user's code can fail in any way
        raise OptionError(_explained(error)) from None


def _explained(error: Exception) -> str:
    """A message about the line of the user's that led to it."""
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
