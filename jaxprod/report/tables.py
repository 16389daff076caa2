"""Results side by side, as a paper shows them."""

from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.analysis.comparisons.comparison import Comparison
from jaxprod.analysis.sources.row_values import fit_of
from jaxprod.data.panels.grouping import label
from jaxprod.errors import OptionError, suggestion
from jaxprod.report.escaping import as_plain_text, latex_number, latex_text, markdown_text
from jaxprod.results import html, text
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.release import SUPPRESSED

Grouped = GroupedFit | GroupedBootstrap
Results = Comparison | Fit | Bootstrap | Grouped | Mapping[Any, Fit | Bootstrap]


class Table:
    """The result of `table`: estimates over their standard errors, then counts. It prints as text.

    A grouped result is turned on its side: a row a cell, with the counts as further columns.

    Attributes:
        estimates: A row a parameter, a column a result.
        std_errors: Likewise.
        counts: The rows, firms and draws of each result, and the kind of its errors.
    """

    def __init__(
        self,
        estimates: pd.DataFrame,
        std_errors: pd.DataFrame,
        counts: pd.DataFrame,
        by_cell: bool = False,
    ) -> None:
        self.estimates = estimates
        self.std_errors = std_errors
        self.counts = counts
        self._by_cell = by_cell

    def __repr__(self) -> str:
        return self.to_text()

    @property
    def cells(self) -> pd.DataFrame:
        """Everything as text, in a frame."""
        header, *rows = self._rows(str, text.number)
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])

    def to_text(self) -> str:
        """Aligned for a terminal."""
        return self._tabulated(str, "simple")

    def to_markdown(self) -> str:
        """A pipe table."""
        return self._tabulated(markdown_text, "pipe")

    def to_html(self) -> str:
        """A `table` element."""
        header, *rows = self._rows(lambda words: escape(str(words)), text.number)
        lines = [f"<tr><th>{row[0]}</th><td>{'</td><td>'.join(row[1:])}</td></tr>" for row in rows]
        head = f"<thead><tr><th>{'</th><th>'.join(header)}</th></tr></thead>"
        body = self._body
        parts = [head, "<tbody>", *lines[:body], "</tbody><tfoot>", *lines[body:], "</tfoot>"]
        return "\n".join(['<table class="dataframe">', *parts, "</table>"])

    def to_latex(self) -> str:
        """A `tabular` for the booktabs package."""
        # tabulate's own escaping lets `[` and `*` through, and sets no number as mathematics.
        cells = self._rows(latex_text, latex_number)
        header, *rows = (" & ".join(row) + r" \\" for row in cells)
        body = self._body
        columns = "c" * (len(cells[0]) - 1)
        lines = [r"\toprule", header, r"\midrule", *rows[:body], r"\midrule", *rows[body:]]
        return "\n".join(
            [rf"\begin{{tabular}}{{l{columns}}}", *lines, r"\bottomrule", r"\end{tabular}"]
        )

    def to_csv(self) -> str:
        """With every digit, and no parentheses: a spreadsheet reads those as a minus sign."""
        rows = [
            [name, kind, *frame.loc[name]]
            for name in self.estimates.index
            for kind, frame in (("estimate", self.estimates), ("std_error", self.std_errors))
        ]
        rows += [["", name, *values] for name, values in self.counts.iterrows()]
        header = map(as_plain_text, ["parameter", "statistic", *self.estimates])
        frame = pd.DataFrame(
            [list(header), *(list(map(as_plain_text, r)) for r in rows)], dtype=object
        )
        frame = frame.T if self._by_cell else frame
        return frame.to_csv(index=False, header=False, lineterminator="\n").rstrip("\n")

    def _repr_html_(self) -> str:
        return html.block(self.to_html())

    @property
    def _body(self) -> int:
        """The lines above the last rule."""
        return 2 * (self.estimates.shape[1] - 1 if self._by_cell else len(self.estimates))

    def _rows(self, words: Callable[[Any], str], number: Callable[[float], str]) -> list[list[str]]:
        def count(value: Any) -> str:
            return (
                "" if pd.isna(value) else words(value) if isinstance(value, str) else f"{value:,}"
            )

        estimates = self.estimates
        errors = self.std_errors
        below = self.counts
        beside = self.counts[:0]
        if self._by_cell:
            estimates, errors, below, beside = estimates.T, errors.T, beside, below
        rows = [["", *map(words, estimates), *map(words, beside.index)]]
        for line, name in enumerate(estimates.index):
            values = ["" if pd.isna(v) else number(v) for v in estimates.iloc[line]]
            spreads = ["" if pd.isna(v) else f"({number(v)})" for v in errors.iloc[line]]
            counts = list(map(count, beside.iloc[:, line])) if self._by_cell else []
            rows += [[words(name), *values, *counts], ["", *spreads, *[""] * len(counts)]]
        return rows + [[words(name), *map(count, values)] for name, values in below.iterrows()]

    def _tabulated(self, words: Callable[[Any], str], form: str) -> str:
        from tabulate import tabulate  # slow to import, and few programs need it

        header, *rows = self._rows(words, text.number)
        sides = ["left", *["right"] * (len(header) - 1)]
        return tabulate(rows, header, form, disable_numparse=True, colalign=sides)


def table(results: Results, parameters: Sequence[str] | None = None) -> Table:
    """Set fits or bootstraps side by side.

    Args:
        results: A `Comparison`, one result, or results by the names of their columns. A grouped
            result ends with the mean of its cells, each weighted by the rows that take it.
        parameters: The rows to show, in order; by default all.
    """
    if isinstance(results, Grouped):
        estimates, errors, counts = _of_cells(results)
    else:
        named = by_name(results)
        estimates = pd.concat({k: _flat(r.params[released(r)]) for k, r in named.items()}, axis=1)
        errors = pd.concat({k: _flat(r.std_errors[released(r)]) for k, r in named.items()}, axis=1)
        counts = pd.DataFrame({key: _counts(each) for key, each in named.items()}, dtype=object)
    given = [parameters] if isinstance(parameters, str) else parameters
    rows = estimates.index if given is None else given
    for name in set(rows) - set(estimates.index):
        raise OptionError(
            f"No result has a parameter {name!r}. {suggestion(name, estimates.index)}"
        )
    shown = estimates.loc[list(rows)], errors.loc[list(rows)], counts.dropna(how="all")
    return Table(*shown, by_cell=isinstance(results, Grouped))


def by_name(results: Results) -> dict[str, Fit | Bootstrap]:
    """Each result under its label; from a comparison, the bootstrap where there is one."""
    if isinstance(results, Comparison):
        results = {**results.fits, **results.boots}
    elif isinstance(results, Grouped):
        index = results._index.only(results._visible().any(axis=1).to_numpy())
        cells = zip(index.keys, index.labels(), strict=True)
        results = {name: results[key] for key, name in cells if key in results}
    elif isinstance(results, Fit | Bootstrap):
        fit = fit_of(results)
        results = {fit._method if fit else "estimate": results}
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(each, Fit | Bootstrap) for each in results.values())
    ):
        raise OptionError('Give a comparison with a fit in it, or results by name: {"ACF": fit}.')
    return {label(key): result for key, result in results.items()}


def _of_cells(results: Grouped) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The estimates, errors and counts, with a column for each cell and one for all."""
    fits = fit_of(results)
    visible = results._visible()
    shown = visible.any(axis=1).to_numpy()
    columns = visible.any().to_numpy()
    if not shown.any():
        raise OptionError(SUPPRESSED)
    params, errors = (
        e.where(visible).loc[shown, columns] for e in (results.params, results.std_errors)
    )
    counts = pd.DataFrame(index=params.index, dtype=object)
    shares = np.ones(len(params))
    if fits:
        cells = fits.cells
        serving = fits._cells.serving()
        weights = np.nan_to_num(fits._survey.row_weights(fits.panel))[serving >= 0]
        shares[:] = np.bincount(serving[serving >= 0], weights, len(shown))[shown]
        status = cells["status"].str.replace("_", " ").where(cells["status"] != "converged")
        doubtful = fits._outcomes.doubtful[shown]
        counts = cells[["rows", "firms"]].assign(
            status=status.mask(status.isna() & doubtful, "doubtful")
        )
    if isinstance(results, GroupedBootstrap):
        counts["draws"] = results._usable_draws[shown]

    known = params.notna().to_numpy() * shares[:, None]
    known /= known.sum(axis=0)
    mean = (params.fillna(0) * known).sum()
    spread = np.full(params.shape[1], np.nan)
    if isinstance(results, GroupedBootstrap) and len(results._numbers) > 1:
        values = results._values[:, shown][:, :, columns]
        # A cell whose draw failed takes a neighbouring one, as its estimate would add no variance.
        filled = pd.DataFrame(values.reshape(len(values), -1)).ffill().bfill().to_numpy()
        draws = np.where(np.isnan(filled), np.ravel(params.fillna(0)), filled).reshape(values.shape)
        spread = (draws * known).sum(axis=1).std(axis=0, ddof=1)
    partial = (results.params.notna() & ~visible).any().to_numpy()[columns]
    mean[partial] = spread[partial] = np.nan
    labels = results._index.only(shown).labels()
    tables = [
        each.astype(kind).set_axis(labels).T
        for each, kind in ((params, float), (errors, float), (counts, object))
    ]
    for each, last in zip(tables, (mean, spread, None), strict=True):
        each.insert(len(labels), "mean of all", last, allow_duplicates=True)
    return tables[0], tables[1], tables[2]


def released(result: Fit | Bootstrap) -> Any:
    """What picks out the parameters that any disclosure mode lets out."""
    if isinstance(result, Bootstrap):
        return result._released
    return result._released(result.params.to_frame()).index


def _flat(values: "pd.Series[float]") -> "pd.Series[float]":
    return values.set_axis([label(key) for key in values.index])


def _counts(result: Fit | Bootstrap) -> "pd.Series[Any]":
    fit = fit_of(result)
    drawn = isinstance(result, Bootstrap)
    counts = {
        "rows": fit and fit._counts[0],
        "firms": fit and fit._counts[1],
        "errors": "bootstrap" if isinstance(result, Bootstrap) else result.error_kind,
        "draws": len(result.status) if drawn else None,
        "failed": int((~result._usable).sum()) if isinstance(result, Bootstrap) else None,
        "status": None
        if fit is None or fit.status == "converged"
        else fit.status.replace("_", " "),
    }
    return pd.Series(counts, dtype=object)
