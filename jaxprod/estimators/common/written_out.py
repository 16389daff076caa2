"""A model with the categories among its variables written out as dummies, for one panel."""

from dataclasses import fields, replace

import numpy as np

from jaxprod.data.checks.dummies import Dummies
from jaxprod.data.grammar.expression import ARITHMETIC, COMPARISONS, Lagged, Levels
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Panel
from jaxprod.engine.model import SomeModel


def written_out(model: SomeModel, panel: Panel) -> SomeModel:
    """The model itself, unless one of its variables needs it."""
    declared = [each for each in fields(model) if "role" in each.metadata]
    # An input has one elasticity, so dummies can only stand in the other lists.
    lists = [e for e in declared if e.metadata["role"][1] != 1 and not e.metadata.get("logs")]
    # A user's estimator may want a category's codes.
    dummies = Dummies(panel, by_storage=not model._has_own_algebra)
    categories = [name for e in lists for name in getattr(model, e.name) if dummies.terms(name)]
    if not categories:
        return _with_parentheses(model, panel)

    roles = {k: names for k, names in model.roles().items() if k not in model.optional_roles()}
    needed = [name for names in roles.values() for name in names]
    others = [name for name in needed if getattr(name, "operand", name) not in categories]
    usable = dummies.usable(categories, others)
    absorbed = None
    for name in (name for name in others if isinstance(name, Levels)):
        absorbed = np.nan_to_num(panel._evaluate(name).values).astype(np.intp)
    intercepts = panel._period * getattr(model, "time_effects", False)
    parameters = model.parameter_names()
    changed = {}
    for each in lists:
        names = getattr(model, each.name)
        if set(names) & set(categories):
            changed[each.name] = dummies.written_out(
                names,
                usable,
                beside=parameters if set(names) <= set(parameters) else (),
                intercepts=None if each.metadata.get("every_level") else intercepts,
                absorbed=absorbed,
            )
    return _with_parentheses(replace(model, **changed), panel)


def _with_parentheses(model: SomeModel, panel: Panel) -> SomeModel:
    """Where a model lags `a/b`, its coefficient must be named `L.(a/b)`, and not `L.a/b`."""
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
