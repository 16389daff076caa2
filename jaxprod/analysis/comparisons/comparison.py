"""Several estimators' results on the same data."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxprod.analysis.comparisons.calibrated_study import CalibratedStudy
from jaxprod.analysis.conclusions.robustness import Estimated, robustness
from jaxprod.analysis.regressions.regress import regress_productivity
from jaxprod.analysis.regressions.slopes import losses_of, with_losses
from jaxprod.data.panels.grouping import Grouping, label
from jaxprod.data.panels.panel import Flags, Panel
from jaxprod.engine.drawing import Placement
from jaxprod.engine.model import Model
from jaxprod.errors import ConvergenceError, DoubtWarning, OptionError, held_warnings, suggestion
from jaxprod.estimators.base import Estimator
from jaxprod.options import check_choice
from jaxprod.results import html, text
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.figures import Figure
from jaxprod.results.fit import Fit
from jaxprod.results.fitted import Drawing
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.release import released_parameters
from jaxprod.sealing import rules


class PanelResults(NamedTuple):
    """The fits, bootstraps and failures of one panel, each under its estimator's name."""

    rows: Flags  # of the whole panel
    fits: dict[str, Fit]
    boots: dict[str, Bootstrap]
    failures: dict[str, str]
    simulation: CalibratedStudy | str | None = None  # or why it failed


class Request(NamedTuple):
    """What `compare` was asked, for figures that use every group at once."""

    estimators: Mapping[str, Estimator]
    grouping: Grouping
    draws: int
    seed: int


class Comparison:
    """The result of `compare`. With groups or windows, each key and each table begins with one.

    Attributes:
        panel: The data.
    """

    def __init__(
        self,
        panel: Panel,
        groups: dict[Hashable, PanelResults],
        by: str | None,
        resample: str,
        request: Request,
    ) -> None:
        self.panel = panel
        self._all_groups = groups
        self._by = by
        self._resample = resample
        self._request = request
        self._wholes: dict[str, Estimated] = {}

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.fits)} fits, {len(self.failures)} failures>"

    @property
    def fits(self) -> dict[Any, Fit]:
        """The fits of the estimators that succeeded."""
        return self._keyed("fits")

    @property
    def boots(self) -> dict[Any, Bootstrap]:
        """The bootstrap of each fit."""
        return self._keyed("boots")

    @property
    def failures(self) -> dict[Any, str]:
        """Why a fit or its bootstrap is missing."""
        return self._keyed("failures")

    @property
    def simulation(self) -> CalibratedStudy:
        """With `simulate`, how each estimator fares on panels like this one."""
        if self._by:
            raise OptionError("Each group has its own, as in comparison.groups[key].simulation.")
        (own,) = self._groups.values()
        if own.simulation is None:
            raise OptionError("There is no simulation. Compare again with simulate=200, say.")
        if isinstance(own.simulation, str):
            raise ConvergenceError(f"The simulation failed. {own.simulation}")
        return own.simulation

    @property
    def groups(self) -> "dict[Hashable, Comparison]":
        """The comparison within each group or window; empty if there are none."""
        return {
            key: Comparison(
                next((f.panel for f in own.fits.values()), self.panel),
                {None: own},
                None,
                self._resample,
                self._request,
            )
            for key, own in self._groups.items()
            if self._by
        }

    @property
    def notes(self) -> list[str]:
        """The failures, and what a reader should know of each result."""
        notes = [f"{label(key)} failed. {why}" for key, why in self.failures.items()]
        boots = self.boots
        for key, fit in self.fits.items():
            drawn = boots[key].notes[1 + bool(fit.doubts) :] if key in boots else []
            notes += [f"{label(key)}: {note}" for note in (*fit.notes, *drawn)]
        for group, simulation in self._simulations.items():
            if isinstance(simulation, str):
                where = f" for {label(group)}" if self._by else ""
                notes.append(f"The simulation{where} failed. {simulation}")
        return notes

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each estimator and parameter, with the bootstrap's errors if there is one.

        If some estimate is doubtful, a column `doubts` says why.
        """

        def table(own: PanelResults) -> dict[Any, pd.DataFrame]:
            tables = {
                name: own.boots[name].tidy(level, self._method)
                if name in own.boots
                else fit.tidy(level)
                for name, fit in own.fits.items()
            }
            return self._marked(tables, own)

        return self._stacked(table, ["estimator", "parameter"])

    def differences(self, reference: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Test whether two estimators differ in each shared elasticity, and in their sum.

        The rows are every pair, or each estimator less `reference`.
        """
        names = list(dict.fromkeys(name for own in self._groups.values() for name in own.boots))
        if not names:
            raise OptionError("Tests of differences need a bootstrap. Compare again with draws.")
        if reference is not None and reference not in names:
            raise OptionError(f"{reference!r} has no draws here. {suggestion(reference, names)}")

        def table(own: PanelResults) -> dict[Any, pd.DataFrame]:
            pairs = [(later, earlier) for earlier, later in combinations(own.boots, 2)]
            if reference is not None:
                pairs = [
                    (n, reference) for n in own.boots if n != reference and reference in own.boots
                ]
            return {f"{a} - {b}": self._difference(own, a, b, level) for a, b in pairs}

        return self._stacked(table, ["difference", "parameter"])

    def productivity(self) -> pd.DataFrame:
        """Log productivity, indexed like the rows, with a column for each fit that defines it."""
        columns = {}
        for group, own in self._groups.items():
            for name in (name for name, fit in own.fits.items() if has_productivity(fit)):
                values = np.full(len(self.panel), np.nan)
                values[own.rows if self._by else ...] = own.fits[name].productivity()
                columns[(group, name) if self._by else name] = values
        return pd.DataFrame(columns, self.panel.frame.index)

    def correlations(self, within: Literal["firm", "time", "both"] | None = None) -> pd.DataFrame:
        """Of log productivity; or of what is left once firms' or periods' means are taken out."""
        check_choice("within", within, (None, "firm", "time", "both"))

        def correlated(own: Comparison) -> pd.DataFrame:
            panel = own.panel
            values = own.productivity().iloc[panel._rows].reset_index(drop=True)
            for name, codes in (("firm", panel._firm), ("time", panel._period)):
                if within in (name, "both"):
                    values -= values.groupby(codes).transform("mean")
            return values.corr()

        if not self._by:
            return correlated(self)
        return pd.concat({k: correlated(g) for k, g in self.groups.items()}, names=[self._by, None])

    def regress(
        self, traits: str | Sequence[str], level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """`regress_productivity` by each estimator; with intervals if firms were resampled.

        If a regression leaves rows out, `attrs["losses"]` says how many and why.
        """

        def slopes(own: PanelResults, name: str) -> pd.DataFrame:
            drawn = name in own.boots and self._resample == "firms"
            given = own.boots[name] if drawn else own.fits[name]
            found = regress_productivity(given, traits, **options)
            table = found.tidy(level) if drawn else found.params.to_frame()
            table.attrs["losses"] = losses_of(found)
            return table

        def table(own: PanelResults) -> dict[Any, pd.DataFrame]:
            with held_warnings(DoubtWarning):  # the table says it
                tables = {n: slopes(own, n) for n, fit in own.fits.items() if has_productivity(fit)}
            return self._marked(tables, own)

        return self._stacked(table, ["estimator", "trait"])

    def robustness(
        self, figure: Figure, level: float = 0.95, *, reference: str | None = None
    ) -> pd.DataFrame:
        """A figure under every estimator, on shared draws: a row for each estimator and term.

        It has the columns of `tidy`, and each estimator's `doubts`. `jaxprod.table` and
        `plots.specification_curve` take it.

        Args:
            figure: A function of a fit or of its bootstrap, such as a call of
                `regress_productivity`. With `by` or `window` it gets the grouped result.
            level: That of the intervals.
            reference: An estimator. Each then has its `difference` from that, with a p-value.
        """
        results = {name: partial(self._whole, name) for name in self._request.estimators}
        return robustness(results, figure, reference, level)

    def summary(self) -> text.Summary:
        """The estimates and the notes as text. `jaxprod.table` sets them side by side."""
        return text.summary(
            text.table(self.tidy()) if self.fits else "", text.paragraphs(self.notes)
        )

    def _repr_html_(self) -> str:
        return html.block(html.table(self.tidy()), html.bullets(self.notes))

    @property
    def _groups(self) -> dict[Hashable, PanelResults]:
        """In the disclosure mode, only the fits that it releases, and no reason for a failure."""
        if (active := rules()) is None:
            return self._all_groups
        groups = {}
        for key, own in self._all_groups.items():
            fits = {
                n: f
                for n, f in own.fits.items()
                if released_parameters(f, active, label(key or ""))
            }
            boots = {n: boot for n, boot in own.boots.items() if n in fits and boot._origin}
            failures = {
                n: "It has no estimate that may be shown."
                for n in (*own.failures, *own.fits)
                if n not in fits
            }
            if fits or not self._by:
                groups[key] = PanelResults(own.rows, fits, boots, failures)
        return groups

    @property
    def _simulations(self) -> dict[Hashable, CalibratedStudy | str]:
        return {k: own.simulation for k, own in self._groups.items() if own.simulation is not None}

    @property
    def _method(self) -> str | None:
        # Draws of residuals centre on another estimator's answer, so only their spread is of use.
        return None if self._resample == "firms" else "normal"

    def _whole(self, name: str) -> Estimated:
        """An estimator's fit of the whole panel, and draws of all the panel's firms.

        The groups of a comparison each draw their own firms, which no figure for all can use.
        """
        if name in self._wholes:
            return self._wholes[name]
        estimators, grouping, draws, seed = self._request
        own = None if self._by else self._all_groups[None]
        if own is not None and name not in own.fits:
            raise ConvergenceError(own.failures[name])
        with held_warnings():  # the comparison has given them
            refit = partial(
                estimators[name].fit, self.panel, by=grouping.by, window=grouping.window
            )
            fit: Fit | GroupedFit = refit() if own is None else own.fits[name]
        boot: Bootstrap | GroupedBootstrap | None = None
        if own is not None and self._resample == "firms":
            boot = own.boots.get(name)
        if boot is None and draws:
            boot = fit._drawn(Drawing("resample", draws, seed, None, None, True), Placement())
        self._wholes[name] = Estimated(fit, boot)
        return self._wholes[name]

    def _marked(
        self, tables: dict[str, pd.DataFrame], own: PanelResults
    ) -> dict[Any, pd.DataFrame]:
        if not any(fit.doubts for fit in self.fits.values()):
            return tables
        return {n: each.assign(doubts="; ".join(own.fits[n].doubts)) for n, each in tables.items()}

    def _keyed(self, field: str) -> dict[Any, Any]:
        return {
            (group, name) if self._by else name: value
            for group, own in self._groups.items()
            for name, value in getattr(own, field).items()
        }

    def _stacked(
        self, tables: Callable[[PanelResults], dict[Any, pd.DataFrame]], names: list[str]
    ) -> pd.DataFrame:
        pieces = {
            (group, key) if self._by else key: table
            for group, own in self._groups.items()
            for key, table in tables(own).items()
            if not table.empty
        }
        if not pieces:
            return pd.DataFrame()
        whole = pd.concat(pieces, names=[*([self._by] if self._by else []), *names])
        return with_losses(whole, {key: t.attrs.get("losses", ()) for key, t in pieces.items()})

    def _difference(self, own: PanelResults, one: str, other: str, level: float) -> pd.DataFrame:
        first, second = (list(own.fits[name].model._elasticity_names) for name in (one, other))
        shared = [name for name in first if name in second]
        point = own.boots[one].params[shared] - own.boots[other].params[shared]
        draws = (own.boots[one].draws[shared] - own.boots[other].draws[shared]).dropna()
        if not shared or len(draws) < 2:
            return pd.DataFrame()
        if len(first) == len(second) == len(shared) > 1 and "returns_to_scale" not in shared:
            point["returns_to_scale"] = point.sum()
            draws["returns_to_scale"] = draws.sum(axis=1)
        boot = Bootstrap._of_figures(point, draws, "")
        boot._checked = True  # both fits are released
        boot._units = own.boots[one]._units
        return boot.tidy(level, self._method).drop(columns="statistic")


def has_productivity(fit: Fit) -> bool:
    """Whether its model defines one."""
    defined = type(fit.model).productivity is not Model.productivity
    return defined and getattr(fit.model, "common_factor", True)
