"""A number for each row, such as a markup, and its means and percentiles by group and period."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprod.analysis.sources.releasing import Behind
from jaxprod.analysis.sources.source import Source
from jaxprod.analysis.sources.trimming import Tails, Treated
from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.data.panels.row_groups import Table
from jaxprod.engine.model import Quantity
from jaxprod.errors import DataWarning, IdentificationWarning, OptionError, suggestion, warn_caller
from jaxprod.numerics.arrays import namespace, totals

# A figure for each line, from the rows' values and the quantities that they came from.
Measure = Callable[[Table, Floats, Sequence[Floats]], Floats]

# A typical wedge beyond this factor from 1 comes from amounts in different units.
_FARTHEST = 10
_PERCENTILE = re.compile(r"p([0-9]{1,2}(?:\.[0-9]+)?)")


@dataclass(frozen=True)
class Wedge:
    """`on(rows)` gives it for some of the panel's sorted rows, as a function of the quantities."""

    name: str
    source: Source
    quantities: Sequence[Quantity]
    on: Callable[[Flags | slice], Callable[..., Floats]]
    amounts: Mapping[str, Floats]  # the other variables that it needs, by name

    def everywhere(self) -> Floats:
        """Each row's wedge under the fit itself, NaN where it is undefined."""
        return self.on(slice(None))(*(self.source.values(each) for each in self.quantities))

    def rows(self, further: Mapping[str, Floats] | None = None) -> Flags:
        """Those that have it. It warns of the others that the fit covers."""
        self.warn_if_absurd(self.everywhere())
        defined = self.source.values("elasticities")[:, 0]
        return self.source.rows_with(defined, {**self.amounts, **(further or {})})

    def by_row(self, trim: float | None, winsorize: float | None) -> Any:
        """A Series, or for a bootstrap a `Bootstrap` of the rows that have it."""
        source = self.source
        values = self.everywhere()
        values[~source.weighed] = np.nan
        self.warn_if_absurd(values)
        rows = ~np.isnan(values)
        tails = Tails(source, rows, trim, winsorize)
        _, values[rows], affected = tails(source.weights(rows), values[rows])
        values[np.flatnonzero(rows)[affected & tails.trims]] = np.nan
        if not source.has_draws:
            return tails.counted(source.marked(source.panel._series(values, self.name)), affected)

        shown, at = ~np.isnan(values[rows]), self.on(rows)

        def statistic(weights: Floats, *quantities: Floats) -> Floats:
            drawn = at(*quantities)
            return (drawn if tails.trims else tails(weights, drawn).values)[shown]

        index = source.panel.frame.index[source.panel._rows[rows][shown]]
        return tails.counted(source.summarise(self.quantities, rows, statistic, index), affected)

    def aggregate(
        self,
        rows: Flags,
        wanted: str | Sequence[str],
        weighted: Mapping[str, Floats],
        own: Mapping[str, Measure],
        sizes: Floats,
        tails: Tails,
    ) -> Any:
        """The `wanted` measures: means, `weighted` or not; its `own`; or percentiles by `sizes`."""
        names = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))
        means = {"mean": np.ones(len(sizes)), **weighted}
        known: dict[str, Measure] = {
            "mean": lambda table, values, _: table.mean(values),
            **{name: _weighted_by(each) for name, each in weighted.items()},
            **own,
        }
        levels = {
            n: float(found[1]) / 100 for n in names if (found := _PERCENTILE.fullmatch(str(n)))
        }
        unknown = [n for n in names if n not in (*known, "median") and not levels.get(n)]
        if unknown or not names:
            name = unknown[0] if unknown else ""
            advice = suggestion(name, [*means, "median", *own, "p90"])
            raise OptionError(f"There is no measure {name!r}. {advice}")
        source, at = self.source, self.on(rows)
        periods, table_of = source.tables(rows)

        def statistic(weights: Floats, *quantities: Floats) -> Floats:
            weights, values, affected = tails(weights, at(*quantities))
            table = table_of(weights)
            found = {
                name: known[name](table, values, quantities) for name in names if name in known
            }
            if levels or "median" in names:
                ranked = table.ranked(values)
            if "median" in names:
                found["median"] = table.quantiles(ranked, [0.5])[0]
            if levels:
                found |= zip(
                    levels, table.percentiles(ranked, sizes, [*levels.values()]), strict=True
                )
            figures = [found[name] for name in names]
            if tails.share:
                cells = table.cells
                figures.append(table.with_totals(totals(cells.number, 1.0 * affected, cells.count)))
            return namespace(weights).stack(figures, axis=-1)

        columns = [*names, *(["affected"] if tails.share else [])]
        _, values, affected = self.treated(rows, tails)
        lines = [*periods, "all"]
        used = [each for name, each in means.items() if name in names]
        behind = Behind(
            f"aggregate {self.name}s",
            sizes,
            affected,
            tails.trims,
            subject=self.name,
            shares=[np.abs(each * values) for each in used],
            quantiles=["median", *levels],
        )
        result = source.tabulate(self.quantities, rows, statistic, lines, columns, behind)
        return tails.counted(result, affected)

    def treated(self, rows: Flags, tails: Tails) -> Treated:
        """Those `rows` under the fit itself, trimmed or winsorized."""
        return tails(self.source.weights(rows), self.everywhere()[rows])

    def warn_if_absurd(self, values: Floats) -> None:
        """Of wedges that are not positive, or that no market has."""
        if (odd := values <= 0).any():
            message = (
                f"{odd.sum():,} of {np.sum(~np.isnan(values)):,} {self.name}s are not positive, as "
                f"an elasticity is not: {self.source.panel._places(odd)}. No firm that minimises "
                "cost has one. Check the fit, or use a Cobb-Douglas."
            )
            warn_caller(message, IdentificationWarning)
        if not (values > 0).any():
            return
        if not 1 / _FARTHEST < (median := np.median(values[values > 0])) < _FARTHEST:
            message = (
                f"The median {self.name} is {median:.3g}, which no market has. Check that "
                f"{' and '.join(map(repr, self.amounts))} are levels in the same units."
            )
            warn_caller(message, DataWarning)


def _weighted_by(sizes: Floats) -> Measure:
    """The mean, with rows also weighed by their sizes."""
    return lambda table, values, _: table.by(sizes).mean(values)
