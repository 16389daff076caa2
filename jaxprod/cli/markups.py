"""`jaxprod markups`."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxprod.analysis.conclusions.bounds import BOUNDS_TITLE, bounds
from jaxprod.analysis.market_power.markups import aggregate_markups, decompose_markups, markups
from jaxprod.analysis.sources.trimming import share_of_tails
from jaxprod.cli.files import outputs_of
from jaxprod.cli.fitting import FitCommand, Flags, shown_on_failure
from jaxprod.cli.main import NO_CONVERGENCE, tell
from jaxprod.cli.methods import built_in
from jaxprod.cli.sealed import mode_of
from jaxprod.data.checks.amounts import amount
from jaxprod.errors import DataError, JaxprodWarning, OptionError, suggestion, warn_caller
from jaxprod.estimators.common.production import ProductionEstimator
from jaxprod.options import import_extra
from jaxprod.report.escaping import as_plain_text
from jaxprod.report.markup_page import Figures, estimates_of, for_all, write_markup_report
from jaxprod.report.page import REPORT
from jaxprod.report.rows import columns_of, markups_file, rows_of, write_rows
from jaxprod.results import text
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.release import refuse_in_mode
from jaxprod.sealing import rules, with_safe_counts
from jaxprod.writing import Kind, Output

_REQUIRED = {"required": True, "metavar": "VAR"}
_FLAGS: Flags = {
    "markups": {
        "input": _REQUIRED | {"help": "an input of the method that firms choose freely"},
        "expenditure": _REQUIRED | {"help": "what it costs, in levels"},
        "revenue": _REQUIRED | {"help": "in levels"},
        "cost": {"metavar": "VAR", "help": "total cost, to add the mean weighted by it"},
        "quantity": {"action": "store_true", "help": "say that output is a quantity"},
        "correct": {
            "action": argparse.BooleanOptionalAction,
            "help": "take the first stage's residual out of revenue; by default not for the proxy",
        },
        "trim": {
            "type": float,
            "metavar": "SHARE",
            "help": "to leave out at each end, such as 0.01",
        },
        "winsorize": {"type": float, "metavar": "SHARE", "help": "or to set to those limits"},
        "markup_bounds": {
            "action": "store_true",
            "help": "add bounds of the mean by revenue, over all accepted elasticities",
        },
    },
    "files to write": {
        "markups": {"metavar": "OUT", "help": "each row's, as .csv, .dta or .parquet"},
        "aggregates": {"metavar": "OUT.csv", "help": "by group and period, with any intervals"},
        "report": {"metavar": "OUT.html", "help": "one page with plots"},
    },
}
_ASKED = ("input", "expenditure", "revenue", "quantity", "correct", "trim", "winsorize")
_WEIGHTED = ("by_revenue", "harmonic", "by_expenditure")
_QUANTILES = ("median", "p50", "p75", "p90")
_WITH_DRAWS = ["estimate", "std_error", "lower", "upper"]
_AGGREGATES = Kind(
    "a file of aggregates that jaxprod wrote",
    (".csv",),
    lambda path: any(
        columns_of(path)[-len(each) - 1 :] == ["statistic", *each]
        for own in (["estimate"], _WITH_DRAWS)
        for each in (own, [*own, "doubts"])
    ),
)


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Fit a production function, print the aggregate markup, and write what is asked for."""
    methods = [each for each in built_in().values() if issubclass(each, ProductionEstimator)]
    request = FitCommand(parser, argv, _FLAGS, methods)
    kinds = {
        "markups": markups_file(request.key_count),
        "aggregates": _AGGREGATES,
        "report": REPORT,
    }
    outputs = outputs_of(request.args, {each: request.own.get(n) for n, each in kinds.items()})
    with mode_of(request.args, outputs):
        return _markups(request, outputs)


def _markups(request: FitCommand, outputs: Mapping[Kind, Output]) -> int:
    own, source = request.own, request.args.file
    _refuse_misfits(request)
    asked = {name: own[name] for name in _ASKED if name in own}

    with _noted([]) as notes:
        panel = request.read(own["expenditure"], own["revenue"], own.get("cost"))
        if own["input"] not in (inputs := request.model.input_names()):
            hint = suggestion(own["input"], inputs)
            raise OptionError(f"--input {own['input']!r} is no input of the method. {hint}")
        for name in ("expenditure", "revenue", "cost"):  # before the long part, not after
            if name in own:
                amount(panel, name, own[name], request.model.roles().get("output", ()))
        fit = request.fit(panel)
        with shown_on_failure(fit, "the markups are not finished"):
            by_row = markups(fit, **asked, rows="all")
            if target := outputs.get(markups_file(request.key_count)):
                write_rows(target, _with_markups(_rows(fit), by_row), panel._stored_time)
        boot = request.bootstrap(fit)
        estimates = fit if boot is None else boot
        measures = [*_WEIGHTED, *(["by_cost"] if "cost" in own else []), "mean"]
        measures += () if rules() else _QUANTILES
        figures = aggregate_markups(estimates, **asked, measures=measures, cost=own.get("cost"))
        changes = {}
        if REPORT in outputs:
            changes = _changes(partial(decompose_markups, estimates, **asked), request)
    print(text.table(for_all(estimates_of(figures))))
    for note in fit.notes if isinstance(fit, GroupedFit) else ():  # a shell has no cells table
        tell(note)
    if _AGGREGATES in outputs:
        outputs[_AGGREGATES].write(_as_csv(figures, fit.doubts).encode())
    ends = None
    if "markup_bounds" in own:
        mean = partial(aggregate_markups, **asked, measures="by_revenue")
        with _noted(notes):
            ends = for_all(bounds(fit, mean).droplevel(-1))
        print(f"\n{BOUNDS_TITLE} of the mean by revenue\n{text.table(ends)}")
    if REPORT in outputs:
        notes += [*fit.notes, *(() if boot is None else boot.notes)]
        if "affected" in by_row.attrs:
            done = "trimmed" if own.get("trim") else "winsorised"
            notes.append(with_safe_counts(f"{by_row.attrs['affected']:,} rows are {done}."))
        title = f"Markups for {Path(source).name}"
        write_markup_report(
            outputs[REPORT], title, [*dict.fromkeys(notes)], estimates, figures, changes, ends
        )
    return 0 if request.grouping.has_cells or fit.converged else NO_CONVERGENCE


@contextmanager
def _noted(notes: list[str]) -> Iterator[list[str]]:
    """Each warning is told once, as it comes, and kept for the report."""

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            tell(f"warning: {message}")

    with warnings.catch_warnings(action="always", category=JaxprodWarning):
        warnings.showwarning = show
        yield notes


def _changes(decompose: Callable[..., Figures], request: FitCommand) -> dict[str, Figures]:
    kinds = ["firms", *(["groups"] if request.grouping.by else [])]
    try:
        return {
            f"Where the change comes from, across {each}": decompose(across=each) for each in kinds
        }
    except DataError as error:  # as with a single period
        warn_caller(f"The change in markups is not decomposed. {error}", JaxprodWarning)
        return {}


def _rows(fit: Fit | GroupedFit) -> pd.DataFrame:
    """A table of all the rows that the aggregates count."""
    try:
        return rows_of(fit, "all")
    except OptionError:  # the method has no productivity outside its sample
        return rows_of(fit)


def _with_markups(rows: pd.DataFrame, by_row: "pd.Series[Any]") -> pd.DataFrame:
    if "markup" in rows.columns:
        raise OptionError("The firm or time column is named like a column of results. Rename it.")
    rows.insert(list(rows.columns).index("productivity"), "markup", by_row.to_numpy())
    return rows


def _as_csv(figures: Figures, doubts: list[str]) -> str:
    """A line for each group, period and measure."""
    if isinstance(figures, Bootstrap):
        long = figures.tidy()[_WITH_DRAWS]
    else:
        long = pd.DataFrame({"estimate": figures.rename_axis(columns="statistic").stack()})
    long = long.assign(doubts="; ".join(doubts)) if doubts else long
    frame = long.reset_index(allow_duplicates=True).map(as_plain_text)
    return frame.rename(columns=as_plain_text).to_csv(index=False, lineterminator="\n")


def _refuse_misfits(request: FitCommand) -> None:
    own = request.own
    share_of_tails(own.get("trim"), own.get("winsorize"))
    if "markup_bounds" in own:
        refuse_in_mode("--markup-bounds")
    if "report" in own:
        import_extra("matplotlib", "plots", "A report")
