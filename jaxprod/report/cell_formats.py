"""A grouped fit, with any bootstrap, in each output format."""

import json
from collections.abc import Callable

import pandas as pd

from jaxprod.data.panels.grouping import without_last_level
from jaxprod.report.escaping import as_plain_text
from jaxprod.report.formats import sets_in_words, with_sets, without_nan
from jaxprod.report.tables.build import table
from jaxprod.results import text
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit


def as_text(
    fits: GroupedFit, boot: GroupedBootstrap | None, sets: pd.DataFrame | None = None
) -> str:
    """The summaries."""
    return text.summary(fits.summary(), sets_in_words(sets), "" if boot is None else boot.summary())


def as_json(
    fits: GroupedFit, boot: GroupedBootstrap | None, sets: pd.DataFrame | None = None
) -> str:
    """Strict JSON, with a record for each cell. `std_errors` are the bootstrap's, if any."""
    tidy = (fits if boot is None else boot).tidy()
    cells = fits.cells
    of_cell = cells.index.get_indexer(without_last_level(tidy.index))
    records, tests = list[object](), fits.tests
    for key, facts, (_, own) in zip(
        cells.index.to_frame().to_dict("records"),
        cells.to_dict("records"),
        tidy.droplevel(list(range(cells.index.nlevels))).groupby(of_cell),
        strict=True,
    ):
        estimates = {
            "params": own["estimate"].to_dict(),
            "std_errors": own["std_error"].to_dict(),
            "conf_int": own[["lower", "upper"]].to_dict("index"),
        }
        named = {"tests": tests} | ({} if sets is None else {"robust_conf_int": sets})
        for name, frame in named.items():
            lines = cells.index.get_indexer(without_last_level(frame.index)) == len(records)
            estimates[name] = (
                frame.loc[lines, :]
                .set_axis(frame.index[lines].get_level_values(-1))
                .to_dict("index")
            )
        records.append({"key": key} | {str(k): v for k, v in facts.items()} | estimates)
    record = {
        "method": type(fits.model).__name__,
        "inference": "analytic" if boot is None else "bootstrap",
        "cells": records,
        "notes": [*fits.notes, *(() if boot is None else boot.notes)],
    }
    return json.dumps(without_nan(record), indent=2, allow_nan=False, default=str)


def as_csv(
    fits: GroupedFit, boot: GroupedBootstrap | None, sets: pd.DataFrame | None = None
) -> str:
    """The tidy table, with all that `cells` says of each line's cell."""
    tidy = (fits if boot is None else boot).tidy()
    cells = fits.cells
    facts = cells.iloc[cells.index.get_indexer(without_last_level(tidy.index))].set_axis(tidy.index)
    frame = with_sets(tidy.drop(columns="fallback", errors="ignore").join(facts), sets)
    frame = frame.reset_index(allow_duplicates=True).map(as_plain_text)
    return frame.rename(columns=as_plain_text).to_csv(index=False, lineterminator="\n").rstrip("\n")


def as_latex(
    fits: GroupedFit, boot: GroupedBootstrap | None, sets: pd.DataFrame | None = None
) -> str:
    """A booktabs tabular, with a line for each cell. It has no room for robust sets."""
    return table(fits if boot is None else boot).to_latex()


CELL_FORMATS: dict[
    str, Callable[[GroupedFit, GroupedBootstrap | None, pd.DataFrame | None], str]
] = {
    "text": as_text,
    "json": as_json,
    "csv": as_csv,
    "latex": as_latex,
}
