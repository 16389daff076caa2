"""A fit's estimates without any of its rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.data.files.encoding import Arrays, Record, decode_frame, encode_frame
from jaxprod.errors import OptionError
from jaxprod.replicate.archive import archive_of, stamp
from jaxprod.results import html, inference, text
from jaxprod.sealing import rules
from jaxprod.writing import Output

KIND = "estimates"
_TABLES = ("_table", "cov", "tests", "cells")
_MOST_LINES = 120


@dataclass(frozen=True, repr=False)
class Estimates:
    """What `save(path, rows=False)` keeps. It has no data, and so no productivity and no bootstrap.

    Attributes:
        cov: The covariance of a plain fit's estimates; empty for a grouped fit.
        tests: Likewise.
        cells: That table of a grouped fit; empty for a plain fit.
        notes: What a reader of these numbers should know.
    """

    _headline: str
    # `estimate` and `std_error` for each parameter or cell's; and any `df`, `weak` and `doubts`.
    _table: pd.DataFrame
    notes: list[str]
    _checked: bool  # it was made in the disclosure mode
    cov: pd.DataFrame = field(default_factory=pd.DataFrame)
    tests: pd.DataFrame = field(default_factory=pd.DataFrame)
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return f"<Estimates: {self._headline.splitlines()[0]}>"

    @property
    def params(self) -> Any:
        """As the fit had them: a Series, or a frame with a row a cell."""
        return self._column("estimate")

    @property
    def std_errors(self) -> Any:
        """The standard errors of the estimates."""
        return self._column("std_error")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The table that the fit's own `tidy` gave, without any robust intervals."""
        if rules() is not None and not self._checked:
            raise OptionError("These estimates were saved outside the disclosure mode. Save again.")
        estimate = self._table["estimate"]
        std_error = self._table["std_error"]
        table = inference.tidy(estimate, std_error, level, self._table.get("df"))
        if "weak" in self._table:
            table.loc[self._table["weak"] > 0, ["statistic", "pvalue", "lower", "upper"]] = np.nan
        return table.join(self._table.filter(["doubts"]))

    def summary(self) -> text.Summary:
        """The estimates, tests and notes as text."""
        shown = self._shown()
        table = "" if shown.empty else text.table(shown)
        return text.summary(
            self._headline, table, text.tests(self.tests), text.paragraphs(self.notes)
        )

    def _repr_html_(self) -> str:
        tables = map(html.table, (self._shown(), self.tests))
        return html.block(html.paragraph(self._headline), *tables, html.bullets(self.notes))

    def _shown(self) -> pd.DataFrame:
        table = self.tidy()
        if len(table) <= _MOST_LINES or table.index.nlevels == 1:
            return table
        return self.params.describe(percentiles=[0.1, 0.5, 0.9]).rename({"count": "cells"})

    def _column(self, name: str) -> Any:
        column = self._table[name]
        if column.index.nlevels == 1:
            return column.copy()
        return column.unstack(sort=False).rename_axis(columns=None)

    def _save(self, output: Output) -> None:
        header = stamp(KIND)
        arrays = dict[str, Any]()
        header |= {"headline": self._headline, "notes": self.notes, "checked": self._checked}
        for name in _TABLES:
            if not (table := getattr(self, name)).empty:
                header[name], own = encode_frame(table)
                arrays |= {f"{name} {key}": values for key, values in own.items()}
        output.write(archive_of(header, arrays))


def load_estimates(header: Record, arrays: Arrays) -> Estimates:
    """Read back what `Estimates._save` wrote."""
    tables = {"_table": pd.DataFrame(np.empty((0, 2)), columns=["estimate", "std_error"])}
    for name in (name for name in _TABLES if name in header):
        own = {key.removeprefix(f"{name} "): values for key, values in arrays.items()}
        tables[name] = decode_frame(header[name], own)
    return Estimates(
        header["headline"], notes=header["notes"], _checked=header["checked"], **tables
    )
