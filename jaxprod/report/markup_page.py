"""The report on markups."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import pandas as pd

from jaxprod.analysis.conclusions.bounds import BOUNDS_TITLE
from jaxprod.data.panels.grouping import label
from jaxprod.report import plots
from jaxprod.report.page import write_page
from jaxprod.report.sections import figure, heading
from jaxprod.report.tables.build import table
from jaxprod.report.tables.cells import Grouped
from jaxprod.results import html
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.writing import Output

Figures = pd.DataFrame | Bootstrap

_MOST_LISTED_CELLS = 60


def write_markup_report(
    output: Output,
    title: str,
    notes: Sequence[str],
    estimates: Fit | Bootstrap | Grouped,
    aggregates: Figures,
    changes: dict[str, Figures],
    ends: pd.DataFrame | None,
) -> None:
    """`changes` are from `decompose_markups`, by their titles; `ends` are any bounds by period."""
    body = [heading(1, title)]
    if notes:
        body += [heading(2, "Read this first"), html.bullets(notes)]
    body += _of_aggregates(aggregates)
    if ends is not None:
        body += [heading(2, "Bounds"), html.paragraph(f"{BOUNDS_TITLE} of the mean by revenue.")]
        body.append(_scrolling(html.table(ends)))
    for words, parts in changes.items():
        body += [heading(2, words), _plotted(plots.decomposition, parts, words)]
    body.append(heading(2, "The elasticities"))
    if isinstance(estimates, Grouped):
        body.append(figure(partial(plots.elasticities, estimates), "Elasticities by cell"))
    if not isinstance(estimates, Grouped) or len(estimates) <= _MOST_LISTED_CELLS:
        body.append(_scrolling(table(estimates).to_html()))
    write_page(output, title, body)


def estimates_of(figures: Figures) -> pd.DataFrame:
    """The table without its intervals."""
    if isinstance(figures, pd.DataFrame):
        return figures
    params = figures.params
    columns = params.index.unique(-1)
    return pd.DataFrame({name: params.xs(name, level=-1) for name in columns})


def for_all(table: pd.DataFrame) -> pd.DataFrame:
    """The lines of the whole economy, indexed by period."""
    groups = table.index.nlevels - 1
    if not groups:
        return table
    own = [key[:groups] == table.index[-1][:groups] for key in table.index]
    return table[own].droplevel(list(range(groups)))


def _of_aggregates(aggregates: Figures) -> Iterator[str]:
    figures = estimates_of(aggregates)
    percentiles = [name for name in figures.columns if name.startswith("p")]
    means = [name for name in figures.columns if name not in (*percentiles, "affected", "median")]
    bands = " Bands are 95% bootstrap intervals." if isinstance(aggregates, Bootstrap) else ""
    yield heading(2, "The mean markup")
    yield html.paragraph(
        "by_revenue weighs firms by their sales, and by_expenditure by what they spend on the "
        f"input. The harmonic mean is weighted by sales too.{bands}"
    )
    yield _plotted(partial(plots.series, measures=means), aggregates, "Mean markups over time")
    if percentiles:
        yield heading(2, "Percentiles")
        yield html.paragraph("Firms with markups up to p90 make 90% of the sales.")
        plot = partial(plots.series, measures=percentiles)
        yield _plotted(plot, aggregates, "Percentiles over time")
    yield heading(2, "By period")
    yield _scrolling(html.table(for_all(figures)))
    if figures.index.nlevels > 1:
        pooled = figures[[key[-1] == "all" for key in figures.index]].droplevel(-1)
        yield heading(2, "By group, over all periods")
        yield _scrolling(html.table(pooled.set_axis(list(map(label, pooled.index)))))


def _plotted(plot: Callable[[Figures], object], figures: Figures, words: str) -> str:
    if estimates_of(figures).isna().all(axis=None):
        return html.paragraph("None of these figures can be shown.")
    return figure(partial(plot, figures), words)


def _scrolling(content: str) -> str:
    return f'<div class="table">{content}</div>'
