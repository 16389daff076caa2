"""`jaxprod regress`."""

import argparse
import shlex
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from jaxprod.analysis.productivity.decomposition import decompose
from jaxprod.analysis.regressions.regress import regress, regress_productivity
from jaxprod.cli import tables
from jaxprod.cli.files import outputs_of
from jaxprod.cli.fitting import FitCommand, Flags, shown_on_failure
from jaxprod.cli.main import NO_CONVERGENCE, tell
from jaxprod.cli.methods import built_in
from jaxprod.cli.sealed import mode_of
from jaxprod.errors import JaxprodError, OptionError
from jaxprod.options import import_extra
from jaxprod.report.events import event_study
from jaxprod.report.figures import rendered
from jaxprod.report.tables.build import table
from jaxprod.writing import Kind, Output

_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_FLAGS: Flags = {
    "what to show": {
        "regression": _SEVERAL
        | {
            "metavar": "WORDS",
            "help": "a column: its outcome, its regressors and then its own flags, all in one "
            "pair of quotes, as in 'productivity exporter --absorb firm'",
        },
        "decompose": _SEVERAL | {"metavar": "METHOD", "help": "decompositions of productivity"},
        "log_size": {"metavar": "VAR", "help": "what those weigh firms by; by default output"},
        "cells": {"action": "store_true", "help": "the elasticities, as a table of their own"},
        "group": {"metavar": "KEY", "help": "with --by, the one to show, such as all"},
        "keep": _SEVERAL | {"metavar": "TERM", "help": "the regressions' terms to show, in order"},
        "event_plot": {"metavar": "OUT", "help": "draw the event studies, as .pdf, .png or .svg"},
    },
    "table": tables.FLAGS,
}
_PLOT = Kind(
    "a plot of Matplotlib's",
    (".pdf", ".png", ".svg"),
    lambda path: b"atplotlib" in path.read_bytes(),
)


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Fit one model, and print tables of what follows from it."""
    parser.add_argument("--format", choices=tables.FORMATS, default="text", help="default text")
    request = FitCommand(parser, argv, _FLAGS, built_in().values())
    own = request.own
    if own.keys().isdisjoint(("regression", "decompose", "cells")):
        raise OptionError("Say what to show, with --regression, --decompose or --cells.")
    asked = [_read(each) for each in own.get("regression", ())]
    if "event_plot" in own:
        import_extra("matplotlib", "plots", "A plot")
        if not any("event" in each for each in asked):
            raise OptionError("--event-plot needs a regression with --event. Add that.")
    names = [each.get("name", f"({number})") for number, each in enumerate(asked, 1)]
    if len(set(names)) < len(names):
        raise OptionError("Two regressions have the same --name. Give each its own.")
    style = tables.table_options(own)
    outputs = outputs_of(request.args, {_PLOT: own.get("event_plot")})
    with mode_of(request.args, outputs):
        return _regress(request, asked, style, outputs.get(_PLOT))


def _regress(
    request: FitCommand,
    asked: Sequence[dict[str, Any]],
    style: Mapping[str, Any],
    plot: Output | None,
) -> int:
    own, form = request.own, request.args.format
    # The variables may be computed ones, which no file has.
    fit = request.fit(request.read(every_column=True))

    def results(source: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        slopes = {each.get("name", f"({n})"): _run(source, each) for n, each in enumerate(asked, 1)}
        methods = own.get("decompose", ())
        return slopes, {e: decompose(source, e, log_size=own.get("log_size")) for e in methods}

    with shown_on_failure(fit, "the tables are not finished"):
        slopes, parts = results(fit)  # a slip shows before the draws begin
    if (boot := request.bootstrap(fit)) is not None:
        with shown_on_failure(fit, "the tables are not finished"):
            slopes, parts = results(boot)
    group = own.get("group")
    made = [table(fit if boot is None else boot, **style)] if "cells" in own else []
    made += [table(slopes, own.get("keep"), group=group, **style)] if slopes else []
    made += [table(each, group=group, **style) for each in parts.values()]
    print(*(getattr(each, f"to_{form}")() for each in made), sep="\n\n")
    for note in chain(fit.notes, (f"{n}: {e}" for n, each in slopes.items() for e in each.notes)):
        tell(note)
    if plot is not None:
        events = {
            n: e
            for (n, e), options in zip(slopes.items(), asked, strict=True)
            if "event" in options
        }
        figure = event_study(events) if group is None else event_study(events, group)
        plot.write(rendered(figure, plot.path.suffix[1:].lower()))
    return 0 if request.grouping.has_cells or fit.converged else NO_CONVERGENCE


def _run(source: Any, asked: Mapping[str, Any]) -> Any:
    options = {key: value for key, value in asked.items() if key != "name"}
    outcome, regressors = options.pop("outcome"), options.pop("regressors", ())
    try:
        if outcome == "productivity":
            return regress_productivity(source, regressors, **options)
        return regress(source, outcome, regressors, **options)
    except JaxprodError as error:
        raise type(error)(f"In the regression of {outcome}: {error}") from error


def _read(words: str) -> dict[str, Any]:
    """The keywords of `regress`, and any `name` of the column."""
    parser = argparse.ArgumentParser(
        "--regression", add_help=False, allow_abbrev=False, argument_default=argparse.SUPPRESS
    )
    parser.add_argument("outcome")
    parser.add_argument("regressors", nargs="*")
    for name in ("absorb", "cluster", "instruments", "endogenous"):
        parser.add_argument(f"--{name}", **_SEVERAL)
    for name in ("name", "where", "weights", "event", "rows", "input", "expenditure", "revenue"):
        parser.add_argument(f"--{name}")
    parser.add_argument("--event-window", nargs=2, type=int)
    for name in ("time-effects", "residual", "correct"):
        parser.add_argument(f"--{name}", action=argparse.BooleanOptionalAction)
    try:
        return vars(parser.parse_args(shlex.split(words)))
    except ValueError as error:
        raise OptionError(f"--regression {words!r} cannot be read: {error}.") from error
