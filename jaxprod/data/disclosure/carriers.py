"""Which coefficients of a regression are carried by firms that fail the disclosure rules.

A coefficient is carried by some rows if it could not be estimated without them. Then it, or some
combination with others, is a figure about those rows alone, whatever the size of the sample.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, compress

import numpy as np

from jaxprod.data.disclosure.backing import Backing
from jaxprod.data.files.fingerprint import digest
from jaxprod.data.panels.panel import Flags, Floats, Indices
from jaxprod.data.panels.row_groups import Groups
from jaxprod.sealing import Rules

# Shares of a combination's variation: what is rounding, and what is too little to estimate it by.
_ROUNDING, _NOTHING_LEFT = 1e-14, 1e-3
# Effects spread what some rows carry over others, but leave those rows at least this share.
_SUSPECT = 0.25
# The weight of a standardised column in a combination: it may be needed, and it is a part of it.
_NEEDED, _PART = 0.01, 0.05
_SEARCH_STEPS, _SAME = 3, 0.9

Faults = dict[str, tuple[str, Backing]]


def carried(
    columns: Mapping[str, Floats],
    effects: Sequence[Indices],
    firm: Indices,
    size: Floats,
    rules: Rules,
) -> Faults:
    """By name, why each such coefficient must be left out, and the firms that carry it.

    `effects` number the rows' levels in each set of intercepts.
    """
    if not (len(firm) and columns):
        return {}
    values = np.column_stack(list(columns.values()))
    # A summary asks several times.
    key = *columns, digest(np.column_stack([values, *effects, firm, size]))
    if key not in rules.carriers:
        rules.carriers[key] = _faults(_Design(values, effects, firm), list(columns), size, rules)
    return dict(rules.carriers[key])


def _faults(design: "_Design", names: Sequence[str], size: Floats, rules: Rules) -> Faults:
    firm = design.firm
    faults: Faults = {}
    for rows in chain(design.strongest(rules.min_firms - 1), design.set_apart(names)):
        backing = Backing.of(firm[rows], size[rows])
        if fault := backing.fault(rules):
            faults = (
                dict.fromkeys(compress(names, design.lost_without(rows)), (fault, backing)) | faults
            )
    for name, loadings in zip(names, design.loadings(), strict=True):
        backing = Backing.of(firm, loadings**2)
        if loadings.any() and backing.is_dominated(rules):
            faults.setdefault(name, ("dominated", backing))
    return faults


class _Design:
    """The columns less their intercepts, each of length 1, and an orthonormal basis of them."""

    def __init__(self, values: Floats, effects: Sequence[Indices], firm: Indices) -> None:
        known = np.isfinite(values)
        means = np.where(known, values, 0).sum(axis=0) / known.sum(axis=0).clip(1)
        self._values, self._known = np.where(known, values, means), known
        levels = [np.unique(each, return_inverse=True)[1] for each in (0 * firm, *effects)]
        self._levels = sorted(levels, key=np.max, reverse=True)
        self.firm = firm
        self._firm = np.unique(firm, return_inverse=True)[1]
        centred = (self._values - means) * (np.ptp(self._values, axis=0) > 0)
        swept = self._swept(centred, np.ones(len(firm)))
        squares = (swept**2).sum(axis=0)
        varies = squares > _ROUNDING * (centred**2).sum(axis=0)
        self._columns = swept / np.sqrt(np.where(varies, squares, np.inf))
        self._basis, self._weights = _orthonormal(self._columns)

    def loadings(self) -> Iterator[Floats]:
        """For each coefficient, how it responds to each row's outcome."""
        return (self._basis @ each for each in self._weights)

    def lost_without(self, rows: Flags) -> Flags:
        """The columns of those combinations that vary nowhere else."""
        shares, directions = np.linalg.eigh(self._basis[rows].T @ self._basis[rows])
        if not ((shares > _SUSPECT) & (shares < 1 - _NOTHING_LEFT)).any() and rows.mean() < 0.01:
            parts = self._weights @ directions[:, shares > _SUSPECT]
            return np.asarray(np.linalg.norm(parts, axis=1) > _PART)
        suspects = directions[:, (shares > _SUSPECT) | (rows.mean() > _SUSPECT)]
        needed = np.linalg.norm(self._weights @ suspects, axis=1) > _NEEDED
        lost = np.zeros(len(needed), bool)
        if needed.any():
            basis, weights = _orthonormal(self._columns[:, needed])
            others = self._swept(basis, 1.0 * ~rows)[~rows]
            left, directions = np.linalg.eigh(others.T @ others)
            parts = weights @ directions[:, left < _NOTHING_LEFT]
            lost[needed] = np.linalg.norm(parts, axis=1) > _PART
        return lost

    def strongest(self, count: int) -> Iterator[Flags]:
        """The rows of up to so many firms that have the most of some combination's variation."""
        firm, basis = self._firm, self._basis
        count = min(count, (int(firm.max()) + 1) // 2)
        # Among so many firms that carry a combination, one has at least this much.
        leverage = np.bincount(firm, (basis**2).sum(axis=1))
        starts = leverage * count > _SUSPECT
        while starts.any():
            rows = firm == (start := starts.argmax())
            for _ in range(_SEARCH_STEPS):
                direction = np.linalg.eigh(basis[rows].T @ basis[rows])[1][:, -1]
                shares = np.bincount(firm, (basis @ direction) ** 2)
                top = np.argsort(-shares)[:count]
                top = np.sort(top[shares[top] > _NOTHING_LEFT / 10])
                rows = np.isin(firm, top)
            starts &= shares < _SAME * leverage  # the others would lead here again
            starts[start] = False
            if shares[top].sum() > _SUSPECT:
                yield rows

    def set_apart(self, names: Sequence[str]) -> Iterator[Flags]:
        """Rows that the columns single out. They may be of many firms, and yet be dominated."""
        families, dummies = defaultdict(list), []
        ones = np.ones(len(self._firm))
        firms = Groups(self._firm, int(self._firm.max()) + 1, ones)
        for name, values, known in zip(names, self._values.T, self._known.T, strict=True):
            changes = np.abs(firms.within(values)) > 1e-9 * np.ptp(values)
            if not (switchers := (firms.sum(changes) > 0)[self._firm]).all():
                yield switchers
            if np.isin(values[known], (values.min(), values.max())).all():
                yield from (values == each for each in (values.min(), values.max()))
                dummies.append(values == values.max())
                families[name.partition("==")[0]].append(values != 0)
            elif np.mean(values == 0) > 0.5:  # such as a dummy times an amount
                yield values != 0
        yield from (~np.any(each, axis=0) for each in families.values() if len(each) > 1)
        if len(dummies) > 1:
            cell = np.unique(np.packbits(dummies, axis=0), axis=1, return_inverse=True)[1].ravel()
            shares = np.bincount(cell, (self._basis**2).sum(axis=1))
            yield from (cell == each for each in np.flatnonzero(shares > _SUSPECT))

    def _swept(self, values: Floats, weights: Floats) -> Floats:
        first, *others = (Groups(each, each.max() + 1, weights) for each in self._levels)
        return np.column_stack([first.within_all(others[:-1], each) for each in values.T])


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """A basis of the columns, and the weights that make it from them."""
    basis, lengths, directions = np.linalg.svd(columns, full_matrices=False)
    kept = lengths**2 > _ROUNDING
    return basis[:, kept], directions[kept].T / lengths[kept]
