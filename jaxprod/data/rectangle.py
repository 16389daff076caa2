"""Simulated panels: firms x periods arrays, with NaN where a firm is absent."""

from collections.abc import Collection, Mapping, Sequence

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
