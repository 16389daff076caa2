"""Simulated panels: firms x periods arrays, with NaN where a firm is absent."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxprod.data.expression import parse
from jaxprod.data.panel import Panel
from jaxprod.data.sample import Sample

Rectangles = Mapping[str, Array]


def to_panel(columns: Rectangles) -> Panel:
    """The rows where anything is observed, with `firm` and `time` counted from 0."""
    frame = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    firm, time = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
    frame = pd.concat([pd.DataFrame({"firm": firm, "time": time}), frame], axis=1)
    present = frame[list(columns)].notna().any(axis=1)
    return Panel(frame[present].reset_index(drop=True), firm="firm", time="time")


def to_sample(columns: Rectangles, roles: Mapping[str, Sequence[str]]) -> Sample:
    """What `select` makes of that panel, but traceable: unusable rows are masked, not dropped."""
    firms, periods = next(iter(columns.values())).shape
    firm, period = np.indices((firms, periods), np.int32)
    columns = {"firm": jnp.asarray(firm), "time": jnp.asarray(period), **columns}
    variables = {
        role: jnp.column_stack([np.empty((firm.size, 0)), *(_evaluate(n, columns) for n in names)])
        for role, names in roles.items()
    }
    mask = jnp.isfinite(jnp.hstack(list(variables.values()))).all(axis=1)
    rows = np.arange(firm.size, dtype=np.int32)
    return Sample(
        variables={role: jnp.where(mask[:, None], each, 0) for role, each in variables.items()},
        firm=jnp.asarray(firm.ravel()),
        period=jnp.asarray(period.ravel()),
        mask=mask,
        lag=jnp.asarray(np.where(period.ravel() > 0, rows - 1, -1)),
        linked=jnp.asarray(rows[period.ravel() > 0]),
        nfirms=firms,
        nperiods=periods,
    )


def _evaluate(text: str, columns: Rectangles) -> Array:
    expression = parse(text, list(columns))
    values = columns[expression.column].astype(float)
    for step in expression.steps:
        if step.operation == "log":
            values = jnp.log(values)
            continue
        padded = jnp.pad(values, ((0, 0), (step.periods, 0)), constant_values=jnp.nan)
        earlier = padded[:, : values.shape[1]]
        values = earlier if step.operation == "lag" else values - earlier
    return values.ravel()
