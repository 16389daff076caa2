"""What a fit, or the data alone, say about each row: in the sample and in each bootstrap draw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxprod.analysis.sources.batches import Batch
from jaxprod.analysis.sources.replayed import Replayed
from jaxprod.data.panels.grouping import Cells
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.data.panels.presence import Presence
from jaxprod.data.samples.padding import rung
from jaxprod.data.samples.selection import select
from jaxprod.data.samples.survey import Survey
from jaxprod.engine.model import Quantity
from jaxprod.engine.solving import sharing_programs
from jaxprod.errors import BootstrapWarning, OptionError, warn_caller
from jaxprod.numerics.status import Status
from jaxprod.replicate.weights import Scheme, choose_scheme
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.fitted import Rows
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.supplies import Supply, placed, supplies_of

Fitted: TypeAlias = Fit | Bootstrap | GroupedFit | GroupedBootstrap

# Draws are gone through together, up to so many of them or of their rows.
_LARGEST_BATCH, _BATCH_ROWS = 128, 2**23


class Ahead(NamedTuple):
    """A row's quantity under the window that its group takes so many periods later."""

    quantity: Quantity
    periods: int


Wanted: TypeAlias = Quantity | Ahead


class FitValues:
    """Of a fit or its bootstrap, grouped or not. Arrays are in the panel's sorted order."""

    def __init__(self, given: Fitted, rows: Rows = "all") -> None:
        self._boot = given if isinstance(given, Bootstrap | GroupedBootstrap) else None
        self._fit = fit = fit_of(given)
        if fit is None:
            raise OptionError(
                "These draws have lost their fit. Call fit.bootstrap again; with the same store, "
                "finished draws are not repeated."
            )
        self.panel: Panel = fit.panel
        self.cells: Cells | None = fit._cells if isinstance(fit, GroupedFit) else None
        self.survey: Survey = fit._selection.survey if self.cells is None else fit._survey
        self.draw_count = 0 if self._boot is None else len(self._boot._numbers)
        self._everywhere = rows == "all"
        # Caching the methods would make a cycle, which keeps a large panel's arrays after use.
        self._supplied, self._known = dict[int, list[Supply]](), dict[Wanted, Floats]()
        if any(each.inside < len(each.places) for each in self._supplies(0)):
            try:
                self.values("productivity")
            except OptionError:  # it needs more of a row than its output and inputs
                self._everywhere = False
                self._supplied.clear()
        model = fit.model if self.cells is None else fit._outcomes.lead
        self.doubts: list[str] = fit.doubts
        self.inputs = list(model.input_names())
        self.variables = {name: model._variable_of(name) for name in self.inputs}
        # Inputs go by their own names, where those are not their variables'.
        names = {variable: name for name, variable in self.variables.items()}
        self.roles = model.roles()
        self.input_roles = {
            role: [names[each] for each in own if each in names] for role, own in self.roles.items()
        }

    @cached_property
    def presence(self) -> Presence:
        """When each firm exists."""
        return Presence(self.panel, self.roles)

    def presented(self, point: "pd.Series[float]", draws: Floats, many: bool) -> Bootstrap:
        """The bootstrap of a statistic. With `many` groups, each figure uses the draws it has."""
        boot = self._boot
        assert boot is not None
        if isinstance(boot, GroupedBootstrap):
            result = Bootstrap._of_figures(
                point, pd.DataFrame(draws, boot._numbers), boot._description
            )
            boot._hand_down(result)
            if failed := result._failed_in_cells:
                message = (
                    f"{failed:,} of the cells' {len(draws) * len(boot._boots):,} draws failed. In "
                    "those a cell takes its elasticities from another of its draws."
                )
                result._cautions += (message,)
                warn_caller(message, BootstrapWarning)
            return result
        draws[~np.isfinite(draws)] = np.nan
        # What the fit itself leaves undefined is no fault of a draw.
        lacking = np.isnan(draws[:, np.isfinite(point)])
        undefined = boot._usable & lacking.any(axis=1) & (lacking.all(axis=1) | (not many))
        draws[undefined] = np.nan
        status = np.where(undefined, np.int8(Status.NOT_FINITE), boot._status)
        unknown = np.full((1, len(point)), np.nan)
        table = pd.DataFrame(draws, boot._numbers)
        result = Bootstrap(point, table, status, unknown, boot._description)
        result._slid = boot.slid.to_numpy() & ~undefined
        result._cautions, result._doubts = boot._cautions, boot._doubts
        result._units, result._reflected = boot._units, boot._reflected
        return result

    def _supplies(self, ahead: int) -> list[Supply]:
        if ahead not in self._supplied:
            self._supplied[ahead] = (
                [Supply.whole(self._fit, self._everywhere)]
                if isinstance(self._fit, Fit)
                else supplies_of(self._fit._outcomes, self._everywhere, ahead)
            )
        return self._supplied[ahead]

    def values(self, wanted: Wanted) -> Floats:
        """A quantity for each row under the fit itself, NaN where the fit has none."""
        if wanted not in self._known:
            quantity, ahead = wanted if isinstance(wanted, Ahead) else (wanted, 0)
            with sharing_programs():
                self._known[wanted] = placed(self._supplies(ahead), quantity, self.panel)
        return self._known[wanted]

    def drawn_units(self) -> tuple[Indices, Indices]:
        """The firms that the bootstrap draws, and the unit of each."""
        assert self._boot is not None
        assert self._boot._origin is not None
        drawer = self._boot._origin[1]
        firms = drawer.selection.firms if isinstance(self._boot, Bootstrap) else drawer.firms
        return firms, drawer.scheme.cluster

    def draws(
        self, quantities: Sequence[Wanted], rows: Indices, at_once: int | None = None
    ) -> Iterator[Batch]:
        """The usable ones, on those rows."""
        boot = self._boot
        assert boot is not None
        every = np.arange(len(boot._numbers))
        usable = every[boot._usable] if isinstance(boot, Bootstrap) else every
        if not len(usable):
            return
        most = min(max(_BATCH_ROWS // len(self.panel._rows), 1), at_once or _LARGEST_BATCH)
        size = 2 ** (most.bit_length() - 1)
        wanted = [each if isinstance(each, Ahead) else Ahead(each, 0) for each in quantities]
        supplies = {each.periods: self._supplies(each.periods) for each in wanted}
        replayed = Replayed(boot, self.panel, supplies, wanted, rows, size)
        for first in range(0, len(usable), size):
            yield replayed.batch(usable[first : first + size])


class DataValues:
    """Without a fit: the firms are drawn, and any elasticities follow from the rows' weights."""

    def __init__(
        self,
        panel: Panel,
        survey: Survey,
        rows: Flags,
        cells: Cells | None = None,
        inputs: Sequence[str] = (),
        elasticities: Callable[[Floats], Floats] | None = None,
        amounts: Sequence[str] = (),
    ) -> None:
        """A firm exists where any of the `amounts` is positive."""
        self.panel = panel
        self.survey = survey
        self.cells = cells
        self.inputs = list(inputs)
        self.variables = dict(zip(inputs, inputs, strict=True))
        self.roles: Mapping[str, tuple[str, ...]] = {}
        self.input_roles: Mapping[str, list[str]] = {}
        self.presence = Presence(panel, {"size": [f"log({name})" for name in amounts]})
        self.draw_count = 0
        self.doubts = list[str]()
        self._elasticities = elasticities
        self._scheme = list[Scheme]()
        self._sampled = np.nan_to_num(survey.row_weights(panel)) * rows
        self._selection = select(panel, {}, among=self._sampled > 0)

    def draw(self, draws: int | None, seed: int | None, weights: Any, cluster: str | None) -> None:
        """Take the arguments of `Fit.bootstrap`."""
        self._scheme = [choose_scheme(self._selection, weights, draws, seed, cluster, None)]
        self.draw_count = self._scheme[0].draws

    def values(self, wanted: Wanted, weights: Floats | float = 1.0) -> Floats:
        """The elasticities of each row under those weights, NaN outside the rows that are used."""
        if wanted != "elasticities" or self._elasticities is None:
            raise OptionError("This needs a production function. Give a fit or its bootstrap.")
        return self._elasticities(self._sampled * weights)

    def drawn_units(self) -> tuple[Indices, Indices]:
        """The firms that are drawn, and the unit of each."""
        return self._selection.firms, self._scheme[0].cluster

    def draws(
        self, quantities: Sequence[Wanted], rows: Indices, at_once: int | None = None
    ) -> Iterator[Batch]:
        """All of them, on those rows."""
        (scheme,) = self._scheme
        firms, firm = self._selection.firms, self.panel._firm
        size = min(max(_BATCH_ROWS // len(firm), 1), at_once or _LARGEST_BATCH)

        def one(of_firms: Floats, draw: int) -> tuple[Floats, list[Floats]]:
            weights = of_firms[draw][firm]
            return weights[rows], [self.values(each, weights)[rows] for each in quantities]

        for first in range(0, scheme.draws, size):
            places = np.arange(first, min(first + size, scheme.draws))
            drawn = scheme.weights(np.resize(places, size), rung(len(firms), 1024))
            of_firms = np.zeros((size, len(self.panel.firms)))
            of_firms[:, firms] = np.asarray(drawn)[:, : len(firms)]
            yield Batch(places, len(rows), partial(one, of_firms))

    def presented(self, point: "pd.Series[float]", draws: Floats, many: bool) -> Bootstrap:
        """The bootstrap of a statistic."""
        (scheme,) = self._scheme
        result = Bootstrap._of_figures(point, pd.DataFrame(draws), scheme.description)
        result._cautions = (scheme.caution,) if scheme.caution else ()
        result._units = len(np.unique(scheme.cluster))
        return result


def fit_of(result: Fitted) -> Any:
    """The fit itself, or that behind a bootstrap; None for draws that have lost it."""
    return result if isinstance(result, Fit | GroupedFit) else result._origin and result._origin[0]
