"""The plot of one figure under several estimators."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from jaxprod.data.panels.grouping import EVERYONE, as_tuple, label
from jaxprod.errors import OptionError, suggestion
from jaxprod.report.figures import COLOURS, legend, panels, with_doubts
from jaxprod.report.tables.build import by_estimator

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def specification_curve(table: pd.DataFrame, terms: Sequence[Hashable] | None = None) -> Figure:
    """What `Comparison.robustness` gave: a panel for each term, with the estimates in order.

    Of a grouped result the terms are by default those for all groups.
    """
    if not isinstance(table, pd.DataFrame):
        raise OptionError("This plot takes what Comparison.robustness gave.")
    own = {
        name: each.set_axis(list(map(label, each.index)))
        for name, each in by_estimator(table).items()
    }
    known = table.droplevel(0).index.unique().tolist()
    for_all = [key for key in known if len(as_tuple(key)) > 1 and key[0] == EVERYONE]
    given = [terms] if isinstance(terms, str | tuple) else terms
    shown = list(map(label, given or for_all or known))
    for term in set(shown) - set(map(label, known)):
        raise OptionError(f"There is no term {term!r}. {suggestion(term, map(label, known))}")
    if len(shown) > _MOST_PANELS:
        raise OptionError(f"This plot shows up to {_MOST_PANELS} terms. Choose them.")
    handles: dict[str, Artist] = {}
    with panels(len(shown), 3.6) as (figure, axes):
        for axis, term in zip(axes, shown, strict=True):
            lines = pd.DataFrame({n: e.loc[term] for n, e in own.items() if term in e.index}).T
            lines = lines[lines["estimate"].notna()].sort_values("estimate")
            for place, (_, line) in enumerate(lines.iterrows()):
                kind, colour = ("doubtful", COLOURS[1]) if line["doubts"] else ("clear", COLOURS[0])
                axis.plot([place, place], [line["lower"], line["upper"]], color=colour)
                face = "white" if line["doubts"] else colour
                (handles[kind],) = axis.plot(place, line["estimate"], "o", color=colour, mfc=face)
            axis.axhline(0, color="0.6", linewidth=0.6)
            axis.set_xticks(range(len(lines)), list(lines.index), rotation=40, ha="right")
            axis.set(title=term, xlim=(-0.5, max(len(lines), 1) - 0.5))
        axes[0].set_ylabel("Estimate and interval")
        if "doubtful" in handles:
            legend(figure, handles)
    reasons = {name: each["doubts"].iloc[0] for name, each in own.items()}
    return with_doubts(figure, [f"{name} ({why})" for name, why in reasons.items() if why])
