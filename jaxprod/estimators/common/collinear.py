"""The option `drop_collinear`: leaving out controls that add nothing, as Stata does."""

from dataclasses import replace

import numpy as np

from jaxprod.data.checks.dummies import adding
from jaxprod.data.panels.panel import Panel
from jaxprod.data.samples.selection import select
from jaxprod.data.samples.survey import Survey
from jaxprod.engine.model import SomeModel
from jaxprod.errors import IdentificationError

# What a control must differ from. These are never dropped.
_KEPT = ("free", "flexible", "state", "input", "size", "industry_output", "products", "segments")


def without_collinear(model: SomeModel, panel: Panel, survey: Survey) -> SomeModel:
    """Of controls that repeat each other, the first stays. The option then names the others."""
    role = model._droppable_role
    if not (model._drops and getattr(model, role)):
        return model
    roles = model.roles()
    sample = select(
        panel, roles, model.optional_roles(), survey=Survey(None, survey.sampling_weights)
    ).sample
    usable = np.asarray(sample.mask)
    effects = [np.asarray(sample.period) * getattr(model, "time_effects", False)]
    if model._removes_firm_effects:
        effects.append(np.asarray(sample.firm))
    elif not getattr(model, "constant", True):
        effects = []
    if sample.nlevels:
        effects.append(np.asarray(sample["absorb"])[:, 0].astype(np.intp))
    columns = np.hstack([sample[each] for each in (*_KEPT, role) if each in roles])
    names = roles[role]
    adds = adding(columns[usable], [each[usable] for each in effects])[-len(names) :]
    kept = [name for name, new in zip(names, adds, strict=True) if new]
    if len(kept) == len(names):
        return model
    if role != "controls" and not kept:
        raise IdentificationError("The fixed effects leave nothing of any regressor. Check them.")
    dropped = (*model._dropped, *(name for name in names if name not in kept))
    return replace(model, **{role: kept}, drop_collinear=dropped)  # type: ignore[call-arg]
