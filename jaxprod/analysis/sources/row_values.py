"""What a fit, or the data alone, say about each row: in the sample and in each bootstrap draw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxprod.data.panels.grouping import Cells
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.data.panels.presence import Presence
from jaxprod.data.samples.padding import rung
from jaxprod.data.samples.selection import select
from jaxprod.data.samples.survey import Survey
from jaxprod.engine.programs import Quantity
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
        self._supplies, self.values = cache(self._supplies_for), cache(self._values)
        if any(each.inside < len(each.places) for each in self._supplies(0)):
            try:
                self.values("productivity")
            except OptionError:  # it needs more of a row than its output and inputs
                self._everywhere = False
                self._supplies.cache_clear()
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

    def _supplies_for(self, ahead: int) -> list[Supply]:
        if isinstance(self._fit, Fit):
            return [Supply.whole(self._fit, self._everywhere)]
        return supplies_of(self._fit._outcomes, self._everywhere, ahead)

    def _values(self, wanted: Wanted) -> Floats:
        """A quantity for each row under the fit itself, NaN where the fit has none."""
        quantity, ahead = wanted if isinstance(wanted, Ahead) else (wanted, 0)
        with sharing_programs():
            return placed(self._supplies(ahead), quantity, self.panel)

    def drawn_units(self) -> tuple[Indices, Indices]:
        """The firms that the bootstrap draws, and the unit of each."""
        assert self._boot is not None
        assert self._boot._origin is not None
        drawer = self._boot._origin[1]
        firms = drawer.selection.firms if isinstance(self._boot, Bootstrap) else drawer.firms
        return firms, drawer.scheme.cluster

    def draws(
        self, quantities: Sequence[Wanted], at_once: int = _LARGEST_BATCH
    ) -> Iterator[tuple[int, Floats, list[Floats]]]:
        """Each usable draw's place, every row's weight in it, and the quantities.

        A cell whose draw failed takes another's quantities. Its estimate would add no variance.
        """
        boot = self._boot
        rows = len(self.panel._rows)
        assert boot is not None
        usable = (
            np.flatnonzero(boot._usable)
            if isinstance(boot, Bootstrap)
            else np.arange(len(boot._numbers))
        )
        size = min(2 ** max((_BATCH_ROWS // rows).bit_length() - 1, 0), at_once)
        wanted = [each if isinstance(each, Ahead) else Ahead(each, 0) for each in quantities]
        for first in range(0, len(usable), size):
            places = np.resize(usable[first : first + size], size)
            weights = self._weights_of_others(places, wanted)
            arrays = [np.repeat(self.values(each)[None], size, axis=0) for each in quantities]
            for ahead in {each.periods for each in wanted}:
                own = [
                    (w.quantity, a)
                    for w, a in zip(wanted, arrays, strict=True)
                    if w.periods == ahead
                ]
                for supply in self._supplies(ahead):
                    self._fill(supply, places, weights, own)
            for draw, place in enumerate(usable[first : first + size].tolist()):
                yield place, weights[draw], [each[draw] for each in arrays]

    def _weights_of_others(self, places: Indices, wanted: Sequence[Ahead]) -> Floats:
        """Draws x rows. Each fit then writes those of its own sample."""
        boot = self._boot
        supplies = [e for w in wanted for e in self._supplies(w.periods)]
        assert boot is not None
        assert boot._origin is not None
        if all(each.inside == len(each.places) for each in supplies):
            return np.zeros((len(places), len(self.panel._rows)))
        if all(each.fit._selection.sample.one_series for each in supplies):  # periods are drawn
            return np.ones((len(places), len(self.panel._rows)))
        numbers = boot._numbers.to_numpy()[places]
        return boot._origin[1].scheme.for_panel(numbers)[:, self.panel._firm]

    def _fill(
        self,
        supply: Supply,
        places: Indices,
        weights: Floats,
        arrays: list[tuple[Quantity, Floats]],
    ) -> None:
        """Write the rows that one fit serves into draws x rows arrays."""
        whole = self._boot
        assert whole is not None
        boot = whole if isinstance(whole, Bootstrap) else whole._boots[supply.number]
        assert boot._origin is not None
        replay = boot._origin[1]
        numbers = boot._numbers.to_numpy()
        inside = supply.inside
        by_firm = replay.firm_weights(numbers[places])
        firm = np.asarray(supply.joined.sample.firm)[supply.positions[:inside]]
        weights[:, supply.places[:inside]] = by_firm[:, firm]
        if not boot._usable.any():
            return
        if not (usable := boot._usable[places]).all():
            others = np.flatnonzero(boot._usable)
            places = np.where(usable, places, others[places % len(others)])
            by_firm = replay.firm_weights(numbers[places])
        solutions = replay.solutions(numbers, boot._values)[places]
        for quantity, values in arrays:
            drawn = replay.by_row(quantity, supply.joined.sample, by_firm, solutions)
            values[:, supply.places] = supply.taken(quantity, drawn)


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
        self, quantities: Sequence[Wanted], at_once: int = 1
    ) -> Iterator[tuple[int, Floats, list[Floats]]]:
        """Each draw's place, every row's weight in it, and the quantities."""
        (scheme,) = self._scheme
        firms = self._selection.firms
        of_firm = np.zeros(len(self.panel.firms))
        for draw in range(scheme.draws):
            drawn = scheme.weights(np.array([draw]), rung(len(firms), 1024))
            of_firm[firms] = np.asarray(drawn)[0, : len(firms)]
            weights = of_firm[self.panel._firm]
            yield draw, weights, [self.values(each, weights) for each in quantities]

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
