"""The flags of the disclosure mode."""

import argparse
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from jaxprod.errors import OptionError
from jaxprod.report.disclosure import CHECKER, Disclosure
from jaxprod.writing import Kind, Output

_FLAGS: dict[str, dict[str, Any]] = {
    "disclosure": {
        "metavar": "CHECKER.csv",
        "help": "show nothing of single firms, and write the checker's file",
    },
    "disclosure_firms": {
        "type": int,
        "metavar": "N",
        "help": "the least behind a number (default 10)",
    },
    "dominance": {
        "type": float,
        "nargs": 2,
        "metavar": ("N", "SHARE"),
        "help": "the most that the N largest firms may have (default 2 0.8)",
    },
    "dominance_size": {"metavar": "VAR", "help": "what those are shares of"},
    "round_counts": {"type": int, "metavar": "N", "help": "round counts to a multiple of N"},
}
_OPTIONS = {"disclosure_firms": "min_firms", "dominance_size": "size", "disclosure": "checker"}


def add_disclosure(parser: argparse.ArgumentParser, taken: Collection[str]) -> None:
    """A user's method keeps any flag that it has `taken`."""
    group = parser.add_argument_group("sealed labs")
    for name, details in _FLAGS.items():
        if name not in taken:
            group.add_argument("--" + name.replace("_", "-"), dest=f"sealed: {name}", **details)


def mode_of(
    args: argparse.Namespace, outputs: Mapping[Kind, Output]
) -> AbstractContextManager[object]:
    """What the rest of the command runs in."""
    given = {name: vars(args).get(f"sealed: {name}") for name in _FLAGS}
    options = {
        _OPTIONS.get(name, name): value for name, value in given.items() if value is not None
    }
    if "checker" not in options:
        if options:
            raise OptionError("The rules of disclosure need --disclosure CHECKER.csv. Add that.")
        return nullcontext()
    if "dominance" in options:
        firms, share = options["dominance"]
        options["dominance"] = int(firms) if firms.is_integer() else firms, share
    return Disclosure(**options, overwrite=outputs[CHECKER].overwrite)
