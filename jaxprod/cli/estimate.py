"""`jaxprod estimate`."""

import argparse
import warnings

from jaxprod.cli.files import add_input, add_reading, output_path, read_input
from jaxprod.cli.main import NO_CONVERGENCE, tell
from jaxprod.cli.methods import add_flags, built_in, find_method
from jaxprod.engine.drawing import draws_ahead
from jaxprod.errors import DataWarning, JaxprodError, OptionError
from jaxprod.estimators.base import checked_selection
from jaxprod.replicate.weights import SCHEMES
from jaxprod.report.formats import FORMATS, all_notes
from jaxprod.report.rows import ROW_FORMATS, write_rows
from jaxprod.results.robust import require_moments

_BOOTSTRAP_OPTIONS = ("draws", "seed", "weights", "cluster", "block_length", "store")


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
    if "productivity" not in option_names:  # a user's method keeps a flag of that name
        words = "write each row's to a .csv, .dta or .parquet file"
        parser.add_argument("--productivity", dest="rows_file", metavar="OUT", help=words)
    if "robust_sets" not in option_names:
        words = "add 95%% confidence sets that hold when identification is weak"
        parser.add_argument("--robust-sets", dest="with_sets", action="store_true", help=words)
    args = parser.parse_args(argv)

    given = vars(args)
    model = methods[-1](**{key: given[key] for key in option_names & given.keys()})
    drawing = {key: given[key] for key in _BOOTSTRAP_OPTIONS if given[key] is not None}
    if drawing and args.draws is None:
        raise OptionError(
            f"--{next(iter(drawing)).replace('_', '-')} is for a bootstrap. Add --draws."
        )
    if given.get("with_sets"):
        require_moments(model)
    target = output_path(given.get("rows_file"), args.file, ROW_FORMATS)
    variables = [name for names in model.roles().values() for name in names]
    panel = read_input(args, [*variables, args.cluster])
    if drawing:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit warns
            written, selection = checked_selection(model, panel)
            draws_ahead(written, selection.sample)
    fit, boot = model.fit(panel), None
    try:
        boot = fit.bootstrap(**drawing) if drawing else None
        result = FORMATS[args.format](fit, boot, None)
    except (JaxprodError, KeyboardInterrupt):
        tell(f"the bootstrap did not finish. The fit was:\n{fit.summary()}")
        raise
    if given.get("with_sets"):
        try:
            result = FORMATS[args.format](fit, boot, fit.robust_conf_int())
        except (JaxprodError, KeyboardInterrupt):
            tell(f"the robust sets were not found. Without them the result was:\n{result}")
            raise
    print(result)
    if target:
        write_rows(target, fit)

    if args.format in ("csv", "latex"):  # these tables have no place for words
        losses = fit.sample["lost"].iloc[1:]
        for note in [f"{n:,} rows lost: {why}" for why, n in losses.items()] + all_notes(fit, boot):
            tell(note)
    return 0 if fit.converged else NO_CONVERGENCE


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 success, 1 no convergence, 2 bad input."
    add_input(parser)
    methods = f"{', '.join(built_in())}, or your own as module:Class"
    parser.add_argument("--method", required=True, help=methods)
    parser.add_argument("--format", choices=FORMATS, default="text", help="default text")
    group = parser.add_argument_group("bootstrap")
    group.add_argument("--draws", type=int, metavar="N", help="run a bootstrap with N draws")
    group.add_argument("--seed", type=int, metavar="S", help="default 0")
    group.add_argument("--weights", choices=SCHEMES, help="default resample")
    group.add_argument("--cluster", metavar="COLUMN", help="draw these groups of firms")
    group.add_argument("--block-length", type=int, metavar="N", help="for one firm's time series")
    group.add_argument("--store", metavar="DIR", help="keep finished draws here, and resume")
