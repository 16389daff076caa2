"""Which fit gives each of a panel's rows its productivity and elasticities."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxprod.data.panels.grouping import places_of
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.engine.model import Quantity
from jaxprod.engine.prediction import Joined, shifted, technology_of
from jaxprod.replicate.threads import side_by_side
from jaxprod.results.fit import Fit
from jaxprod.results.outcomes import Outcomes


class Supply(NamedTuple):
    """The rows that one fit serves: first those of its own sample, then any that joined it."""

    number: int  # of the fit, among a grouped result's outcomes
    fit: Fit
    joined: Joined
    positions: Indices  # in the joined sample
    places: Indices  # in the whole panel's sorted order
    unknown: Flags | bool = False  # of a level that the fit never saw
    order: Sequence[int] | slice = slice(
        None
    )  # of its inputs, to be that of a ladder's first model

    @staticmethod
    def whole(fit: Fit, everywhere: bool = False) -> "Supply":
        """A fit's own sample; or `everywhere` that a row has its output and inputs."""
        positions, places = own_rows(fit)
        own = Supply(0, fit, Joined.alone(fit._selection.sample), positions, places)
        others = np.full(len(fit.panel._rows), everywhere)
        others[places] = False
        return own.with_rows(
            fit.panel, np.flatnonzero(others), lambda name: fit.panel._evaluate(name).values
        )

    def with_rows(
        self, panel: Panel, places: Indices, evaluate: Callable[[str], Floats]
    ) -> "Supply":
        """A fit's own rows, and those of some others that have the technology's variables."""
        if not len(places):
            return self
        given, complete = technology_of(self.fit.model, lambda name: evaluate(name)[places])
        if not complete.any():
            return self
        joined = Joined.build(self.fit.model, self.joined.sample, given)
        unknown = self.fit._of_new_levels(panel, places[complete])
        return self._replace(
            unknown=np.append(np.zeros(len(self.places), bool), unknown),
            joined=joined,
            positions=np.append(self.positions, joined.added),
            places=np.append(self.places, places[complete]),
        )

    @property
    def inside(self) -> int:
        """How many of them are the fit's own."""
        return int(np.sum(self.positions < len(self.fit._selection.rows)))

    def values(self, quantity: Quantity) -> Floats:
        """A quantity for each of the rows, under the fit itself."""
        solution = np.asarray(self.fit._inference.estimate.solution)
        return self.taken(quantity, self.joined.values(self.fit.model, quantity, solution)[None])[0]

    def taken(self, quantity: Quantity, values: Floats) -> Floats:
        """From draws x the joined sample's rows. Only the fit's own have a first-stage residual."""
        values = shifted(self.fit.model, quantity, self.joined.sample, values, self.fit._shift)
        count = len(self.positions)
        is_run = count and (np.diff(self.positions) == 1).all()
        # Many draws are large, so they are copied only where that is needed.
        values = values[:, self.positions[0] :][:, :count] if is_run else values[:, self.positions]
        if quantity == "elasticities":
            return values[..., self.order]
        lacking = np.arange(count) >= self.inside if quantity == "anticipated" else self.unknown
        return np.where(lacking, np.nan, values) if np.any(lacking) else values


def own_rows(fit: Fit) -> tuple[Indices, Indices]:
    """The usable rows: their positions in the sample, and their places in the sorted panel."""
    selection = fit._selection
    place = np.zeros(len(fit.panel), np.intp)
    place[fit.panel._rows] = np.arange(len(fit.panel._rows))
    positions = np.flatnonzero(selection.sample.mask)
    return positions, place[selection.rows[positions]]


def supplies_of(outcomes: Outcomes, everywhere: bool = False, ahead: int = 0) -> list[Supply]:
    """A row outside its supplier's sample is served only if it is outside that cell, as under a
    fallback, or with `everywhere`. For `ahead`, see `Cells.serving`."""
    panel = outcomes.cells.panel
    serving = outcomes.cells.serving(ahead)
    supplier = np.where(serving >= 0, outcomes.supplier[serving], -1)
    evaluate = cache(lambda name: panel._evaluate(name).values)
    supplies, inputs = [], outcomes.lead.input_names()
    for number, served in enumerate(places_of(supplier)):
        if not len(served):
            continue
        fit = outcomes.fit(number)
        cell = outcomes.each[number].cell
        positions, places = own_rows(fit)
        wanted = np.isin(cell.places[places], served)
        positions = positions[wanted]
        places = cell.places[places[wanted]]
        others = np.setdiff1d(served, places if everywhere else cell.places)
        own = Supply(number, fit, Joined.alone(fit._selection.sample), positions, places)
        if fit.model.input_names() != inputs:
            own = own._replace(order=[list(fit.model.input_names()).index(n) for n in inputs])
        supplies.append(own.with_rows(panel, others, evaluate))
    return supplies


def placed(supplies: Sequence[Supply], quantity: Quantity, panel: Panel) -> Floats:
    """In the panel's sorted order, and NaN where no fit serves."""
    pieces = side_by_side(lambda each: each.values(quantity), supplies, len(panel._rows))
    values = np.full((len(panel._rows), *pieces[0].shape[1:]), np.nan)
    for supply, piece in zip(supplies, pieces, strict=True):
        values[supply.places] = piece
    return values
