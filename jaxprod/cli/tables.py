"""The flags that say how a table looks."""

import argparse
from collections.abc import Mapping
from typing import Any

from jaxprod.errors import OptionError
from jaxprod.report.tables.build import style_of

FORMATS = ("text", "markdown", "latex", "html", "csv")
FLAGS: dict[str, dict[str, Any]] = {
    "labels": {"nargs": "+", "action": "extend", "metavar": "NAME=LABEL", "help": "other names"},
    "digits": {"type": int, "metavar": "N", "help": "the decimals"},
    "stars": {"nargs": "*", "type": float, "metavar": "P", "help": "by default 0.1, 0.05, 0.01"},
}


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    """Each is stored as `table: <name>`."""
    group = parser.add_argument_group("table", argument_default=argparse.SUPPRESS)
    for name, details in FLAGS.items():
        group.add_argument(f"--{name}", dest=f"table: {name}", **details)


def table_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `table`. They are checked now, before any long work."""
    own = {key.removeprefix("table: "): value for key, value in given.items()}
    pairs = [word.rpartition("=") for word in own.get("labels", ())]
    if not all(name for name, _, _ in pairs):
        raise OptionError('Write each of --labels as NAME=LABEL, as in "exporter=Exports goods".')
    options = {
        "labels": {name: words for name, _, words in pairs},
        "digits": own.get("digits"),
        "stars": "stars" in own and (own["stars"] or True),
    }
    style_of(**options)
    return options
