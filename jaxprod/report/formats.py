"""One fit, with any bootstrap and any robust sets, in each output format."""

import json
import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxprod.estimators.common.dynamic_fit import DynamicFit
from jaxprod.report.escaping import as_plain_text, latex_number, latex_text
from jaxprod.results import text
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.robust import sets_as_text


def as_text(fit: Fit, boot: Bootstrap | None, sets: pd.DataFrame | None = None) -> str:
    """The summaries."""
    return text.summary(fit.summary(), sets_in_words(sets), boot.summary() if boot else "")


def as_json(fit: Fit, boot: Bootstrap | None, sets: pd.DataFrame | None = None) -> str:
    """Strict JSON, with null for NaN or infinity. `std_errors` are the bootstrap's, if any."""
    inference = boot or fit
    record = {
        "method": type(fit.model).__name__,
        "params": fit.params.to_dict(),
        "std_errors": inference.std_errors.to_dict(),
        "conf_int": inference.conf_int().to_dict("index"),
        "inference": "bootstrap" if boot else "analytic",
        "analytic_std_errors": fit.std_errors.to_dict(),
        "nobs": fit.nobs,
        "nfirms": fit.nfirms,
        "converged": fit.converged,
        "status": fit.status,
        "doubts": fit.doubts,
        "tests": fit.tests.to_dict("index"),
        "statistics": fit.statistics,
        "rows_lost": fit.sample["lost"].iloc[1:].to_dict(),
        "draws": boot.status.value_counts().to_dict() if boot else {},
        "notes": all_notes(fit, boot),
    }
    if sets is not None:
        record["robust_conf_int"] = sets.to_dict("index")
    if isinstance(fit, DynamicFit) and fit.restricts:
        dynamic = fit.unrestricted
        record["unrestricted"] = {
            "params": dynamic.params.to_dict(),
            "std_errors": dynamic.std_errors.to_dict(),
        }
    return json.dumps(without_nan(record), indent=2, allow_nan=False)


def as_csv(fit: Fit, boot: Bootstrap | None, sets: pd.DataFrame | None = None) -> str:
    """The tidy table."""
    table = with_sets((boot or fit).tidy(), sets)
    if fit.doubts:
        table = table.assign(doubts="; ".join(fit.doubts))
    table = table.rename(as_plain_text)
    return table.to_csv(index_label="parameter", lineterminator="\n").rstrip("\n")


def as_latex(fit: Fit, boot: Bootstrap | None, sets: pd.DataFrame | None = None) -> str:
    """A booktabs tabular."""
    table = (boot or fit).tidy()[["estimate", "std_error", "lower", "upper"]]
    rows = [[latex_text(name), *map(latex_number, values)] for name, values in table.iterrows()]
    error = "Bootstrap" if boot else fit.error_kind[0].upper() + fit.error_kind[1:]
    doubts = latex_text("; ".join(fit.doubts))
    header = rf" & Estimate & {error} s.e. & \multicolumn{{2}}{{c}}{{95\% interval}}"
    if sets is not None:
        header += r" & Robust 95\% set"
        for name, row in zip(table.index, rows, strict=True):
            row.append(_latex_set(sets["pieces"][name]) if name in sets.index else "")
    return "\n".join(
        [
            r"\begin{tabular}{lrrrr}" if sets is None else r"\begin{tabular}{lrrrrl}",
            r"\toprule",
            header + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in rows),
            r"\midrule",
            rf"Observations & {fit._counts[0] or ''} \\",
            rf"Firms & {fit._counts[1] or ''} \\",
            *[rf"Doubtful & \multicolumn{{4}}{{l}}{{{doubts}}} \\"] * bool(doubts),
            r"\bottomrule",
            r"\end{tabular}",
        ]
    )


FORMATS: dict[str, Callable[[Fit, Bootstrap | None, pd.DataFrame | None], str]] = {
    "text": as_text,
    "json": as_json,
    "csv": as_csv,
    "latex": as_latex,
}


def sets_in_words(sets: pd.DataFrame | None) -> str:
    """A table of any robust sets, under its title."""
    if sets is None:
        return ""
    with pd.option_context("display.max_colwidth", None):
        return f"95% sets, robust to weak identification\n{text.table(sets_as_text(sets))}"


def with_sets(table: pd.DataFrame, sets: pd.DataFrame | None) -> pd.DataFrame:
    """A tidy table, with columns for any robust sets."""
    if sets is None:
        return table
    return table.join(sets[["lower", "upper"]].join(sets_as_text(sets)).add_prefix("robust_"))


def all_notes(fit: Fit, boot: Bootstrap | None) -> list[str]:
    """The notes of both."""
    return fit.notes + (boot.notes if boot else [])


def _latex_set(pieces: list[tuple[float, float]]) -> str:
    def piece(low: float, high: float) -> str:
        left = r"($-\infty$" if math.isinf(low) else f"[{latex_number(low)}"
        return f"{left}, " + (r"$\infty$)" if math.isinf(high) else f"{latex_number(high)}]")

    return r" $\cup$ ".join(piece(*each) for each in pieces) or "empty"


def without_nan(value: Any) -> Any:
    """With None for each number that JSON lacks."""
    if isinstance(value, list | tuple):
        return [without_nan(each) for each in value]
    if isinstance(value, dict):
        return {key: without_nan(each) for key, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
