"""Writing out a category or an interaction as one variable for each of its levels.

Each gets a name that is itself an expression, such as `region=="north"`. So a saved fit, or a fit
applied to other rows, keeps its levels.
"""

import json
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxprod.data.checks.categories import is_category, is_stored_as_category
from jaxprod.data.grammar.expression import Expression
from jaxprod.data.grammar.lists import MOST_COLUMNS
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.grammar.variables import evaluate
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel
from jaxprod.errors import DataError, listing

MOST_LEVELS, _MOST_TERMS = 1000, 500
# What is left of a column's sum of squares, as shares of it.
_ROUNDING, _NEGLIGIBLE, _DOUBTFUL = 1e-13, 1e-10, 1e-3


class Factor(NamedTuple):
    """One side of a `#`: a category, or else a number."""

    name: str  # of a number, as typed
    levels: list[str]  # of a category, the name of each one's dummy
    codes: Indices  # rows: the level, or -1 where the factor is undefined
    values: Floats | float = 1.0
    part: Expression | None = None  # as it was read


class _Candidate(NamedTuple):
    """A variable that is zero outside some rows."""

    name: str
    rows: Indices
    values: Floats
    bases: int = 0  # how many of its levels are their category's base


@dataclass(frozen=True)
class Dummies:
    """For the variables of one model on one panel."""

    panel: Panel
    # Whether a column that is stored as a category counts as one without `i.`.
    by_storage: bool
    _terms: dict[str, list[list[Factor]]] = field(default_factory=dict)

    def terms(self, text: str) -> list[list[Factor]]:
        """The products that a variable stands for; none if it is one plain column of numbers."""
        if text not in self._terms:
            self._terms[text] = self._read(text)
        return self._terms[text]

    def usable(self, categories: Sequence[str], others: Iterable[str]) -> Flags:
        """The rows in which all factors of the categories, and all other variables, are defined."""
        factors = [factor for name in categories for term in self.terms(name) for factor in term]
        defined = [~np.isnan(self.panel._evaluate(name).values) for name in others]
        rows = np.logical_and.reduce([*defined, *(factor.codes >= 0 for factor in factors)])
        if not rows.any():
            raise DataError(
                f"No row has {listing(categories)} and all other variables. Check them."
            )
        return rows

    def written_out(
        self,
        names: Sequence[str],
        usable: Flags,
        beside: Collection[str] = (),
        intercepts: Indices | None = None,
        absorbed: Indices | None = None,
    ) -> tuple[str, ...]:
        """A list of variables, with a dummy for each level that the `usable` rows have.

        A dummy is left out if the `intercepts`, the `absorbed` levels, earlier dummies, or a number
        that it multiplies and that is listed here or `beside`, already span it. First levels go
        first: they are the base. Without intercepts, every level stays.
        """
        terms = {name: self.terms(name) for name in names}
        products = [product for each in terms.values() for product in each]
        rows = np.flatnonzero(usable)
        columns = self.panel.frame.columns
        listed = set()
        for name in (*names, *beside):
            with suppress(DataError):  # a parameter need not be a variable
                listed |= (
                    set() if terms.get(name) else {_meanings(_products(parse(name, columns))[0])}
                )
        candidates, count = [], 0
        for product in products:
            candidates.append(self._candidates(product, rows))
            if (count := count + len(candidates[-1])) > MOST_COLUMNS:
                raise _too_many(listing(names))
        kept = {each.name for own in candidates for each in own}
        if intercepts is not None:
            known = [
                _Candidate("", rows[own], np.ones(len(own))) for own in _cells(intercepts[rows])
            ]
            for product in products:
                numbers = [each for each in product if not each.levels]
                if _meanings([each.part for each in numbers if each.part]) in listed:
                    known += self._candidates(numbers, rows)
            # Main effects come before the interactions that would otherwise take their place.
            by_order = sorted(zip(products, candidates, strict=True), key=lambda e: len(e[0]))
            ordered = [each for _, own in by_order for each in sorted(own, key=lambda e: e.bases)]
            adds = _adding([*known, *ordered], usable, absorbed)[len(known) :]
            kept = {each.name for each, new in zip(ordered, adds, strict=True) if new}
        remaining, written = iter(candidates), []
        for name in names:
            own = [each.name for _ in terms[name] for each in next(remaining) if each.name in kept]
            written += (
                [e for e in dict.fromkeys(own) if e not in written] if terms[name] else [name]
            )
        return tuple(written)

    def _read(self, text: str) -> list[list[Factor]]:
        products = _products(parse(text, self.panel.frame.columns))
        alone = len(products) == len(products[0]) == 1
        if len(products) == 1 and not any(self._is_category(e, alone) for e in products[0]):
            for each in products[0] * (not alone):
                self._refuse_whole_numbers(each, text)
            return []
        return [[self._factor(each, text) for each in product] for product in products]

    def _is_category(self, part: Expression, alone: bool = False) -> bool:
        if part.operation == "column" and self.by_storage:
            return (is_category if alone else is_stored_as_category)(self.panel, part.value)
        return part.operation == "dummies"

    def _factor(self, part: Expression, text: str) -> Factor:
        if not self._is_category(part):
            self._refuse_whole_numbers(part, text)
            values = evaluate(part, self.panel).values
            return Factor(part.text, [], np.where(np.isnan(values), -1, 0), values, part)
        inner = part.operands[0] if part.operation == "dummies" else part
        if inner.operation == "column" and not _holds_numbers(self.panel._column(inner.value)):
            codes, texts = self.panel._texts(inner.value)
            levels = [json.dumps(each, ensure_ascii=False) for each in texts]
        else:
            codes, numbers = pd.factorize(evaluate(inner, self.panel).values, sort=True)
            levels = [repr(each).removesuffix(".0") for each in numbers.tolist()]
        return Factor(part.text, [f"{inner.text}=={level}" for level in levels], codes, part=part)

    def _refuse_whole_numbers(self, part: Expression, text: str) -> None:
        """Stata would take them for a category, and arithmetic for a number."""
        if part.operation == "column":
            values = np.unique(evaluate(part, self.panel).values)
            values = values[~np.isnan(values)]
            if len(values) > 2 and not (values % 1).any():
                raise DataError(
                    f"In {text!r}, {part.text!r} holds whole numbers. Write 'i.{part.text}' if "
                    f"they are categories, for dummies, or 'c.{part.text}' if they are amounts."
                )

    def _candidates(self, product: list[Factor], rows: Indices) -> list[_Candidate]:
        codes = np.column_stack([each.codes for each in product])
        values = np.ones(1)
        for factor in product:
            values = values * factor.values
        values = np.broadcast_to(values, len(codes))
        cells = [rows[own] for own in _cells(codes[rows])]
        if len(cells) > min(MOST_LEVELS, max(len(rows) // 2, 1)):
            raise DataError(
                f"{'#'.join(each.name for each in product)!r} has {len(cells):,} levels in "
                f"{len(rows):,} rows. Dummies are for at most {MOST_LEVELS:,} levels, with two "
                "rows each on average. Check the variable, or use a coarser one, or absorb."
            )
        first, found = [_base(each, rows) for each in product], []
        for cell in cells:
            levels = codes[cell[0]]
            sides = [
                (f.levels[level] if len(product) == 1 else f"({f.levels[level]})")
                if f.levels
                else f.name
                for f, level in zip(product, levels, strict=True)
            ]
            found.append(_Candidate("#".join(sides), cell, values[cell], (levels == first).sum()))
        return found


def adding(columns: Floats, effects: Sequence[Indices]) -> list[bool]:
    """For each column, whether it is no combination of earlier ones and of sets of intercepts."""
    rows = np.arange(len(columns))
    effects = sorted(effects, key=np.max)
    known = [
        _Candidate("", own, np.ones(len(own))) for each in effects[:-1] for own in _cells(each)
    ]
    if effects:  # a large mean must not hide what little varies; a constant becomes exactly 0
        columns = columns - np.median(columns, axis=0)
    candidates = [*known, *(_Candidate("", rows, each) for each in columns.T)]
    return _adding(candidates, rows >= 0, effects[-1] if effects else None)[len(known) :]


def _products(expression: Expression) -> list[list[Expression]]:
    """`a##b` stands for a, b and their product."""
    if expression.operation not in ("#", "##"):
        return [[expression]]
    left, right = map(_products, expression.operands)
    if len(left) * len(right) > _MOST_TERMS:
        raise _too_many(expression.text)
    crossed = [[*one, *other] for one in left for other in right]
    return crossed if expression.operation == "#" else [*left, *right, *crossed]


def _too_many(text: str) -> DataError:
    return DataError(
        f"{text[:80]!r} stands for too much. The limits are {_MOST_TERMS:,} terms and "
        f"{MOST_COLUMNS:,} dummies. Cross fewer categories, or absorb them."
    )


def _meanings(product: Iterable[Expression]) -> tuple[object, ...]:
    return tuple(each.meaning for each in product)


def _base(factor: Factor, rows: Indices) -> int:
    """The level that the others are measured from: the first, unless `ib` names another."""
    counts = np.bincount(factor.codes[rows])
    used = np.flatnonzero(counts).tolist()
    asked = factor.part.value if factor.part and factor.part.operation == "dummies" else None
    if not isinstance(asked, float):
        return {"last": used[-1], "freq": int(counts.argmax())}.get(asked or "", used[0])
    for level in used:
        if factor.levels[level].endswith((f"=={asked:.0f}", f'=="{asked:.0f}"')):
            return level
    raise DataError(f"No usable row has the base that {factor.name!r} asks for. Choose another.")


def _holds_numbers(column: "pd.Series[Any]") -> bool:
    stored = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return types.is_numeric_dtype(stored)


def _cells(codes: Indices) -> list[Indices]:
    """The places of each distinct row of codes, in sorted order."""
    codes = codes.reshape(len(codes), -1)
    order = np.lexsort(codes.T[::-1])
    return np.split(order, 1 + np.flatnonzero(np.diff(codes[order], axis=0).any(axis=1)))


def _adding(candidates: list[_Candidate], usable: Flags, absorbed: Indices | None) -> list[bool]:
    """For each, whether it is no combination of those before it and the absorbed levels."""
    from scipy import linalg, sparse  # slow to import, and few fits need it

    ends = np.cumsum([0, *(len(each.rows) for each in candidates)])
    entries = np.hstack([each.values for each in candidates])
    places = np.hstack([each.rows for each in candidates])
    matrix = sparse.csr_array((entries, places, ends), (len(candidates), len(usable)))
    gram = (matrix @ matrix.T).toarray()
    sizes = np.diagonal(gram).copy()
    levels = sparse.csr_array((len(usable), 0))
    if absorbed is not None:
        rows = np.flatnonzero(usable)
        level = absorbed[usable]
        unit = 1 / np.sqrt(np.bincount(level)[level])
        levels = sparse.csr_array((unit, (rows, level)), (len(usable), level.max() + 1))
        sums = matrix @ levels
        gram -= (sums @ sums.T).toarray()
    root, adds = np.zeros_like(gram), list[bool]()
    for number in range(len(gram)):  # Cholesky's method, passing over what adds nothing
        left = gram[number:, number] - root[number:, :number] @ root[number, :number]
        if _ROUNDING * sizes[number] < left[0] < _DOUBTFUL * sizes[number]:
            # Cross-products lose half the digits of so small a residual, and its rows do not.
            kept = np.flatnonzero(adds)
            recipe = 1.0 * (np.arange(len(gram)) == number)
            recipe[kept] = -linalg.solve_triangular(root[np.ix_(kept, kept)].T, root[number, kept])
            residual = recipe @ matrix
            residual -= levels @ (residual @ levels)
            left = np.append(residual @ residual, (matrix @ residual)[number + 1 :])
        adds.append(bool(left[0] > _NEGLIGIBLE * sizes[number]))
        if adds[-1]:
            root[number:, number] = left / np.sqrt(left[0])
    return adds
