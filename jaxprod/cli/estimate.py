"""`jaxprod estimate`."""

import argparse
from functools import partial
from typing import Any

from jaxprod.analysis.conclusions.bounds import BOUNDS_TITLE, bounds
from jaxprod.analysis.regressions.regress import regress_productivity
from jaxprod.cli.files import outputs_of, read_input
from jaxprod.cli.fitting import FitCommand, Flags, shown_on_failure
from jaxprod.cli.main import NO_CONVERGENCE, tell
from jaxprod.cli.methods import built_in
from jaxprod.cli.sealed import mode_of
from jaxprod.engine.prediction import roles_of_technology
from jaxprod.errors import JaxprodError, OptionError
from jaxprod.report.cell_formats import CELL_FORMATS
from jaxprod.report.formats import FORMATS, all_notes
from jaxprod.report.rows import productivity_file, rows_of, write_rows
from jaxprod.results import text
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.release import refuse_in_mode
from jaxprod.results.robust import require_moments
from jaxprod.sealing import rules
from jaxprod.writing import Output

_FLAGS: Flags = {
    "results": {
        "robust_sets": {
            "action": "store_true",
            "help": "add 95%% confidence sets that hold when identification is weak",
        },
        "tests": {"action": "store_true", "help": "with --by or --window, add each cell's tests"},
        "trait_bounds": {
            "nargs": "+",
            "metavar": "VAR",
            "help": "add bounds of productivity's slopes in these, over all accepted elasticities",
        },
        "productivity": {
            "metavar": "OUT",
            "help": "write each row's to a .csv, .dta or .parquet file",
        },
        "rows": {"choices": ("sample", "all"), "help": "all: every row with output and inputs"},
        "predict": {"metavar": "FILE", "help": "write --productivity for this file's rows instead"},
    }
}


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Fit one model to one file, and print the result."""
    parser.add_argument("--format", choices=FORMATS, default="text", help="default text")
    request = FitCommand(parser, argv, _FLAGS, built_in().values())
    own = request.own
    kind = productivity_file(request.key_count)
    outputs = outputs_of(request.args, {kind: own.get("productivity")}, [own.get("predict")])
    with mode_of(request.args, outputs):
        return _estimate(request, outputs.get(kind))


def _estimate(request: FitCommand, target: Output | None) -> int:
    args, own = request.args, request.own
    _refuse_misfits(request)
    panel, other = request.read(*own.get("trait_bounds", ())), None
    if "predict" in own:
        technology = [n for names in roles_of_technology(request.model).values() for n in names]
        other = read_input(argparse.Namespace(**vars(args) | {"file": own["predict"]}), technology)

    fit = request.fit(panel)
    if target:  # before the draws, which it does not need
        with shown_on_failure(fit, f"{target.path.name} was not written"):
            rows = rows_of(fit, own.get("rows", "sample"), other)
            write_rows(target, rows, (other or panel)._stored_time)
    boot = request.bootstrap(fit)
    status = _print(fit, boot, args.format, "robust_sets" in own)
    # Any other format is one table for a program to read.
    show = print if args.format == "text" else tell
    if "tests" in own:
        show(f"\nTests\n{text.tests(fit.tests)}")
    if traits := own.get("trait_bounds"):
        ends = bounds(fit, partial(regress_productivity, traits=traits))
        show(f"\n{BOUNDS_TITLE} of log productivity's slopes\n{text.table(ends)}")
    return status


def _print(fit: Any, boot: Any, form: str, with_sets: bool) -> int:
    is_grouped = isinstance(fit, GroupedFit)
    written: Any = (CELL_FORMATS if is_grouped else FORMATS)[form]
    result = written(fit, boot, None)
    if with_sets:
        try:
            result = written(fit, boot, fit.robust_conf_int())
        except (JaxprodError, KeyboardInterrupt):
            tell(f"the robust sets were not found. Without them the result was:\n{result}")
            raise
    print(result)
    if form in ("csv", "latex"):  # these tables have no place for words
        losses = {} if is_grouped else fit.sample["lost"].iloc[1 : 0 if rules() else None]
        for note in [f"{n:,} rows lost: {why}" for why, n in losses.items()] + all_notes(fit, boot):
            tell(note)
    return 0 if is_grouped or fit.converged else NO_CONVERGENCE


def _refuse_misfits(request: FitCommand) -> None:
    own = request.own
    for name in ("rows", "predict"):
        if name in own and "productivity" not in own:
            raise OptionError(f"--{name} is for the file that --productivity writes. Add that.")
    if request.grouping.has_cells and "predict" in own:
        raise OptionError("--predict is for one fit. Choose its rows with --where, not --by.")
    if request.grouping.has_cells and "robust_sets" in own and request.args.format == "latex":
        raise OptionError("The cells' robust sets have no place in latex. Use text, csv or json.")
    if "trait_bounds" in own:
        refuse_in_mode("--trait-bounds")
    if rules() and ("robust_sets" in own or request.args.format == "json"):
        raise OptionError(
            "--disclosure checks neither robust sets nor json. Use text, csv or latex."
        )
    if "robust_sets" in own:
        require_moments(request.model)
