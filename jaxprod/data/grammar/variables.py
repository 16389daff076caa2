"""The values of an expression on a panel's rows, and why it is undefined where it is."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxprod.data.grammar.expression import ARITHMETIC, COMPARISONS, FUNCTIONS, Expression
from jaxprod.errors import DataError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]


class Variable(NamedTuple):
    """An evaluated expression."""

    values: Floats  # in the panel's sorted order, NaN where undefined
    lost: dict[str, Flags]  # reason -> rows


class Columns(Protocol):
    """What a `Panel` offers, in its sorted order."""

    _rows: Indices

    def _numbers(self, name: str) -> Floats: ...

    def _codes(self, name: str) -> Indices: ...

    def _lag(self, periods: int) -> Indices: ...

    def _blanks(self, name: str) -> Flags: ...

    def _is_single(self, name: str) -> bool: ...

    def _holds_codes(self, name: str) -> bool: ...

    def _matches(self, name: str, text: str) -> Floats: ...


def evaluate(expression: Expression, panel: Columns) -> Variable:
    """An expression is undefined wherever one of its operands is."""
    operation = expression.operation
    value = expression.value
    require_one_column(expression)
    if operation == "column":
        return _column(value, panel._numbers(value))
    if operation == "number":
        return Variable(np.full(len(panel._rows), value), {})
    if operation == "is":
        name, wanted = (each.value for each in expression.operands)
        return _column(name, panel._matches(name, wanted))
    if operation == "levels":
        return _levels(expression, panel)
    if operation == "missing":
        (asked,) = expression.operands
        if asked.operation == "column":  # it may hold text
            return Variable(1.0 * panel._blanks(asked.value), {})
        return Variable(1.0 * np.isnan(evaluate(asked, panel).values), {})
    if operation in ("==", "!="):
        left, right = expression.operands
        is_code = (left.operation, right.operation) == ("column", "number")
        if is_code and panel._holds_codes(left.value):
            same = panel._matches(left.value, right.text)
            return _column(left.value, same if operation == "==" else 1 - same)

    operands = [evaluate(each, panel) for each in expression.operands]
    if operation == "continuous":
        return operands[0]
    if operation == "lag":
        return _shifted(operands[0], value, panel)
    if operation == "difference":
        operation = "-"
        operands = [operands[0], _shifted(operands[0], value, panel)]
    if operation in COMPARISONS and all(map(panel._is_single, expression.columns)):
        # Stata's float holds 0.1 as a little more, which would not be <= 0.1.
        with np.errstate(over="ignore"):
            operands = [e._replace(values=e.values.astype(np.float32)) for e in operands]
    result = _computed(expression, operation, operands)
    if (decisive := deciding_value(expression)) is not None:
        settled = np.logical_or(*(np.abs(np.sign(each.values)) == decisive for each in operands))
        lost = {why: rows & ~settled for why, rows in result.lost.items()}
        return Variable(np.where(settled, decisive, result.values), lost)
    return result


def deciding_value(expression: Expression) -> float | None:
    """What either side settles it to, for a condition such as `missing(x) | x > 0`."""
    is_joined = expression.operation in ("&", "|")
    return 1.0 * (expression.operation == "|") if is_joined and expression.uses("missing") else None


def require_one_column(expression: Expression) -> None:
    """Refuse what stands for several. A fit writes those out before it evaluates them."""
    if expression.operation in ("dummies", "##"):
        raise DataError(
            f"{expression.text!r} stands for several columns, so it can only be an entry of a "
            "list such as controls, alone or joined to others by #, in the fit of a panel. For one "
            "dummy, write a comparison such as region == 2."
        )


def _column(name: str, values: Floats) -> Variable:
    lost = {f"missing {name}": np.isnan(values), f"infinite {name}": np.isinf(values)}
    return Variable(np.where(np.isfinite(values), values, np.nan), lost)


def _levels(expression: Expression, panel: Columns) -> Variable:
    sides = []
    for side in expression.operands:
        if side.operation == "column":  # it may hold text
            codes = panel._codes(side.value)
            sides.append(_column(side.value, np.where(codes < 0, np.nan, codes)))
        else:
            sides.append(evaluate(side, panel))
    if expression.value:
        sides += [_shifted(each, 1, panel) for each in sides]
    level = np.zeros(len(panel._rows), np.intp)
    lost = dict[str, Flags]()
    for each in sides:
        values, codes = np.unique(each.values, return_inverse=True)
        level = np.unique(level * len(values) + codes, return_inverse=True)[1]
        lost |= each.lost
    missing = np.isnan(np.array([each.values for each in sides])).any(axis=0)
    return Variable(np.where(missing, np.nan, level.astype(float)), lost)


def _shifted(variable: Variable, periods: int, panel: Columns) -> Variable:
    source = panel._lag(periods)
    when = "one period" if abs(periods) == 1 else f"{abs(periods)} periods"
    when += " later" if periods < 0 else " earlier"
    lost = {f"{why}, {when}": rows[source] & (source >= 0) for why, rows in variable.lost.items()}
    lost[f"no row {when}"] = source < 0
    return Variable(np.where(source >= 0, variable.values[source], np.nan), lost)


def _computed(expression: Expression, operation: str, operands: list[Variable]) -> Variable:
    lost: dict[str, Flags] = {}
    for operand in operands:
        lost |= {why: rows | lost.get(why, False) for why, rows in operand.lost.items()}
    given = [each.values for each in operands]
    with np.errstate(all="ignore"):
        if operation in (*FUNCTIONS, "negative"):
            values = getattr(np, operation)(*given)
        else:
            values = (ARITHMETIC | COMPARISONS)[operation](*given)
    known = ~(np.isnan(given[0]) | np.isnan(given[-1]))
    defined = known & np.isfinite(values)
    reason = f"undefined {expression.text}"
    if operation == "log":
        reason = f"non-positive {expression.operands[0].text} in a logarithm"
    elif operation == "/":
        reason = f"division by zero in {expression.text}"
    lost[reason] = (known & ~defined) | lost.get(reason, False)
    return Variable(np.where(defined, values, np.nan), lost)
