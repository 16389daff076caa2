"""A regression's variables. Some are computed from the fit, and so again in each draw."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxprod.analysis.sources.row_values import Ahead, Wanted
from jaxprod.analysis.sources.source import Source
from jaxprod.data.grammar.expression import Expression
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.grammar.variables import Variable, evaluate
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.engine.model import Quantity
from jaxprod.errors import DataError, DataWarning, warn_caller

Quantities = Mapping[Wanted, Floats]


class Computed(NamedTuple):
    """A variable that follows from some of the fit's quantities."""

    quantities: Sequence[Quantity]
    at: Callable[..., Floats]
    is_level: bool  # it can be compared only under the same elasticities


class Variables:
    """Those of one regression.

    Attributes:
        panel: The data, with a column for each computed variable that no column stands for.
    """

    def __init__(self, source: Source, computed: Mapping[str, Computed]) -> None:
        self._source, self._computed = source, computed
        self._lag = cache(source.panel._lag)
        self._fixed: dict[object, Floats] = {}
        self.panel = copy.copy(source.panel)
        self._own: set[str] = set()  # the columns that stand for computed variables
        for name, each in computed.items():
            values = source.panel._series(each.at(*map(source.values, each.quantities)), name)
            if name not in self.panel.frame or _are_same(
                source.panel, name, np.asarray(values, np.float64)
            ):
                self.panel.frame = self.panel.frame.assign(**{name: values.to_numpy()})
                self._own.add(name)

    def read(self, text: str) -> Expression:
        """Ready for `values`."""
        expression = parse(text, self.panel.frame.columns)
        for name in set(expression.columns) & self._computed.keys() - self._own:
            message = (
                f"{name!r} is taken to be the column of the data, which differs from the fit's and "
                "is the same in every draw. For the fit's, rename the column."
            )
            warn_caller(message, DataWarning)
        return self._ready(expression, 0)

    def of_the_fit(self, name: str) -> Expression:
        """That computed variable, whatever the columns are called."""
        return Expression("column", name, value=_Dated(name, 0))

    def wanted(self, expressions: Sequence[Expression]) -> list[Wanted]:
        """The quantities that they need; none if they are the same in every draw."""
        dated = (p.value for e in expressions for p in e.parts() if isinstance(p.value, _Dated))
        return list(dict.fromkeys(each for key in dated for each in self._wanted(key)))

    def values(self, expression: Expression, quantities: Quantities | None = None) -> Variable:
        """For the panel's sorted rows: under the fit itself, or under a draw's quantities."""

        def numbers(key: object) -> Floats:
            if not isinstance(key, _Dated):
                return self._fixed[key]
            given = (
                quantities[e] if quantities else self._source.values(e) for e in self._wanted(key)
            )
            own = self._computed[key.name]
            values = own.at(*given)
            if not (own.is_level and key.lag and self._source.has_cells):
                return values
            group = self._source.group
            return np.where(group[self._lag(-key.lag)] == group, values, np.nan)

        return evaluate(expression, _Columns(self.panel._rows, numbers, self._lag))

    def lacking_lags(self, text: str) -> Flags:
        """The rows that have no row at a lag or lead of that variable."""
        lost = self.panel._evaluate(text).lost
        flags = [rows for why, rows in lost.items() if why.startswith("no row")]
        return np.logical_or.reduce([np.zeros(len(self.panel._rows), bool), *flags])

    def _wanted(self, key: "_Dated") -> list[Wanted]:
        """In windows, an earlier level is measured with the elasticities of the later period."""
        own = self._computed[key.name]
        is_moved = own.is_level and key.lag and self._source.window
        return [Ahead(each, key.lag) if is_moved else each for each in own.quantities]

    def _ready(self, expression: Expression, lag: int) -> Expression:
        """What no draw changes is worked out once, and each computed variable knows its lag."""
        operation, operands = expression.operation, expression.operands
        if operation == "number":
            return expression
        if self._own.isdisjoint(expression.columns):
            key = len(self._fixed)
            self._fixed[key] = evaluate(expression, self.panel).values
            return Expression("column", expression.text, value=key)
        if operation == "column":
            return replace(expression, value=_Dated(expression.value, lag))
        if operation == "difference":
            earlier = replace(expression, operation="lag")
            return self._ready(Expression("-", expression.text, (operands[0], earlier)), lag)
        lag += expression.value if operation == "lag" else 0
        return replace(expression, operands=tuple(self._ready(each, lag) for each in operands))


class _Dated(NamedTuple):
    name: str
    lag: int


class _Columns:
    """What `evaluate` asks of a panel, for columns that all hold numbers."""

    def __init__(
        self, rows: Indices, numbers: Callable[[object], Floats], lag: Callable[[int], Indices]
    ) -> None:
        self._rows, self._of, self._lagged = rows, numbers, lag

    def _numbers(self, name: str) -> Floats:
        return self._of(name)

    def _lag(self, periods: int) -> Indices:
        return self._lagged(periods)

    def _blanks(self, name: str) -> Flags:
        return np.isnan(self._of(name))

    def _is_single(self, name: str) -> bool:
        return False

    def _holds_codes(self, name: str) -> bool:
        return False

    def _codes(self, name: str) -> Indices:
        raise DataError("What each draw computes again cannot be a category.")

    def _matches(self, name: str, text: str) -> Floats:
        raise DataError("What each draw computes again is a number, and no text.")


def _are_same(panel: Panel, name: str, values: Floats) -> bool:
    """Whether a column is just what the fit gave, as a user may have added it."""
    column = panel._column(name)
    if column.dtype.kind != "f":
        return False
    both = ~np.isnan(values) & column.notna().to_numpy()
    return bool(
        both.any() and np.allclose(np.asarray(column, float)[both], values[both], 1e-6, 1e-6)
    )
