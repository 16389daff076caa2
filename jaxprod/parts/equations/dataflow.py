"""What each value of some traced arithmetic depends on, and how."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

from jax.extend.core import Literal

# A term's degree in the coefficients, in the earlier stages' results, and in the rows' values.
Degree = tuple[int, int, int]
# These stand for any function.
ANY: Degree = (2, 2, 3)

_COPIES = {"copy", "copy_p", "convert_element_type"}
_LINEAR = {"add", "add_any", "sub", "neg", "broadcast_in_dim", "concatenate", "stack", "reshape"}
_LINEAR |= {"slice", "squeeze", "transpose", "reduce_sum", "split", "unstack", "pad", "tile"}
_ACROSS_ROWS = ("cum", "sort", "rev", "scatter", "scan", "top_k")


class Mistake(Exception):
    """In a user's equations. Its arguments are the message, and the files and lines behind it."""


class Known(NamedTuple):
    """About one value."""

    degrees: frozenset[Degree] = frozenset({(0, 0, 0)})
    # However indirectly: each variable that it needs, with its lag; coefficients; steps; laws.
    rows: frozenset[tuple[int, int]] = frozenset()
    coefficients: frozenset[int] = frozenset()
    steps: frozenset[int] = frozenset()
    laws: frozenset[int] = frozenset()
    # The inputs of the arithmetic that it reads; those with rows; those that multiply a
    # coefficient; and those that are only added to the rest.
    inputs: frozenset[int] = frozenset()
    by_row: frozenset[int] = frozenset()
    multiplying: frozenset[int] = frozenset()
    added: frozenset[int] = frozenset()

    @staticmethod
    def of_all(parts: Sequence["Known"]) -> "Known":
        """That of any linear combination of them."""
        whole = Known(*map(frozenset().union, *parts)) if parts else Known()
        return whole._replace(added=frozenset())

    def plus(self, other: "Known") -> "Known":
        """That of their sum."""
        added = (self.added - other.inputs) | (other.added - self.inputs)
        return Known.of_all([self, other])._replace(added=added)

    def times(self, other: "Known") -> "Known":
        """That of their product."""
        whole = Known.of_all([self, other])
        sums = (map(sum, zip(*e, strict=True)) for e in product(self.degrees, other.degrees))
        crossed = (b.by_row for a, b in ((self, other), (other, self)) if a.coefficients)
        return whole._replace(
            degrees=frozenset(tuple(map(min, each, ANY)) for each in sums),  # type: ignore[misc]
            multiplying=whole.multiplying.union(*crossed),
        )

    @property
    def curved(self) -> "Known":
        """That of any function of it."""
        highest = (most * any(each) for most, *each in zip(ANY, *self.degrees, strict=True))
        return self._replace(degrees=frozenset({tuple(highest)}), added=frozenset())

    @property
    def lags(self) -> frozenset[int]:
        """The periods in which a firm must have a usable row."""
        return frozenset(lag for _, lag in self.rows) | {0}

    @property
    def moves(self) -> bool:
        """Whether it changes with the coefficients."""
        return bool(self.coefficients or self.laws)

    @property
    def is_fixed(self) -> bool:
        """Whether neither the coefficients nor the weights move it."""
        return not self.laws and not any(own or staged for own, staged, _ in self.degrees)

    @property
    def is_polynomial(self) -> bool:
        """If so, it is finite wherever what it reads is."""
        return all(own < most for each in self.degrees for own, most in zip(each, ANY, strict=True))

    @property
    def is_linear(self) -> bool:
        """In the coefficients."""
        return not self.laws and all(own <= 1 for own, _, _ in self.degrees)

    @property
    def has_fixed_slopes(self) -> bool:
        """Whether it is linear in the coefficients, with slopes that no weight changes."""
        return self.is_linear and not any(own and staged for own, staged, _ in self.degrees)

    @property
    def has_fixed_columns(self) -> bool:
        """Whether it is linear in the earlier stages' results too."""
        return not self.laws and all(own + staged <= 1 for own, staged, _ in self.degrees)

    @property
    def has_quadratic_slopes(self) -> bool:
        """Whether its slopes in the coefficients are quadratics in what is `multiplying`."""
        return max((rows for own, _, rows in self.degrees if own), default=0) == 2

    def lagged(self, periods: int) -> "Known":
        """That of its lag."""
        return self._replace(rows=frozenset((name, lag + periods) for name, lag in self.rows))


# From an input's number, and a way to ask about an earlier result of the arithmetic.
OfInput = Callable[[int, Callable[[int], Known]], Known]


def follow(jaxpr: Any, of_input: OfInput, rows: int | None, caller: Any = None) -> list[Known]:
    """That of each result. If the `rows` are given, an operation that mixes them is a mistake."""
    numbers = {variable: number for number, variable in enumerate(jaxpr.invars)}
    known: dict[Any, Known] = {}

    def of(variable: Any) -> Known:
        if isinstance(variable, Literal) or not variable.aval.size:
            return Known()
        if variable in numbers and variable not in known:
            known[variable] = of_input(numbers[variable], lambda n: of(jaxpr.outvars[n]))
        return known.get(variable, Known())

    for line in jaxpr.eqns:
        given = list(map(of, line.invars))
        inner = line.params.get("jaxpr") or line.params.get("call_jaxpr")
        inner = getattr(inner, "jaxpr", inner)
        outermost = caller or line  # an inner function is traced once, wherever it is called
        if inner is not None and line.primitive.name != "scan":
            results = follow(inner, lambda n, _, given=given: given[n], rows, outermost)  # type: ignore[misc]
        elif rows and _mixes_rows(line, rows):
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
    name = line.primitive.name
    if name in _COPIES and line.outvars[0].aval.dtype.kind == "f":
        return given[0]
    if name in ("add", "sub"):
        return given[0].plus(given[1] if name == "add" else Known.of_all(given[1:]))
    if name in ("mul", "dot_general"):
        return reduce(Known.times, given)
    if name == "square" or (name == "integer_pow" and line.params["y"] in (1, 2)):
        return reduce(Known.times, given * line.params.get("y", 2), Known())
    if name in ("div", "gather"):
        return given[0].times(given[1].curved)
    if name == "select_n":
        return Known.of_all(given[1:]).times(given[0].curved)
    return Known.of_all(given) if name in _LINEAR else Known.of_all(given).curved


def _mixes_rows(line: Any, rows: int) -> bool:
    name = line.primitive.name
    before, after = ([e.aval.shape.count(rows) for e in own] for own in (line.invars, line.outvars))
    if name == "iota":
        return bool(line.params["shape"][line.params["dimension"]] == rows)
    if name == "gather" and before[0] and rows not in line.params["slice_sizes"]:
        return True
    return any(before) and bool(min(after, default=1) != 1 or name.startswith(_ACROSS_ROWS))


def _lines_of(line: Any) -> list[tuple[str, int]]:
    """The files and lines that led to an operation, if JAX recorded them."""
    with suppress(AttributeError):
        return [(each.file_name, each.line_num) for each in line.source_info.traceback.frames]
    return []
