"""A model with the categories among its variables written out as dummies, for one panel."""

from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from jaxprod.data.dummies import Dummies
from jaxprod.data.expression import ARITHMETIC, COMPARISONS, Lagged
from jaxprod.data.panel import Flags, Panel
from jaxprod.data.parsing import parse
from jaxprod.engine.model import Model
from jaxprod.engine.structure import is_built_in
from jaxprod.specification import Specification

Written = TypeVar("Written", bound=Specification)


def written_out(model: Written, panel: Panel) -> Written:
    """The model itself, unless one of its variables needs it."""
    assert isinstance(model, Model)
    declared = [each for each in fields(model) if "role" in each.metadata]
    # An input has one elasticity, so dummies can only stand in the other lists.
    lists = [e for e in declared if e.metadata["role"][1] != 1 and not e.metadata.get("logs")]
    # A user's estimator may want a category's codes.
    dummies = Dummies(panel, by_storage=is_built_in(model))
    categories = [name for e in lists for name in getattr(model, e.name) if dummies.terms(name)]
    if not categories:
        return _with_parentheses(model, panel)

    usable = dummies.among_defined(_usable(model, panel, categories), categories)
    intercepts = panel._period * getattr(model, "time_effects", False)
    parameters, changed = model.parameter_names(), {}
    for each in lists:
        names = getattr(model, each.name)
        if set(names) & set(categories):
            changed[each.name] = dummies.written_out(
                names,
                usable,
                beside=parameters if set(names) <= set(parameters) else (),
                intercepts=None if each.metadata.get("every_level") else intercepts,
            )
    return _with_parentheses(replace(model, **changed), panel)


def _usable(model: Model, panel: Panel, categories: list[str]) -> Flags:
    """The rows that have every other variable that the model needs."""
    usable = np.ones(len(panel._rows), bool)
    for role, names in model.roles().items():
        for name in names * (role not in model.optional_roles()):
            if getattr(name, "operand", name) not in categories:
                usable &= ~np.isnan(panel._evaluate(name).values)
    return usable


def _with_parentheses(model: Written, panel: Panel) -> Written:
    """Where a model lags `a/b`, its coefficient must be named `L.(a/b)`, and not `L.a/b`."""
    assert isinstance(model, Model)
    lagged = {n.operand for names in model.roles().values() for n in names if isinstance(n, Lagged)}
    loose = {name for name in lagged if _is_loose(name, panel)}
    changed = {}
    for each in fields(model):
        given = getattr(model, each.name)
        if "role" in each.metadata and loose & set(names := np.atleast_1d(given).tolist()):
            changed[each.name] = [f"({name})" if name in loose else name for name in names]
    return replace(model, **changed) if changed else model


def _is_loose(name: str, panel: Panel) -> bool:
    if parse(name, panel.frame.columns).operation not in (*ARITHMETIC, *COMPARISONS, "is"):
        return False
    return parse(f"L.{name}", panel.frame.columns).operation != "lag"
