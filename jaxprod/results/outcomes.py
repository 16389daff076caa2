"""How each cell's fit ended, and whose results each cell takes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxprod.data.panels.grouping import Cell, Cells, label
from jaxprod.data.panels.panel import Flags, Indices
from jaxprod.errors import (
    ConvergenceError,
    IdentificationError,
    JaxprodError,
    JaxprodWarning,
    PendingError,
    SmallSampleError,
    held_warnings,
)
from jaxprod.results.fit import Fit


class Outcome(NamedTuple):
    """How the fit of one cell ended."""

    cell: Cell
    fit: Fit | None  # if it has an estimate; its panel may lack columns that the model does not use
    status: str
    warnings: list[JaxprodWarning]  # the fit's
    error: Exception | None = None  # why it has none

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

    cells: Cells
    each: list[Outcome]  # the cells', then those of any coarser ones that were fitted for them
    supplier: Indices  # for each cell, the one among `each` whose results it takes, or -1

    @property
    def own(self) -> list[Outcome]:
        """The outcomes of the cells themselves, without those that serve only as fallbacks."""
        return self.each[: len(self.supplier)]

    @property
    def doubtful(self) -> Flags:
        """For each cell, whether its own fit warns."""
        return np.array([bool(each.warnings) for each in self.own])

    @cached_property
    def used(self) -> list[int]:
        """The suppliers, once each."""
        return np.unique(self.supplier[self.supplier >= 0]).tolist()

    @cached_property
    def fallbacks(self) -> list[str]:
        """For each cell, the key of another whose results it takes; else empty."""
        return [
            "" if supplier in (number, -1) else label(self.each[supplier].cell.key)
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
        doubtful = int(self.doubtful.sum())
        if not (failed or doubtful):
            return ""
        replaced = sum(map(bool, self.fallbacks))
        return (
            f"Of {len(self.own):,} cells, {failed:,} could not be fitted and {doubtful:,} have a "
            f"doubtful estimate. {f'{replaced:,} take the fallback. ' if replaced else ''}"
            "The result's cells table says why."
        )
