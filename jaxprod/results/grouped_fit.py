"""One model, estimated in each group of firms or window of periods."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxprod.data.panels.grouping import label
from jaxprod.data.panels.panel import Flags, Panel
from jaxprod.data.samples.survey import Survey
from jaxprod.engine.drawing import Placement
from jaxprod.engine.encoding import encode_several
from jaxprod.engine.model import Quantity
from jaxprod.engine.solving import sharing_programs
from jaxprod.errors import (
    ConvergenceError,
    DataError,
    DataWarning,
    IdentificationError,
    MissingCellError,
    OptionError,
    listing,
    warn_caller,
)
from jaxprod.options import check_choice
from jaxprod.results import inference
from jaxprod.results.cell_intervals import allowing_for_doubt
from jaxprod.results.cell_tables import CellIndex
from jaxprod.results.estimates import Estimates
from jaxprod.results.fit import Fit
from jaxprod.results.fitted import Drawing, Fitted, Interval, Rows, Section
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_draws import draw_grouped
from jaxprod.results.outcomes import Outcome, Outcomes
from jaxprod.results.release import SUPPRESSED, refuse_in_mode, released_parameters
from jaxprod.results.robust import has_moments, require_moments
from jaxprod.results.saving import save_results
from jaxprod.results.supplies import placed, supplies_of
from jaxprod.sealing import Public, rules, with_safe_counts
from jaxprod.specification import describe
from jaxprod.writing import Output

KIND = "grouped fit"
_MOST_REASONS = 5


class GroupedFit(Fitted[GroupedBootstrap]):
    """The result of `model.fit(panel, by=..., window=...)`. `fits[key]` is one cell's `Fit`.

    A key is the group's value, the window's centre, or a tuple of them. Looping gives the keys of
    the cells that have an estimate.

    Attributes:
        model: The estimator.
    """

    def __init__(self, outcomes: Outcomes, survey: Survey, doubts: tuple[str, ...]) -> None:
        self.model = outcomes.model
        self._outcomes = outcomes
        self._survey = survey
        self._doubts = doubts
        self._cells = cells = outcomes.cells
        windows = cells.grouping.window is not None
        self._index = CellIndex(cells.index, outcomes.supplier, outcomes.fallbacks, windows)

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} fits: {self._counted()}>"

    def __getitem__(self, key: Hashable) -> Fit:
        return self._outcomes.each[self._supplier(key)].with_all_columns(self._cells)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._index)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._index

    def __len__(self) -> int:
        return len(self._index)

    @property
    def panel(self) -> Panel:
        """The whole of the data."""
        return self._cells.panel

    @property
    def params(self) -> pd.DataFrame:
        """A row a cell, a column a parameter. NaN where a cell has no estimate."""
        return self._estimates[0].copy()

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors, with a row for each cell."""
        return self._estimates[1].copy()

    @property
    def cells(self) -> pd.DataFrame:
        """For each cell: `rows`, `firms`, `status`, `warnings`, any `fallback`, and `doubtful`.

        `status` is that of its own fit, and `warnings` says why that has no estimate or a doubtful
        one. `doubtful` is of the estimate that the cell ends with, and with a ladder `model` names
        that one's. A window also has its `first` and `last` period.
        """
        table, active = self._all_cells(), rules()
        if active is None:
            return table
        shown = self._visible().any(axis=1).to_numpy()
        table = table.assign(
            warnings=[self._safe_warnings(n) if s else "" for n, s in enumerate(shown)]
        )
        return table[shown].assign(
            **{n: table[n][shown].map(active.count) for n in ("rows", "firms")}
        )

    def _all_cells(self) -> pd.DataFrame:
        own = self._outcomes.own
        table = pd.DataFrame(map(self._size, range(len(own))), self._index.keys, ["rows", "firms"])
        if self._index.has_windows:
            first, _, last = np.array([each.cell.periods for each in own]).T
            table = table.assign(first=self.panel._labels(first), last=self.panel._labels(last))
        table = table.assign(
            status=[each.status for each in own],
            warnings=[self._reason(number) for number in range(len(own))],
            fallback=self._outcomes.fallbacks,
            doubtful=self._outcomes.doubtful,
        )
        return table.assign(model=self._outcomes.models) if self._cells.grouping.ladder else table

    @property
    def doubts(self) -> list[str]:
        """Each reason for which some cells end with a doubtful estimate, with their count."""
        return self._outcomes.doubts

    @property
    def tests(self) -> pd.DataFrame:
        """`Fit.tests` for each cell that has an estimate."""
        return self._of_each(
            lambda fit: fit._without_rows().tests if rules() else fit.tests, "test"
        )

    @property
    def notes(self) -> list[str]:
        """What a reader of these numbers should know, as the summary prints it."""
        if rules() is not None:
            return self._notes_without_rows()
        notes = [*self._doubts, *self._cells.notes, self._outcomes.count()]
        notes += [*self._on_ladder(), self._dropped(), self._inadmissible()]
        troubled = [each for each in self._outcomes.own if each.reason]
        counts = Counter(map(_kind_of_trouble, troubled))
        which = ", under the first model" * any(each.rung for each in self._outcomes.each)
        for kind, count in counts.most_common(_MOST_REASONS):
            example = next(each for each in troubled if _kind_of_trouble(each) == kind)
            others = f" (and {count - 1:,} more of this kind)" if count > 1 else ""
            notes.append(f"Cell {label(example.cell.key)}{others}{which}: {example.reason}")
        return [note for note in notes if note]

    def items(self) -> Iterator[tuple[Hashable, Fit]]:
        """Each key and its fit, for the cells that have an estimate."""
        return ((key, self[key]) for key in self)

    def tidy(self, level: float = 0.95, method: Interval = None) -> pd.DataFrame:
        """`Fit.tidy` for each cell, with columns `fallback` and `doubts` if any cell has those.

        Unless `method="wald"`, a cell that moved down a ladder has intervals that allow for it.
        """
        check_choice("method", method, (None, "wald"))
        long = self._long()
        table = inference.tidy(long["estimate"], long["std_error"], level, long.get("df"))
        if method is None:
            table = allowing_for_doubt(table, self._outcomes, self._index, level, is_drawn=False)
        return self._index.marked(table, self._outcomes.reasons)[self._visible_entries()]

    def robust_conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """`Fit.robust_conf_int` for each cell. One whose model has no such set has Wald's."""
        refuse_in_mode("A robust set")
        if not any(has_moments(self._outcomes.fit(n).model) for n in self._outcomes.used):
            require_moments(self._outcomes.fit(self._outcomes.used[0]).model)

        def sets(fit: Fit) -> pd.DataFrame:
            if has_moments(fit.model):
                try:
                    return fit.robust_conf_int(level)
                except DataError as error:  # one small cell must not cost all the others
                    warn_caller(f"A cell has no robust set. {error}", DataWarning)
            ends = fit.conf_int(level, "wald") * (np.nan if has_moments(fit.model) else 1)
            pieces: Any = [[] if np.isnan(a) else [(a, b)] for a, b in ends.to_numpy().tolist()]
            return ends.assign(kind="unknown" if has_moments(fit.model) else "wald", pieces=pieces)

        return self._of_each(sets, "parameter")

    def select(self, solutions: Mapping[Hashable, int]) -> "GroupedFit":
        """The same, with some cells at another row of `fits[key].solutions`, as in `{311: 1}`."""
        if not isinstance(solutions, Mapping | pd.Series):
            raise OptionError("Give a solution's number for each cell's key, as in {311: 1}.")
        fits: dict[int, Fit] = {}
        for key, solution in dict(solutions).items():
            number = self._supplier(key)
            if number in fits and fits[number]._solution != solution:
                raise OptionError(f"Cell {label(key)} shares its fit with another that is given.")
            fits[number] = self._outcomes.fit(number).select(solution)
            if fits[number]._status.failed:
                raise ConvergenceError(f"Solution {solution} of cell {label(key)} has no estimate.")
        return self._with(self._outcomes.with_fits(fits))

    def without_doubtful(self) -> "GroupedFit":
        """The same, with no estimate in the cells that end with a doubtful one."""
        supplier = np.where(self._outcomes.doubtful, -1, self._outcomes.supplier)
        if (supplier < 0).all():
            raise IdentificationError(Public(f"Every cell is doubtful: {'; '.join(self.doubts)}."))
        return self._with(replace(self._outcomes, supplier=supplier))

    def row_cells(self) -> pd.DataFrame:
        """For each row of the panel, its cell's key, `status`, `doubtful` and `fallback`."""
        table = self._all_cells()
        number = np.full(len(self.panel), -1)
        number[self.panel._rows] = self._cells.serving()
        keys = self._index.keys.to_frame(index=False).add_prefix("cell_")
        table = keys.join(table[["status", "doubtful", "fallback"]].reset_index(drop=True))
        return table.convert_dtypes().reindex(number).set_axis(self.panel.frame.index)

    def _with(self, outcomes: Outcomes) -> "GroupedFit":
        return GroupedFit(outcomes, self._survey, self._doubts)

    def _of_each(self, table: Callable[[Fit], pd.DataFrame], name: str) -> pd.DataFrame:
        """Cells that share a fit share its table too."""
        shown = self._visible().any(axis=1).to_numpy() & (self._outcomes.supplier >= 0)
        suppliers = self._outcomes.supplier[shown].tolist()
        with sharing_programs():
            own = {
                n: table(self._outcomes.each[n].with_all_columns(self._cells))
                for n in set(suppliers)
            }
        keys = self._index.keys[shown]
        tables = [own[number] for number in suppliers]
        return pd.concat(tables, keys=keys, names=[*keys.names, name]) if tables else pd.DataFrame()

    def _drawn(self, drawing: Drawing, placement: Placement) -> GroupedBootstrap:
        boot, shared = draw_grouped(self._outcomes, self._survey, self._index, drawing, placement)
        boot._origin = self, shared
        return boot

    def _save(self, output: Output) -> None:
        fits = [each.fit for each in self._outcomes.each if each.fit is not None]
        records, arrays = encode_several([fit._solved for fit in fits])
        record = {
            "grouping": asdict(self._cells.grouping),
            "signatures": [cell.signature for cell in self._cells.members],
            "supplier": self._outcomes.supplier,
            "outcomes": [self._record(each) for each in self._outcomes.each],
            "fits": records,
        }
        save_results(output, KIND, self.model, self.panel, self._survey, record, arrays)

    def _sections(self) -> Iterator[Section]:
        beside = self.cells[["rows", "firms"]].assign(status=self._verdicts())
        yield Section.words(self._headline())
        for title, table in self._index.overview(*self._estimates, beside).items():
            yield Section.table(table, title)
        yield Section.notes(self.notes)

    @property
    def _reasons(self) -> list[list[str]]:
        return self._outcomes.reasons

    def _ended(self, number: int) -> str:
        own = self._on_own_rows(number)
        return (
            "left out"
            if own.fit is not None and self._outcomes.supplier[number] < 0
            else own.status
        )

    def _verdicts(self) -> list[str]:
        """For each cell, how its own rows' fit ended, and any doubts about what it takes."""
        return [
            self._ended(number) + (f", doubtful ({'; '.join(why)})" if why else "")
            for number, why in enumerate(self._outcomes.reasons)
        ]

    def _visible(self) -> pd.DataFrame:
        """Cells x parameters: whether any disclosure mode lets it out."""
        params = self._estimates[0]
        outcomes = self._outcomes
        if (active := rules()) is None:
            return params.notna() | True
        released = {
            number: released_parameters(
                each.with_all_columns(self._cells), active, label(each.cell.key)
            )
            for number, each in ((number, outcomes.each[number]) for number in outcomes.used)
        }
        # A fallback is of many firms, but the key of a tiny cell that takes it may name one.
        large = [self._size(n)[1] >= active.min_firms for n in range(len(outcomes.own))]
        flags = [
            params.columns.isin(released.get(n, ())) & ok
            for n, ok in zip(outcomes.supplier, large, strict=True)
        ]
        return pd.DataFrame(flags, params.index, params.columns)

    def _long(self) -> pd.DataFrame:
        """Each cell's `estimate` and `std_error` by parameter, with any `df` of its t tests."""
        params, errors = self._estimates
        dfs = {n: self._outcomes.fit(n)._df for n in self._outcomes.used}
        if not any(dfs.values()):
            return self._index.long(estimate=params, std_error=errors)
        own = {n: dict.fromkeys(params, df or np.inf) for n, df in dfs.items()}
        return self._index.long(estimate=params, std_error=errors, df=self._index.frame(own))

    def _visible_entries(self) -> Flags:
        """Whether any disclosure mode lets out each line of `tidy`."""
        return np.asarray(self._visible())[self._index.entries(self._estimates[0])]

    def _without_rows(self) -> Estimates:
        cells = self.cells
        table, outcomes = self._long(), self._outcomes
        with sharing_programs():
            is_weak = [
                n >= 0 and bool(outcomes.fit(n)._is_weak or outcomes.passed_over(number))
                for number, n in enumerate(outcomes.supplier.tolist())
            ]
        if any(is_weak):
            table["weak"] = 1.0 * np.array(is_weak)[self._index.entries(self._estimates[0])[0]]
        table = self._index.marked(table, self._reasons).drop(columns="fallback", errors="ignore")
        table = table[self._visible_entries()]
        if rules() is None:  # the reason for a failure may name rows
            cells["warnings"] = list(map(self._safe_warnings, range(len(cells))))
        notes = self._notes_without_rows()
        sealed = rules() is not None
        return Estimates(self._headline(), table, notes, sealed, cells=cells)

    def _on_ladder(self) -> Iterator[str]:
        """How many cells end with each model, and in what it differs from the first."""
        outcomes, first = self._outcomes, describe(self._outcomes.lead)["options"]
        for name, count in Counter(filter(None, outcomes.models)).items():
            model = outcomes.fit(outcomes.supplier[outcomes.models.index(name)]).model
            own = describe(model)["options"].items()
            other = [
                f"{k}={v!r:.60}" for k, v in own if v != first.get(k, getattr(type(model), k, v))
            ]
            is_first = name == self._cells.grouping.ladder[0]
            options = f": {type(model).__name__} with {', '.join(other)}" if other else ""
            yield f"{count:,} cells end with {name}{'' if is_first else options}."
        if outcomes.caution:
            yield (
                "The intervals of a cell that moved down the ladder also hold the elasticities "
                'that the models before accept. method="wald" gives those of its last model alone.'
            )

    def _dropped(self) -> str:
        """A note of the collinear controls that the cells left out."""
        counts = Counter(
            n for e in self._outcomes.used for n in self._outcomes.fit(e).model._dropped
        )
        named = [f"{name!r} in {count:,} cells" for name, count in counts.items()]
        return f"Dropped as collinear: {listing(named, 20)}." if named else ""

    def _inadmissible(self) -> str:
        """A note of the cells with an elasticity outside 0 to 1. Not all of them warn."""
        variables = {name for names in self.model.roles().values() for name in names}
        inputs = self._estimates[0].filter(
            [n for n in self.model._elasticity_names if n in variables]
        )
        keys = list(map(label, inputs.index[((inputs < 0) | (inputs > 1)).any(axis=1)]))
        note = f"An elasticity lies outside 0 to 1 in {len(keys):,} cells: {listing(keys)}."
        return note if keys else ""

    def _notes_without_rows(self) -> list[str]:
        notes = ["A variable's values are in doubt."] if self._doubts else []
        left_out = self._estimates[0].notna() & ~self._visible()
        notes += [self._outcomes.count(), SUPPRESSED if left_out.any(axis=None) else ""]
        return [note for note in notes if note]

    def _safe_warnings(self, number: int) -> str:
        """Those of the fit that a cell takes, without anything about rows."""
        if (supplier := self._outcomes.supplier[number]) < 0:
            return ""
        fit = self._outcomes.fit(supplier)
        said = [" ".join(each.message.split("\n")) for each in fit._said if each.category]
        dummies = [name for name in fit._names if "==" in name] if rules() else []
        return with_safe_counts(" ".join(e for e in said if not any(repr(n) in e for n in dummies)))

    def _headline(self) -> str:
        grouping = self._cells.grouping
        first = self._outcomes.fit(self._outcomes.used[0])
        parts = [
            *grouping.by,
            *([f"windows of {grouping.window} periods"] if grouping.window else []),
        ]
        weights = self._survey.sampling_weights
        return (
            f"{type(self.model).__name__} by {' and '.join(parts)}"
            f"{f', weighted by {weights}' if weights else ''}: {self._counted()}\n"
            f"Analytic {first._errors}"
        )

    def _counted(self) -> str:
        counts = Counter(each.status for each in self._outcomes.own).most_common()
        statuses = ", ".join(f"{count:,} {status}" for status, count in counts)
        return f"{len(self._outcomes.own):,} cells ({statuses})"

    @cached_property
    def _estimates(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        fits = {number: self._outcomes.fit(number) for number in self._outcomes.used}
        params = {n: dict(zip(f._names, f._params, strict=True)) for n, f in fits.items()}
        errors = {n: dict(zip(f._names, f._std_errors, strict=True)) for n, f in fits.items()}
        return self._index.frame(params), self._index.frame(errors)

    def _supplier(self, key: Hashable) -> int:
        number = self._index.number(key)
        if self._index.supplier[number] < 0:
            raise MissingCellError(f"Cell {label(key)} has no estimate. {self._reason(number)}")
        return int(self._index.supplier[number])

    def _reason(self, number: int) -> str:
        own = self._outcomes.each[number]
        supplier = self._outcomes.supplier[number]
        names = self._cells.grouping.ladder
        later = [
            f"{names[e.rung]}: {e.reason}" for e in self._outcomes.tried(number)[1:] if e.reason
        ]
        reason = " ".join([own.reason, *later])
        if supplier < 0 and own.fit is not None:
            return f"It is left out as doubtful. {reason}"
        if supplier < 0 and self._cells.grouping.fallback:
            return f"{reason} The fallback has no estimate to offer."
        taken = self._outcomes.each[supplier]
        if supplier >= 0 and taken is not self._on_own_rows(number) and taken.reason:
            return f"{reason} Its fallback is doubtful too: {taken.reason}"
        return reason

    def _size(self, number: int) -> tuple[int, int]:
        """The rows and firms that were used; without an estimate, all that the cell has."""
        outcome = self._on_own_rows(number)
        if outcome.fit is not None:
            return outcome.fit.nobs, outcome.fit.nfirms
        return len(outcome.cell.places), len(np.unique(self.panel._firm[outcome.cell.places]))

    def _on_own_rows(self, number: int) -> Outcome:
        """The later model's with which a cell ends; else its first."""
        taken = self._outcomes.each[self._outcomes.supplier[number]]
        is_later = (
            self._outcomes.supplier[number] >= 0 and taken.rung and taken.instead_of == number
        )
        return taken if is_later else self._outcomes.each[number]

    def _record(self, outcome: Outcome) -> dict[str, object]:
        place = {"rung": outcome.rung, "instead_of": outcome.instead_of}
        if outcome.fit is None:
            return {"status": outcome.status, "reason": outcome.reason, **place}
        # Each cell has the dummies of its own levels.
        own = outcome.fit.model
        return {**place, **({} if own == self.model else {"model": describe(own)})}

    def _by_row(self, quantity: Quantity, rows: Rows) -> pd.DataFrame:
        with sharing_programs():
            values = placed(supplies_of(self._outcomes, rows == "all"), quantity, self.panel)
        inputs = self._outcomes.lead.input_names()
        columns = list(inputs) if quantity == "elasticities" else ["productivity"]
        table = np.full((len(self.panel), len(columns)), np.nan)
        table[self.panel._rows] = values.reshape(len(values), -1)
        return pd.DataFrame(table, self.panel.frame.index, columns)


def _kind_of_trouble(outcome: Outcome) -> Hashable:
    """Messages of one kind differ in their numbers, and begin with the same words."""
    words = [word for word in outcome.reason.split() if word.isalpha()]
    return outcome.status, *words[:4]
