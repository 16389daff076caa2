"""`jaxprod estimate`."""

import argparse
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxprod.cli.files import add_input, add_reading, output_path, read_input
from jaxprod.cli.main import NO_CONVERGENCE, tell
from jaxprod.cli.methods import add_flags, built_in, find_method
from jaxprod.data.grouping import Grouping
from jaxprod.data.panel import Panel
from jaxprod.data.survey import Survey
from jaxprod.engine.drawing import draws_ahead
from jaxprod.engine.prediction import roles_of_technology
from jaxprod.errors import DataError, DataWarning, JaxprodError, OptionError
from jaxprod.estimators.base import Estimator
from jaxprod.estimators.common.checking import checked_selection
from jaxprod.replicate.weights import SCHEMES
from jaxprod.report.cell_formats import CELL_FORMATS
from jaxprod.report.formats import FORMATS, all_notes
from jaxprod.report.rows import ROW_FORMATS, rows_of, write_rows
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.robust import require_moments

_BOOTSTRAP_OPTIONS = ("draws", "seed", "weights", "cluster", "block_length", "store")
_GROUPING = ("by", "window", "movers", "min_firms", "fallback", "fallback_for")
_LIST = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
# A user's method keeps any of these names that it has as an option.
_FLAGS: dict[str, dict[str, dict[str, Any]]] = {
    "rows and results": {
        "where": {"metavar": "CONDITION", "help": "keep only these rows, as in 'year >= 2000'"},
        "sampling_weights": {"metavar": "VAR", "help": "one weight for each firm"},
        "cluster_fit": {"action": "store_true", "help": "with --draws, cluster the fit too"},
        "robust_sets": {
            "action": "store_true",
            "help": "add 95%% confidence sets that hold when identification is weak",
        },
        "productivity": {
            "metavar": "OUT",
            "help": "write each row's to a .csv, .dta or .parquet file",
        },
        "rows": {"choices": ("sample", "all"), "help": "all: every row with output and inputs"},
        "predict": {"metavar": "FILE", "help": "write --productivity for this file's rows instead"},
    },
    "groups and windows": {
        "by": _LIST | {"help": "fit each group on its own"},
        "window": {"type": int, "metavar": "N", "help": "fit each run of N periods on its own"},
        "movers": {"choices": ("split", "most-frequent"), "help": "for firms that change group"},
        "min_firms": {"type": int, "metavar": "N", "help": "a cell with fewer is too small"},
        "fallback": _LIST | {"help": "for a cell without an estimate; or all, or nearest-window"},
        "fallback_for": {"choices": ("failed", "doubtful"), "help": "default failed"},
    },
}


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Fit one model to one file, and print the result."""
    # The method comes first, because its options are among the flags.
    early = argparse.ArgumentParser(prog=parser.prog, add_help=False, allow_abbrev=False)
    early.add_argument("--method")
    name = early.parse_known_args(argv)[0].method
    methods = [*built_in().values(), *([] if name is None else [find_method(name)])]
    _add_arguments(parser)
    option_names = add_flags(parser, methods)
    add_reading(parser, option_names)
    _add_flags(parser, option_names)
    args = parser.parse_args(argv)

    given = vars(args)
    model = methods[-1](**{key: given[key] for key in option_names & given.keys()})
    own = {k.removeprefix("own: "): v for k, v in given.items() if k.startswith("own: ")}
    options = {key: own[key] for key in (*_GROUPING, "sampling_weights") if key in own}
    grouping = Grouping(**{key: own[key] for key in _GROUPING if key in own})
    drawing = {key: given[key] for key in _BOOTSTRAP_OPTIONS if given[key] is not None}
    # With draws the errors are theirs, and clustering the fit too can change a GMM estimate.
    if args.cluster and (args.draws is None or "cluster_fit" in own):
        options["cluster"] = drawing.pop("cluster")
    if grouping.has_cells and args.store:
        options["store"], drawing["store"] = (Path(args.store, e) for e in ("fits", "draws"))
        if args.draws is None:
            del drawing["store"]
    _refuse_misfits(args, own, drawing, grouping)
    if "robust_sets" in own:
        require_moments(model)
    target = output_path(own.get("productivity"), args.file, ROW_FORMATS)
    output_path(own.get("productivity"), own.get("predict", args.file), ROW_FORMATS)

    variables = [name for names in model.roles().values() for name in names]
    variables += [*grouping.by, *grouping.coarser_columns, args.cluster]
    panel = read_input(args, [*variables, own.get("sampling_weights"), own.get("where")])
    panel, other = _filtered(panel, own.get("where")), None
    if "predict" in own:
        technology = [name for names in roles_of_technology(model).values() for name in names]
        other = read_input(argparse.Namespace(**given | {"file": own["predict"]}), technology)
    if drawing and not grouping.has_cells:
        _compile_draws(model, panel, Survey(options.get("cluster"), own.get("sampling_weights")))
    fit: Any = model.fit(panel, **options)
    if grouping.has_cells:
        status = _print_cells(fit, drawing, args.format)
    else:
        status = _print_fit(fit, drawing, args.format, "robust_sets" in own)
    if target:
        write_rows(target, rows_of(fit, own.get("rows", "sample"), other))
    return status


def _print_fit(fit: Fit, drawing: dict[str, Any], form: str, with_sets: bool) -> int:
    try:
        boot = fit.bootstrap(**drawing) if drawing else None
        result = FORMATS[form](fit, boot, None)
    except (JaxprodError, KeyboardInterrupt):
        tell(f"the bootstrap did not finish. The fit was:\n{fit.summary()}")
        raise
    if with_sets:
        try:
            result = FORMATS[form](fit, boot, fit.robust_conf_int())
        except (JaxprodError, KeyboardInterrupt):
            tell(f"the robust sets were not found. Without them the result was:\n{result}")
            raise
    print(result)
    if form in ("csv", "latex"):  # these tables have no place for words
        losses = fit.sample["lost"].iloc[1:]
        for note in [f"{n:,} rows lost: {why}" for why, n in losses.items()] + all_notes(fit, boot):
            tell(note)
    return 0 if fit.converged else NO_CONVERGENCE


def _print_cells(fits: GroupedFit, drawing: dict[str, Any], form: str) -> int:
    try:
        boot = fits.bootstrap(**drawing) if drawing else None
    except (JaxprodError, KeyboardInterrupt):
        tell(f"the bootstrap did not finish. The fits were:\n{fits.summary()}")
        raise
    print(CELL_FORMATS[form](fits, boot))
    if form in ("csv", "latex"):
        for note in [*fits.notes, *(() if boot is None else boot.notes)]:
            tell(note)
    return 0


def _compile_draws(model: Estimator, panel: Panel, survey: Survey) -> None:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit warns
        written, selection = checked_selection(model, panel, survey)
        draws_ahead(written, selection.sample)


def _filtered(panel: Panel, condition: str | None) -> Panel:
    if condition is None:
        return panel
    values = panel.variable(condition)
    if not values.dropna().isin([0, 1]).all():
        raise OptionError(f"--where needs a condition such as 'year >= 2000', not {condition!r}.")
    if not (kept := (values == 1).to_numpy()).any():
        raise DataError(f"No row meets --where {condition!r}. Check it.")
    undefined = f", and is undefined in {values.isna().sum():,} others" * bool(values.isna().any())
    tell(f"--where keeps {kept.sum():,} of {len(panel):,} rows{undefined}.")
    return panel._with(panel.frame, kept)


def _refuse_misfits(
    args: argparse.Namespace, own: dict[str, Any], drawing: dict[str, Any], grouping: Grouping
) -> None:
    if drawing and args.draws is None:
        flag = next(iter(drawing)).replace("_", "-")
        raise OptionError(f"--{flag} is for a bootstrap. Add --draws.")
    if "cluster_fit" in own and not args.cluster:
        raise OptionError("--cluster-fit needs --cluster. Add that.")
    for name in ("rows", "predict"):
        if name in own and "productivity" not in own:
            raise OptionError(f"--{name} is for the file that --productivity writes. Add that.")
    for name in ("robust_sets", "predict"):
        if name in own and grouping.has_cells:
            flag = name.replace("_", "-")
            raise OptionError(f"--{flag} is for one fit. Choose its rows with --where, not --by.")


def _add_flags(parser: argparse.ArgumentParser, taken: Collection[str]) -> None:
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title, argument_default=argparse.SUPPRESS)
        for name, details in flags.items():
            if name not in taken:
                group.add_argument("--" + name.replace("_", "-"), dest=f"own: {name}", **details)


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 success, 1 no convergence, 2 bad input."
    add_input(parser)
    methods = f"{', '.join(built_in())}, or your own as module:Class"
    parser.add_argument("--method", required=True, help=methods)
    parser.add_argument("--format", choices=FORMATS, default="text", help="default text")
    words = "groups of firms: the draws', or without --draws the fit's"
    parser.add_argument("--cluster", metavar="COLUMN", help=words)
    words = "keep finished draws and cells here, and resume"
    parser.add_argument("--store", metavar="DIR", help=words)
    group = parser.add_argument_group("bootstrap")
    group.add_argument("--draws", type=int, metavar="N", help="run a bootstrap with N draws")
    group.add_argument("--seed", type=int, metavar="S", help="default 0")
    group.add_argument("--weights", choices=SCHEMES, help="default resample")
    group.add_argument("--block-length", type=int, metavar="N", help="for one firm's time series")
