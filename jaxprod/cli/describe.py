"""`jaxprod describe`."""

import argparse
from pathlib import Path

from jaxprod.analysis.diagnostics.description import describe
from jaxprod.cli.files import add_input, add_overwrite, add_reading, outputs_of, read_input
from jaxprod.report.page import REPORT, write_report


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Print a panel's properties."""
    add_input(parser)
    listed = {"nargs": "+", "action": "extend", "metavar": "VAR"}
    parser.add_argument("--variables", help="in logs; by default every numeric column", **listed)  # type: ignore[arg-type]
    parser.add_argument("--proxy", help="candidates, whose usable rows are counted", **listed)  # type: ignore[arg-type]
    parser.add_argument("--no-persistence", action="store_true", help="skip the autoregressions")
    parser.add_argument("--report", metavar="OUT.html", help="also write a page")
    add_overwrite(parser)
    add_reading(parser)
    args = parser.parse_args(argv)
    target = outputs_of(args, {REPORT: args.report}).get(REPORT)
    panel = read_input(args, args.variables and [*args.variables, *(args.proxy or ())])
    result = describe(panel, args.variables, proxy=args.proxy, persistence=not args.no_persistence)
    print(result.summary())
    if target:
        write_report(
            target.path, None, result, title=Path(args.file).name, overwrite=target.overwrite
        )
    return 0
