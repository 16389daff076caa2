"""What the commands that fit one model share: its flags, its data, and those of its draws."""

import argparse
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

from jaxprod.cli.files import add_input, add_overwrite, add_reading, read_input
from jaxprod.cli.ladder import model_of, names_a_method
from jaxprod.cli.main import tell
from jaxprod.cli.methods import add_flags, built_in, find_method
from jaxprod.cli.sealed import add_disclosure
from jaxprod.cli.shards import SHARD_FLAG
from jaxprod.data.checks.amounts import measured
from jaxprod.data.panels.grouping import Grouping, label
from jaxprod.data.panels.panel import Panel
from jaxprod.data.panels.presence import Presence
from jaxprod.data.samples.markets import clustered_by_market
from jaxprod.data.samples.survey import Survey
from jaxprod.engine.drawing import draws_ahead
from jaxprod.errors import (
    DataError,
    DataWarning,
    JaxprodError,
    OptionError,
    PendingError,
    held_warnings,
    suggestion,
)
from jaxprod.estimators.base import Estimator
from jaxprod.estimators.common.checking import checked_selection
from jaxprod.estimators.common.listed_out import for_models, for_panel
from jaxprod.replicate.shards import Shard
from jaxprod.replicate.weights import SCHEMES
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.sealing import rules, withheld

# By the title of their group and by their name, the arguments of `add_argument`.
Flags: TypeAlias = Mapping[str, Mapping[str, Mapping[str, Any]]]

_BOOTSTRAP_OPTIONS = ("draws", "seed", "weights", "cluster", "block_length", "store")
_LIST = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
_GROUPING: dict[str, dict[str, Any]] = {
    "by": _LIST | {"help": "fit each group on its own"},
    "window": {"type": int, "metavar": "N", "help": "fit each run of N periods on its own"},
    "movers": {"choices": ("split", "most-frequent"), "help": "for firms that change group"},
    "min_firms": {"type": int, "metavar": "N", "help": "a cell with fewer is too small"},
    "fallback": _LIST
    | {
        "metavar": "WHAT",
        "help": "for a cell without an estimate: methods to try in turn, as in lp or 'acf "
        "--markov-degree 1'; then columns, all, or nearest-window",
    },
    "fallback_for": {"choices": ("failed", "doubtful"), "help": "default failed"},
}
_CHOICE: dict[str, dict[str, Any]] = {
    "select": _LIST | {"metavar": "N", "help": "take another solution; for cells, as in 311=1"},
    "at": _LIST | {"metavar": "NAME=VALUE", "help": "take these elasticities as given"},
    "without_doubtful": {"action": "store_true", "help": "leave out the cells that end in doubt"},
}
_EXAMPLES = {"at": "l=0.6 k=0.3", "select": "1, or 311=1 for a cell"}
_SAMPLE: dict[str, dict[str, Any]] = {
    "where": {"metavar": "CONDITION", "help": "keep only these rows, as in 'year >= 2000'"},
    "sampling_weights": {"metavar": "VAR", "help": "each row's weight"},
}


class FitCommand:
    """A command line, read and checked.

    Attributes:
        own: The flags that were given, other than the method's, the file's and the bootstrap's.
    """

    def __init__(
        self,
        parser: argparse.ArgumentParser,
        argv: list[str],
        flags: Flags,
        methods: Iterable[type[Estimator]],
    ) -> None:
        # The method comes first, because its options are among the flags.
        early = argparse.ArgumentParser(prog=parser.prog, add_help=False, allow_abbrev=False)
        early.add_argument("--method")
        name = early.parse_known_args(argv)[0].method
        methods = [*methods, *([] if name is None else [find_method(name)])]
        _add_arguments(parser)
        option_names = add_flags(parser, methods)
        add_reading(parser, option_names)
        add_disclosure(parser, option_names)
        add_overwrite(parser, option_names)
        _add_flags(
            parser,
            {
                "rows": _SAMPLE,
                "groups and windows": _GROUPING,
                "doubtful estimates": _CHOICE,
                "job arrays": {"shard": SHARD_FLAG},
                **flags,
            },
            option_names,
        )
        self.args = args = parser.parse_args(argv)

        given = vars(args)
        self._of_model = {key: given[key] for key in option_names & given.keys()}
        self.model = methods[-1](**self._of_model)
        self.own = own = {k.removeprefix("own: "): given[k] for k in given if k.startswith("own: ")}
        self._options = {key: own[key] for key in (*_GROUPING, "sampling_weights") if key in own}
        # A lone word may turn out to be a column of the file.
        self._take_fallback([e for e in own.get("fallback", ()) if "by" in own and " --" not in e])
        for name, for_cells in (("at", False), ("without_doubtful", True)):
            if name in own and self.grouping.has_cells != for_cells:
                needs = "needs --by or --window" if for_cells else "is for one fit, without --by"
                raise OptionError(f"--{name.replace('_', '-')} {needs}.")
        self._at, self._select = (
            _numbers_by_name(name, own.get(name, ())) for name in ("at", "select")
        )
        self._drawing = drawing = {k: given[k] for k in _BOOTSTRAP_OPTIONS if given[k] is not None}
        if args.cluster:
            self._options["cluster"] = drawing.pop("cluster")
        if self.grouping.has_cells and args.store:
            self._options["store"] = Path(drawing.pop("store"), "fits")
            if args.draws is not None:
                drawing["store"] = Path(args.store, "draws")
        if "shard" in own:
            Shard.of(own["shard"], args.store)
            if args.draws is None and not self.grouping.has_cells:
                raise OptionError("--shard is for draws or cells. Add --draws, --by or --window.")
            # Draws need every cell's fit, and take far longer.
            (self._options if args.draws is None else drawing)["shard"] = own["shard"]
        if drawing and args.draws is None:
            flag = next(iter(drawing)).replace("_", "-")
            raise OptionError(f"--{flag} is for a bootstrap. Add --draws.")

    @property
    def key_count(self) -> int:
        """The columns that give the firm and the period."""
        return len(self.args.firm) + len(self.args.time)

    def read(self, *further: str | None, every_column: bool = False) -> Panel:
        """The rows that are asked for, with the fit's columns and those of `further` variables."""
        variables: list[str | None] = [n for names in self.model.roles().values() for n in names]
        for later in self._options.get("fallback", ()):
            variables += chain(*later.roles().values()) if isinstance(later, Estimator) else ()
        variables += [*self.grouping.by, *self.grouping.coarser_columns, self.args.cluster]
        variables += [self.own.get("sampling_weights"), self.own.get("where"), *further]
        # Only all of the file's columns can show whether such a word is one of them.
        every_column |= any(map(names_a_method, self.grouping.fallback))
        panel = read_input(self.args, None if every_column else variables, self.own.get("where"))
        self.model = for_panel(self.model, panel)
        self._take_fallback(panel.frame.columns)
        return _filtered(panel, self.own["where"], self.model) if "where" in self.own else panel

    def fit(self, panel: Panel) -> Any:
        """A `Fit` or a `GroupedFit`."""
        if self._drawing and not self.grouping.has_cells:
            survey = Survey(self._options.get("cluster"), self.own.get("sampling_weights"))
            _compile_draws(
                self.model,
                *clustered_by_market(for_models(panel, [self.model]), survey, [self.model.roles()]),
                self.args.draws,
            )
        fit = self.model.fit(panel, **self._options)
        if isinstance(fit, GroupedFit) and (pending := fit._outcomes.pending):
            raise PendingError(f"this shard is done, and {pending:,} cells are left to others")
        with shown_on_failure(fit, "the estimate that was asked for is not made"):
            return self._chosen(fit)

    def _take_fallback(self, columns: Collection[str]) -> None:
        entries = self.own.get("fallback", ())
        ladder = [each for each in entries if names_a_method(each) and each not in columns]
        coarser = [each for each in entries if each not in ladder]
        given = {key: self.own[key] for key in _GROUPING if key in self.own}
        given.update(fallback=coarser, ladder=ladder)
        self.grouping = Grouping(**given)
        if entries:
            self._options["fallback"] = [
                model_of(each, self._of_model) if each in ladder else each for each in entries
            ]

    def _chosen(self, fit: Any) -> Any:
        if isinstance(fit, Fit):
            if self._select and list(self._select) != [""]:
                raise OptionError("For one fit, --select takes one number, such as 1.")
            fit = fit.select(self._select[""]) if self._select else fit  # type: ignore[arg-type]
            return fit.at(self._at) if self._at else fit
        keys = {label(key): key for key in fit}
        for name in self._select.keys() - keys.keys():
            hint = "" if rules() else suggestion(name, keys)
            raise OptionError(f"--select takes CELL=NUMBER, and there is no cell {name!r}. {hint}")
        fit = fit.select({keys[name]: number for name, number in self._select.items()})
        return fit.without_doubtful() if "without_doubtful" in self.own else fit

    def bootstrap(self, fit: Any) -> Any:
        """None without draws. If they do not finish, the fit is shown."""
        with shown_on_failure(fit, "the bootstrap did not finish"):
            boot = fit.bootstrap(**self._drawing) if self._drawing else None
            if boot is not None and not _is_unfinished(boot, self.args.draws):
                boot.std_errors  # noqa: B018  (it raises if too few draws are usable)
        if boot is not None and _is_unfinished(boot, self.args.draws):
            raise PendingError("this shard is done, and some draws are left to others")
        return boot


@contextmanager
def shown_on_failure(fit: Fit | GroupedFit, what: str) -> Iterator[None]:
    """A fit that is finished is not lost to a step that comes after it."""
    try:
        yield
    except (JaxprodError, KeyboardInterrupt):
        tell(f"{what}. The fit was:\n{fit.summary()}")
        raise


def _numbers_by_name(flag: str, words: Iterable[str]) -> dict[str, float]:
    """From NAME=VALUE. A value alone has an empty name."""
    pairs = [word.rpartition("=") for word in words]
    try:
        numbers = {name: (int if flag == "select" else float)(word) for name, _, word in pairs}
    except ValueError as error:
        raise OptionError(f"--{flag} takes numbers, as in {_EXAMPLES[flag]}.") from error
    if len(numbers) < len(pairs):
        raise OptionError(f"--{flag} gives one name twice. Write it as in {_EXAMPLES[flag]}.")
    return numbers


def _is_unfinished(boot: Bootstrap | GroupedBootstrap, draws: int) -> bool:
    each = boot._boots.values() if isinstance(boot, GroupedBootstrap) else [boot]
    return any(len(own._status) < draws for own in each)


def _compile_draws(model: Estimator, panel: Panel, survey: Survey, draws: int) -> None:
    with held_warnings(DataWarning):  # the fit warns
        written, selection = checked_selection(model, panel, survey)
        draws_ahead(written, selection.sample, draws)


def _filtered(panel: Panel, condition: str, model: Estimator) -> Panel:
    """A firm that stops meeting the condition has not closed."""
    values = panel._series(measured(panel, condition), condition)
    if not values.dropna().isin([0, 1]).all():
        raise OptionError(f"--where needs a condition such as 'year >= 2000', not {condition!r}.")
    if not (kept := (values == 1).to_numpy()).any():
        raise DataError(f"No row meets --where {condition!r}. Check it.")
    undefined = (
        f", and is undefined in {values.isna().sum():,} others" if values.isna().any() else ""
    )
    message = f"--where keeps {kept.sum():,} of {len(panel):,} rows{undefined}."
    tell(str(withheld(message, "--where leaves some rows out.")))
    roles = {k: v for k, v in model.roles().items() if k != "observed"}  # which may hold dummies
    panel._elsewhere = Presence(panel, roles).outside(1 * kept[panel._rows], roles.get("exit", ()))
    return panel._with(panel.frame, kept)


def _add_flags(parser: argparse.ArgumentParser, flags: Flags, taken: Collection[str]) -> None:
    """A user's method keeps any of these names that it has `taken` as an option."""
    for title, own in flags.items():
        group = parser.add_argument_group(title, argument_default=argparse.SUPPRESS)
        for name, details in own.items():
            if name not in taken:
                group.add_argument("--" + name.replace("_", "-"), dest=f"own: {name}", **details)


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 success, 1 no convergence, 2 bad input."
    add_input(parser)
    methods = f"{', '.join(built_in())}, or your own as module:Class"
    parser.add_argument("--method", required=True, help=methods)
    words = "groups of firms, for errors, tests and draws"
    parser.add_argument("--cluster", metavar="COLUMN", help=words)
    words = "keep finished draws and cells here, and resume"
    parser.add_argument("--store", metavar="DIR", help=words)
    group = parser.add_argument_group("bootstrap")
    group.add_argument("--draws", type=int, metavar="N", help="run a bootstrap with N draws")
    group.add_argument("--seed", type=int, metavar="S", help="default 0")
    group.add_argument("--weights", choices=SCHEMES, help="default resample")
    group.add_argument("--block-length", type=int, metavar="N", help="for one firm's time series")
