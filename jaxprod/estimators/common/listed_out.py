"""A model whose lists of variables, typed as in Stata or R, have one entry for each variable."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

from jaxprod.data.checks.dummies import MOST_LEVELS
from jaxprod.data.checks.floors import with_floors
from jaxprod.data.grammar.lists import category_sets, crossing, listed
from jaxprod.data.grammar.tokens import Columns
from jaxprod.data.panels.panel import Panel
from jaxprod.engine.model import Model, SomeModel
from jaxprod.errors import OptionError


def listed_out(model: SomeModel, columns: Columns) -> SomeModel:
    """The model itself, unless an entry stands for several variables."""
    options: dict[str, Any] = model._listed_options(lambda names: listed(names, columns))
    for each in fields(model):
        if each.metadata.get("role", (0, 1))[1] != 1:
            adds = each.metadata.get("levels", False)
            options[each.name] = listed(getattr(model, each.name), columns, adds)
    changed = {name: value for name, value in options.items() if value != getattr(model, name)}
    return replace(model, **changed) if changed else model


def for_panel(model: SomeModel, panel: Panel) -> SomeModel:
    """`listed_out`, with one set of absorbed effects. Others become time effects or controls."""
    columns = panel.frame.columns
    model = listed_out(model._as_now(), columns)
    if (absorb := model._absorb) is None:
        return model
    sets = category_sets(absorb, columns)
    changed: dict[str, Any] = {}
    if len(sets) > 1 and [panel.time] in sets and getattr(model, "handles_time_effects", False):
        sets.remove([panel.time])
        changed["time_effects"] = True
    if len(sets) > 1 and "controls" not in model.roles():
        raise OptionError(
            f"{absorb!r} has two sets of effects beside time. Cross them, or choose one."
        )
    if len(sets) > 1:
        counts = {crossing(e, columns): panel._codes(crossing(e, columns)).max() + 1 for e in sets}
        sets.sort(key=lambda each: -counts[crossing(each, columns)])
        if counts[second := crossing(sets[1], columns)] > MOST_LEVELS:
            raise OptionError(
                f"Only one set of absorbed effects can have over {MOST_LEVELS:,} levels, and "
                f"{second!r} is a second. Use a coarser one."
            )
        dummies = (crossing(each, columns, "i.") for each in sets[1:])
        changed["controls"] = tuple(dict.fromkeys([*model.roles()["controls"], *dummies]))
        if model._removes_firm_effects:  # which may span some of the dummies
            changed["drop_collinear"] = model._dropped or True
    if changed or set("^*:~") & set(absorb):
        changed["absorb"] = crossing(sets[0], columns)
    return replace(model, **changed) if changed else model


def for_models(panel: Panel, models: Iterable[Model]) -> Panel:
    """The panel without what lies on the floor of any of their proxies."""
    return with_floors(panel, [name for each in models for name in each.roles().get("proxy", ())])
