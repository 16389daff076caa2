"""A table, and each of its forms."""

import textwrap
from html import escape
from itertools import groupby
from operator import add, itemgetter

import pandas as pd

from jaxprod.report.escaping import as_plain_text, latex_number, latex_text, markdown_text
from jaxprod.report.tables.content import Content
from jaxprod.report.tables.grid import Form, Grid, Style, grid_of
from jaxprod.results import html, text


def _with_latex_stars(number: str, stars: str) -> str:
    """They take no width, so that the digits stay in line, and the spaces make room for them."""
    return rf"\enspace{number}\rlap{{$^{{{stars}}}$}}\enspace"


_LATEX = Form(latex_text, latex_number, _with_latex_stars)
_HTML = Form(lambda words: escape(str(words)), str, add)
_TEXT = Form(str, str, add)
_MARKDOWN = Form(markdown_text, str, lambda number, stars: number + markdown_text(stars))
_NOTE_WIDTH = 64


class Table:
    """The result of `table`: estimates over their standard errors, then counts. It prints as text.

    Cells and periods are shown down the side, with the parameters and the counts across.

    Attributes:
        estimates: A row a parameter, a column a result, a cell or a period.
        std_errors: Likewise.
        counts: The rows, firms and draws of each, its effects and the kind of its errors.
    """

    def __init__(self, content: Content, style: Style) -> None:
        self.estimates, self.std_errors, self.counts = content[:3]
        self._content, self._style = content, style

    def __repr__(self) -> str:
        return self.to_text()

    @property
    def cells(self) -> pd.DataFrame:
        """Everything as text, in a frame."""
        grid = self._grid(_TEXT)
        lines = grid.body + grid.foot
        return pd.DataFrame([e[1:] for e in lines], [e[0] for e in lines], grid.joined(": ")[1:])

    @property
    def notes(self) -> list[str]:
        """What the stars mean, and why each estimate that is marked as doubtful is so."""
        return self._grid(_TEXT).notes

    def to_text(self) -> str:
        """Aligned for a terminal."""
        grid = self._grid(_TEXT)
        return str(text.summary(_tabulated(grid, "\n", "simple"), text.paragraphs(grid.notes)))

    def to_markdown(self) -> str:
        """A pipe table."""
        grid = self._grid(_MARKDOWN)
        return "\n\n".join([_tabulated(grid, ": ", "pipe"), *map(markdown_text, grid.notes)])

    def to_html(self) -> str:
        """A `table` element."""
        grid = self._grid(_HTML)

        def line(cells: list[str]) -> str:
            return f"<tr><th>{cells[0]}</th><td>{'</td><td>'.join(cells[1:])}</td></tr>"

        centred = 'style="text-align: center"'
        titles = (f'<th colspan="{n}" {centred}>{title}</th>' for title, _, n in _spans(grid))
        above = f"<tr>{''.join(titles)}</tr>" * any(grid.blocks)
        head = f"<thead>{above}<tr><th>{'</th><th>'.join(grid.header)}</th></tr></thead>"
        span = f'colspan="{len(grid.header)}" style="text-align: left; white-space: normal"'
        foot = [
            *map(line, grid.foot),
            *(f"<tr><td {span}>{escape(e)}</td></tr>" for e in grid.notes),
        ]
        parts = [head, "<tbody>", *map(line, grid.body), "</tbody><tfoot>", *foot, "</tfoot>"]
        return "\n".join(['<table class="dataframe">', *parts, "</table>"])

    def to_latex(self) -> str:
        """A `tabular` for the booktabs package."""
        # tabulate's own escaping lets `[` and `*` through, and sets no number as mathematics.
        grid = self._grid(_LATEX)
        width, spans = len(grid.header), _spans(grid)

        def line(cells: list[str]) -> str:
            return " & ".join(cells) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{'c' * (width - 1)}}}", r"\toprule"]
        if any(grid.blocks):
            lines.append(line([rf"\multicolumn{{{n}}}{{c}}{{{title}}}" for title, _, n in spans]))
            lines.append("".join(rf"\cmidrule(lr){{{a + 1}-{a + n}}}" for t, a, n in spans if t))
        lines += [line(grid.header), r"\midrule", *map(line, grid.body)]
        lines += [r"\midrule", *map(line, grid.foot)] if grid.foot else []
        lines.append(r"\bottomrule")
        for words in (each for note in grid.notes for each in textwrap.wrap(note, _NOTE_WIDTH)):
            # With no width of its own, a note does not stretch the last column.
            note = rf"\rlap{{\footnotesize {latex_text(words)}}}"
            lines.append(line([rf"\multicolumn{{{width}}}{{l}}{{{note}}}"]))
        return "\n".join([*lines, r"\end{tabular}"])

    def to_csv(self) -> str:
        """With every digit, and no parentheses: a spreadsheet reads those as a minus sign."""
        named = self._style.named
        rows = [
            [named(name), kind, *frame.iloc[place]]
            for place, name in enumerate(self.estimates.index)
            for kind, frame in (("estimate", self.estimates), ("std_error", self.std_errors))
        ]
        rows += [["", named(name), *values] for name, values in self.counts.iterrows()]
        rows.insert(0, ["parameter", "statistic", *map(named, self.estimates)])
        frame = pd.DataFrame([list(map(as_plain_text, each)) for each in rows], dtype=object)
        frame = frame if self._content.places is None else frame.T
        return frame.to_csv(index=False, header=False, lineterminator="\n").rstrip("\n")

    def _repr_html_(self) -> str:
        return html.block(self.to_html())

    def _grid(self, form: Form) -> Grid:
        own = {"estimates": self.estimates, "errors": self.std_errors, "counts": self.counts}
        return grid_of(self._content._replace(**own), self._style, form)  # type: ignore[arg-type]


def _spans(grid: Grid) -> list[tuple[str, int, int]]:
    """Each run of columns under one title: that, its first column and its length."""
    runs = (list(run) for _, run in groupby(enumerate(grid.blocks), key=itemgetter(1)))
    return [(run[0][1], run[0][0], len(run)) for run in runs]


def _tabulated(grid: Grid, joint: str, form: str) -> str:
    from tabulate import tabulate  # slow to import, and few programs need it

    header = grid.joined(joint)
    sides = ["left", *["right"] * (len(header) - 1)]
    return tabulate(grid.body + grid.foot, header, form, disable_numparse=True, colalign=sides)
