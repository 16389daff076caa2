"""`jaxprod compare`."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from jaxprod.analysis.comparisons.comparing import compare
from jaxprod.analysis.comparisons.comparison import Comparison
from jaxprod.analysis.diagnostics.attempts import attempt
from jaxprod.analysis.diagnostics.description import describe
from jaxprod.cli.files import add_input, add_overwrite, add_reading, outputs_of, read_input
from jaxprod.cli.main import NO_CONVERGENCE, tell
from jaxprod.cli.methods import add_flags, built_in, find_method
from jaxprod.cli.sealed import add_disclosure, mode_of
from jaxprod.cli.tables import FORMATS, add_table_flags, table_options
from jaxprod.data.checks.dummies import Dummies
from jaxprod.data.grammar.lists import listed
from jaxprod.data.panels.grouping import label
from jaxprod.errors import JaxprodWarning, OptionError
from jaxprod.estimators.base import Estimator
from jaxprod.estimators.common.listed_out import listed_out
from jaxprod.options import import_extra
from jaxprod.report.page import REPORT, write_report
from jaxprod.report.slopes import for_all_groups, trait_slopes
from jaxprod.report.tables.build import table
from jaxprod.results import text
from jaxprod.results.release import refuse_in_mode
from jaxprod.sealing import rules
from jaxprod.writing import Output

_SYSTEM = {"ar1": True, "lags": [2, 4]}
# Each usual estimator's method, its own options, and the flag without which it is left out.
_USUAL: dict[str, tuple[str, dict[str, Any], str]] = {
    "OLS": ("ols", {}, ""),
    "Within": ("fe", {}, ""),
    "Differences": ("fd", {}, ""),
    "System GMM": ("bb", _SYSTEM, ""),
    "OP": ("op", {}, "investment"),
    "LP": ("lp", {}, "proxy"),
    "ACF": ("acf", {}, "proxy"),
}
_COMPARED = ("by", "window", "draws", "seed", "resample", "residuals_of", "simulate", "truth_from")


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Fit several models to one file, print them side by side, and write any report."""
    early = argparse.ArgumentParser(prog=parser.prog, add_help=False, allow_abbrev=False)
    early.add_argument("--methods", nargs="+", action="extend")
    named = {name: find_method(name) for name in early.parse_known_args(argv)[0].methods or ()}
    _add_arguments(parser)
    option_names = add_flags(parser, [*built_in().values(), *named.values()])
    add_reading(parser, option_names)
    add_disclosure(parser, option_names)
    add_overwrite(parser, option_names)
    args = parser.parse_args(argv)
    outputs = outputs_of(args, {REPORT: args.report})
    with mode_of(args, outputs):
        return _compare(args, named, option_names, outputs.get(REPORT))


def _compare(
    args: argparse.Namespace,
    named: dict[str, type[Estimator]],
    option_names: set[str],
    target: Output | None,
) -> int:
    given = {key: value for key, value in vars(args).items() if value is not None}
    models = _models(
        named, {key: given[key] for key in option_names & given.keys()}, args.investment
    )
    style = table_options({k: v for k, v in given.items() if k.startswith("table: ")})
    if target:
        import_extra("matplotlib", "plots", "A report")
    elif args.log_wage_bill or args.headcount:
        raise OptionError("--log-wage-bill and --headcount are for a report. Add --report.")
    if args.trait_bounds and not args.traits:
        raise OptionError("--trait-bounds is for the slopes in --traits. Name those.")
    if args.trait_bounds:
        refuse_in_mode("--trait-bounds")

    variables = [
        name for model in models.values() for own in model.roles().values() for name in own
    ]
    panel = read_input(
        args, [*variables, args.by, *(args.traits or ()), args.log_wage_bill, args.headcount]
    )
    roles = [listed_out(model, panel.frame.columns).roles() for model in models.values()]
    described, proxies = (
        list(dict.fromkeys(name for own in roles for role in kinds for name in own.get(role, ())))
        for kinds in (("output", "free", "state", "flexible", "labor", "capital"), ("proxy",))
    )
    traits = listed(args.traits or (), panel.frame.columns)
    # Text in a column is bad input, and no failure of one estimator.
    dummies = Dummies(panel, by_storage=True)
    amounts = [name for name in traits if not dummies.terms(name)]
    for name in filter(None, [*described, *proxies, *amounts, args.log_wage_bill]):
        panel.variable(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!.* are in no group)", JaxprodWarning)  # see the notes
        result = compare(models, panel, **{key: given[key] for key in _COMPARED if key in given})
        if result.fits:
            print(getattr(table(result, **style), f"to_{args.format}")())
        _show_simulations(result, args.format)
        if traits and result.fits:
            _show_slopes(result, traits, args.format, args.trait_bounds and not target)
        for note in result.notes:
            tell(note)
        if target:
            write_report(
                target.path,
                result,
                None if rules() else describe(panel, described or None, proxy=proxies),
                title=f"Production functions for {Path(args.file).name}",
                traits=traits,
                bounds=args.trait_bounds,
                log_wage_bill=args.log_wage_bill,
                labor=args.headcount,
                overwrite=target.overwrite,
            )
    return 0 if result.fits else NO_CONVERGENCE


def _show_slopes(result: Comparison, traits: Sequence[str], form: str, with_bounds: bool) -> None:
    stream = sys.stdout if form == "text" else sys.stderr
    slopes = attempt(partial(trait_slopes, result, traits, with_bounds))
    shown = slopes if isinstance(slopes, str) else text.table(for_all_groups(slopes))
    lost = () if isinstance(slopes, str) else slopes.attrs.get("losses", ())
    title = "\nLog productivity on traits, with time effects"
    print(title, shown, *lost, sep="\n", file=stream)


def _show_simulations(result: Comparison, form: str) -> None:
    """Any format but text is one table for a program to read, so they then go with the notes."""
    for group, simulation in result._simulations.items():
        if not isinstance(simulation, str):
            title = "" if group is None else f"{result._by} {label(group)}\n"
            stream = sys.stdout if form == "text" else sys.stderr
            print(f"\n{title}{simulation.summary()}", file=stream)


def _models(
    named: dict[str, type[Estimator]], options: dict[str, Any], investment: str | None
) -> dict[str, Estimator]:
    """Each method gets the options that it has. One that none has is refused."""
    flags = {"", *options, *(["investment"] if investment else [])}
    usual = {k: (find_method(m), own) for k, (m, own, needed) in _USUAL.items() if needed in flags}
    chosen: dict[str, tuple[type[Estimator], dict[str, Any]]]
    chosen = {name: (method, {}) for name, method in named.items()} or usual
    models, unused = {}, flags - {""}
    for name, (method, own) in chosen.items():
        taken = {each.name: options[each.name] for each in fields(method) if each.name in options}
        if investment and method.short_name == "op":
            taken["proxy"] = investment
            unused = unused - {"investment"}
        try:
            models[name] = method(**own | taken)
        except OptionError as error:
            raise OptionError(f"{name}: {error}") from error
        unused -= taken.keys()
    for option in sorted(unused):
        raise OptionError(f"None of {', '.join(models)} takes --{option.replace('_', '-')}.")
    return models


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 if any estimator succeeds, 1 if none does, 2 bad input."
    add_input(parser)
    usual = "by default ols, fe, fd and system GMM; op with --investment; lp and acf with --proxy"
    parser.add_argument("--methods", nargs="+", action="extend", metavar="METHOD", help=usual)
    parser.add_argument("--investment", metavar="VAR", help="log investment, as op's proxy")
    parser.add_argument("--by", metavar="COLUMN", help="compare within each value of this")
    parser.add_argument("--window", type=int, metavar="N", help="or within each run of N periods")
    parser.add_argument("--format", choices=FORMATS, default="text", help="default text")
    add_table_flags(parser)
    group = parser.add_argument_group("bootstrap")
    group.add_argument("--draws", type=int, metavar="N", help="default 1,000; 0 for none")
    group.add_argument("--seed", type=int, metavar="S", help="default 0")
    group.add_argument("--resample", choices=("firms", "residuals"), help="default firms")
    group.add_argument("--residuals-of", metavar="METHOD", help="by default each its own")
    group = parser.add_argument_group("which estimator to trust")
    group.add_argument(
        "--simulate", type=int, metavar="N", help="run them all on N simulated panels like yours"
    )
    group.add_argument(
        "--truth-from", metavar="METHOD", help="whose estimates are true there; by default the last"
    )
    group = parser.add_argument_group("report")
    group.add_argument("--report", metavar="OUT.html", help="write one page with everything")
    group.add_argument("--traits", nargs="+", metavar="VAR", help="to regress productivity on")
    words = "add bounds of those slopes, over all accepted elasticities"
    group.add_argument("--trait-bounds", action="store_true", help=words)
    group.add_argument("--log-wage-bill", metavar="VAR", help="to test the quality of labour")
    group.add_argument(
        "--headcount", metavar="VAR", help="for that test, if not the only free input"
    )
