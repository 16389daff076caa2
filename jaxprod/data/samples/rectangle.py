"""Simulated panels: firms x periods arrays, with NaN where a firm is absent."""

from collections.abc import Collection, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxprod.data.grammar.expression import ARITHMETIC, COMPARISONS, Expression
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.grammar.variables import deciding_value, require_one_column
from jaxprod.data.panels.panel import Panel
from jaxprod.data.samples.sample import Sample
from jaxprod.errors import DataError

Rectangles = Mapping[str, Array]


def to_panel(columns: Rectangles) -> Panel:
    """The rows where anything is observed, with `firm` and `time` counted from 0."""
    frame = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    firm, time = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
    frame = pd.concat([pd.DataFrame({"firm": firm, "time": time}), frame], axis=1)
    present = frame[list(columns)].notna().any(axis=1)
    return Panel(frame[present].reset_index(drop=True), firm="firm", time="time")


def to_sample(
    columns: Rectangles,
    roles: Mapping[str, Sequence[str]],
    optional: Collection[str] = (),
    allow_series: bool = False,
) -> Sample:
    """What `select` makes of that panel, but traceable: unusable rows are masked, not dropped."""
    firms, periods = next(iter(columns.values())).shape
    firm, period = np.indices((firms, periods), np.int32)
    columns = {"firm": jnp.asarray(firm), "time": jnp.asarray(period), **columns}
    variables = {
        role: jnp.column_stack([np.empty((firm.size, 0)), *(_evaluate(n, columns) for n in names)])
        for role, names in roles.items()
    }
    needed = [role for role in roles if role not in optional]
    mask = jnp.isfinite(jnp.hstack([variables[role] for role in needed])).all(axis=1)
    depths = [parse(name, list(columns)).depth for role in needed for name in roles[role]]
    rows = np.arange(firm.size, dtype=np.int32)
    one_series = allow_series and firms == 1
    return Sample(
        variables={
            role: jnp.where(jnp.isfinite(each), each, jnp.nan)
            if role in optional
            else jnp.where(mask[:, None], each, 0)
            for role, each in variables.items()
        },
        firm=jnp.asarray(rows if one_series else firm.ravel()),
        period=jnp.asarray(period.ravel()),
        mask=mask,
        lag=jnp.asarray(np.where(period.ravel() > 0, rows - 1, -1)),
        linked=jnp.asarray(rows[period.ravel() > 0]),
        nfirms=periods if one_series else firms,
        nperiods=periods,
        lead_in=min(max(depths, default=0), periods),
        one_series=one_series,
    )


def _evaluate(text: str, columns: Rectangles) -> Array:
    return _values(parse(text, list(columns)), columns).ravel()


def _values(expression: Expression, columns: Rectangles) -> Array:
    """Firms x periods, and not finite where the expression is undefined."""
    operation = expression.operation
    value = expression.value
    require_one_column(expression)
    if operation == "is":
        raise DataError(f"A simulated panel has no text to compare, as {expression.text!r} does.")
    if operation == "levels":
        raise DataError("A study cannot absorb effects. For those of time, use time_effects=True.")
    if operation == "column":
        return columns[value].astype(float)
    if operation == "number":
        return jnp.full(columns["firm"].shape, value)
    given = [_values(each, columns) for each in expression.operands]
    if operation == "continuous":
        return given[0]
    if operation == "lag":
        return _shifted(given[0], value)
    if operation == "difference":
        return given[0] - _shifted(given[0], value)
    if operation == "missing":
        return 1.0 * ~jnp.isfinite(given[0])
    if operation == "log":
        return jnp.log(given[0])
    function = (ARITHMETIC | COMPARISONS).get(operation) or getattr(jnp, operation)
    values = jnp.where(jnp.isfinite(given[0]) & jnp.isfinite(given[-1]), function(*given), jnp.nan)
    if (decisive := deciding_value(expression)) is None:
        return values
    settled = (jnp.isfinite(each) & ((each != 0) == decisive) for each in given)
    return jnp.where(jnp.logical_or(*settled), decisive, values)


def _shifted(values: Array, periods: int) -> Array:
    before = max(periods, 0)
    after = max(-periods, 0)
    padded = jnp.pad(values, ((0, 0), (before, after)), constant_values=jnp.nan)
    return padded[:, after : after + values.shape[1]]
