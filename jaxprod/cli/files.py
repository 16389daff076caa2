"""The file that a command reads, and those that it writes."""

import argparse
from collections.abc import Collection, Iterable, Mapping
from itertools import combinations
from typing import Any

from jaxprod.cli.main import tell
from jaxprod.data.files.read import FileRows
from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Panel
from jaxprod.data.panels.periods import FREQUENCIES
from jaxprod.errors import DataError, OptionError
from jaxprod.report.disclosure import CHECKER
from jaxprod.sealing import withheld
from jaxprod.writing import Kind, Output, is_same_file, protect_input

_OVERWRITE = "files: overwrite"
_READING: dict[str, dict[str, Any]] = {
    "missing": {
        "nargs": "+",
        "action": "extend",
        "metavar": "CODE",
        "help": "codes for a missing value, or COLUMN=CODE",
    },
    "step": {"type": int, "metavar": "N", "help": "the distance between consecutive periods"},
    "frequency": {"choices": FREQUENCIES, "help": "what a period is; by default as dates suggest"},
    "date_format": {"metavar": "FORMAT", "help": "such as %%d/%%m/%%Y"},
    "wide": {
        "nargs": "*",
        "action": "extend",
        "metavar": "COLUMN",
        "help": "years are in the column names; any COLUMNs name each row's variable",
    },
    "sheet": {"metavar": "NAME", "help": "of a workbook, or a data frame of an R workspace"},
    "encoding": {"metavar": "NAME", "help": "such as cp1250"},
    "separator": {"metavar": "CHARACTER", "help": "between fields, or tab"},
    "decimal": {"metavar": "MARK", "help": "a point or a comma"},
}


def add_input(parser: argparse.ArgumentParser) -> None:
    """The arguments that name the panel."""
    formats = "CSV, Excel, Stata, SAS, SPSS, Parquet, Feather or R"
    parser.add_argument("file", metavar="FILE", help=formats)
    keys: dict[str, Any] = {"required": True, "nargs": "+", "metavar": "COLUMN"}
    parser.add_argument("--firm", help="the firm's id, in one or several", **keys)
    parser.add_argument("--time", help="the period; or the year and its part", **keys)


def add_reading(parser: argparse.ArgumentParser, taken: Collection[str] = ()) -> None:
    """The options of `read_panel`. A user's method keeps any flag that it has `taken`."""
    group = parser.add_argument_group("reading the file")
    for name, details in _READING.items():
        if name not in taken:
            group.add_argument("--" + name.replace("_", "-"), dest=f"file: {name}", **details)


def read_input(
    args: argparse.Namespace, variables: Iterable[str | None] | None, where: str | None = None
) -> Panel:
    """The panel, with only the columns that the `variables` need.

    Rows that keep the file from being a panel are left out if they do not meet `where`.
    """
    given = {name: vars(args).get(f"file: {name}") for name in _READING}
    options = {name: value for name, value in given.items() if value is not None}
    if options.get("wide") == []:
        options["wide"] = True
    if "missing" in options:
        options["missing"] = _codes(options["missing"])
    # `read_panel` takes plain text, so absorbed levels go by their categories.
    size = vars(args).get("sealed: dominance_size")
    named = [getattr(name, "categories", name) for name in (*(variables or ()), size) if name]
    columns = None if variables is None else named
    rows = FileRows(args.file, args.firm, args.time, columns, **options)
    panel = rows.panel() if where is None else _panel_for(rows, where)
    for note in panel.notes:
        tell(str(withheld(note, "There is a note on how the file was read.")))
    return panel


def _panel_for(rows: FileRows, condition: str) -> Panel:
    try:
        return rows.panel()
    except DataError:
        if parse(condition, rows.frame.columns).uses("lag", "difference"):  # which need a panel
            raise
    kept = (rows.each_alone().variable(condition) == 1).to_numpy()
    if not kept.any():
        raise DataError(f"No row meets --where {condition!r}. Check it.")
    try:  # as many as can stay, since they show when each firm exists
        panel = rows.panel(kept | ~rows.repeated)
    except DataError:
        panel = rows.panel(kept)
    left_out = len(kept) - len(panel)
    panel.notes.append(f"--where first leaves out {left_out:,} rows that do not fit in the panel.")
    return panel


def _codes(words: list[str]) -> list[str] | dict[str, list[str]]:
    pairs = [word.rpartition("=") for word in words]
    if not any(name for name, _, _ in pairs):
        return words
    if not all(name for name, _, _ in pairs):
        raise OptionError("Write either all codes of --missing as COLUMN=CODE, or none.")
    return {name: [code for own, _, code in pairs if own == name] for name, _, _ in pairs}


def add_overwrite(parser: argparse.ArgumentParser, taken: Collection[str] = ()) -> None:
    """The flag that lets outputs replace files of another kind."""
    if "overwrite" not in taken:
        words = "let an output replace any file but an input"
        parser.add_argument("--overwrite", dest=_OVERWRITE, action="store_true", help=words)


def outputs_of(
    args: argparse.Namespace, wanted: Mapping[Kind, str | None], inputs: Iterable[str | None] = ()
) -> dict[Kind, Output]:
    """Those that are asked for, and any checker's file, each refused now if it would be later."""
    for each in filter(None, [args.file, *inputs]):
        protect_input(each)
    places = {**wanted, CHECKER: vars(args).get("sealed: disclosure")}
    outputs = {
        kind: Output.at(place, kind, vars(args).get(_OVERWRITE, False))
        for kind, place in places.items()
        if place is not None
    }
    if any(is_same_file(a.path, b.path) for a, b in combinations(outputs.values(), 2)):
        raise OptionError("Two outputs have the same name. Give each its own.")
    return outputs
