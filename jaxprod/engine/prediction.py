"""Productivity and elasticities of rows that a fit did not use.

They join its sample as masked rows. So they move no coefficient, and a model that solves a stage
again to find its productivity still solves it on its own rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.data.panel import Floats, Panel
from jaxprod.data.sample import Sample
from jaxprod.engine.model import Model
from jaxprod.engine.programs import Quantity
from jaxprod.engine.solving import by_row
from jaxprod.engine.structure import is_built_in
from jaxprod.errors import OptionError

# These roles help to find the coefficients, and have no part in the technology.
_ONLY_TO_ESTIMATE = (
    *("proxy", "conditioning", "linear_conditioning", "instruments", "log_share", "prices"),
    *("regressors", "covariates"),
)
_WITNESSES = 50


def roles_of_technology(model: Model) -> dict[str, tuple[str, ...]]:
    """Those that a row needs. A user's estimator may need any."""
    spared = (*model.optional_roles(), *_ONLY_TO_ESTIMATE * is_built_in(model))
    return {role: names for role, names in model.roles().items() if role not in spared}


def predicted(
    model: Model, quantity: Quantity, sample: Sample, solution: Floats, panel: Panel
) -> pd.DataFrame:
    """Indexed like the panel's rows, and NaN where one lacks a variable of the technology."""
    given = {
        role: np.column_stack([panel._evaluate(name).values for name in names])
        for role, names in roles_of_technology(model).items()
        if names
    }
    complete = ~np.isnan(np.hstack(list(given.values()))).any(axis=1)
    # Some of the fit's own rows go the same way, to show that nothing else of a row matters.
    own = np.flatnonzero(sample.mask)
    own = own[:: -(-len(own) // _WITNESSES)]
    added = {
        role: np.vstack([np.asarray(sample[role])[own], values[complete]])
        for role, values in given.items()
    }
    values = by_row(model, quantity, _with_masked_rows(model, sample, added), solution)
    values = values.reshape(len(values), -1)
    copies, others = np.split(values[len(sample.firm) :], [len(own)])
    if not np.allclose(copies, values[own], rtol=1e-7, atol=1e-7, equal_nan=True):
        raise OptionError(
            f"{type(model).__name__} needs more of a row than its output and inputs, so it has "
            f"no {quantity} outside its own sample."
        )
    table = np.full((len(panel), values.shape[1]), np.nan)
    table[panel._rows[complete]] = others
    columns = list(model.input_names()) if quantity == "elasticities" else ["productivity"]
    return pd.DataFrame(table, panel.frame.index, columns)


def _with_masked_rows(model: Model, sample: Sample, added: dict[str, Floats]) -> Sample:
    """They belong to a further firm, and have no lags."""
    count = len(next(iter(added.values())))

    def longer(values: Any, filler: float) -> Any:
        return np.concatenate([values, np.full((count, *values.shape[1:]), filler, values.dtype)])

    variables: dict[str, Any] = {
        role: np.vstack([values, added[role]])
        if role in added
        else longer(values, np.nan if role in model.optional_roles() else 0)
        for role, values in sample.variables.items()
    }
    return replace(
        sample,
        variables=variables,
        firm=longer(sample.firm, sample.nfirms),
        period=longer(sample.period, sample.nperiods - 1),
        mask=longer(sample.mask, False),
        lag=longer(sample.lag, -1),
        nfirms=sample.nfirms + 1,
    )
