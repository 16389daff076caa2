"""The sets of effects that a regression absorbs."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprod.data.grammar.lists import category_sets, crossing, listed
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.grouping import column_names
from jaxprod.data.panels.panel import Flags, Floats, Indices, Panel

# Of the smaller level's rows.
_STRONG_LINK = 0.2
# As fixest writes a trend with intercepts, and without.
_BRACKETS = re.compile(r"([^\s+,\[\]]+)\[(\[?)([^\[\]]+)\]\]?")
_STATA = re.compile(r"(.+?)\s*(##?)\s*c\.([^#]+)|c\.([^#]+?)\s*(##?)\s*(.+)", re.DOTALL)


class EffectSet(NamedTuple):
    """For each level an intercept, a slope in a variable, or both."""

    categories: Sequence[str]
    level: Indices  # rows; -1 where there is none
    trend: Floats | None = None
    trend_name: str = ""
    has_intercepts: bool = True

    @property
    def name(self) -> str:
        """As Stata would have it."""
        slopes = f"{'#' * (1 + self.has_intercepts)}c.{self.trend_name}"
        return "#".join(self.categories) + slopes * bool(self.trend_name)

    @property
    def defined(self) -> Floats:
        """NaN in the rows that lack a level or the trend."""
        return np.where(self.level < 0, np.nan, 0 if self.trend is None else self.trend)

    @property
    def per_level(self) -> int:
        """How many coefficients."""
        return self.has_intercepts + (self.trend is not None)

    def on(self, rows: Flags | Indices, within: Indices | int = 0) -> "EffectSet":
        """On some rows, with levels of its own in each of some groups, numbered from 0."""
        level = np.unique(self.level[rows] + (self.level.max() + 1) * within, return_inverse=True)[
            1
        ]
        return self._replace(level=level, trend=None if self.trend is None else self.trend[rows])


def effect_sets(panel: Panel, absorb: str | Sequence[str] | None) -> list[EffectSet]:
    """Those that the option lists."""
    columns, sets = panel.frame.columns, {}
    for text in column_names("absorb", absorb):
        if text not in columns:
            text = _BRACKETS.sub(lambda e: f"{e[1]}{'#' if e[2] else '##'}c.{e[3]}", text)
        for entry in listed([text], columns):
            found = None if entry in columns else _STATA.fullmatch(entry)
            crossed, joint, trend = (entry, "##", "") if found is None else _parts(found)
            (categories,) = category_sets(crossed, columns)
            own = EffectSet(categories, panel._codes(crossing(categories, columns)))
            if trend:
                own = own._replace(
                    trend=_trend(panel, trend), trend_name=trend, has_intercepts=joint == "##"
                )
            sets[own.name] = own
    return list(sets.values())


def needed(sets: Sequence[EffectSet]) -> list[EffectSet]:
    """Without intercepts that another set's span, and with the largest first."""
    kept: list[EffectSet] = []
    for own in sorted(sets, key=lambda e: (-e.level.max(), -e.per_level)):
        finer = (each for each in kept if each.has_intercepts and own.trend is None)
        if not any(is_nested(each.level, own.level) for each in finer):
            kept.append(own)
    return kept


def weakly_linked(first: EffectSet, second: EffectSet) -> Indices | None:
    """For each row, its cluster of the second's levels; None unless few rows link some clusters.

    Two levels are linked by rows that follow each other within a level of the first.
    """
    from scipy.sparse import coo_array, csgraph  # slow to import

    if not (first.has_intercepts and second.has_intercepts):
        return None
    order = np.argsort(first.level, kind="stable")
    level, follows = second.level[order], np.diff(first.level[order]) == 0
    rows, ends = np.bincount(level), (level[:-1][follows], level[1:][follows])
    links = coo_array((np.ones(follows.sum()), ends), (len(rows),) * 2)
    links.sum_duplicates()
    links.data *= links.data > _STRONG_LINK * np.minimum(rows[links.row], rows[links.col])
    links.eliminate_zeros()
    cluster = csgraph.connected_components(links, directed=False)[1][second.level]
    return None if is_nested(first.level, cluster) else cluster


def is_nested(fine: Indices, coarse: Indices) -> bool:
    """Whether each of the first's levels lies within one of the second's."""
    of_level = np.zeros(fine.max() + 1, coarse.dtype)
    of_level[fine] = coarse
    return bool((of_level[fine] == coarse).all())


def singletons(sets: Sequence[EffectSet], rows: Flags) -> Flags:
    """Those of the rows that are alone in a level, once other such rows are gone."""
    left = rows.copy()
    while True:
        count = left.sum()
        for level in (each.level for each in sets if each.has_intercepts):
            left[left] = np.bincount(level[left])[level[left]] > 1
        if left.sum() == count:
            return rows & ~left


def _parts(found: re.Match[str]) -> tuple[str, str, str]:
    return (found[1], found[2], found[3]) if found[1] else (found[6], found[5], found[4])


def _trend(panel: Panel, name: str) -> Floats:
    """Time may be dates or quarters, which are no numbers."""
    read = parse(name, panel.frame.columns)
    is_time = read.operation == "column" and read.value == panel.time
    is_count = panel._clock.frequency == "count"
    return 1.0 * panel._times() if is_time and not is_count else panel._evaluate(name).values
