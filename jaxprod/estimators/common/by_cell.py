"""`fit` for each of a panel's cells, going on past those that fail."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from jaxprod.data.checks.doubts import doubts_about_labels, refuse_bad_values
from jaxprod.data.checks.dummies import Dummies
from jaxprod.data.files.encoding import Arrays, Record
from jaxprod.data.files.fingerprint import digest
from jaxprod.data.grammar.lists import columns_in
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.grouping import Cell, Cells, Grouping, label
from jaxprod.data.panels.panel import Flags, Indices, Panel
from jaxprod.data.panels.presence import TRIMMED, Presence
from jaxprod.data.samples.selection import Selection
from jaxprod.data.samples.survey import Survey
from jaxprod.engine.batching import sharing_sizes, tasks_for
from jaxprod.engine.cell_fits import solve_cells
from jaxprod.engine.encoding import decode_several
from jaxprod.engine.model import Model
from jaxprod.engine.solving import doubts_for, rows_for, sharing_programs
from jaxprod.errors import (
    DataWarning,
    JaxprodError,
    JaxprodWarning,
    SmallSampleError,
    StoreError,
    warn_caller,
)
from jaxprod.estimators.common.checking import checked_selection
from jaxprod.machine import collections_paused
from jaxprod.replicate.archive import to_json
from jaxprod.replicate.schedule import check_placement
from jaxprod.replicate.shards import WHOLE, Shard, ShardOption
from jaxprod.replicate.store import Store
from jaxprod.results.grouped_draws import describe_cells
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.outcomes import Outcome, Outcomes
from jaxprod.results.saving import model_and_data, model_from
from jaxprod.sealing import Public
from jaxprod.writing import Location

STORE_KIND = "cell fits"


class CellFitter:
    """One model, for any cells of one panel."""

    def __init__(self, model: Model, cells: Cells, survey: Survey, saved: bool = False) -> None:
        self._model, self._cells, self._survey = model, cells, survey
        panel = cells.panel
        names = [name for own in model.roles().values() for name in own]
        dummies = Dummies(panel, by_storage=not model._has_own_algebra)
        inputs = model._in_logs()
        plain = [n for n in names if n in inputs or not dummies.terms(getattr(n, "operand", n))]
        if not saved:
            refuse_bad_values(panel, plain)
        # These are about whole columns, which a small cell would often misjudge.
        categories = [parse(text, panel.frame.columns) for text in names if text not in plain]
        labelled = [column for each in categories for column in each.columns]
        of_labels = doubts_about_labels(panel, [*cells.grouping.by, *labelled])
        self.doubts = tuple(dict.fromkeys([*doubts_for(model, panel, plain), *of_labels]))
        self._roles = {
            role: [name for name in own if name in plain] for role, own in model.roles().items()
        }
        self._frame = panel.frame
        if (
            not model._has_own_algebra
        ):  # cells overlap, so each copies only the columns that it needs
            used = [name for text in names for name in parse(text, panel.frame.columns).columns]
            used += [n for e in survey.named.values() for n in columns_in(e, panel.frame.columns)]
            self._frame = panel.frame.loc[
                :, panel.frame.columns.isin([panel.firm, panel.time, TRIMMED, *used])
            ]

    def fit(
        self,
        cells: Mapping[int, Cell],
        store: Store | None = None,
        client: object = None,
        progress: bool | None = None,
        shard: Shard = WHOLE,
    ) -> dict[int, Outcome]:
        """Fit these cells, and give each one's outcome under its number."""
        outcomes, accepted = {}, {}
        with sharing_programs():
            with collections_paused():
                for number, cell in cells.items():
                    try:
                        accepted[number] = self._accepted(cell)
                    except Exception as error:  # a user's estimator can fail in any way
                        outcomes[number] = Outcome.failed(cell, error)
            models = [model for model, _ in accepted.values()]
            samples = sharing_sizes(models, [own.sample for _, own in accepted.values()])
            numbered = dict(zip(accepted, tasks_for(models, samples), strict=True))
            solved = solve_cells(numbered, store, client, progress, shard)
        for number, (model, selection) in accepted.items():
            if isinstance(result := solved[number], Exception):
                outcomes[number] = Outcome.failed(cells[number], result)
            else:
                own = replace(selection, sample=numbered[number].sample)
                build = partial(model.result_type, model, own, result)
                outcomes[number] = Outcome.of(cells[number], build)
        return {number: outcomes[number] for number in cells}

    def selection(self, model: Model, cell: Cell) -> Selection:
        """That of a cell whose fit was saved."""
        return rows_for(model, self._panel_of(cell), self._survey, self.doubts)

    def _accepted(self, cell: Cell) -> tuple[Model, Selection]:
        model, selection = checked_selection(
            self._model, self._panel_of(cell), self._survey, self.doubts
        )
        if selection.firm_count < (least := self._cells.grouping.min_firms or 0):
            raise SmallSampleError(
                f"{selection.firm_count:,} firms have usable rows, and min_firms is {least:,}."
            )
        return model, selection

    def _panel_of(self, cell: Cell) -> Panel:
        panel = self._cells.panel._part(cell.places, self._frame)
        if self._elsewhere is not None:
            panel._elsewhere = self._elsewhere[cell.places]
        return panel

    @cached_property
    def _elsewhere(self) -> Flags | None:
        """Only a model that infers entry or exit needs to know."""
        if not (self._roles.get("observed") and self._cells.grouping.by):
            return None
        presence = Presence(self._cells.panel, self._roles)
        return presence.outside(self._cells.group, self._roles.get("exit", ()))


def fit_by_cell(
    model: Model,
    later: Sequence[Model],
    panel: Panel,
    grouping: Grouping,
    survey: Survey,
    store: Location | None,
    client: object,
    shard: ShardOption,
    progress: bool | None,
) -> GroupedFit:
    """Fit a model in every cell, and the `later` ones of its ladder where they are needed.

    `Estimator.fit` describes the other arguments.
    """
    share = check_placement(store, client, shard, progress)
    cells = Cells(panel, grouping)
    fitters = [CellFitter(each, cells, survey) for each in (model, *later)]
    doubts = tuple(dict.fromkeys(doubt for fitter in fitters for doubt in fitter.doubts))
    coarser = _coarser_cells(cells)
    survey.check(panel)  # a bad weight or cluster is no fault of one cell
    for doubt in filter(None, [*doubts, cells.without_group]):
        warn_caller(doubt, DataWarning)

    def fit(members: Mapping[int, Cell], rung: int = 0, coarse: bool = False) -> dict[int, Outcome]:
        """Each fallback has a store within the cells' own, so that adding one repeats no cell."""
        if store is None:
            return fitters[rung].fit(members, None, client, progress)
        specification = describe_cells((model, *later)[rung], cells, survey, coarse)
        folder = Path(store)
        if coarse or rung:
            which = coarser if coarse else list(to_json(specification["model"]).encode())
            folder /= "fallback-" + digest(which)
        count = len(cells.members if rung else members)
        opened = Store.open(folder, STORE_KIND, specification, {"cells": count}, 1)
        own = WHOLE if coarse or rung else share
        return fitters[rung].fit(members, opened, client, progress, own)

    def will_do(outcome: Outcome) -> bool:
        is_refused = outcome.warnings and grouping.fallback_for == "doubtful"
        return outcome.fit is not None and not is_refused

    each = list(fit(dict(enumerate(cells.members))).values())
    supplier = np.array([-1 if own.fit is None else n for n, own in enumerate(each)])
    if any(own.status == "pending" for own in each):
        return GroupedFit(Outcomes(model, cells, each, supplier), survey, doubts)
    wanting = [number for number, own in enumerate(each) if not will_do(own)]
    for rung in range(1, len(fitters)):
        tried = fit({number: cells.members[number] for number in wanting}, rung) if wanting else {}
        for number, outcome in tried.items():
            # If no model will do, the cell keeps the first estimate that there was.
            if will_do(outcome) or (supplier[number] < 0 and outcome.fit is not None):
                supplier[number] = len(each)
            each.append(outcome._replace(rung=rung, instead_of=number))
        wanting = [number for number in wanting if not will_do(tried[number])]
    if grouping.takes_nearest:
        _take_nearest(cells, supplier, wanting)
    elif coarser and wanting:
        needed = sorted({coarser[number] for number in wanting})
        fitted = fit({first: cells.coarser(first) for first in needed}, coarse=True)
        usable = [first for first in needed if fitted[first].fit is not None]
        for number in (number for number in wanting if coarser[number] in usable):
            supplier[number] = len(each) + usable.index(coarser[number])
        each += [fitted[first]._replace(instead_of=first) for first in usable]

    if (supplier < 0).all():
        error = each[0].error
        kind = type(error) if isinstance(error, JaxprodError) else JaxprodError
        key = label(each[0].cell.key)
        raise kind(f"No cell could be fitted. In the first, {key}: {each[0].reason}") from error
    outcomes = Outcomes(model, cells, each, supplier)
    if count := outcomes.count():
        warn_caller(Public(count), JaxprodWarning)
    return GroupedFit(outcomes, survey, doubts)


def progress_of_cells(store: Store) -> str:
    """How many fits it holds, in words."""
    done = {cell for header, _ in store.read_records() for cell in header["cells"]}
    return f"{len(done):,} fits of {store.manifest['context']['cells']:,} cells"


def load_grouped_fit(header: Record, arrays: Arrays, path: Path) -> GroupedFit:
    """What `GroupedFit.save` wrote. Nothing is estimated again."""
    model, panel, survey = model_and_data(header, arrays, path)
    cells = Cells(panel, Grouping(**header["grouping"]))
    first_fitter = CellFitter(model, cells, survey, saved=True)
    solved = iter(decode_several(header["fits"], arrays))
    # Keys that were saved as text may sort otherwise now.
    numbers = {cell.signature: number for number, cell in enumerate(cells.members)}
    saved = list(map(tuple, header["signatures"]))
    if set(saved) != set(numbers):
        raise StoreError(f"The groups in {path} no longer read as they did when it was saved.")
    order = [*map(numbers.__getitem__, saved), *range(len(saved), len(header["outcomes"]))]
    supplier = np.empty(len(saved), np.intp)
    each = {}
    supplier[order[: len(saved)]] = np.append(order, -1)[header["supplier"]]
    for number, record in zip(order, header["outcomes"], strict=True):
        rung, instead_of = record.get("rung", 0), -1
        if number < len(saved):
            cell = cells.members[number]
        else:
            first = record.get("instead_of")
            instead_of = int(np.argmax(supplier == number)) if first is None else order[first]
            cell = cells.members[instead_of] if rung else cells.coarser(instead_of)
        if "reason" in record:
            outcome = Outcome(cell, None, record["status"], [], JaxprodError(record["reason"]))
        else:
            own = model_from(record["model"]) if "model" in record else model
            # A later model's dummies differ by cell, and so do the columns that it needs.
            fitter = CellFitter(own, cells, survey, saved=True) if rung else first_fitter
            build = partial(own.result_type, own, fitter.selection(own, cell), next(solved))
            outcome = Outcome.of(cell, build)
        each[number] = outcome._replace(rung=rung, instead_of=instead_of)
    outcomes = Outcomes(model, cells, [each[number] for number in range(len(each))], supplier)
    return GroupedFit(outcomes, survey, first_fitter.doubts)


def _coarser_cells(cells: Cells) -> list[int]:
    """For each cell, the first that has the same coarser one; none without that fallback."""
    if not cells.grouping.fallback or cells.grouping.takes_nearest:
        return []
    first: dict[object, int] = {}
    return [first.setdefault(cells.coarser_key(n), n) for n in range(len(cells.members))]


def _take_nearest(cells: Cells, supplier: Indices, wanting: list[int]) -> None:
    """Of the same group's windows that need no fallback themselves; the earlier of two as near."""
    group = np.array([cell.group for cell in cells.members])
    centre = np.array([(cell.periods or (0, 0))[1] for cell in cells.members])
    sound = np.setdiff1d(np.arange(len(group)), wanting)
    for number in wanting:
        if len(own := sound[group[sound] == group[number]]):
            supplier[number] = supplier[own[np.argmin(np.abs(centre[own] - centre[number]))]]
