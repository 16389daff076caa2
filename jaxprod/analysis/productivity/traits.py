"""Regressions of what a fit says about each row on the traits of firms."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxprod.analysis.sources.releasing import Behind
from jaxprod.analysis.sources.source import Result, Source, productivity_kind
from jaxprod.data.checks.doubts import warn_or_refuse
from jaxprod.data.checks.dummies import Dummies
from jaxprod.data.disclosure.backing import sizes_for
from jaxprod.data.disclosure.carriers import carried
from jaxprod.data.grammar.lists import category_sets, crossing, listed
from jaxprod.data.panels.grouping import column_names, label, places_of
from jaxprod.data.panels.panel import Floats, Indices
from jaxprod.data.panels.row_groups import Groups
from jaxprod.data.samples.selection import require_room_for
from jaxprod.engine.programs import Quantity
from jaxprod.errors import IdentificationError, listing
from jaxprod.options import check_choice, variable_names
from jaxprod.results.fitted import Rows
from jaxprod.sealing import rules

_DEPENDENT = 1e-10


def regress_productivity(
    fit: Result,
    traits: str | Sequence[str],
    *,
    time_effects: bool = True,
    absorb: str | Sequence[str] | None = None,
    residual: bool = True,
    rows: Rows = "all",
) -> Any:
    """The slopes of log productivity in some variables, by least squares.

    A grouped result has slopes for each group, and for `all`. Each cell has its own intercepts.

    Args:
        fit: Or its bootstrap, which gives a `Bootstrap` of the slopes.
        traits: The variables.
        time_effects: Whether each period has an intercept.
        absorb: Sets of intercepts, such as "firm" or ["firm", "industry#year"].
        residual: Whether productivity includes the first stage's residual.
        rows: As for `decompose`.
    """
    source = Source(fit, rows=rows)
    kind = productivity_kind(residual)
    return regress(
        "productivity", source, [kind], lambda _, values: values, traits, time_effects, absorb
    )


def regress(
    subject: str,
    source: Source,
    quantities: Sequence[Quantity],
    outcome: Callable[..., Floats],
    traits: str | Sequence[str],
    time_effects: bool,
    absorb: str | Sequence[str] | None,
) -> Any:
    """`outcome` takes some of the panel's sorted rows, and the quantities on them."""
    check_choice("time_effects", time_effects, (True, False))
    panel = source.panel
    names = listed(variable_names("traits", traits, 1, None), panel.frame.columns)
    whole = outcome(slice(None), *(source.values(each) for each in quantities))
    dummies = Dummies(panel, by_storage=True)
    if categories := [name for name in names if dummies.terms(name)]:
        usable = dummies.usable(categories, set(names) - set(categories)) & ~np.isnan(whole)
        names = dummies.written_out(names, usable, intercepts=panel._period * time_effects)
    warn_or_refuse(panel, names)
    require_room_for(len(panel._rows), len(names))
    needed = {name: panel._evaluate(name).values for name in names}
    known = panel.frame.columns
    given_sets = (e for text in column_names("absorb", absorb) for e in category_sets(text, known))
    codes = {name: panel._codes(name) for name in (crossing(each, known) for each in given_sets)}
    rows = source.rows_with(
        whole, needed | {n: np.where(e < 0, np.nan, 0) for n, e in codes.items()}
    )
    columns = np.array([needed[name][rows] for name in names])
    intercepts = source.cell * len(panel._calendar) + panel._period * time_effects
    parts = [np.arange(rows.sum())]
    if source.groups is not None:
        by_group = places_of(source.group[rows])
        parts = [*by_group, *[np.arange(0)] * (source.group_count - len(by_group)), *parts]
    effects = [each[rows] for each in (intercepts, *codes.values())]
    regressions = [_Regression(own, columns, *effects) for own in parts]

    def statistic(weights: Floats, *values: Floats) -> Floats:
        explained = outcome(rows, *values)
        return np.concatenate([each.slopes(weights, explained) for each in regressions])

    if (unknown := np.isnan(source.estimate(quantities, rows, statistic)[-len(names) :])).any():
        raise IdentificationError(
            f"The slope of {listing([repr(names[n]) for n in np.flatnonzero(unknown)])} is not "
            "identified. It is constant, absorbed, or a combination of other traits."
        )
    allowed = np.ones((len(parts), len(names)), bool)
    behind = Behind(f"regression of {subject} on {listing(names)}")
    if (active := rules()) is not None:
        firm = panel._firm[rows]
        size = sizes_for(active, panel, source.roles)[rows] * source.weights(rows)
        lines = source.keyed(["all"], None)
        for flags, own, line in zip(allowed, parts, lines, strict=True):
            given = dict(zip(names, columns[:, own], strict=True))
            hidden = carried(given, [each[own] for each in effects], firm[own], size[own], active)
            flags[:] = ~np.isin(names, list(hidden))
            for name, (reason, backing) in hidden.items():
                backing.record(active, panel, behind.name, f"{label(line)} {name}", reason)
    return source.by_group(quantities, rows, statistic, names, behind, allowed.ravel())


class _Regression:
    """On some of the rows, with some sets of intercepts."""

    def __init__(self, rows: Indices, columns: Floats, *intercepts: Indices) -> None:
        self._rows, self._count = rows, len(columns)
        if len(rows):
            own = columns[:, rows]
            self._spreads = np.where(np.ptp(own, axis=1) > 0, own.std(axis=1), np.inf)
            self._design = (own - own.mean(axis=1, keepdims=True)) / self._spreads[:, None]
            self._codes = [np.unique(each[rows], return_inverse=True)[1] for each in intercepts]

    def slopes(self, weights: Floats, outcome: Floats) -> Floats:
        """The traits' coefficients under those weights, NaN where one is not identified."""
        weights = weights[self._rows]
        if not weights.sum():
            return np.full(self._count, np.nan)
        first, *others = (Groups(each, int(each.max()) + 1, weights) for each in self._codes)
        left = np.array([first.within_all(others, e) for e in (*self._design, outcome[self._rows])])
        gram = (left * weights) @ left.T / weights.sum()
        # A slope is identified if it has no part in a relation between the columns.
        variances, directions = np.linalg.eigh(gram[:-1, :-1])
        kept = variances > _DEPENDENT
        slopes = directions[:, kept] @ (gram[-1, :-1] @ directions[:, kept] / variances[kept])
        known = np.linalg.norm(directions[:, ~kept], axis=1) < 1e-4
        return np.where(known, slopes, np.nan) / self._spreads
