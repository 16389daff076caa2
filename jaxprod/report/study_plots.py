"""A Monte Carlo study along its grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from jaxprod.data.panels.grouping import label
from jaxprod.errors import OptionError, suggestion
from jaxprod.report.figures import MOST_PANELS, legend, line_style, panels
from jaxprod.results.study import Study, with_truth

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure


def power(study: Study, tests: Sequence[str] | None = None, along: str | None = None) -> Figure:
    """How often each test rejects `along` an option of the grid; by default, its last.

    There is a panel for each of your tests, or else for each of the estimators' own.
    """
    rates = _checked(study).rejections()
    usual = study._context.get("hypotheses") or study._test_names
    size = 1 - study._context["level"]
    return _curves(rates, "rate", tests or usual, along, "Share of tests that reject", size)


def bias(study: Study, parameters: Sequence[str] | None = None, along: str | None = None) -> Figure:
    """Each estimator's bias `along` an option of the grid, with 95% Monte Carlo intervals."""
    summary = _checked(study).summary()
    return _curves(summary, "bias", parameters or with_truth(summary), along, "Bias", 0)


def coverage(
    study: Study, parameters: Sequence[str] | None = None, along: str | None = None
) -> Figure:
    """How often each estimator's interval holds the truth, `along` an option of the grid."""
    summary, level = _checked(study).summary(), study._context["level"]
    words = f"Coverage of {100 * level:g}% intervals"
    return _curves(summary, "coverage", parameters or with_truth(summary), along, words, level)


def _checked(study: Study) -> Study:
    if not (isinstance(study, Study) and study._context["points"][0]["values"]):
        raise OptionError("Give a study that has a grid, from jp.monte_carlo(..., grid=).")
    return study


def _curves(
    table: pd.DataFrame,
    column: str,
    wanted: Sequence[str],
    along: str | None,
    words: str,
    goal: float,
) -> Figure:
    *grid, _, subject = map(str, table.index.names)
    along, shown = along or grid[-1], [wanted] if isinstance(wanted, str) else list(wanted)
    subjects = list(map(str, table.index.unique(subject)))
    for name, known in [(along, grid), *((each, subjects) for each in shown)]:
        if name not in known:
            raise OptionError(f"This study has no {name!r}. {suggestion(name, known)}")
    if not 0 < len(shown) <= MOST_PANELS:
        raise OptionError(f"A figure has 1 to {MOST_PANELS} panels. Choose them by name.")
    others, handles = [name for name in grid if name != along], dict[str, "Artist"]()
    curves = table.reset_index().groupby(["estimator", *others], sort=False)
    with panels(len(shown), 2.9, sharey=column != "bias") as (figure, axes):
        for axis, name in zip(axes, shown, strict=True):
            axis.axhline(goal, color="0.6", linewidth=0.6)
            for number, ((estimator, *values), rows) in enumerate(curves):
                own = rows[rows[subject] == name].sort_values(along).dropna(subset=column)
                if own.empty:
                    continue
                settings = (f"{n} = {label(v)}" for n, v in zip(others, values, strict=True))
                style, margin = line_style(number), 1.96 * own[f"{column}_mc"]
                (line,) = axis.plot(own[along], own[column], marker="o", ms=3, **style)
                handles[", ".join([str(estimator), *settings])] = line
                band = own[column] - margin, own[column] + margin
                axis.fill_between(own[along], *band, color=style["color"], alpha=0.15, lw=0)
            axis.set(title=name, xlabel=along)
        axes[0].set_ylabel(words)
        if handles:
            legend(figure, handles)
    return figure
