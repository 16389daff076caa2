"""`jaxprod status`."""

import argparse

from jaxprod.cli.main import tell
from jaxprod.errors import OptionError
from jaxprod.montecarlo.loading import load
from jaxprod.report.studies import STUDY_FORMATS, progress_of
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.study import Study


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Show what a store holds so far. It only reads, so a run may be under way."""
    parser.add_argument("store", metavar="DIR", help="a store, or a saved fit")
    parser.add_argument("--format", choices=STUDY_FORMATS, default="text", help="for a study")
    args = parser.parse_args(argv)

    result = load(args.store)
    if isinstance(result, Study):
        if args.format != "text":
            tell(progress_of(result))
        print(STUDY_FORMATS[args.format](result))
    elif args.format != "text":
        raise OptionError(f"--format {args.format} is for studies. Leave it out.")
    elif isinstance(result, Bootstrap) and len(result.draws.dropna()) < 2:
        print(result)
    else:
        print(result.summary())
    return 0
