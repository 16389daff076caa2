"""What each value of some traced arithmetic depends on, and how."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

from jax.extend.core import Literal

from jaxprod.parts.equations.language import Mistake

# The degree in the coefficients, and that in the earlier stages' coefficients. 2 stands for any.
Degrees = frozenset[tuple[int, int]]

_LINEAR = {"add", "add_any", "sub", "neg", "broadcast_in_dim", "concatenate", "stack", "reshape"}
_LINEAR |= {"slice", "squeeze", "transpose", "reduce_sum", "copy", "copy_p", "split", "unstack"}
_ACROSS_ROWS = ("cum", "sort", "rev", "scatter", "scan", "top_k")


class Known(NamedTuple):
    """About one value."""

    inputs: frozenset[int] = frozenset()  # those of the function that it reads
    rows: frozenset[tuple[int, int]] = frozenset()  # each variable that it needs, and its lag
    coefficients: frozenset[int] = frozenset()
    degrees: Degrees = frozenset({(0, 0)})

    @staticmethod
    def of_all(parts: Sequence["Known"]) -> "Known":
        """That of their sum."""
        return Known(*map(frozenset().union, *parts)) if parts else Known()

    @property
    def curved(self) -> "Known":
        """That of any function of it."""
        highest = (2 * any(each) for each in zip(*self.degrees, strict=True))
        return self._replace(degrees=frozenset({tuple(highest)}))  # type: ignore[arg-type]

    @property
    def lags(self) -> frozenset[int]:
        """The periods in which a firm must have a usable row."""
        return frozenset(lag for _, lag in self.rows) | {0}

    @property
    def is_fixed(self) -> bool:
        """Whether neither the coefficients nor the weights move it."""
        return self.degrees == {(0, 0)}

    @property
    def is_linear(self) -> bool:
        """In the coefficients."""
        return all(own <= 1 for own, _ in self.degrees)

    @property
    def has_fixed_slopes(self) -> bool:
        """Whether it is linear in the coefficients, with slopes that no weight changes."""
        return all(each == (1, 0) or not each[0] for each in self.degrees)

    @property
    def has_fixed_columns(self) -> bool:
        """Whether it is linear in the earlier stages' coefficients too."""
        return all(sum(each) <= 1 for each in self.degrees)

    def lagged(self, periods: int) -> "Known":
        """That of its lag."""
        return self._replace(rows=frozenset((name, lag + periods) for name, lag in self.rows))


def follow(jaxpr: Any, inputs: Sequence[Known], rows: int, caller: Any = None) -> list[Known]:
    """That of each result. An operation that mixes the `rows` is a mistake."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(variable: Any) -> Known:
        return Known() if isinstance(variable, Literal) else known.get(variable, Known())

    for line in jaxpr.eqns:
        given = list(map(of, line.invars))
        inner = line.params.get("jaxpr") or line.params.get("call_jaxpr")
        inner = getattr(inner, "jaxpr", inner)
        outermost = caller or line  # an inner function is traced once, wherever it is called
        if inner is not None and line.primitive.name != "scan":
            results = follow(inner, given, rows, outermost)
        elif _mixes_rows(line, rows):
            raise Mistake(
                "This works across the rows, which would ignore the firms, their weights and their "
                "gaps. Use d.mean, d.lag or d.fitted.",
                *_lines_of(outermost),
            )
        else:
            results = [_result(line, given)] * len(line.outvars)
        known.update(zip(line.outvars, results, strict=True))
    return list(map(of, jaxpr.outvars))


def _result(line: Any, given: list[Known]) -> Known:
    name, whole = line.primitive.name, Known.of_all(given)
    if name in ("mul", "dot_general"):
        return whole._replace(degrees=reduce(_times, (each.degrees for each in given)))
    keeps_form = (
        name in _LINEAR
        or (name == "convert_element_type" and line.params["new_dtype"].kind == "f")
        or (name == "div" and given[1].is_fixed)
        or (name == "select_n" and given[0].is_fixed)
    )
    return whole if keeps_form else whole.curved


def _times(left: Degrees, right: Degrees) -> Degrees:
    return frozenset((min(a + c, 2), min(b + d, 2)) for (a, b), (c, d) in product(left, right))


def _mixes_rows(line: Any, rows: int) -> bool:
    name = line.primitive.name
    before, after = ([e.aval.shape.count(rows) for e in own] for own in (line.invars, line.outvars))
    if name == "iota":
        return bool(line.params["shape"][line.params["dimension"]] == rows)
    is_lost = min(after, default=1) != 1
    return any(before) and bool(
        is_lost or name.startswith(_ACROSS_ROWS) or (name == "gather" and before[0])
    )


def _lines_of(line: Any) -> list[tuple[str, int]]:
    """The files and lines that led to an operation, if JAX recorded them."""
    with suppress(AttributeError):
        return [(each.file_name, each.line_num) for each in line.source_info.traceback.frames]
    return []
