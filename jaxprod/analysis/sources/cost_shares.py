"""Elasticities as shares of total cost, with no production function to estimate."""

import copy
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxprod.analysis.sources.row_values import DataValues
from jaxprod.data.checks.amounts import amount
from jaxprod.data.panels.grouping import Cells, Grouping, column_names
from jaxprod.data.panels.panel import Floats, Indices, Panel, require_panel
from jaxprod.data.panels.row_groups import Groups
from jaxprod.data.samples.survey import Survey, as_counts
from jaxprod.errors import DataError, DataWarning, OptionError, warn_caller
from jaxprod.options import check_choice, check_integer, check_number


class CostShares:
    """Each input's share of cost in each industry and period. It stands in for a fit in markups.

    A share is an elasticity if firms minimise cost in every input, on average, at given prices.

    Args:
        panel: The data.
        costs: For every input, its name and what it costs, in levels.
        by: A column or several, such as the industry.
        returns_to_scale: The sum of the elasticities.
        average: The share of the "total" cost, or the "median" of the firms' shares.
        bins: Raval's remedy: shares within so many quantiles of the first cost over the second.
        sampling_weights: A variable.
    """

    def __init__(
        self,
        panel: Panel,
        costs: Mapping[str, str],
        *,
        by: str | Sequence[str] | None = None,
        returns_to_scale: float = 1.0,
        average: Literal["total", "median"] = "total",
        bins: int = 1,
        sampling_weights: str | None = None,
    ) -> None:
        require_panel(panel, "CostShares")
        check_choice("average", average, ("total", "median"))
        if not isinstance(costs, Mapping) or len(costs) < 2:
            raise OptionError(
                'costs names two inputs or more, as {"l": "wages", "m": "materials"}.'
            )
        self._scale = check_number("returns_to_scale", returns_to_scale, 0)
        self._median = average == "median"
        self._bins = check_integer("bins", bins, 1, 100)
        # Each period of each group is a cell, as with windows of one period.
        cells = Cells(panel, Grouping(column_names("by", by), window=1))
        survey = Survey(None, sampling_weights)
        cell = cells.serving()
        amounts = np.array([amount(panel, "cost", name) for name in costs.values()])
        self._rows = (
            np.isfinite(amounts.sum(axis=0)) & (cell >= 0) & (survey.row_weights(panel) > 0)
        )
        if not self._rows.any():
            raise DataError("No row has all the costs. Check them.")
        if (lacking := ~self._rows).any():
            message = f"{lacking.sum():,} rows lack a cost, group or weight, and so have no shares"
            warn_caller(f"{message}: {panel._places(lacking)}.", DataWarning)
        self._amounts, self._cell = amounts[:, self._rows], cell[self._rows]
        self._ratio = self._amounts[0] / self._amounts[1]
        self._cells = len(cells.members)
        self._values = DataValues(
            panel, survey, self._rows, cells, list(costs), self._shares, [*costs.values()]
        )

    def __repr__(self) -> str:
        draws = f", {self._values.draw_count:,} draws" if self._values.draw_count else ""
        return f"<CostShares of {', '.join(self._values.inputs)} in {self._cells:,} cells{draws}>"

    def elasticities(self) -> pd.DataFrame:
        """A column an input, indexed like the panel's rows."""
        values = self._values.values("elasticities")
        panel = self._values.panel
        return pd.concat(map(panel._series, values.T, self._values.inputs), axis=1)

    def bootstrap(
        self,
        draws: int | None = None,
        *,
        seed: int | None = None,
        weights: ArrayLike = "resample",
        cluster: str | None = None,
    ) -> "CostShares":
        """The same, with draws as in `Fit.bootstrap`. Each takes the shares and any bins anew."""
        other = copy.copy(self)
        other._values = copy.copy(self._values)
        other._values.draw(draws, seed, weights, cluster)
        return other

    def _shares(self, weights: Floats) -> Floats:
        """Rows x inputs. A cell that has no weight in a draw has shares of 0."""
        weights = as_counts(weights[self._rows])
        groups = Groups(self._binned(weights), self._cells * self._bins, weights)
        total = self._amounts.sum(axis=0)
        shares = np.full((len(self._rows), len(self._amounts)), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            for column, own in enumerate(self._amounts / total):
                found = (
                    groups.quantiles(own, [0.5])[0] if self._median else groups.by(total).mean(own)
                )
                shares[self._rows, column] = self._scale * np.nan_to_num(found)[groups.number]
        return shares

    def _binned(self, weights: Floats) -> Indices:
        levels = (np.arange(1, self._bins) / self._bins).tolist()
        if not levels:
            return self._cell
        edges = Groups(self._cell, self._cells, weights).quantiles(self._ratio, levels)
        return self._cell * self._bins + sum(self._ratio > each[self._cell] for each in edges)
