"""Where each equation and each instrument stands, worked out from the shapes alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxprod.estimators.dynamic.groups import Group

Integers = NDArray[np.int64]


class Lag(NamedTuple):
    """One lag of one variable, as an instrument of one equation."""

    group: int
    variable: int  # its column in the role "gmm"
    lag: int
    in_levels: bool  # it instruments the level equation
    differenced: bool  # the instrument is the variable's change
    collapsed: bool
    periods: range  # of the equations that can have it


@dataclass(frozen=True)
class Layout:
    """A firm's stack: a transformed row for each period but the first, then a level row for each.

    Periods count from the sample's first. Equations begin at `lead_in`.
    """

    groups: tuple[Group, ...]
    equations: Literal["difference", "system", "levels"]
    orthogonal: bool
    collapse: bool
    h: int
    span: int
    lead_in: int

    @property
    def periods(self) -> int:
        """How many periods have equations."""
        return self.span - self.lead_in

    @property
    def transformed_rows(self) -> int:
        """How many rows come before the level rows."""
        return 0 if self.equations == "levels" else self.periods - 1

    @property
    def rows(self) -> int:
        """The height of the stack."""
        return self.transformed_rows + self.periods * (self.equations != "difference")

    @property
    def row_periods(self) -> Integers:
        """Each row's period. An orthogonal deviation stands one period late, as in xtabond2."""
        transformed = np.arange(1, self.transformed_rows + 1)
        levels = np.arange(self.rows - self.transformed_rows)
        return self.lead_in + np.append(transformed, levels)

    @cached_property
    def lags(self) -> tuple[Lag, ...]:
        """The GMM-style instruments: a column for each collapsed lag, else one for each period."""
        variables = [(n, each) for n, each in enumerate(self.groups) for _ in each.variables]
        lags = (
            each
            for variable, (number, group) in enumerate(variables)
            for each in self._lags_of(number, group, variable)
        )
        return tuple(sorted((each for each in lags if each.periods), key=lambda x: not x.collapsed))

    @property
    def columns(self) -> list[Lag]:
        """The lag behind each column: the collapsed ones, then the others."""
        return [each for each in self.lags for _ in ([0] if each.collapsed else each.periods)]

    def cells(self, lag: Lag) -> tuple[Integers, Integers]:
        """A lag's rows of the stack, and their values' places in a firm's flattened history.

        The history is periods x (level, change) x variables.
        """
        periods = np.array(lag.periods)
        variables = sum(len(g.variables) for g in self.groups)
        rows = periods - self.lead_in + (self.transformed_rows if lag.in_levels else -1)
        return rows, (2 * (periods - lag.lag) + lag.differenced) * variables + lag.variable

    @property
    def single_cells(self) -> Integers:
        """The `cells` of all lags that are not collapsed, side by side."""
        cells = [self.cells(lag) for lag in self.lags if not lag.collapsed]
        return np.hstack([np.empty((2, 0), np.int64), *cells])

    @property
    def nearer_lags(self) -> Integers:
        """For each of those cells, the last before it of the same variable and row, or -1."""
        latest: dict[tuple[int, bool, int], int] = {}
        nearer: list[int] = []
        for lag in (each for each in self.lags if not each.collapsed):
            for period in lag.periods:
                nearer.append(latest.get(key := (lag.variable, lag.in_levels, period), -1))
                latest[key] = len(nearer) - 1
        return np.array(nearer, np.int64)

    def prior(self) -> NDArray[np.float64]:
        """xtabond2's H: for h=3, the stack's covariance if errors in levels are white noise."""
        if self.h == 1:
            return np.eye(self.rows)
        identity = np.eye(self.periods)
        later = np.arange(self.periods - 1, 0, -1)[:, None]
        transform = np.diff(identity, axis=0)
        if self.orthogonal:
            ahead = np.triu(np.ones_like(identity), 1)[:-1] / later
            transform = np.sqrt(later / (later + 1)) * (identity[:-1] - ahead)
        stack = np.vstack([transform[: self.transformed_rows], identity])[: self.rows]
        is_level = np.arange(self.rows) >= self.transformed_rows
        products = np.where(np.abs(stack @ stack.T) < 1e-12, 0, stack @ stack.T)  # exact zeros
        return products * (self.h == 3 or is_level[:, None] == is_level)

    def _lags_of(self, number: int, group: Group, variable: int) -> Iterator[Lag]:
        collapsed = self.collapse or "collapse" in group.lags

        def instrument(lag: int, in_levels: bool) -> Lag:
            differenced = in_levels and "passthru" not in group.lags
            earliest = max(self.lead_in + (not in_levels), lag + differenced)
            periods = range(earliest, self.span + min(lag, 0))
            return Lag(number, variable, lag, in_levels, differenced, collapsed, periods)

        last = self.span if group.last is None else group.last
        for lag in range(max(group.first, -self.span), min(last, self.span) + 1):
            yield instrument(lag, group.equation == "level")
        if group.equation == "both" and self.equations == "system":
            # Beside the transformed equation's moments, all changes but one are redundant.
            yield instrument(min(max(group.first, 1), last) - 1, True)
