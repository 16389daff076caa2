"""The base class: options that are checked and hashable, and `fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal, overload

import numpy as np

from jaxprod.data.grammar.lists import MOST_COLUMNS
from jaxprod.data.panels.grouping import Grouping, column_names
from jaxprod.data.panels.panel import Panel, require_panel
from jaxprod.data.samples.markets import clustered_by_market
from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.survey import Survey
from jaxprod.engine.binding import Bound
from jaxprod.engine.model import Model
from jaxprod.engine.solving import solve
from jaxprod.errors import OptionError, setting
from jaxprod.estimators.common.by_cell import fit_by_cell
from jaxprod.estimators.common.checking import checked_selection
from jaxprod.estimators.common.ladder import Fallback, ladder_of, require_one_technology
from jaxprod.estimators.common.listed_out import for_models, for_panel
from jaxprod.estimators.common.requirements import require_rows
from jaxprod.options import check_choice, variable_names
from jaxprod.replicate.shards import ShardOption
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.writing import Location

RECENTRE_HELP = "in a bootstrap, make the spare moments hold in the sample that is drawn from"


def role(
    help: str,
    *,
    least: int = 0,
    most: int | None = None,
    shared: bool = False,
    logs: bool = False,
    levels: bool = False,
) -> Any:
    """Declare a field that names variables. They reach the estimator as `sample[field name]`.

    The field takes one expression or a list of them. It stores a tuple, or a string if `most`
    is 1. A `shared` role may name a variable that has another role too. With `logs`, values that
    look like levels get a warning; with `levels`, those that look like logs.
    """
    metadata = {"help": help, "role": (least, most), "shared": shared}
    metadata |= {"logs": logs, "levels": levels}
    return field(default=(), metadata=metadata)


def partition(help: str) -> Any:
    """Declare a role for 0/1 columns that put each row in one group. `i.x` gives all its levels."""
    return field(default=(), metadata={"help": help, "role": (0, None), "every_level": True})


def check_partition(name: str, variables: Sequence[str]) -> None:
    """Refuse a single group."""
    if len(variables) == 1 and variables[0].isidentifier():
        raise OptionError(f"{name} needs a 0/1 column for each, so at least two; or i.name.")


def option(default: Any, help: str) -> Any:
    """Declare a setting, with the help text of its command-line flag."""
    return field(default=default, metadata={"help": help})


def _uncompiled(default: bool | None, help: str, **metadata: bool) -> Any:
    """A switch that no program reads."""
    return field(default=default, metadata={"help": help, "uncompiled": True, **metadata})


def small_option(default: bool | None) -> Any:
    """Declare `small`. It changes how results are shown, and nothing that a store holds."""
    words = "test coefficients by t and F, as Stata's small does; by default with few clusters"
    return _uncompiled(default, words, only_shown=True, switch=True)


@dataclass(frozen=True, kw_only=True)
class Estimator(Model):
    """A method and its options: frozen, hashable, and holding no data.

    A subclass is a frozen dataclass that declares its variables with `role` and supplies
    `parameter_names` and `estimate`. Every other method that it inherits has a default.
    """

    small: bool | None = small_option(None)
    # In the model of a fit that dropped some, it holds their names.
    drop_collinear: bool | Sequence[str] = _uncompiled(False, "leave out controls that others span")

    # What `--method` calls it, beside the class name.
    short_name: ClassVar[str] = ""
    # A method with results of its own presents them through a subclass.
    result_type: ClassVar[type[Fit]] = Fit

    def __post_init__(self) -> None:
        check_choice("small", self.small, (None, False, True))
        if not isinstance(self.drop_collinear, tuple):
            check_choice("drop_collinear", self.drop_collinear, (False, True))
        if self._drops and self._droppable_role not in Estimator.roles(self):
            raise OptionError(f"{type(self).__name__} has no controls. Leave out drop_collinear.")
        for each in fields(self):
            if "role" in each.metadata:
                least, most = each.metadata["role"]
                names = variable_names(
                    each.name, getattr(self, each.name), least, most or MOST_COLUMNS
                )
                self._store(each.name, names[0] if most == 1 and names else names)

    @overload
    def fit(
        self, panel: Panel, *, cluster: str | None = ..., sampling_weights: str | None = ...
    ) -> Fit: ...

    @overload
    def fit(
        self,
        panel: Panel,
        *,
        by: str | Sequence[str] | None = ...,
        window: int | None = ...,
        cluster: str | None = ...,
        sampling_weights: str | None = ...,
        movers: Literal["split", "most-frequent"] = ...,
        min_firms: int | None = ...,
        fallback: Fallback = ...,
        fallback_for: Literal["failed", "doubtful"] = ...,
        store: Location | None = ...,
        client: object = ...,
        shard: ShardOption = ...,
        progress: bool | None = ...,
    ) -> GroupedFit: ...

    def fit(
        self,
        panel: Panel,
        *,
        by: str | Sequence[str] | None = None,
        window: int | None = None,
        cluster: str | None = None,
        sampling_weights: str | None = None,
        movers: Literal["split", "most-frequent"] = "split",
        min_firms: int | None = None,
        fallback: Fallback = None,
        fallback_for: Literal["failed", "doubtful"] = "failed",
        store: Location | None = None,
        client: object = None,
        shard: ShardOption = None,
        progress: bool | None = None,
    ) -> Fit | GroupedFit:
        """Estimate the model on a panel. With `by` or `window`, the result is a `GroupedFit`.

        Args:
            panel: The data.
            by: A column or several, such as the industry. Each group is fitted on its own.
            window: The length of rolling windows, in periods. Each is fitted on its own.
            cluster: A column that groups firms, for standard errors and for GMM's weights.
                By default it is the firm, or a demand model's market.
            sampling_weights: A variable with each row's weight.
            movers: A firm that changes group has each row in its own ("split"), or all rows in
                its "most-frequent" one.
            min_firms: A cell with fewer is too small. By default only the model's needs count.
            fallback: What a cell without an estimate takes. It is a ladder of models, as a list or
                by name, which it tries in turn; the columns of a coarser grouping, "all" for all
                firms, or "nearest-window"; or the models and then one of those. By default the
                cell stays empty.
            fallback_for: With "doubtful", a cell whose fit warns takes the fallback too.
            store: A folder for finished cells. The same call resumes.
            client: A Dask client, to fit the cells on its workers.
            shard: (I, N) to fit only the Ith of N shares of the cells, or "slurm" for a job array's
                task. Cells that others have yet to store are "pending".
            progress: Whether to show a bar; by default, only on a terminal.
        """
        require_panel(panel, "fit")
        survey = Survey(cluster, sampling_weights)
        by = column_names("by", by)
        ladder, coarser = ladder_of(self, fallback)
        coarser = column_names("fallback", coarser)
        grouping = Grouping(by, window, movers, min_firms, coarser, fallback_for, tuple(ladder))
        model, *later = models = [for_panel(each, panel) for each in ladder.values() or [self]]
        require_one_technology(dict(zip(ladder, models, strict=False)))
        panel, by = for_models(panel, models), grouping.among(panel.frame.columns).by
        panel, survey = clustered_by_market(panel, survey, [each.roles() for each in models], by)
        if grouping.has_cells:
            return fit_by_cell(
                model, later, panel, grouping, survey, store, client, shard, progress
            )
        if store is not None or client is not None:
            raise OptionError("store and client are for the cells of by or window. Use fit.save.")
        if shard is not None:
            raise OptionError("shard is for the cells of by or window. Give it to fit.bootstrap.")
        model, selection = checked_selection(model, panel, survey)
        return model.result_type(model, selection, solve(model, selection.sample))

    def bind(
        self, panel: Panel, *, cluster: str | None = None, sampling_weights: str | None = None
    ) -> Bound:
        """The model on that panel, as pure JAX functions of the firms' weights."""
        require_panel(panel, "bind")
        model = for_panel(self, panel)
        survey = Survey(cluster, sampling_weights)
        given = clustered_by_market(for_models(panel, [model]), survey, [model.roles()])
        return Bound(*checked_selection(model, *given))

    def check(self, sample: Sample) -> None:
        require_rows(int(np.sum(sample.mask)), len(self.parameter_names()), "usable rows")

    def roles(self) -> dict[str, tuple[str, ...]]:
        values = {
            each.name: getattr(self, each.name) for each in fields(self) if "role" in each.metadata
        }
        return {key: (names,) if isinstance(names, str) else names for key, names in values.items()}

    @property
    def _small(self) -> bool | None:
        return self.small

    @property
    def _drops(self) -> bool:
        return bool(self.drop_collinear)

    @property
    def _dropped(self) -> Sequence[str]:
        return self.drop_collinear if isinstance(self.drop_collinear, tuple) else ()

    def _as_regressed(self, sample: Sample) -> Sample:
        """With any restriction imposed on its `regressors` and `output`."""
        return sample

    def _in_logs(self) -> Sequence[str]:
        return self._declared_in("logs")

    def _in_levels(self) -> Sequence[str]:
        return self._declared_in("levels")

    def _declared_in(self, units: str) -> list[str]:
        roles = Estimator.roles(self)
        return [name for e in fields(self) if e.metadata.get(units) for name in roles[e.name]]


def check_estimators(estimators: object) -> None:
    """Refuse anything but models by name."""
    if not (
        isinstance(estimators, Mapping)
        and estimators
        and all(isinstance(k, str) and isinstance(v, Estimator) for k, v in estimators.items())
    ):
        raise OptionError('estimators must map names to models, such as {"acf": jp.ACF(...)}.')


def refuse_repeats(model: Estimator) -> None:
    """Refuse a variable that the user gave two roles, or that has the name of a parameter."""
    seen: dict[str, str] = {}
    shared = {each.name for each in fields(model) if each.metadata.get("shared")}
    for role_name, names in Estimator.roles(model).items():
        for name in names * (role_name not in shared):
            if name in seen:
                raise OptionError(
                    f"{name!r} is listed in {seen[name]} and again in {role_name}, so its "
                    "coefficient is not identified. "
                    + _for_repeat(model, name, {seen[name], role_name})
                )
            seen[name] = role_name
    parameters = list(model.parameter_names())
    for name in {name for name in parameters if parameters.count(name) > 1}:
        raise OptionError(f"{name!r} is also the name of a parameter. List it once, or rename it.")


def _for_repeat(model: Estimator, name: str, roles: set[str]) -> str:
    if roles not in ({"free", "proxy"}, {"state", "proxy"}):
        return "List it once."
    (role_name,) = roles - {"proxy"}
    if "flexible" in Estimator.roles(model):
        return (
            f"If output is gross and it is an intermediate input, move it from {role_name} to "
            f"{setting('flexible', name)}. If output is value added, keep it only as the proxy."
        )
    return "Keep it only as the proxy, with value added as output. For gross output, use GNR."
