"""The file that a command reads, and those that it writes."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from jaxprod.data.panel import Panel
from jaxprod.data.read import read_panel
from jaxprod.errors import OptionError, listing


def add_input(parser: argparse.ArgumentParser) -> None:
    """The arguments of `read_input`."""
    parser.add_argument("file", metavar="FILE", help="a .csv, .dta or .parquet file")
    parser.add_argument("--firm", required=True, help="the column of firm ids")
    parser.add_argument("--time", required=True, help="the column of periods")


def read_input(args: argparse.Namespace) -> Panel:
    """The panel."""
    return read_panel(args.file, firm=args.firm, time=args.time)


def output_path(given: str | None, source: str, suffixes: Sequence[str]) -> Path | None:
    """Refuse a place to write before the work begins, not after."""
    if given is None:
        return None
    path, origin = Path(given).expanduser(), Path(source).expanduser()
    if path.suffix.lower() not in suffixes:
        raise OptionError(f"The name {given!r} must end in one of {listing(suffixes)}.")
    if path.is_dir() or (path.exists() and origin.exists() and path.samefile(origin)):
        raise OptionError(f"{given!r} is the input or a folder. Write to another name.")
    return path
