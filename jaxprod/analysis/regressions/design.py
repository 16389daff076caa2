"""From a regression's options to its rows, columns, effects and clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jaxprod.analysis.regressions.effects import EffectSet, effect_sets, singletons
from jaxprod.analysis.regressions.events import event_time
from jaxprod.analysis.regressions.variables import Variables
from jaxprod.analysis.sources.source import Source
from jaxprod.data.checks.doubts import warn_or_refuse
from jaxprod.data.checks.dummies import Dummies
from jaxprod.data.grammar.expression import Expression
from jaxprod.data.grammar.lists import category_sets, crossing, listed
from jaxprod.data.panels.grouping import column_names
from jaxprod.data.panels.panel import Flags, Floats, Indices
from jaxprod.data.samples.selection import require_room_for
from jaxprod.errors import DataError, OptionError, listing, suggestion
from jaxprod.options import check_choice, variable_names

Names: TypeAlias = str | Sequence[str]


@dataclass(frozen=True)
class Request:
    """The options that `regress` describes."""

    regressors: Names
    time_effects: bool
    absorb: Names | None
    where: str | None
    weights: str | None
    cluster: Names | None
    instruments: Names | Mapping[str, Names] | None
    endogenous: Names | None
    event: str | None
    event_window: Sequence[int]


class Design:
    """Its arrays are on the rows that it uses.

    Attributes:
        rows: Which of the panel's sorted rows those are.
        names: Those of the regressors, and `instruments` those of the further instruments.
        columns: The outcome, the regressors and those instruments, under the fit itself.
        varying: By its place among them, the expression of each that draws change.
        absorbed: The sets of effects that were asked for, and `effects` all of them.
        losses: By the reason, how many of the fit's rows are left out.
    """

    def __init__(
        self, source: Source, variables: Variables, outcome: str | Expression, asked: Request
    ) -> None:
        check_choice("time_effects", asked.time_effects, (True, False))
        self.source, self.variables, self.asked = source, variables, asked
        panel, self.losses = variables.panel, dict[str, int]()
        self._dummies = Dummies(panel, by_storage=True)
        self.rows = source.covered & source.weighed
        given = self._listed("traits", asked.regressors, least=int(asked.event is None))
        endogenous, excluded = self._instrumented(given)
        own = [outcome] if isinstance(outcome, str) else []
        explained = variables.read(outcome) if isinstance(outcome, str) else outcome
        self.outcome = explained.text
        self._meet(asked.where)
        weights = self._weights(asked.weights)
        event = None if asked.event is None else event_time(panel, asked.event, asked.event_window)
        if event is not None:
            self._leave_out(event.unknown, "the date of the event is not seen")
        absorbed = effect_sets(panel, asked.absorb)
        clusters = self._clusters(asked.cluster)
        known = {self.outcome: variables.values(explained).values, **weights}
        known |= {each.name: each.defined for each in absorbed}
        known |= {name: np.where(each < 0, np.nan, 0) for name, each in clusters.items()}

        usable = self.rows & ~np.isnan(np.array(list(known.values()))).any(axis=0)
        written = self._written_out([*given, *excluded], usable)
        self.names, self.instruments = written(given), written(excluded)
        self.endogenous = (
            tuple(name in written(endogenous) for name in self.names) if endogenous else ()
        )
        texts = [*self.names, *self.instruments]
        warn_or_refuse(panel, [*own, *texts])
        require_room_for(len(panel._rows), len(texts))
        for text in (*own, *texts):
            self._leave_out(variables.lacking_lags(text), "a lag or a lead has no row")
        read = [explained, *map(variables.read, texts)]
        values = [variables.values(each).values for each in read]
        known |= dict(zip(texts, values[1:], strict=True))
        whole = source.rows_with(np.where(self.rows, 0, np.nan), known)
        self._leave_out(~whole, "a variable is undefined")

        level = source.cell * len(panel._calendar) + panel._period * asked.time_effects
        effects = [EffectSet((), level), *absorbed]
        self._leave_out(singletons(effects, self.rows), "it is alone in a level of the effects")
        if not self.rows.any():
            raise DataError("Every row is alone in some level of the effects. Absorb fewer.")
        dummies = {} if event is None else event.dummies(self.rows)
        after = 1 + len(self.names)
        values[after:after], self.names = dummies.values(), [*self.names, *dummies]
        self.endogenous += (False,) * (len(self.names) - len(self.endogenous))
        places = [*range(after), *range(after + len(dummies), len(values))]
        self.varying = {n: e for n, e in zip(places, read, strict=True) if variables.wanted([e])}
        self.columns = np.array([each[self.rows] for each in values])
        self.weights: Floats = np.prod([np.ones(len(level)), *weights.values()], axis=0)[self.rows]
        self.absorbed, self.effects = absorbed, [each.on(self.rows) for each in effects]
        self.clusters = {name: each[self.rows] for name, each in clusters.items()}

    def _listed(self, option: str, given: object, least: int = 1) -> list[str]:
        texts = variable_names(option, given, least, None)
        return list(dict.fromkeys(listed(texts, self.variables.panel.frame.columns)))

    def _instrumented(self, regressors: list[str]) -> tuple[list[str], list[str]]:
        """The endogenous regressors, and the further instruments."""
        instruments, endogenous = self.asked.instruments, self.asked.endogenous
        if instruments is None:
            if endogenous is not None:
                raise OptionError("endogenous regressors need instruments. Name those too.")
            return [], []
        if isinstance(instruments, Mapping):
            if endogenous is not None:
                raise OptionError("The keys of instruments are the endogenous. Leave that out.")
            each = (self._listed("instruments", own) for own in instruments.values())
            endogenous, instruments = (
                list(instruments),
                list(dict.fromkeys(n for e in each for n in e)),
            )
        if endogenous is None and len(regressors) != 1:
            raise OptionError(
                "Say which regressors the instruments are for, as in instruments={'x': 'z'} or "
                "endogenous='x'."
            )
        own = regressors if endogenous is None else self._listed("endogenous", endogenous)
        for name in set(own) - set(regressors):
            raise OptionError(f"{name!r} is no regressor. {suggestion(name, regressors)}")
        excluded = self._listed("instruments", instruments)
        for name in set(own) & set(excluded):
            raise OptionError(f"{name!r} cannot be its own instrument. Name another.")
        return own, [name for name in excluded if name not in regressors]

    def _meet(self, where: str | None) -> None:
        """Variables are worked out on all rows, so those that are left out still supply lags."""
        if where is None:
            return
        values = self._of_data("where", where)
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise OptionError(f"where needs a condition such as 'year >= 2000', not {where!r}.")
        self._leave_out(values == 0, f"{where} is not met")
        self._leave_out(np.isnan(values), f"{where} is undefined")
        if not self.rows.any():
            raise DataError(f"No row of the fit meets {where!r}. Check it.")

    def _weights(self, name: str | None) -> dict[str, Floats]:
        if name is None:
            return {}
        values = self._of_data("weights", name)
        if (negative := self.rows & (values < 0)).any():
            raise DataError(
                f"The weight {name!r} is negative for {self.source.panel._places(negative)}. Give "
                "weights in levels, not logs."
            )
        self._leave_out(values == 0, "its weight is 0")
        return {name: values}

    def _of_data(self, option: str, text: object) -> Floats:
        if not isinstance(text, str):
            raise OptionError(f"{option} must be one variable, as text, not {text!r:.60}.")
        read = self.variables.read(text)
        if self.variables.wanted([read]):
            raise OptionError(
                f"{option} cannot use what each draw computes again. Use a column of the data, or "
                "the bootstrap's map."
            )
        warn_or_refuse(self.variables.panel, [text])
        return self.variables.values(read).values

    def _clusters(self, cluster: Names | None) -> dict[str, Indices]:
        panel = self.source.panel
        columns, texts = panel.frame.columns, column_names("cluster", cluster)
        texts = texts or (self.source.survey.cluster or panel.firm,)
        names = [crossing(each, columns) for text in texts for each in category_sets(text, columns)]
        if len(set(names)) > 2:
            raise OptionError(f"Clusters can be in two ways at most, unlike {listing(names)}.")
        return {name: panel._codes(name) for name in names}

    def _written_out(self, names: list[str], usable: Flags) -> "_Writer":
        """Categories get dummies for the levels of the rows that have every variable."""
        dummies, panel = self._dummies, self.variables.panel
        if categories := [name for name in names if dummies.terms(name)]:
            usable = usable & dummies.usable(categories, set(names) - set(categories))
        return _Writer(dummies, usable, panel._period * self.asked.time_effects, names)

    def _leave_out(self, rows: Flags, why: str) -> None:
        if count := int(np.sum(self.rows & rows)):
            self.losses[why] = self.losses.get(why, 0) + count
            self.rows = self.rows & ~rows


@dataclass(frozen=True)
class _Writer:
    dummies: Dummies
    usable: Flags
    intercepts: Indices
    beside: Sequence[str]

    def __call__(self, names: list[str]) -> list[str]:
        if not (any(map(self.dummies.terms, names)) and self.usable.any()):
            return names
        return list(self.dummies.written_out(names, self.usable, self.beside, self.intercepts))
