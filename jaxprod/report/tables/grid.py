"""From a table's numbers to its lines of text, for any form."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxprod.report.tables.content import Content
from jaxprod.results import text

_REASONS = re.compile(r"doubtful \((.*)\)$")


class Style(NamedTuple):
    """The options of `table` that change only how it looks."""

    labels: Mapping[str, str]
    digits: int | None
    stars: Sequence[float]  # the p-values below which there is one more, from the largest

    def named(self, name: Hashable) -> str:
        """Its label. An interaction of variables that have labels takes theirs."""
        if (name := str(name)) in self.labels:
            return self.labels[name]
        sides = [each.removeprefix("c.") for each in name.split("#")]
        sides = [each[1:-1] if each[:1] + each[-1:] == "()" else each for each in sides]
        if len(sides) > 1 and not self.labels.keys().isdisjoint(sides):
            return " \N{MULTIPLICATION SIGN} ".join(self.labels.get(each, each) for each in sides)
        return name

    def number(self, value: float) -> str:
        """A negative number that rounds to nothing has no sign."""
        return text.number(value) if self.digits is None else f"{value:z.{self.digits}f}"


class Form(NamedTuple):
    """How one form writes words, a number that is text already, and one with its stars."""

    words: Callable[[Any], str]
    number: Callable[[str], str]
    stars: Callable[[str, str], str]


class Grid(NamedTuple):
    """Every line has a text for each column, and the first is its name."""

    blocks: list[str]  # for each column, any title above it and its neighbours
    header: list[str]
    body: list[list[str]]
    foot: list[list[str]]
    notes: list[str]  # as plain text

    def joined(self, joint: str) -> list[str]:
        """The header, for a form that has no titles over several columns."""
        if not any(self.blocks):
            return self.header
        return [
            f"{block}{joint}{name}" if block or joint.isspace() else name
            for block, name in zip(self.blocks, self.header, strict=True)
        ]


def grid_of(content: Content, style: Style, form: Form) -> Grid:
    """With the parameters down the side, unless the content has `places`."""
    writer = _Writer(content, style, form)
    grid = writer.upright() if content.places is None else writer.on_its_side(content.places)
    legend = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(style.stars, 1))
    doubts = [f"[{mark}] {reasons}" for reasons, mark in writer.marks.items()]
    return grid._replace(notes=[*[legend] * bool(legend), *content.notes, *doubts])


class _Writer:
    def __init__(self, content: Content, style: Style, form: Form) -> None:
        self.content, self.style, self.form = content, style, form
        # In full, the reasons for doubt would widen a column. So each set of them gets a note.
        self.marks: dict[str, int] = {}
        self._has_errors = content.errors.notna().any(axis=None)

    def upright(self) -> Grid:
        estimates, counts = self.content.estimates, self.content.counts
        columns, body = range(estimates.shape[1]), []
        for row, name in enumerate(estimates.index):
            body += self._lines(name, [(row, each) for each in columns], [])
        foot = [[self._name(n), *map(self._count, own)] for n, own in counts.iterrows()]
        header = ["", *map(self._name, estimates)]
        return Grid([""] * len(header), header, body, foot, [])

    def on_its_side(self, places: Sequence[tuple[str, str]]) -> Grid:
        """Each of the content's columns is a line of one block."""
        estimates, counts = self.content.estimates, self.content.counts
        column_of = {place: column for column, place in enumerate(places)}
        lines, blocks = (list(dict.fromkeys(each)) for each in zip(*places, strict=True))
        lines.sort(key=lambda each: each == self.content.total)

        def across(values: "pd.Series[Any]", block: str) -> list[Any]:
            found = (column_of.get((line, block)) for line in lines)
            return [None if each is None else values.iloc[each] for each in found]

        figures = [
            (block, row)
            for block in blocks
            for row in range(len(estimates))
            if len(blocks) == 1 or pd.notna(across(estimates.iloc[row], block)).any()
        ]
        beside: list[tuple[str, Hashable, list[str]]] = []
        for name, values in counts.iterrows():
            own = {block: list(map(self._count, across(values, block))) for block in blocks}
            if all(each == own[blocks[0]] for each in own.values()):
                own = {"": own[blocks[0]]}
            beside += [(block, name, each) for block, each in own.items() if any(each)]

        body: list[list[str]] = []
        foot: list[list[str]] = []
        for number, line in enumerate(lines):
            cells = [(row, column_of.get((line, block))) for block, row in figures]
            written = self._lines(line, cells, [each[number] for _, _, each in beside])
            (foot if line == self.content.total else body).extend(written)
        titles = ["", *(block for block, _ in figures), *(block for block, _, _ in beside)]
        names = ["", *(estimates.index[row] for _, row in figures), *(n for _, n, _ in beside)]
        order = sorted(range(len(titles)), key=lambda n: n and 1 + [*blocks, ""].index(titles[n]))
        titled, header = ([self._name(each[n]) for n in order] for each in (titles, names))
        body, foot = ([[each[n] for n in order] for each in part] for part in (body, foot))
        return Grid(titled, header, body, foot, [])

    def _lines(
        self, name: Hashable, cells: Sequence[tuple[int, int | None]], counts: list[str]
    ) -> list[list[str]]:
        content, form, values, errors = self.content, self.form, [], []
        for row, column in cells:
            value, error, pvalue = (
                np.nan if column is None or each is None else each.to_numpy(float)[row, column]
                for each in (content.estimates, content.errors, content.pvalues)
            )
            stars = "*" * sum(pvalue < level for level in self.style.stars)
            values.append(form.stars(self._number(value), stars) if stars else self._number(value))
            errors.append("" if pd.isna(error) else f"({self._number(error)})")
        lines = [[self._name(name), *values, *counts], ["", *errors, *[""] * len(counts)]]
        return lines[: 1 + bool(self._has_errors)]

    def _name(self, name: Hashable) -> str:
        return self.form.words(self.style.named(name))

    def _number(self, value: Any) -> str:
        return "" if pd.isna(value) else self.form.number(self.style.number(value))

    def _count(self, value: Any) -> str:
        if not isinstance(value, str):
            return (
                self._number(value) if pd.isna(value) or isinstance(value, float) else f"{value:,}"
            )
        if found := _REASONS.search(value):
            mark = self.marks.setdefault(found[1], len(self.marks) + 1)
            return self.form.words(f"{value[: found.start()]}doubtful [{mark}]")
        return self._name(value)
