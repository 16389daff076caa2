"""How each cell's fit ended, and whose results each cell takes."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxprod.data.panels.grouping import Cell, Cells, label
from jaxprod.data.panels.panel import Flags, Indices
from jaxprod.engine.model import Model
from jaxprod.errors import (
    ConvergenceError,
    IdentificationError,
    JaxprodError,
    JaxprodWarning,
    PendingError,
    SmallSampleError,
    held_warnings,
)
from jaxprod.results.doubts import of_cells
from jaxprod.results.fit import Fit


class Outcome(NamedTuple):
    """How the fit of one cell ended."""

    cell: Cell
    fit: Fit | None  # if it has an estimate; its panel may lack columns that the model does not use
    status: str
    warnings: list[JaxprodWarning]  # the fit's
    error: Exception | None = None  # why it has none
    rung: int = 0  # the place of its model on the ladder
    instead_of: int = -1  # for a fallback, the first cell for which it was fitted

    @staticmethod
    def of(cell: Cell, build: Callable[[], Fit]) -> "Outcome":
        """Whatever `build` warns of or raises is kept, and goes no further."""
        with held_warnings() as found:
            try:
                fit = build()
            except Exception as error:  # a user's estimator can fail in any way
                return Outcome.failed(cell, error)
        if fit._status.failed:
            return Outcome(cell, None, fit.status, [], ConvergenceError(" ".join(map(str, found))))
        return Outcome(cell, fit, fit.status, found)

    @staticmethod
    def failed(cell: Cell, error: Exception) -> "Outcome":
        """With a status that says what kind of error it was."""
        kinds: dict[type, str] = {
            SmallSampleError: "too_small",
            IdentificationError: "not_identified",
            PendingError: "pending",
        }
        # The traceback would keep every array of the attempt alive.
        return Outcome(cell, None, kinds.get(type(error), "failed"), [], error.with_traceback(None))

    @property
    def reason(self) -> str:
        """Why it has no estimate or a doubtful one; empty for a sound one."""
        if self.error is None:
            return " ".join(" ".join(str(each).split("\n")) for each in self.warnings)
        known = isinstance(self.error, JaxprodError)
        return str(self.error) if known else f"{type(self.error).__name__}: {self.error}"

    def with_all_columns(self, cells: Cells) -> Fit:
        """The fit, as users get it."""
        assert self.fit is not None
        fit = copy.copy(self.fit)
        panel = cells.panel._part(self.cell.places)
        panel._elsewhere = fit.panel._elsewhere
        fit._selection = replace(fit._selection, panel=panel)
        return fit


@dataclass(frozen=True)
class Outcomes:
    """How the fits of all the cells ended, and whose estimates each cell takes."""

    model: Model  # the first of any ladder
    cells: Cells
    each: list[Outcome]  # the cells', then those of any fallbacks that were fitted for them
    supplier: Indices  # for each cell, the one among `each` whose results it takes, or -1

    @property
    def own(self) -> list[Outcome]:
        """The outcomes of the cells themselves, without those that serve only as fallbacks."""
        return self.each[: len(self.supplier)]

    @property
    def doubtful(self) -> Flags:
        """For each cell, whether the fit whose results it takes warns."""
        return np.array(list(map(bool, self.reasons)))

    @cached_property
    def reasons(self) -> list[list[str]]:
        """For each cell, the `doubts` of that fit."""
        return [[] if number < 0 else self.fit(number).doubts for number in self.supplier.tolist()]

    @property
    def lead(self) -> Model:
        """The first model, as some cell has fitted it if any has."""
        fits = (each.fit for each in self.each if each.fit is not None and not each.rung)
        return next((fit.model for fit in fits), self.model)

    @property
    def doubts(self) -> list[str]:
        """Those of a figure that uses every cell."""
        return of_cells(list(compress(self.reasons, self.supplier >= 0)))

    @property
    def models(self) -> list[str]:
        """For each cell, the name of the ladder's model with which it ends."""
        names = self.cells.grouping.ladder
        return [
            names[self.each[n].rung] if names and n >= 0 else "" for n in self.supplier.tolist()
        ]

    def tried(self, number: int) -> list[Outcome]:
        """Those of a cell's own rows, down the ladder."""
        return [self.each[number], *self._later.get(number, ())]

    def passed_over(self, number: int) -> list[Fit]:
        """The fits that came before the later model with which a cell ends."""
        supplier = self.supplier[number]
        rung = self.each[supplier].rung if supplier >= 0 else 0
        return [e.fit for e in self.tried(number) if e.rung < rung and e.fit is not None]

    @property
    def caution(self) -> str:
        """For figures with intervals, if some cell has passed over an estimate."""
        moved = sum(bool(self.passed_over(number)) for number in range(len(self.supplier)))
        note = (
            f"{moved:,} cells passed over an estimate for a later model of the ladder. These "
            "intervals take that choice as given, and jaxprod.bounds allows for it."
        )
        return note if moved else ""

    def with_fits(self, fits: Mapping[int, Fit]) -> "Outcomes":
        """The same, with other fits in those places of `each`."""
        each = list(self.each)
        for number, fit in fits.items():
            warnings = [e.category(e.message) for e in fit._said if e.category is not None]
            each[number] = each[number]._replace(fit=fit, status=fit.status, warnings=warnings)
        return replace(self, each=each)

    @cached_property
    def _later(self) -> dict[int, list[Outcome]]:
        later: dict[int, list[Outcome]] = {}
        for outcome in (each for each in self.each if each.rung):
            later.setdefault(outcome.instead_of, []).append(outcome)
        return later

    @cached_property
    def used(self) -> list[int]:
        """The suppliers, once each."""
        return np.unique(self.supplier[self.supplier >= 0]).tolist()

    @cached_property
    def fallbacks(self) -> list[str]:
        """For each cell, the key of another whose results it takes, or a later model's name."""

        def name(number: int, taken: Outcome) -> str:
            if taken.rung and taken.instead_of == number:
                return self.cells.grouping.ladder[taken.rung]
            return label(taken.cell.key)

        return [
            "" if supplier in (number, -1) else name(number, self.each[supplier])
            for number, supplier in enumerate(self.supplier.tolist())
        ]

    def fit(self, number: int) -> Fit:
        """The fit with that number, which must be one whose estimates some cell takes."""
        fit = self.each[number].fit
        assert fit is not None
        return fit

    @property
    def pending(self) -> int:
        """How many cells other shards have yet to fit."""
        return sum(each.status == "pending" for each in self.own)

    def count(self) -> str:
        """A sentence that counts the cells that have something wrong; empty if none has."""
        failed = sum(each.fit is None for each in self.own)
        doubtful = sum(bool(each.warnings) for each in self.own)
        if not (failed or doubtful):
            return ""
        said = (
            f"Of {len(self.own):,} cells, {failed:,} could not be fitted and {doubtful:,} have a "
            "doubtful estimate. "
        )
        if replaced := sum(map(bool, self.fallbacks)):
            said += f"{replaced:,} take the fallback. {self.doubtful.sum():,} end in doubt. "
        if left_out := np.sum((self.supplier < 0) & [e.fit is not None for e in self.own]):
            said += f"{left_out:,} of those with an estimate are left out. "
        reasons = f"The doubts are: {'; '.join(self.doubts)}. " if self.doubts else ""
        return f"{said}{reasons}The result's cells table says why."
