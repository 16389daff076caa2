"""Results side by side, as a paper shows them."""

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from html import escape
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.analysis.comparisons.comparison import Comparison
from jaxprod.analysis.sources.row_values import fit_of
from jaxprod.analysis.sources.source import CHECKED
from jaxprod.data.panels.grouping import label
from jaxprod.errors import OptionError, suggestion
from jaxprod.report.escaping import as_plain_text, latex_number, latex_text, markdown_text
from jaxprod.results import html, text
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.release import SUPPRESSED, UNCHECKED
from jaxprod.sealing import rules

Grouped = GroupedFit | GroupedBootstrap
Results = Comparison | Fit | Bootstrap | Grouped | Mapping[Any, Fit | Bootstrap]

_REASONS = re.compile(r"doubtful \((.*)\)$")
_NOTE_WIDTH = 60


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

    @property
    def notes(self) -> list[str]:
        """Why each estimate that is marked as doubtful is so."""
        return [f"({mark}) {reasons}" for reasons, mark in self._marks.items()]

    def to_text(self) -> str:
        """Aligned for a terminal."""
        return str(text.summary(self._tabulated(str, "simple"), text.paragraphs(self.notes)))

    def to_markdown(self) -> str:
        """A pipe table."""
        return "\n\n".join(
            [self._tabulated(markdown_text, "pipe"), *map(markdown_text, self.notes)]
        )

    def to_html(self) -> str:
        """A `table` element."""
        header, *rows = self._rows(lambda words: escape(str(words)), text.number)
        lines = [f"<tr><th>{row[0]}</th><td>{'</td><td>'.join(row[1:])}</td></tr>" for row in rows]
        head = f"<thead><tr><th>{'</th><th>'.join(header)}</th></tr></thead>"
        body = self._body
        span = f'colspan="{len(header)}" style="text-align: left; white-space: normal"'
        lines += [f"<tr><td {span}>{escape(note)}</td></tr>" for note in self.notes]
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
        lines.append(r"\bottomrule")
        for line in (line for note in self.notes for line in textwrap.wrap(note, _NOTE_WIDTH)):
            note = rf"\footnotesize {latex_text(line)}"
            lines.append(rf"\multicolumn{{{len(cells[0])}}}{{l}}{{{note}}} \\")
        return "\n".join([rf"\begin{{tabular}}{{l{columns}}}", *lines, r"\end{tabular}"])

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

    @property
    def _marks(self) -> dict[str, int]:
        """The number of the note for each set of reasons. In full they would widen a column."""
        statuses = self.counts.loc["status"].dropna() if "status" in self.counts.index else ()
        reasons = dict.fromkeys(
            found[1] for each in statuses if (found := _REASONS.search(str(each)))
        )
        return {each: number for number, each in enumerate(reasons, 1)}

    def _rows(self, words: Callable[[Any], str], number: Callable[[float], str]) -> list[list[str]]:
        marks = self._marks

        def count(value: Any) -> str:
            if isinstance(value, str) and (found := _REASONS.search(value)) and found[1] in marks:
                value = value.replace(f"({found[1]})", f"({marks[found[1]]})")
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


def table(results: Results | pd.DataFrame, parameters: Sequence[str] | None = None) -> Table:
    """Set fits or bootstraps side by side.

    Args:
        results: A `Comparison`, one result, or results by the names of their columns. A grouped
            result ends with the mean of its cells, each weighted by the rows that take it. It also
            takes what `Comparison.robustness` gave.
        parameters: The rows to show, in order; by default all.
    """
    if isinstance(results, Grouped):
        estimates, errors, counts = _of_cells(results)
    elif isinstance(results, pd.DataFrame):
        estimates, errors, counts = _of_robustness(results)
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
        ended = [fits._ended(number).replace("_", " ") for number in np.flatnonzero(shown)]
        counts = cells[["rows", "firms"]].assign(
            status=[
                _status(*each)
                for each in zip(ended, compress(results._reasons, shown), strict=True)
            ]
        )
        if "model" in cells:
            counts["model"] = cells["model"].where(cells["model"] != "")
    else:
        counts["status"] = [_status("converged", why) for why in compress(results._reasons, shown)]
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
    index = results._index.only(shown)
    if "model" in counts:  # which says it
        index = replace(
            index, fallbacks=["" if e in set(counts["model"]) else e for e in index.fallbacks]
        )
    labels = index.labels()
    tables = [
        each.astype(kind).set_axis(labels).T
        for each, kind in ((params, float), (errors, float), (counts, object))
    ]
    for each, last in zip(tables, (mean, spread, None), strict=True):
        each.insert(len(labels), "mean of all", last, allow_duplicates=True)
    if results.doubts:
        tables[2].iloc[list(counts).index("status"), -1] = _status("converged", results.doubts)
    return tables[0], tables[1], tables[2]


def _of_robustness(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The same, with a column for each estimator."""
    own = by_estimator(frame)
    estimates, errors = (
        pd.concat({name: _flat(each[column]) for name, each in own.items()}, axis=1)
        for column in ("estimate", "std_error")
    )
    doubts = {name: each["doubts"].iloc[0] for name, each in own.items()}
    status = {
        n: e if e == "failed" else _status("converged", [e] * bool(e)) for n, e in doubts.items()
    }
    return estimates, errors, pd.DataFrame([status], ["status"], dtype=object)


def by_estimator(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each one's lines of what `Comparison.robustness` gave."""
    columns = {"estimate", "std_error", "lower", "upper", "doubts"}
    if frame.index.names[0] != "estimator" or frame.empty or not columns <= set(frame.columns):
        raise OptionError("The only frame that this takes is what Comparison.robustness gave.")
    if rules() is not None and not frame.attrs.get(CHECKED):
        raise OptionError(UNCHECKED)
    return {name: pd.DataFrame(frame.xs(name)) for name in frame.index.unique(0)}


def _status(ended: str, doubts: Sequence[str]) -> str | None:
    """Nothing for a sound estimate."""
    words = [ended] * (ended not in ("converged", *doubts))
    return ", ".join([*words, *[f"doubtful ({'; '.join(doubts)})"] * bool(doubts)]) or None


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
        "failed": result._failed if isinstance(result, Bootstrap) else None,
        "status": _status(fit.status.replace("_", " ") if fit else "converged", result.doubts),
    }
    return pd.Series(counts, dtype=object)
