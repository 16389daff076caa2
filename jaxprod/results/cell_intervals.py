"""The default intervals of cells that are weakly identified, or that moved down a ladder."""

import numpy as np
import pandas as pd

from jaxprod.data.panels.grouping import places_of, without_last_level
from jaxprod.data.panels.panel import Floats
from jaxprod.engine.solving import sharing_programs
from jaxprod.numerics.screens import PLAUSIBLE
from jaxprod.results.cell_tables import CellIndex
from jaxprod.results.fit import Fit
from jaxprod.results.outcomes import Outcomes
from jaxprod.results.weak import can_invert, widened, with_ends
from jaxprod.sealing import rules


def allowing_for_doubt(
    table: pd.DataFrame, outcomes: Outcomes, index: CellIndex, level: float, is_drawn: bool
) -> pd.DataFrame:
    """A tidy table with a line for each cell and parameter, as each cell's own fit would have it.

    A cell that passed over a model also keeps the elasticities which that model accepts. Its
    interval then covers if any of the models that it tried is right.
    """
    cell = index.keys.get_indexer(without_last_level(table.index))
    names = table.index.get_level_values(-1)
    replaced = np.zeros(len(table), bool)
    own, others = np.full((2, len(table), 2), np.nan)
    with sharing_programs():
        for number, lines in enumerate(places_of(cell)):
            if (supplier := outcomes.supplier[number]) < 0:
                continue
            fit = outcomes.fit(supplier)
            if fit._is_plainly_weak if is_drawn else fit._is_weak:
                places = pd.Index(fit._names).get_indexer(names[lines])
                replaced[lines], own[lines] = (each[places] for each in fit._robust_ends(level))
            if (passed := outcomes.passed_over(number)) and rules() is not None:
                replaced[lines] = True  # the mode checks no robust set
            elif passed:
                ends = np.array([_accepted_by(each, level, names[lines]) for each in passed])
                others[lines, 0], others[lines, 1] = (
                    np.fmin.reduce(ends[..., 0]),
                    np.fmax.reduce(ends[..., 1]),
                )
    return widened(widened(table, own) if is_drawn else with_ends(table, replaced, own), others)


def _accepted_by(fit: Fit, level: float, names: "pd.Index[str]") -> Floats:
    """Names x ends, for the elasticities among them; NaN unless some plausible value is."""
    ends = fit.conf_int(level, "wald")
    if can_invert(fit.model) and fit._found is not None:
        replaced, robust = fit._robust_ends(level)
        ends.loc[replaced] = robust[replaced]
    ends = ends[(ends["upper"] >= PLAUSIBLE[0]) & (ends["lower"] <= PLAUSIBLE[1])].clip(*PLAUSIBLE)
    return ends[ends.index.isin(fit.model._elasticity_names)].reindex(names).to_numpy()
