"""From a design to its result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxprod.analysis.regressions import releasing
from jaxprod.analysis.regressions.design import Design
from jaxprod.analysis.regressions.errors import Part, covariance, parts_of, positive_root
from jaxprod.analysis.regressions.slopes import About, DrawnSlopes, Slopes, degrees_of_freedom
from jaxprod.analysis.regressions.solving import drawn_slopes, splits_of
from jaxprod.data.panels.grouping import EVERYONE, without_last_level
from jaxprod.data.panels.panel import Floats
from jaxprod.data.samples.survey import few_clusters
from jaxprod.engine.solving import sharing_programs
from jaxprod.errors import (
    DataWarning,
    IdentificationError,
    InstrumentWarning,
    JaxprodWarning,
    listing,
    warn_caller,
)
from jaxprod.sealing import rules, with_safe_counts

# Staiger and Stock's rule of thumb for a first-stage F.
_WEAK = 10
_AS_DATA = "These errors take the fit as known. For errors that count it, give its bootstrap."


def regressed(design: Design) -> Slopes | DrawnSlopes:
    """For each group, and then for all."""
    source, rows, names = design.source, design.rows, design.names
    weights, varying = design.weights * source.weights(rows), design.columns[list(design.varying)]
    splits, parts, found = splits_of(design), list[Part](), []
    with sharing_programs():
        for split in splits:
            slopes, left = split.estimate(varying)
            parts += parts_of(design, split, weights, slopes, left)
            found.append(slopes)
    point = pd.Series(np.vstack(found).ravel(), source.keyed(names, None), name="estimate")
    if (unknown := np.isnan(found[-1][0])).any():
        raise IdentificationError(
            f"The slope of {listing([repr(names[n]) for n in np.flatnonzero(unknown)])} is not "
            "identified. It is constant, absorbed, or a combination of other traits"
            + (", or the instruments are too few." if any(design.endogenous) else ".")
        )
    clusters = list(design.clusters.values())
    fewest = np.repeat([each.fewest(clusters) for each in parts], len(names))
    cautions = _cautions(design, parts[-1])
    active = rules()
    allowed = True if active is None else releasing.allowed(design, parts, active).ravel()

    if source.has_draws:
        source.require_room(len(point))
        draws = drawn_slopes(design, splits)
        if design.asked.cluster is not None:
            draws += _shocks(design, parts)
        boot = source.presented(point, draws, many=True)
        if design.asked.cluster is not None:
            boot._units = np.minimum(boot._units, fewest)
        boot = source.released(boot, rows, len(names), releasing.behind(design), allowed)
        return DrawnSlopes._of(boot, _about(design, parts, boot.params, cautions))
    shown = source.released(point, rows, len(names), releasing.behind(design), allowed)
    result = Slopes(shown)
    result.attrs = source.marked(shown).attrs
    result._about = _about(design, parts, shown, [*cautions, *[_AS_DATA] * bool(design.varying)])
    cov = pd.DataFrame(covariance(parts, clusters), point.index, point.index)
    result._cov = cov.mask(point.isna(), axis=0).reindex(shown.index, columns=shown.index)
    result._df = pd.Series(degrees_of_freedom(fewest), point.index).reindex(shown.index)
    return result


def _shocks(design: Design, parts: Sequence[Part]) -> Floats:
    """For each draw, one with the variance that the clusters add to that of the drawn units."""
    source = design.source
    drawn = covariance(parts, [source.units[design.rows]])
    added = covariance(parts, list(design.clusters.values())) - drawn
    root = positive_root(added, np.sqrt(np.nan_to_num(np.diag(drawn))))
    return np.random.default_rng(0).normal(size=(source.draw_count, len(root))) @ root.T


def _cautions(design: Design, whole: Part) -> list[str]:
    """It warns of each."""
    warnings: list[tuple[str, type[JaxprodWarning]]] = []
    if design.asked.cluster is not None:
        counts = {name: len(np.unique(each)) for name, each in design.clusters.items()}
        warnings += [(few_clusters(n, name, "errors"), DataWarning) for name, n in counts.items()]
    if (strength := whole.facts.get("first-stage F", np.inf)) < _WEAK:
        message = (
            f"The instruments are weak: their first-stage F is {strength:.1f}, below {_WEAK}. The "
            "slopes and their errors may then be far off."
        )
        warnings.append((message, InstrumentWarning))
    for message, category in warnings:
        if message:
            warn_caller(message, category)
    return [with_safe_counts(message) for message, _ in warnings if message]


def _about(
    design: Design, parts: Sequence[Part], shown: "pd.Series[float]", cautions: Sequence[str]
) -> About:
    source, asked, active = design.source, design.asked, rules()
    lines = source.keyed([EVERYONE], None)
    lines = lines if source.groups is None else without_last_level(lines)
    statistics = pd.DataFrame([each.facts for each in parts], lines)
    if active is not None:
        known = (
            [EVERYONE] * len(shown) if source.groups is None else without_last_level(shown.index)
        )
        statistics.loc[~lines.isin(known)] = np.nan
        statistics = statistics[lines.isin(known) | (np.arange(len(lines)) == len(lines) - 1)]
        statistics[["rows", "firms"]] = statistics[["rows", "firms"]].map(active.count, "ignore")
    groups = [] if source.groups is None else list(map(str, source.groups.names))
    intercepts = [*groups, *[source.panel.time] * asked.time_effects]
    effects = [(intercepts, "")] if intercepts else []
    for each in design.absorbed:
        effects += [(list(each.categories), "")] * each.has_intercepts
        effects += [(list(each.categories), each.trend_name)] * bool(each.trend_name)
    clusters = [] if source.has_draws and asked.cluster is None else list(design.clusters)
    losses = [
        with_safe_counts(f"{count:,} rows are left out, as {why}.")
        for why, count in design.losses.items()
    ]
    return About(
        design.outcome, statistics, effects, clusters, asked.weights, losses, cautions, bool(active)
    )
