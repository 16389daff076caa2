"""Results side by side, as a paper shows them."""

from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd
from tabulate import tabulate

from jaxprod.analysis.comparison import Comparison, label
from jaxprod.analysis.source import fit_of
from jaxprod.errors import OptionError, suggestion
from jaxprod.report.escaping import as_plain_text, latex_number, latex_text, markdown_text
from jaxprod.results import html, text
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit

Results = Comparison | Fit | Bootstrap | Mapping[Any, Fit | Bootstrap]


class Table:
    """The result of `table`: estimates over their standard errors, then counts. It prints as text.

    Attributes:
        estimates: A row a parameter, a column a result.
        std_errors: Likewise.
        counts: The rows, firms and draws of each result, and the kind of its errors.
    """

    def __init__(
        self, estimates: pd.DataFrame, std_errors: pd.DataFrame, counts: pd.DataFrame
    ) -> None:
        self.estimates = estimates
        self.std_errors = std_errors
        self.counts = counts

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
        head, body = (
            f"<thead><tr><th>{'</th><th>'.join(header)}</th></tr></thead>",
            2 * len(self.estimates),
        )
        parts = [head, "<tbody>", *lines[:body], "</tbody><tfoot>", *lines[body:], "</tfoot>"]
        return "\n".join(['<table class="dataframe">', *parts, "</table>"])

    def to_latex(self) -> str:
        """A `tabular` for the booktabs package."""
        # tabulate's own escaping lets `[` and `*` through, and sets no number as mathematics.
        header, *rows = (" & ".join(row) + r" \\" for row in self._rows(latex_text, latex_number))
        body, columns = 2 * len(self.estimates), "c" * self.estimates.shape[1]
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
        frame = pd.DataFrame([list(map(as_plain_text, row)) for row in rows], dtype=object)
        return frame.to_csv(index=False, header=list(header), lineterminator="\n").rstrip("\n")

    def _repr_html_(self) -> str:
        return html.block(self.to_html())

    def _rows(self, words: Callable[[Any], str], number: Callable[[float], str]) -> list[list[str]]:
        rows = [["", *map(words, self.estimates)]]
        for name, values in self.estimates.iterrows():
            errors = self.std_errors.loc[[name]].iloc[0]
            rows.append([words(name), *("" if pd.isna(v) else number(v) for v in values)])
            rows.append(["", *("" if pd.isna(v) else f"({number(v)})" for v in errors)])
        for name, values in self.counts.iterrows():
            cells = ("" if pd.isna(v) else v if isinstance(v, str) else f"{v:,}" for v in values)
            rows.append([words(name), *cells])
        return rows

    def _tabulated(self, words: Callable[[Any], str], form: str) -> str:
        header, *rows = self._rows(words, text.number)
        sides = ["left", *["right"] * self.estimates.shape[1]]
        return tabulate(rows, header, form, disable_numparse=True, colalign=sides)


def table(results: Results, parameters: Sequence[str] | None = None) -> Table:
    """Set fits or bootstraps side by side.

    Args:
        results: A `Comparison`, one result, or results by the names of their columns.
        parameters: The rows to show, in order; by default all.
    """
    named = by_name(results)
    estimates = pd.concat({k: _flat(r.params) for k, r in named.items()}, axis=1)
    errors = pd.concat({k: _flat(r.std_errors) for k, r in named.items()}, axis=1)
    given = [parameters] if isinstance(parameters, str) else parameters
    rows = estimates.index if given is None else given
    for name in set(rows) - set(estimates.index):
        raise OptionError(
            f"No result has a parameter {name!r}. {suggestion(name, estimates.index)}"
        )
    counts = pd.DataFrame({key: _counts(result) for key, result in named.items()}, dtype=object)
    return Table(estimates.loc[list(rows)], errors.loc[list(rows)], counts.dropna(how="all"))


def by_name(results: Results) -> dict[str, Fit | Bootstrap]:
    """Each result under its label; from a comparison, the bootstrap where there is one."""
    if isinstance(results, Comparison):
        results = {**results.fits, **results.boots}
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


def _flat(values: "pd.Series[float]") -> "pd.Series[float]":
    return values.set_axis([label(key) for key in values.index])


def _counts(result: Fit | Bootstrap) -> "pd.Series[Any]":
    fit, drawn = fit_of(result), isinstance(result, Bootstrap)
    counts = {
        "rows": fit and fit.nobs,
        "firms": fit and fit.nfirms,
        "errors": "bootstrap" if isinstance(result, Bootstrap) else result.error_kind,
        "draws": len(result.status) if drawn else None,
        "failed": int((~result._usable).sum()) if isinstance(result, Bootstrap) else None,
        "status": None
        if fit is None or fit.status == "converged"
        else fit.status.replace("_", " "),
    }
    return pd.Series(counts, dtype=object)
