"""The models among the entries of `--fallback`."""

import argparse
import shlex
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from jaxprod.cli.methods import add_flags, built_in, find_method
from jaxprod.errors import OptionError
from jaxprod.estimators.base import Estimator

_INPUTS = ("free", "state", "flexible")


def names_a_method(entry: str) -> bool:
    """Whether it begins with one, as "lp" and "acf --markov-degree 1" do."""
    first = entry.partition(" --")[0].strip()
    known = {name for key, cls in built_in().items() for name in (key, cls.__name__.lower())}
    return first.lower() in known or (":" in first and " " not in first)


def model_of(entry: str, options: Mapping[str, Any]) -> Estimator:
    """It keeps those of the first model's `options` that it has, unless its own flags differ.

    An input that its flags name loses the role that it had.
    """
    try:
        name, *words = shlex.split(entry)
    except ValueError as error:
        raise OptionError(f"--fallback {entry!r} cannot be read: {error}.") from error
    method = find_method(name)
    parser = argparse.ArgumentParser(prog=f"--fallback {name}", add_help=False, allow_abbrev=False)
    known = add_flags(parser, [method])
    own = {key: value for key, value in vars(parser.parse_args(words)).items() if key in known}
    moved = {variable for role in _INPUTS for variable in own.get(role, ())}
    kept = {each.name: options[each.name] for each in fields(method) if each.name in options}
    kept |= {role: [e for e in kept[role] if e not in moved] for role in _INPUTS if role in kept}
    try:
        return method(**kept | own)
    except OptionError as error:
        raise OptionError(f"--fallback {entry!r}: {error}") from error
