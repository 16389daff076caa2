"""Tables with a line for each industry or window."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxprod.analysis.sources.row_values import fit_of
from jaxprod.data.panels.grouping import EVERYONE
from jaxprod.data.panels.panel import Flags, Floats
from jaxprod.errors import OptionError
from jaxprod.report.tables.content import Content, status
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.release import SUPPRESSED

Grouped = GroupedFit | GroupedBootstrap

MEAN_NOTE = f"{EVERYONE}: the mean of the lines above, weighted by their rows."


def of_cells(results: Grouped, total: str, with_pvalues: bool, in_a_block: bool) -> Content:
    """A column for each cell, and the last for their mean. A block's lines are named by keys."""
    visible = results._visible()
    shown, columns = visible.any(axis=1).to_numpy(), visible.any().to_numpy()
    if not shown.any():
        raise OptionError(SUPPRESSED)
    params, errors = (
        e.where(visible).loc[shown, columns] for e in (results.params, results.std_errors)
    )
    counts, shares = _counts(results, shown)
    known = params.notna().to_numpy() * shares[:, None]
    known /= known.sum(axis=0)
    mean = (params.fillna(0) * known).sum()
    spread = np.full(params.shape[1], np.nan)
    if isinstance(results, GroupedBootstrap) and len(results._numbers) > 1:
        values = results._values[:, shown][:, :, columns]
        # A cell whose draw failed takes a neighbouring one, as its estimate would add no variance.
        filled = pd.DataFrame(values.reshape(len(values), -1)).ffill().bfill().to_numpy()
        draws = np.where(np.isnan(filled), np.ravel(params.fillna(0)), filled).reshape(values.shape)
        spread = (draws * known).sum(axis=1).std(axis=0, ddof=1)
    partial = (results.params.notna() & ~visible).any().to_numpy()[columns]
    mean[partial] = spread[partial] = np.nan

    index = results._index.only(shown)
    named = set(counts.get("model", ()))
    apart = ["" if each in named else each for each in index.fallbacks]
    if in_a_block and any(apart):
        counts["from"] = [each or None for each in apart]
    labels = [*replace(index, fallbacks=[""] * len(apart) if in_a_block else apart).labels(), total]

    def turned(frame: pd.DataFrame, last: Any, kind: type = float) -> pd.DataFrame:
        own = frame.astype(kind).reset_index(drop=True).T
        own[len(frame)] = last
        return own.set_axis(labels, axis=1)

    pvalues = None
    if with_pvalues:
        tested = results.tidy()["pvalue"].unstack().reindex_like(params)
        pvalues = turned(tested, 2 * ndtr(-np.abs(mean / spread)))
    overall = pd.Series({"status": status("converged", results.doubts)}, dtype=object)
    frames = turned(params, mean), turned(errors, spread), turned(counts, overall, object)
    notes = [MEAN_NOTE] * (total == EVERYONE)
    return Content(*frames, pvalues, [(each, "") for each in labels], total, notes)


def _counts(results: Grouped, shown: Flags) -> tuple[pd.DataFrame, Floats]:
    """Of the cells that are shown; and the weight of each in their mean."""
    fits, shares = fit_of(results), np.ones(shown.sum())
    counts = pd.DataFrame(index=results._index.keys[shown], dtype=object)
    ended = ["converged"] * len(counts)
    if fits:
        cells, serving = fits.cells, fits._cells.serving()
        weights = np.nan_to_num(fits._survey.row_weights(fits.panel))[serving >= 0]
        shares[:] = np.bincount(serving[serving >= 0], weights, len(shown))[shown]
        ended = [fits._ended(number).replace("_", " ") for number in np.flatnonzero(shown)]
        counts = cells[["rows", "firms"]].astype(object).map(whole).astype(object)
    counts["status"] = list(map(status, ended, compress(results._reasons, shown)))
    if fits and "model" in cells:
        counts["model"] = cells["model"].where(cells["model"] != "")
    if isinstance(results, GroupedBootstrap):
        counts["draws"] = results._usable_draws[shown]
    return counts, shares


def whole(count: float | None) -> int | None:
    """So that it is written without decimals."""
    return None if count is None or pd.isna(count) else int(count)
