"""A regression's clustered errors and its fit, with all its variables taken as data."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxprod.analysis.regressions.design import Design
from jaxprod.analysis.regressions.effects import is_nested
from jaxprod.analysis.regressions.solving import Split
from jaxprod.data.panels.grouping import places_of
from jaxprod.data.panels.panel import Floats, Indices

_ROUNDING = 1e-10


class Part(NamedTuple):
    """One group's regression, or that of all rows."""

    rows: Indices  # among the design's
    influence: Floats  # rows x slopes
    left: Floats  # rows x what the effects leave of each column
    effects: Sequence[tuple[Indices, int]]  # each set's levels, and its coefficients in each
    facts: dict[str, float]

    def factor(self, clusters: Sequence[Indices]) -> float:
        """On the variance, as in fixest. Effects that lie within clusters do not count."""
        count, own = len(self.rows), [each[self.rows] for each in clusters]
        absorbed = sum(
            len(np.unique(level)) * width - 1
            for level, width in self.effects
            if not any(is_nested(level, each) for each in own)
        )
        fewest, free = self.fewest(clusters), count - self.influence.shape[1] - 1 - absorbed
        return fewest / (fewest - 1) * (count - 1) / free if fewest > 1 and free > 0 else np.nan

    def fewest(self, clusters: Sequence[Indices]) -> int:
        """The number of its clusters, in the way that has fewer."""
        return min(len(np.unique(each[self.rows])) for each in clusters)


def parts_of(
    design: Design, split: Split, weights: Floats, slopes: Floats, left: Floats
) -> list[Part]:
    """From what `Split.estimate` gave."""
    places = places_of(np.append(split.group, split.count))[:-1]
    return [
        _part(design, split, rows, weights[rows], own, left[rows])
        for rows, own in zip(places, slopes, strict=True)
    ]


def covariance(parts: Sequence[Part], clusters: Sequence[Indices]) -> Floats:
    """Of all the parts' slopes together. For two ways it is Cameron, Gelbach and Miller's sum."""
    from scipy import sparse  # slow to import

    width = parts[0].influence.shape[1]
    cov = np.zeros((len(parts) * width,) * 2)
    ways = [each for count in (1, 2) for each in combinations(clusters, count)]
    for way in ways:
        level = np.unique(way[0] * (way[-1].max() + 1) + way[-1], return_inverse=True)[1]
        blocks = []
        for part in parts:
            own, within = np.unique(level[part.rows], return_inverse=True)
            sums = np.array([np.bincount(within, each, len(own)) for each in part.influence.T])
            places = np.tile(own, width), np.repeat(np.arange(width), len(own))
            blocks.append(sparse.csc_array((sums.ravel(), places), (level.max() + 1, width)))
        scores = sparse.hstack(blocks, "csc")
        cov += (-1) ** (len(way) + 1) * (scores.T @ scores).toarray()
    factors = np.repeat(
        [each.factor(clusters) if len(each.rows) else np.nan for each in parts], width
    )
    if len(clusters) > 1:  # the sum can leave a negative variance
        for block in (slice(first, first + width) for first in range(0, len(cov), width)):
            root = positive_root(cov[block, block], np.sqrt(np.abs(np.diag(cov[block, block]))))
            cov[block, block] = root @ root.T
    return cov * np.sqrt(np.outer(factors, factors))


def positive_root(matrix: Floats, scale: Floats) -> Floats:
    """R such that R R' is the matrix without its negative part, which is judged in those units."""
    scale = np.where(scale > 0, scale, 1)
    variances, axes = np.linalg.eigh(np.nan_to_num(matrix) / np.outer(scale, scale))
    return np.asarray(scale[:, None] * (axes * np.sqrt(variances.clip(0))) @ axes.T)


def _part(
    design: Design, split: Split, rows: Indices, weights: Floats, slopes: Floats, left: Floats
) -> Part:
    count, endogenous = len(slopes), np.array(design.endogenous)
    firms = len(np.unique(design.source.panel._firm[design.rows][rows]))
    facts = {"rows": len(rows), "firms": firms, "R²": np.nan, "within R²": np.nan}
    effects = [(each.level[rows], each.per_level) for each in split.effects]
    if not len(rows):
        return Part(rows, np.zeros((0, count)), left, effects, facts)
    root = np.sqrt(weights)[:, None]
    weighted = np.nan_to_num(left) * root
    outcome, regressors, further = np.split(weighted, [1, 1 + count], axis=1)
    instruments = np.hstack([further, regressors[:, ~endogenous]])
    fitted = (
        instruments @ (_inverse(instruments) @ (instruments.T @ regressors))
        if endogenous.any()
        else regressors
    )
    inverse = _inverse(fitted)
    residual = outcome - regressors @ (inverse @ (fitted.T @ outcome))
    raw = design.columns[0, rows]
    totals = weights @ (raw - np.average(raw, weights=weights)) ** 2, np.sum(outcome**2)
    for name, total in zip(("R²", "within R²"), totals, strict=True):
        facts[name] = 1 - np.sum(residual**2) / total if total > 0 else np.nan
    part = Part(rows, fitted @ inverse * residual * ~np.isnan(slopes), left, effects, facts)
    if endogenous.any():
        strengths = [
            _strength(design, part, each, instruments) for each in regressors.T[endogenous]
        ]
        facts["first-stage F"] = pd.Series(strengths).min()
    return part


def _strength(design: Design, part: Part, regressor: Floats, instruments: Floats) -> float:
    """The clustered F statistic of the further instruments, which come first."""
    inverse, own = _inverse(instruments), slice(len(design.instruments))
    slopes = inverse @ (instruments.T @ regressor)
    influence = instruments @ inverse * (regressor - instruments @ slopes)[:, None]
    cov = covariance([part._replace(influence=influence)], list(design.clusters.values()))[own, own]
    if not np.isfinite(cov).all():
        return np.nan
    return float(slopes[own] @ np.linalg.pinv(cov, hermitian=True) @ slopes[own] / len(cov))


def _inverse(columns: Floats) -> Floats:
    """Of their cross-products, passing over any that repeat others."""
    gram = columns.T @ columns
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    return np.asarray(
        np.linalg.pinv(gram / np.outer(scale, scale), _ROUNDING, True) / np.outer(scale, scale)
    )
